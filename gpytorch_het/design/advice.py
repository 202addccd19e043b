"""An import path that release 0.2 published. The code is in ``design/recommendation.py``."""

from gpytorch_het.design.recommendation import Recommendation

__all__ = ["Recommendation"]
