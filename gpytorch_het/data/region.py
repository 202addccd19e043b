"""An import path that release 0.2 published. The code is in ``space/region.py``."""

from gpytorch_het.space.region import Choice, Range

__all__ = ["Choice", "Range"]
