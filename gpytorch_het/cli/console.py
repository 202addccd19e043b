"""What the command line prints: results, warnings, errors and a sign of life."""

import io
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from gpytorch_het.cli.remedies import in_command_terms
from gpytorch_het.runtime.progress import progress_bar
from gpytorch_het.runtime.warnings import HetGPWarning

_CONTROL_CHARACTER = re.compile("[\0-\x09\x0b-\x1f\x7f-\x9f]")
_POSITIONS = re.compile(
    r"(?<=row )\d+ \(counting from 0\)|(?<=rows )[\d, ]+( and \d+ more)? \(counting from 0\)"
)
_REFRESH_SECONDS = 0.5


class _Source(NamedTuple):
    """The file that messages are about, and the number in it of each row of its table."""

    path: str
    row_numbers: Sequence[int]


class FileError(Exception):
    """An error whose message names its file, and numbers rows as that file does."""


_source: ContextVar[_Source | None] = ContextVar("source", default=None)


@contextmanager
def about(path: Any, row_numbers: Sequence[int] = ()) -> Iterator[None]:
    """Have warnings and errors name a file, and give the rows of its table their numbers in it."""
    token = _source.set(_Source(str(path), row_numbers))
    try:
        yield
    except (ValueError, TypeError) as error:
        raise FileError(_located(str(error))) from error
    finally:
        _source.reset(token)


def _located(message: str) -> str:
    """Return a message with the name and the row numbers of the file that it is about."""
    if (source := _source.get()) is None:
        return message

    def renumbered(match: re.Match[str]) -> str:
        positions, _, more = match[0].removesuffix(" (counting from 0)").partition(" and ")
        numbers = [str(source.row_numbers[int(each)]) for each in positions.split(", ")]
        return ", ".join(numbers) + (f" and {more}" if more else "")

    if source.row_numbers:
        message = _POSITIONS.sub(renumbered, message)
    return message if source.path in message else f"{source.path}: {message}"


def describe_error(error: Exception) -> str:
    """Return the words for an error, which for a fault of the program say how to report it."""
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}. Check its name, and that it is not in use."
    if isinstance(error, FileError | OSError | ValueError | RuntimeError | ImportError):
        return str(error)
    return f"{error!r}. This is a fault of the program; --traceback shows where, for a bug report."


def say(text: str) -> None:
    """Print a result, without the control characters that a user's text may hold."""
    _write(_CONTROL_CHARACTER.sub(" ", text), sys.stdout)


def complain(kind: str, message: str, is_campaign: bool) -> None:
    """Print an error or a warning on one line, with remedies that the command line has."""
    line = _CONTROL_CHARACTER.sub(" ", in_command_terms(message, is_campaign)).replace("\n", " ")
    _write(f"{kind}: {line}", sys.stderr)


def _write(text: str, stream: Any) -> None:
    """Print a line above any progress bar."""
    from tqdm import tqdm

    tqdm.write(text, file=stream)
    stream.flush()


def tolerate_any_character() -> None:
    """Print an escape, and do not fail, where the terminal's encoding lacks a character."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def plain_warnings(is_campaign: bool) -> Iterator[None]:
    """Print each of the package's warnings once, as a line. Those of libraries are for Python."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := _located(str(message))) not in shown:
            shown.add(text)
            complain("warning", text, is_campaign)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", HetGPWarning)
        warnings.showwarning = show
        yield


@contextmanager
def activity(name: str) -> Iterator[None]:
    """In a terminal, show how long a command has been at work, once that is long."""
    is_done = threading.Event()
    with progress_bar(None, name, bar_format="{desc}: working, {elapsed}") as bar:

        def refresh() -> None:
            while not is_done.wait(_REFRESH_SECONDS):
                bar.update()

        thread = threading.Thread(target=refresh, daemon=True)
        thread.start()
        try:
            yield
        finally:
            is_done.set()
            thread.join()
            bar.clear()  # printing draws the bar, which tqdm erases only after long work
