"""An import path that release 0.2 published. The code is in ``space/inputs.py``."""

from gpytorch_het.space.inputs import Choice, Range

__all__ = ["Choice", "Range"]
