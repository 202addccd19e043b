"""Checking the seeds that a simulator's runs were made with."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.validation.arguments import ArrayLike, name_rows


def as_seed_labels(seeds: ArrayLike, rows: int) -> list[str]:
    """Return the seed of each of ``rows`` runs as text. One seed serves for all."""
    values = np.asarray(seeds.cpu() if isinstance(seeds, Tensor) else seeds, dtype=object)
    if values.size not in (1, rows):
        raise ValueError(f"seeds has {values.size} values for {rows} rows. Pass one for each row.")
    listed = np.resize(values.reshape(-1), rows).tolist()
    missing = torch.tensor([seed is None or str(seed) in ("nan", "<NA>", "") for seed in listed])
    if missing.any():
        raise ValueError(
            f"A seed is missing in {name_rows(missing)}. Give such a run one of its own."
        )
    return [_label(seed) for seed in listed]


def _label(seed: Any) -> str:
    """Return one seed as text, so that 7, 7.0 and "7" are the same."""
    is_whole = isinstance(seed, int | float) and seed % 1 == 0  # these keep all their digits
    return str(int(seed)) if is_whole else str(seed).strip()
