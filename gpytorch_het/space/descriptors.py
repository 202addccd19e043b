"""Reading a table of labels and their descriptors, and reducing those to a few coordinates."""

from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe

from gpytorch_het.linalg.types import Array
from gpytorch_het.tables.table import Table

# Principal components are kept until they hold this share of the variance, up to this many.
_EXPLAINED_SHARE, _MAX_COMPONENTS = 0.9, 6
# Coordinates keep this many decimals, so that every machine finds the same.
_DECIMALS = 4


def read_descriptors(given: Any) -> tuple[list[Any], Array]:
    """Return the m labels of a data frame, and their descriptors, ``(m, k)``, with NaN for gaps.

    The labels are the index or, if there is none, the first column.
    """
    table = Table(given)
    table.rows, names = np.arange(table.size), table.names
    has_index = is_pandas_dataframe(given)
    if has_index and names and given.index.name is None and given.index.dtype.kind in "iu":
        has_index = False  # it may only number the rows
        if table[names[0]].kind() == "number":
            raise ValueError(
                f"The labels of this Choice could be the table's row numbers or {names[0]!r}. Say "
                f"which, with table.set_index({names[0]!r}) or table.rename_axis('label')."
            )
    labels = list(given.index) if has_index else table.raw_values(names[0])
    columns = []
    for name in names if has_index else names[1:]:
        try:
            columns.append(table[name].numbers())
        except ValueError as error:
            raise ValueError(
                f"The descriptors of a Choice must be numbers, and {name!r} is not. Drop that "
                f"column, or make it the index if it holds the labels. {error}"
            ) from None
    return labels, np.reshape(columns, (len(columns), len(labels))).T


def descriptor_components(descriptors: Array) -> Array:
    """Return the leading principal components, ``(m, c)``, of standardised descriptors, ``(m, k)``.

    A gap counts as the descriptor's mean, and a descriptor that does not vary is left out.
    """
    varies = np.fmax.reduce(descriptors, axis=0) > np.fmin.reduce(descriptors, axis=0)
    if not varies.any():
        return descriptors[:, :0]
    descriptors = descriptors[:, varies]
    scores = (descriptors - np.nanmean(descriptors, axis=0)) / np.nanstd(descriptors, axis=0)
    left, sizes, _ = np.linalg.svd(np.nan_to_num(scores), full_matrices=False)
    shares = np.cumsum(sizes**2) / np.sum(sizes**2)
    count = min(_MAX_COMPONENTS, 1 + int(np.searchsorted(shares, _EXPLAINED_SHARE)))
    components = left[:, :count] * sizes[:count] / sizes[0]
    signs = np.sign(components[np.abs(components).argmax(axis=0), range(count)])
    return (components * signs).round(_DECIMALS)
