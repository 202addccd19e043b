"""The warning for a fit that stops early. It stands apart because it needs BoTorch."""

from botorch.exceptions import OptimizationWarning

from gpytorch_het.runtime.warnings import ModelWarning


class ConvergenceWarning(ModelWarning, OptimizationWarning):
    """A fit stopped before it converged. It is also BoTorch's ``OptimizationWarning``."""
