"""Labels of rows and columns. Labelled values are aligned or refused, never read by position."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

Names = list[str] | None
"""The labels of the input columns, or None if they have none."""


def row_labels(values: Any) -> Any:
    """Return the index of a pandas object, and None for anything else."""
    index = getattr(values, "index", None)
    return index if hasattr(index, "equals") else None


def shared_row_labels(values: Any) -> Any:
    """Return `row_labels` or, for a dict of columns, the index that its Series must share."""
    if not isinstance(values, Mapping):
        return row_labels(values)
    indexes = {f"column {name!r}": row_labels(column) for name, column in values.items()}
    found = [(name, index) for name, index in indexes.items() if index is not None]
    are_related = True
    for (first, expected), (name, index) in itertools.combinations(found, 2):
        if not index.to_flat_index().isin(expected.to_flat_index()).any():
            are_related = False  # Series with no row in common can only be paired by position
        elif not _are_in_same_order(index, expected):
            raise ValueError(
                f"The Series in {name} and {first} have different row labels, so their rows "
                "may not belong together. Join them in a DataFrame, which aligns them."
            )
    return found[0][1] if found and are_related else None


def _are_in_same_order(first: Any, second: Any) -> bool:
    """Return whether two pandas indexes are equal or, if one is longer, do not contradict."""
    if len(first) == len(second):
        return first.equals(second) or first.astype(object).equals(second.astype(object))
    # The longer may be of a table with blank rows, which are dropped before shapes are checked.
    first, second = first.to_flat_index(), second.to_flat_index()
    return first[first.isin(second)].unique().equals(second[second.isin(first)].unique())


def require_same_rows(**labels: Any) -> None:
    """Raise if the pandas indexes among ``labels``, which go by their argument's name, differ.

    A difference in length is left to the checks of shapes.
    """
    indexes = [(name, index) for name, index in labels.items() if hasattr(index, "equals")]
    for (first, expected), (name, index) in itertools.combinations(indexes, 2):
        if not _are_in_same_order(index, expected):
            raise ValueError(
                f"{name} and {first} have different row labels, so their rows may not belong "
                f"together. Align them with {name}.loc[{first}.index], or pass "
                f"{name}.to_numpy() if the order is right."
            )


def require_aligned(**values: Any) -> None:
    """Raise if the pandas objects among ``values``, or in dicts of columns, differ in index."""
    require_same_rows(**{name: shared_row_labels(value) for name, value in values.items()})


def _entry_labels(values: Any) -> Names:
    """Return the keys of a dict or the index of a Series as texts, and None for anything else."""
    if isinstance(values, Mapping):
        return [str(label) for label in values]
    index = row_labels(values)
    if index is None or values.ndim != 1:
        return None
    return [str(label) for label in index]


def column_names(X: Any) -> Names:
    """Return the column names of a data frame or of a list of labelled rows, and else None.

    It raises if a name is repeated, since it could then stand for either column.
    """
    if isinstance(X, list | tuple):
        names = _entry_labels(X[0]) if X else None
        if names and any(_entry_labels(row) != names for row in X):
            raise ValueError("The rows label their values differently. Pass one data frame.")
    else:
        is_arrow = hasattr(type(X), "column_names")
        names = [str(name) for name in (X.column_names if is_arrow else getattr(X, "columns", ()))]
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(
                f"The table has {count} columns named {name!r}. Give each a name of its own, or "
                "pass a plain array."
            )
    return names or None


def is_positional(names: list[str]) -> bool:
    """Return whether these are the labels that pandas gives to columns with no names."""
    return names == [str(column) for column in range(len(names))]


def _are_comparable(found: list[str], expected: list[str]) -> bool:
    """Return whether two lists of labels are the same set, or are both more than positions."""
    return set(found) == set(expected) or not (is_positional(found) or is_positional(expected))


def agreed_names(found: Names, expected: Names, name: str, role: str = "inputs") -> Names:
    """Return the column names to use once the argument ``name`` has come with those ``found``.

    It raises if they contradict the ``expected`` ones, which are those of the ``role``. Missing or
    positional names contradict none.
    """
    if found is None or expected is None:
        return expected or found
    if found != expected and _are_comparable(found, expected):
        raise ValueError(
            f"{name} has columns {found}, but the {role} are {expected}. "
            f"Select them in that order: {name}[{expected}]."
        )
    return found if is_positional(expected) else expected


def _has_inputs_as_rows(values: Any, names: Names) -> bool:
    """Return whether ``values`` is a data frame whose index holds the inputs' ``names``."""
    index = row_labels(values)
    if index is None or values.ndim != 2 or not names or len(index) != len(names):
        return False
    return not is_positional(names) and {str(label) for label in index} == set(names)


def require_names(X: Any, expected: Names, name: str) -> None:
    """Raise if a table's columns differ from those of the training data."""
    found = column_names(X)
    if found != expected and _has_inputs_as_rows(X, expected):
        raise ValueError(f"{name} must have one column for each input, not one row. Pass {name}.T.")
    agreed_names(found, expected, name)


def _words(label: str) -> set[str]:
    """Return the words and numbers in a label, in lower case."""
    split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold()
    return set(re.findall(r"[^\W\d_]+|\d+", split))


def require_output_order(found: Names, outputs: Names, name: str) -> None:
    """Raise if labels such as ``"cost_var"`` suit the ``outputs`` better in another order.

    This is for columns that go with the outputs but may have names of their own.
    """
    if found is None or outputs is None or len(found) != len(outputs):
        return
    scores = np.array([[float(label == output) for output in outputs] for label in found])
    if not (is_positional(found) or is_positional(outputs)):
        scores += [[len(_words(label) & _words(output)) for output in outputs] for label in found]
    rows, best = linear_sum_assignment(scores, maximize=True)
    if scores[rows, best].sum() > scores.trace():
        row = int(np.argmax(scores[rows, best] - scores.diagonal()))
        raise ValueError(
            f"{name} has {found[row]!r} in the place of {outputs[row]!r}. Its columns are {found}; "
            f"they must go with {outputs}, in that order."
        )


def by_row(values: Any, names: Names, name: str) -> Any:
    """Return values that have a row for each input, in the order of the inputs' ``names``.

    They may be a data frame with the names as its index, or as for `by_column`.
    """
    index = row_labels(values)
    if index is None or values.ndim != 2:
        return by_column(values, names, name)
    if _has_inputs_as_rows(values.T, names):
        raise ValueError(f"{name} must have one row for each input, not one column. Pass {name}.T.")
    positions = values.iloc[:, :0].assign(position=range(len(index)))["position"]
    return values.iloc[list(by_column(positions, names, name))]


def by_column(values: Any, names: Names, name: str) -> Any:
    """Return the values of a Series or a dict in the order of the columns' ``names``.

    Values with no labels that can be compared are returned as they are.
    """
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
