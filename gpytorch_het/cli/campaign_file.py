"""Reading a campaign's TOML file, which holds the arguments of `SequentialDesign`."""

import difflib
import inspect
import tomllib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpytorch_het.cli import console
from gpytorch_het.design import SequentialDesign
from gpytorch_het.design.output_models import MODEL_CLASSES
from gpytorch_het.saving.files import require_folder
from gpytorch_het.space.constraints import AtMost
from gpytorch_het.space.inputs import Choice, Levels, Range
from gpytorch_het.table_files.delimited import decode
from gpytorch_het.table_files.reading import read_content, read_table
from gpytorch_het.tables.dates import is_date
from gpytorch_het.validation.arguments import require_choice

DEFAULT_RUN_ID = "run"
# The key by which each kind of input is known, in a table such as {low = 1, high = 6, step = 1}.
_INPUT_CLASSES = {"low": Range, "values": Levels, "labels": Choice}
_INPUT_FORMS = (
    'Write [20, 80], {low = 1, high = 6, step = 1}, {values = [0, 1, 5]} or ["water", "oil"].'
)


def open_campaign(path: str) -> SequentialDesign:
    """Return the design of a campaign's file, which resumes its checkpoint if there is one yet."""
    with console.about(path):
        settings = read_settings(path)
        if not settings["checkpoint"].exists():
            del settings["checkpoint"]
        return SequentialDesign(**_as_arguments(settings, Path(path).parent))


@contextmanager
def changing_campaign(path: str) -> Iterator[SequentialDesign]:
    """Provide the design for a step. The checkpoint starts only once a step has succeeded.

    Until then, the goal and the names in the file can be corrected freely.
    """
    design, checkpoint = open_campaign(path), read_settings(path)["checkpoint"]
    require_folder(checkpoint.resolve())
    is_first = not checkpoint.exists()
    yield design
    if is_first:
        design.save(checkpoint)
        console.say(f"Started a new record, {checkpoint}.")


def read_settings(path: str) -> dict[str, Any]:
    """Return what a campaign's file holds, with the whole path of its checkpoint."""
    if not Path(path).exists():
        raise ValueError(f"There is no such file. Start one with: gpytorch-het init {path}")
    if Path(path).suffix.lower() != ".toml":
        raise ValueError("The campaign's file comes first, and its name ends in .toml.")
    try:
        settings = tomllib.loads(decode(read_content(path)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{error}. Put text in straight quotes, also a name with spaces or signs, write "
            "numbers with a decimal point, and give each name once."
        ) from None
    checkpoint = settings.get("checkpoint", Path(path).with_suffix(".npz").name)
    if not isinstance(checkpoint, str):
        raise ValueError(
            f'checkpoint is the name of a file, such as "campaign.npz"; got {checkpoint}.'
        )
    return settings | {"checkpoint": Path(path).parent / checkpoint}


def _as_arguments(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the arguments of the design. Files are looked for in ``folder``."""
    known = inspect.signature(SequentialDesign).parameters
    _require_known_keys(settings, known, "setting")
    if "allow" in settings:
        raise ValueError("allow is a function, and needs Python. Use constraints or candidates.")
    if not isinstance(settings.get("bounds"), dict):
        raise ValueError("It has no section [bounds]. Add one, with a line for each input.")
    if "goal" not in settings:
        raise ValueError('It has no goal above [bounds]. Add one there, such as goal = "maximize".')

    arguments: dict[str, Any] = {"run_id": DEFAULT_RUN_ID, **settings, "bounds": {}}
    for name, given in settings["bounds"].items():
        try:
            arguments["bounds"][name] = _as_input(given, folder)
        except (ValueError, TypeError) as error:
            remedy = " If it is a setting, move it above [bounds]." if name in known else ""
            raise ValueError(f"In [bounds], {name!r}: {error}{remedy}") from None
    if "constraints" in settings:
        arguments["constraints"] = _as_constraints(settings["constraints"])
    if isinstance(settings.get("candidates"), str):
        arguments["candidates"] = read_table(folder / settings["candidates"])
    if "model_class" in settings:
        require_choice(settings["model_class"], "model_class", tuple(MODEL_CLASSES))
        arguments["model_class"] = MODEL_CLASSES[settings["model_class"]]
    return arguments


def are_labels(values: Iterable[Any]) -> bool:
    """Return whether a bare list holds labels, and cannot be the two ends of a range."""
    return any(isinstance(each, str | bool) and not is_date(each) for each in values)


def _as_input(given: Any, folder: Path) -> Range | Levels | Choice:
    """Return the input that a line of [bounds] describes."""
    if isinstance(given, list):
        if are_labels(given):
            return Choice(given)
        if len(given) == 2:
            return Range(*given)
    key = next((key for key in _INPUT_CLASSES if isinstance(given, dict) and key in given), None)
    if key is None or (key == "low" and "high" not in given):
        raise ValueError(f"{given!r} describes no input. {_INPUT_FORMS}")
    _require_known_keys(given, inspect.signature(_INPUT_CLASSES[key]).parameters, "key")
    if isinstance(given.get("labels"), str):  # a file of labels and their descriptors
        descriptors = read_table(folder / given["labels"])
        given = given | {"labels": descriptors.set_index(descriptors.columns[0])}
    return _INPUT_CLASSES[key](**given)


def _as_constraints(given: Any) -> list[Any]:
    """Return linear constraints as they are, and a table with count and inputs as an `AtMost`."""

    def is_at_most(each: Any) -> bool:
        return isinstance(each, dict) and set(each) == {"count", "inputs"}

    def is_linear(each: Any) -> bool:
        return isinstance(each, list) and len(each) == 3 and isinstance(each[0], dict)

    if not (isinstance(given, list) and all(is_at_most(each) or is_linear(each) for each in given)):
        raise ValueError(
            'constraints is a list, such as [[{a = 1, b = 2}, "<=", 10], '
            '{count = 2, inputs = ["a", "b", "c"]}].'
        )
    return [AtMost(**each) if is_at_most(each) else each for each in given]


def _require_known_keys(given: dict[str, Any], known: Collection[str], noun: str) -> None:
    """Raise if a key is not among the ``known`` ones."""
    for key in given:
        if key not in known:
            similar = difflib.get_close_matches(key, known, n=1)
            remedy = f"Did you mean {similar[0]}?" if similar else f"Use {', '.join(known)}."
            raise ValueError(f"{key!r} is no {noun}. {remedy}")
