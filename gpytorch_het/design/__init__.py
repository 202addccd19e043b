"""An ask/tell loop that decides where to run next, and when to repeat a run."""

from gpytorch_het.design.recommend import Recommendation
from gpytorch_het.design.run_log import History
from gpytorch_het.design.sequential import SequentialDesign

__all__ = ["History", "Recommendation", "SequentialDesign"]
