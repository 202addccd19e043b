"""An import path that release 0.2 published. The code is in ``design/run_log.py``."""

from gpytorch_het.design.run_log import History

__all__ = ["History"]
