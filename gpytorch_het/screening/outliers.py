"""Finding all outliers of a table: codes for a missing value, then gross and then mild outliers.

The limits in this folder come from simulated tables, clean and spoiled: see
``benchmarks/screening.py``.
"""

import numpy as np
import torch

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.screening_result import ScreeningResult
from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.linalg.types import Array, Index, Mask
from gpytorch_het.screening.gross_outliers import find_gross_outliers
from gpytorch_het.screening.mild_outliers import find_mild_outliers
from gpytorch_het.screening.missing_codes import conventional_codes, has_scattered_code
from gpytorch_het.screening.row_predictions import Sample

# Of a longer table only an even sample and the most extreme rows are examined.
_MAX_ROWS = 12_000
_NUM_SAMPLED_ROWS = 3_000
_NUM_EXTREME_ROWS = 500


def find_outliers(data: Replicates, raw_outputs: Array) -> tuple[Mask, Mask]:
    """Return which rows of ``data`` are gross outliers, and which are mild ones, each ``(N,)``.

    Rows with a code for a missing value count as gross outliers.

    Args:
        data: The runs, on the CPU.
        raw_outputs: The output of each row before any transform, ``(N,)``.
    """
    # A copy must not confirm its original, so only that is examined, and the copy follows it.
    copies, originals = _possible_copies(data, raw_outputs)
    if len(copies) == 0:
        return _find_in_rows(data, raw_outputs)
    once, _ = ScreeningResult(torch.from_numpy(copies)).apply(data)
    is_kept = np.ones(len(raw_outputs), dtype=bool)
    is_kept[copies] = False
    is_gross, is_mild = _find_in_rows(once, raw_outputs[is_kept])
    source = is_kept.cumsum() - 1
    source[copies] = source[originals]
    return is_gross[source], is_mild[source]


def _possible_copies(data: Replicates, raw_outputs: Array) -> tuple[Index, Index]:
    """Return the second and the first row of each site whose two runs may be one entered twice.

    A longer tie is more likely real. So is one at a whole number, such as a count or a control,
    unless most sites are tied and no replicates differ.
    """
    rows, is_tied = data.rows, has_zero_variance(data)
    is_pair = is_tied & (data.counts == 2) & (not data.has_real_ties)
    paired = np.flatnonzero(is_pair[rows.sites] & (rows.counts == 1))
    pairs = paired[rows.sites.numpy()[paired].argsort(kind="stable")].reshape(-1, 2)
    is_table_repeated = torch.equal(is_tied, data.counts > 1) and is_tied.double().mean() > 0.5
    if not is_table_repeated:
        pairs = pairs[(raw_outputs[pairs] % 1 != 0).all(axis=1)]
    return pairs[:, 1], pairs[:, 0]


def _find_in_rows(data: Replicates, raw_outputs: Array) -> tuple[Mask, Mask]:
    """Return what `find_outliers` does, taking every row for a run of its own."""
    outputs = data.rows.means.numpy()
    is_gross = np.zeros(len(outputs), dtype=bool)
    is_mild = np.zeros(len(outputs), dtype=bool)
    representative, examined = _rows_to_examine(data)

    has_code = np.isin(raw_outputs, conventional_codes(raw_outputs[examined]))
    if has_code[representative].mean() > 0.5:  # the value of most rows is no code
        return is_gross, is_mild
    is_gross |= has_code
    if data.num_sites <= _MAX_ROWS:
        is_gross |= _has_code_among_inputs(data)

    examined = examined[~is_gross[examined]]
    has_spread = len(examined) > 0 and np.ptp(outputs[examined]) > 0
    if not has_spread:
        return is_gross, is_mild
    sample = Sample(data, examined)
    is_scattered_code = has_scattered_code(sample)
    if is_scattered_code.any():
        is_gross |= np.isin(outputs, sample.outputs[is_scattered_code])
        examined = examined[~is_scattered_code]
        sample = Sample(data, examined)

    is_gross[examined] = find_gross_outliers(sample)
    if len(outputs) <= _MAX_ROWS:  # the extremes of a longer table are no fair sample
        is_mild[examined] = find_mild_outliers(sample, is_gross[examined])
    return is_gross, is_mild


def _rows_to_examine(data: Replicates) -> tuple[Index, Index]:
    """Return a representative sample of the rows, and that sample plus the most extreme rows.

    Both are all rows, unless the table is long. A row is extreme if it is far from the median
    output, or from the mean of its site.
    """
    rows = data.rows
    num_rows = len(rows.means)
    if num_rows <= _MAX_ROWS:
        return np.arange(num_rows), np.arange(num_rows)
    representative = np.linspace(0, num_rows - 1, _NUM_SAMPLED_ROWS).astype(np.intp)
    median = rows.means[representative].median()
    site_means = data.means[rows.sites]
    extremes = [
        (rows.means - center).abs_().topk(_NUM_EXTREME_ROWS).indices
        for center in (median, site_means)
    ]
    return representative, np.union1d(representative, torch.cat(extremes).numpy())


def _has_code_among_inputs(data: Replicates) -> Mask:
    """Return which rows have a conventional code for a missing value as an input, ``(N,)``."""
    site_has_code = np.zeros(data.num_sites, dtype=bool)
    for column in data.sites.numpy().T:
        site_has_code |= np.isin(column, conventional_codes(column))
    return site_has_code[data.rows.sites.numpy()]
