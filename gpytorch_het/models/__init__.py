"""BoTorch models built from the GPyTorch plugin."""

from gpytorch_het.models.gaussian import HetGP, HomGP

__all__ = ["HetGP", "HomGP"]
