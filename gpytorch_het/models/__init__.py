"""BoTorch models built from the GPyTorch plugin."""

from gpytorch_het.models import pathwise  # noqa: F401  (registers with BoTorch)
from gpytorch_het.models.gaussian import HetGP, HomGP
from gpytorch_het.models.stochastic_kriging import StochasticKriging
from gpytorch_het.models.student import HetTP, HomTP

__all__ = ["HetGP", "HetTP", "HomGP", "HomTP", "StochasticKriging"]
