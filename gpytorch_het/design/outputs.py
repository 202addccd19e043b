"""The outputs of a design, and what is wanted of each."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpytorch_het.validation.arguments import as_number, require_choice

GOALS = ("imspe", "predict", "maximize", "minimize", "contour")
OPTIMA = ("maximize", "minimize")


class OutputSpec(NamedTuple):
    """One output. Its ``goal`` is None if it only has limits, which are on its mean."""

    name: str
    goal: str | None
    low: float | None = None
    high: float | None = None


def checked_outputs(
    goal: str | Mapping[str, str], output: str | None, limits: Mapping[str, Any] | None
) -> list[OutputSpec]:
    """Those with a goal come first."""
    if not isinstance(goal, Mapping):
        require_choice(goal, "goal", GOALS)
        goal = {"y" if output is None else output: goal}
    elif not goal or output is not None:
        raise ValueError('Pass a goal by name, as in {"yield": "maximize"}, and then no output.')
    if not isinstance(limits or {}, Mapping):
        raise ValueError(f'limits goes by name, as in {{"impurity": (None, 0.5)}}; got {limits}.')
    ends = {name: _ends(name, pair) for name, pair in (limits or {}).items()}
    for name, own in goal.items():
        require_choice(own, f"The goal of {name!r}", OPTIMA if ends or len(goal) > 1 else GOALS)
    return [OutputSpec(name, goal.get(name), *ends.get(name, ())) for name in {**goal, **ends}]


def _ends(name: str, pair: Any) -> list[float | None]:
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low, high = (
            open_end if end in (None, open_end) else as_number(end, f"A limit of {name!r}")
            for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return [end if math.isfinite(end) else None for end in (low, high)]
    raise ValueError(
        f"The limits of {name!r} must be (low, high), with None for an open end; got {pair!r}."
    )


def is_plain(specs: list[OutputSpec]) -> bool:
    """Whether there is one output, with no limits."""
    return len(specs) == 1 and specs[0].low is None and specs[0].high is None
