"""Noise models for replicated data."""

from gpytorch_het.noise.latent import LatentNoiseGP

__all__ = ["LatentNoiseGP"]
