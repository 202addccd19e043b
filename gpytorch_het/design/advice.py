"""An import path that release 0.2 published. The code is in ``design/recommend.py``."""

from gpytorch_het.design.recommend import Recommendation

__all__ = ["Recommendation"]
