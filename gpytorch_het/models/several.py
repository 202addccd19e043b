"""An import path that release 0.2 published. The code is in ``models/multi_output.py``."""

from gpytorch_het.models.multi_output import MultiOutputGP

__all__ = ["MultiOutputGP"]
