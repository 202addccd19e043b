"""The classes of the models. The exact ones are BoTorch models built from the GPyTorch plugin."""

from gpytorch_het.models.variants import HetGP, HetTP, HomGP, HomTP, StochasticKriging

__all__ = ["HetGP", "HetTP", "HomGP", "HomTP", "StochasticKriging"]
