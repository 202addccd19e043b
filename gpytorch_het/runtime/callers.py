"""Finding out who is calling."""

import inspect
import warnings

_MIDDLEMEN = (
    "gpytorch_het.",
    "botorch.models.",
    "gpytorch.likelihoods.",
    "gpytorch.module",
    "torch.",
)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpytorch_het."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def calling_module() -> str:
    """The last part of the name of the library module that is using a model or a likelihood.

    A few classes of GPyTorch and BoTorch read their inner parts on assumptions that do not hold
    here, and offer no hook. Their numbers would be silently wrong, so they are recognised by name.
    """
    frame = inspect.currentframe()
    while frame and (name := frame.f_globals.get("__name__", "")).startswith(_MIDDLEMEN):
        frame = frame.f_back
    if name.startswith("ax."):
        return "ax"
    return name.rpartition(".")[2] if name.startswith(("botorch.", "gpytorch.")) else ""
