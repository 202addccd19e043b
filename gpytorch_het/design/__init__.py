"""An ask/tell loop that decides where to run next, and when to repeat a run.

``sequential.py`` is the public class, and ``state.py`` is what its methods change. ``io/`` reads
the user's results into the run log, and ``planning/`` chooses the next runs.
"""

from types import ModuleType

from gpytorch_het.data.change import Change
from gpytorch_het.design.recommendation import Estimate, Recommendation
from gpytorch_het.design.run_log import History
from gpytorch_het.design.sequential import SequentialDesign
from gpytorch_het.runtime.submodules import import_submodule

__all__ = ["Change", "Estimate", "History", "Recommendation", "SequentialDesign"]


def __getattr__(name: str) -> ModuleType:
    # A released path such as gpytorch_het.design.ledger.History needs no import of its own.
    return import_submodule(__name__, name)
