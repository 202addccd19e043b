"""Finding out who is calling."""

import inspect

_MIDDLEMEN = (
    "gpytorch_het.",
    "botorch.models.",
    "gpytorch.likelihoods.",
    "gpytorch.module",
    "torch.",
)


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
