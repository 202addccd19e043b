"""Checking the seeds that a simulator's runs were made with."""

from collections.abc import Collection
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from gpytorch_het.runtime.warnings import DataWarning, warn
from gpytorch_het.validation.arguments import ArrayLike, name_rows
from gpytorch_het.validation.large_integers import FLOAT_INTEGER_LIMIT


def seed_values(seeds: ArrayLike) -> list[Any]:
    """Return one seed or an array of them as a flat list, in which integers keep their digits."""
    # NumPy would read a column of integers that has a null as floats.
    if nw.dependencies.is_into_dataframe(seeds):
        seeds = nw.from_native(seeds).rows()
    elif nw.dependencies.is_into_series(seeds):
        seeds = nw.from_native(seeds, series_only=True).to_list()
    elif hasattr(seeds, "to_pylist"):
        seeds = seeds.to_pylist()
    values = np.array(seeds.tolist() if isinstance(seeds, Tensor) else seeds, dtype=object)
    return [seed.item() if isinstance(seed, np.number | Tensor) else seed for seed in values.flat]


def as_seed_labels(seeds: list[Any], rows: int) -> list[str]:
    """Return the seed of each of ``rows`` runs as text, from `seed_values`. One serves for all."""
    if len(seeds) not in (1, rows):
        raise ValueError(f"seeds has {len(seeds)} values for {rows} rows. Pass one for each row.")
    listed = seeds if len(seeds) == rows else seeds * rows
    missing = torch.tensor([seed is None or str(seed) in ("nan", "<NA>", "") for seed in listed])
    if missing.any():
        raise ValueError(
            f"A seed is missing in {name_rows(missing)}. Give such a run one of its own."
        )
    if any(isinstance(seed, float) and abs(seed) >= FLOAT_INTEGER_LIMIT for seed in seeds):
        warn(
            "seeds holds floats too large to show their last digits, so seeds may be confused. "
            'Pass integers or text, as with read_csv(..., dtype={"seed": str}).',
            DataWarning,
        )
    return [_label(seed) for seed in listed]


def _label(seed: Any) -> str:
    """Return one seed as text, so that 7, 7.0 and "7" are the same."""
    is_number = isinstance(seed, int | float | Decimal) and Decimal(seed).is_finite()
    return str(int(seed)) if is_number and seed == int(seed) else str(seed).strip()


def match_rounded_seeds(labels: list[str], known: Collection[str]) -> list[str]:
    """Return ``labels``, with the ``known`` seed in place of each that was rounded to it.

    That needs all known seeds to have passed through floats, as they have in files of release 0.2.
    """
    if any(_through_float(label) != label for label in known):
        return labels
    rounded = {label: _through_float(label) for label in set(labels).difference(known)}
    matches = {label: match for label, match in rounded.items() if match in known}
    if matches:
        warn(
            f"The model's seeds seem to have been rounded as floats, so {min(matches)} is taken "
            f"for {matches[min(matches)]}. Build the model again with seeds as integers or text.",
            DataWarning,
        )
    return [matches.get(label, label) for label in labels]


def _through_float(label: str) -> str:
    """Return the label that a large integer seed has after a trip through float64."""
    is_large = label.removeprefix("-").isdecimal() and abs(float(label)) >= FLOAT_INTEGER_LIMIT
    return _label(float(label)) if is_large else label
