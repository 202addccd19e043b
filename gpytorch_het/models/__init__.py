"""BoTorch models built from the GPyTorch plugin."""

from gpytorch_het.models import pathwise  # noqa: F401  (registers with BoTorch)
from gpytorch_het.models.gaussian import HetGP, HomGP

__all__ = ["HetGP", "HomGP"]
