"""Labels of rows and columns. Labelled values are aligned or refused, never read by position."""

from collections.abc import Mapping
from typing import Any

Names = list[str] | None
"""The labels of the input columns, or None if they have none."""


def row_labels(values: Any) -> Any:
    """Return the index of a pandas object, and None for anything else."""
    index = getattr(values, "index", None)
    return index if hasattr(index, "equals") else None


def require_same_rows(**labels: Any) -> None:
    """Raise if the pandas indexes among ``labels``, which go by their argument's name, differ.

    A difference in length is left to the checks of shapes.
    """
    indexes = [(name, index) for name, index in labels.items() if hasattr(index, "equals")]
    if not indexes:
        return
    first, expected = indexes[0]
    for name, index in indexes[1:]:
        if len(index) == len(expected) and not index.equals(expected):
            raise ValueError(
                f"{name} and {first} have different row labels, so their rows may not belong "
                f"together. Align them with {name}.loc[{first}.index], or pass "
                f"{name}.to_numpy() if the order is right."
            )


def require_aligned(**values: Any) -> None:
    """Raise if the pandas objects among ``values`` differ in their index."""
    require_same_rows(**{name: row_labels(value) for name, value in values.items()})


def _entry_labels(values: Any) -> Names:
    """Return the keys of a dict or the index of a Series as texts, and None for anything else."""
    if isinstance(values, Mapping):
        return [str(label) for label in values]
    index = row_labels(values)
    if index is None or values.ndim != 1:
        return None
    return [str(label) for label in index]


def column_names(X: Any) -> Names:
    """Return the column names of a data frame or of a list of labelled rows, and else None."""
    if isinstance(X, list | tuple):
        first = _entry_labels(X[0]) if X else None
        if not first:
            return None
        if any(_entry_labels(row) != first for row in X):
            raise ValueError("The rows label their values differently. Pass one data frame.")
        return first
    is_arrow = hasattr(type(X), "column_names")
    names = X.column_names if is_arrow else getattr(X, "columns", ())
    return [str(name) for name in names] or None


def is_positional(names: list[str]) -> bool:
    """Return whether these are the labels that pandas gives to columns with no names."""
    return names == [str(column) for column in range(len(names))]


def _are_comparable(found: list[str], expected: list[str]) -> bool:
    """Return whether two lists of labels are the same set, or are both more than positions."""
    return set(found) == set(expected) or not (is_positional(found) or is_positional(expected))


def agreed_names(found: Names, expected: Names, name: str) -> Names:
    """Return the column names to use once the argument ``name`` has come with those ``found``.

    It raises if they contradict the ``expected`` ones. Missing or positional names contradict none.
    """
    if found is None or expected is None:
        return expected or found
    if found != expected and _are_comparable(found, expected):
        raise ValueError(
            f"{name} has columns {found}, but the inputs are {expected}. "
            f"Select them in that order: {name}[{expected}]."
        )
    return found if is_positional(expected) else expected


def require_names(X: Any, expected: Names, name: str) -> None:
    """Raise if a table's columns differ from those of the training data."""
    agreed_names(column_names(X), expected, name)


def by_column(values: Any, names: Names, name: str) -> Any:
    """Return the values of a Series or a dict in the order of the columns' ``names``.

    Values with no labels that can be compared are returned as they are.
    """
    if getattr(values, "ndim", 1) == 2:
        require_names(values, names, name)
    labels = _entry_labels(values)
    if labels is None:
        return values
    is_dict = isinstance(values, Mapping)
    if not is_dict and (names is None or not _are_comparable(labels, names)):
        return values
    if names is None or sorted(labels) != sorted(names):
        raise ValueError(
            f"{name} has the labels {labels}, but the inputs are {names or 'unnamed'}. "
            "Give one value for each input, by its name or in a plain list."
        )
    entries = list(values.values() if is_dict else values)
    return [entries[labels.index(column)] for column in names]
