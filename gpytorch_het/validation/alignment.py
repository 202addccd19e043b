"""Labels of rows and columns. Labelled values are aligned or refused, never read by position."""

from collections.abc import Mapping
from typing import Any

Names = list[str] | None


def row_labels(values: Any) -> Any:
    """The index of a pandas object, or None."""
    index = getattr(values, "index", None)
    return index if hasattr(index, "equals") else None


def require_same_rows(**labels: Any) -> None:
    """Raise unless those of the named `row_labels` that exist are equal."""
    found = [(name, index) for name, index in labels.items() if hasattr(index, "equals")]
    for name, index in found[1:]:
        first, expected = found[0]
        if len(index) == len(expected) and not index.equals(expected):
            raise ValueError(
                f"{name} and {first} have different row labels, so their rows may not belong "
                f"together. Align them with {name}.loc[{first}.index], or pass "
                f"{name}.to_numpy() if the order is right."
            )


def require_aligned(**values: Any) -> None:
    """Raise if the pandas objects among ``values`` differ in their index."""
    require_same_rows(**{name: row_labels(value) for name, value in values.items()})


def _keys(values: Any) -> Names:
    if isinstance(values, Mapping):
        return [str(key) for key in values]
    index = row_labels(values)
    return None if index is None or values.ndim != 1 else [str(key) for key in index]


def column_names(X: Any) -> Names:
    """Of a pandas, Polars or Arrow table, or of a list of labelled rows; else None."""
    if isinstance(X, list | tuple):
        rows = {tuple(_keys(row) or ()) for row in X} if X and _keys(X[0]) else set()
        if len(rows) > 1:
            raise ValueError("The rows label their values differently. Pass one data frame.")
        return list(rows.pop()) if rows else None
    names = X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", ())
    return [str(name) for name in names] or None


def is_positional(names: list[str]) -> bool:
    """Whether these are the labels that pandas gives to columns with no names."""
    return names == [str(column) for column in range(len(names))]


def _comparable(found: list[str], expected: list[str]) -> bool:
    return set(found) == set(expected) or not (is_positional(found) or is_positional(expected))


def agreed_names(found: Names, expected: Names, name: str) -> Names:
    """The column names that hold from now on. Raises if the two differ."""
    if found is None or expected is None:
        return expected or found
    if found != expected and _comparable(found, expected):
        raise ValueError(
            f"{name} has columns {found}, but the inputs are {expected}. "
            f"Select them in that order: {name}[{expected}]."
        )
    return found if is_positional(expected) else expected


def require_names(X: Any, expected: Names, name: str) -> None:
    """Raise if a table's columns differ from those of the training data."""
    agreed_names(column_names(X), expected, name)


def by_column(values: Any, names: Names, name: str) -> Any:
    """One value for each column: a Series or a dict is put in the order of ``names``."""
    if getattr(values, "ndim", 1) == 2:
        require_names(values, names, name)
    keys, is_dict = _keys(values), isinstance(values, Mapping)
    if keys is None or not (is_dict or (names is not None and _comparable(keys, names))):
        return values
    if names is None or sorted(keys) != sorted(names):
        raise ValueError(
            f"{name} has the labels {keys}, but the inputs are {names or 'unnamed'}. "
            "Give one value for each input, by its name or in a plain list."
        )
    entries = list(values.values() if is_dict else values)
    return [entries[keys.index(column)] for column in names]
