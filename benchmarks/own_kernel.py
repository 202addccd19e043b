"""What the ridge on the latents prevents in a fit with the user's kernel, and what it costs."""

from unittest import mock

import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.distributions import Normal

from benchmarks.pieces import grid
from gpytorch_het import HetGP
from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.fitting import autograd

SITES, SEEDS = 15, range(200)
# The columns that the kernel reads. Only the first moves the output much.
COLUMNS = {"Both inputs": [0, 1], "The weak input alone": [1]}


def scores(columns, ridge, seed):
    """The leave-one-out NLPD of the runs, and the farthest that a latent is from log var(Y)."""
    random = np.random.default_rng(seed)
    X = random.random((SITES, 2)).repeat(random.integers(2, 6, SITES), axis=0)
    mean = 5000 + 300 * (np.sin(5 * X[:, 0]) + X[:, 1] ** 2)
    Y = torch.from_numpy(random.normal(mean, 15 * np.exp(2 * X[:, 0])))
    kernel = ScaleKernel(RBFKernel(), active_dims=COLUMNS[columns])
    with mock.patch.object(autograd, "_LATENT_RIDGE", ridge):
        model = HetGP(X, Y, covar_module=kernel, noise_covar_module="linked").fit()
    site = torch.cdist(torch.from_numpy(X), model.replicates.sites).argmin(dim=1)
    found = leave_one_out(model)
    normal = Normal(found.mean[site], (found.variance + found.noise).sqrt()[site])
    drift = (model.hyperparameters["latents"] - Y.var().log()).abs().max()
    return -normal.log_prob(Y).mean().item(), drift.item()


def rows():
    found = grid(scores, COLUMNS, [autograd._LATENT_RIDGE, 0.0], SEEDS)
    for columns, own in zip(COLUMNS, found, strict=True):
        cells = (
            f"{nlpd.mean():.3f} / {nlpd.max():.2f} / {drift.max():,.0f}"
            for nlpd, drift in own.swapaxes(1, 2)
        )
        yield columns, *cells


TABLES = {"ridge": (["The kernel reads", "With the ridge", "Without it"], rows)}
