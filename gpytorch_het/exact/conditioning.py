"""Adding runs to an exact model at fixed hyperparameters: real ones in place, or as a fantasy."""

from typing import Any

import torch
from torch import Tensor

from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import require_finite


def noise_ignores_new_runs(model: ExactModel) -> bool:
    """Return whether the noise function stays as it is when runs are added without a fit."""
    return model.likelihood.noise_covar.kind != "known"


def extend(model: ExactModel, data: TrainingData) -> None:
    """Give the model ``data``, which holds its runs and more. Update its factors if it has any."""
    can_update = model.snapshots.gp is not None and noise_ignores_new_runs(model)
    before = model.snapshot if can_update else None
    model.set_data(data)
    if before is None or model.is_approximate:
        return
    if (after := before.merged(data)) is not None:
        model.snapshots.store(model, after)


def fantasy_model(model: ExactModel, X: Tensor, targets: Tensor, noise: Tensor | None) -> Any:
    """Return a copy that has also seen these runs, and can only be read.

    Args:
        X: Inputs in the user's units, ``(..., q, d)``.
        targets: Outputs in the model's units, ``(..., q)``.
        noise: Their variances in the model's units, ``(..., q)``; None for the local noise.
    """
    gp, x = model.snapshot, model.training_data.transform(X)
    for values, name in ((x, "X"), (targets, "Y (after its transform)")):
        if values.numel():
            require_finite(values, name)
    noise = gp.noise(x) if noise is None else checked_noise(gp, noise, x)
    gp = gp.condition_on(X, targets.double(), noise)
    fantasy = model.clone()
    fantasy.snapshots.fantasy = gp
    noise_model = fantasy.likelihood.noise_covar
    _, _, noise_of_all_rows = gp.signal.rows
    noise_model.is_fantasy = True
    noise_model.given_noise = noise_of_all_rows[..., len(gp.site_noise) :]
    return fantasy.eval()


def checked_noise(gp: FrozenGP, noise: Tensor, x: Tensor) -> Tensor:
    """Return the user's noise variances for the points ``x`` as ``gp`` takes them, ``(..., m)``."""
    if not (torch.isfinite(noise) & (noise >= 0)).all():
        raise ValueError("Noise variances must be finite and not negative.")
    if noise.ndim and noise.shape[-1] not in (1, x.shape[-2]):
        raise ValueError(f"There are {noise.shape[-1]} noise variances for {x.shape[-2]} points.")
    return (noise + torch.zeros_like(x[..., 0])) / gp.student_t_factor.unsqueeze(-1)
