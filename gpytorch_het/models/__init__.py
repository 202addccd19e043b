"""BoTorch models built from the GPyTorch plugin."""

import gpytorch_het.models.pathwise  # noqa: F401  (registers with BoTorch)
from gpytorch_het.models.variants import HetGP, HetTP, HomGP, HomTP, StochasticKriging

__all__ = ["HetGP", "HetTP", "HomGP", "HomTP", "StochasticKriging"]
