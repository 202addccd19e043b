"""The classes of the package's warnings, and the function that raises them."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The second holds the frame of the decorator ``torch.no_grad``.
_NOT_THE_USER = ("gpytorch_het.", "torch.utils._contextlib")


class HetGPWarning(UserWarning):
    """The base class of every warning of this package."""


class DataWarning(HetGPWarning):
    """The data, or an argument, may not mean what they were taken to mean."""


class OutlierWarning(DataWarning):
    """Some runs are far from all others, and may be wrong."""


class DuplicateWarning(DataWarning):
    """Some rows seem to hold runs that were entered before."""


class DesignWarning(HetGPWarning):
    """A design has changed its record in a way that may not be meant, or cannot do as asked."""


class ModelWarning(HetGPWarning):
    """A model's hyperparameters may not suit its data, as when it has not been fitted."""


class CompatibilityWarning(HetGPWarning):
    """BoTorch is newer than the version that this release was tested with."""


_muted: ContextVar[tuple[type[HetGPWarning], ...]] = ContextVar("muted", default=())


@contextmanager
def muted(category: type[HetGPWarning]) -> Iterator[None]:
    """Have `warn` skip a class of warnings, in this thread alone."""
    token = _muted.set((*_muted.get(), category))
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[HetGPWarning]) -> None:
    """Warn at the line of the user's code that called the package."""
    if issubclass(category, _muted.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
