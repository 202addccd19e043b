"""Design criteria as BoTorch acquisition functions, and the choice to replicate or explore."""

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.contour import (
    ContourICU,
    ContourMCU,
    ContourMEE,
    ContourSUR,
    ContourTMSE,
)
from gpytorch_het.acquisition.horizon import adapt_horizon, allocate_replicates, target_horizon
from gpytorch_het.acquisition.improvement import LogNoisyEI, LogRiskAverseEI
from gpytorch_het.acquisition.imspe import IMSPE
from gpytorch_het.acquisition.knowledge import KnowledgeGradient
from gpytorch_het.acquisition.lookahead import Step, optimize_lookahead

__all__ = [
    "IMSPE",
    "ContourICU",
    "ContourMCU",
    "ContourMEE",
    "ContourSUR",
    "ContourTMSE",
    "Criterion",
    "KnowledgeGradient",
    "LogNoisyEI",
    "LogRiskAverseEI",
    "Step",
    "adapt_horizon",
    "allocate_replicates",
    "optimize_lookahead",
    "target_horizon",
]
