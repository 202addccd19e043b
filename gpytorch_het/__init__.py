"""Heteroskedastic Gaussian processes under replication, for GPyTorch and BoTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from gpytorch_het.runtime.submodules import import_submodule

if TYPE_CHECKING:
    from gpytorch_het.acquisition import optimize_lookahead
    from gpytorch_het.clustered.model import ClusteredGP
    from gpytorch_het.data.replicates import Replicates
    from gpytorch_het.design import SequentialDesign
    from gpytorch_het.fitting.convergence import ConvergenceWarning
    from gpytorch_het.html_report.page import report
    from gpytorch_het.kernels import LinkedKernel, ProductKernel
    from gpytorch_het.likelihoods import HeteroskedasticLikelihood, HomoskedasticLikelihood
    from gpytorch_het.local.model import LocalGP
    from gpytorch_het.mlls import WoodburyMarginalLogLikelihood
    from gpytorch_het.models import HetGP, HetTP, HomGP, HomTP, StochasticKriging
    from gpytorch_het.models.seeded import SeededGP
    from gpytorch_het.noise import LatentNoiseGP
    from gpytorch_het.prediction import Prediction
    from gpytorch_het.runtime.warnings import (
        CompatibilityWarning,
        DataWarning,
        DesignWarning,
        DuplicateWarning,
        HetGPWarning,
        ModelWarning,
        OutlierWarning,
    )
    from gpytorch_het.saving.load import load
    from gpytorch_het.space.constraints import AtMost
    from gpytorch_het.space.inputs import Choice, Levels, Range
    from gpytorch_het.table_files.reading import read_table

__version__ = "0.3.0"

__all__ = [
    "AtMost",
    "Choice",
    "ClusteredGP",
    "CompatibilityWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DesignWarning",
    "DuplicateWarning",
    "HetGP",
    "HetGPWarning",
    "HetTP",
    "HeteroskedasticLikelihood",
    "HomGP",
    "HomTP",
    "HomoskedasticLikelihood",
    "LatentNoiseGP",
    "Levels",
    "LinkedKernel",
    "LocalGP",
    "ModelWarning",
    "OutlierWarning",
    "Prediction",
    "ProductKernel",
    "Range",
    "Replicates",
    "SeededGP",
    "SequentialDesign",
    "StochasticKriging",
    "WoodburyMarginalLogLikelihood",
    "load",
    "optimize_lookahead",
    "read_table",
    "report",
]

# Each name is imported on first use. So the command line can answer before torch has loaded, and
# users of the plugin alone are spared BoTorch, which changes GPyTorch's settings for the process.
_MODULES = {
    "Replicates": "data.replicates",
    **dict.fromkeys(("LinkedKernel", "ProductKernel"), "kernels"),
    **dict.fromkeys(("HeteroskedasticLikelihood", "HomoskedasticLikelihood"), "likelihoods"),
    "WoodburyMarginalLogLikelihood": "mlls",
    "LatentNoiseGP": "noise",
    "Prediction": "prediction",
    "AtMost": "space.constraints",
    **dict.fromkeys(("Choice", "Levels", "Range"), "space.inputs"),
    **{name: "runtime.warnings" for name in __all__ if name.endswith("Warning")},
    "ConvergenceWarning": "fitting.convergence",
    **dict.fromkeys(("HetGP", "HetTP", "HomGP", "HomTP", "StochasticKriging"), "models"),
    "SequentialDesign": "design",
    "SeededGP": "models.seeded",
    "LocalGP": "local.model",
    "ClusteredGP": "clustered.model",
    "load": "saving.load",
    "optimize_lookahead": "acquisition",
    "read_table": "table_files.reading",
    "report": "html_report.page",
}
_SUBMODULES = ("acquisition", "calibration", "design", "diagnostics", "plotting", "problems")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return import_submodule(__name__, name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
