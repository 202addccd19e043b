"""The warning for a fit that stops early.

It needs BoTorch, so it is kept apart from the other warnings, which are imported without it.
"""

from botorch.exceptions import OptimizationWarning

from gpytorch_het.runtime.warnings import ModelWarning


class ConvergenceWarning(ModelWarning, OptimizationWarning):
    """A fit stopped before it converged. It is also BoTorch's ``OptimizationWarning``."""
