"""Every place where the package behaves differently according to the library code that calls it.

A few classes of BoTorch and Ax use a model on assumptions that do not hold here, and offer no hook
to override. They are recognised by the name of their module. A rename upstream would defeat that,
so ``tests/runtime/test_botorch_callers.py`` checks each name, and a newer BoTorch brings a warning.
"""

import functools
import inspect
import re
from dataclasses import dataclass

from gpytorch_het.runtime.warnings import CompatibilityWarning, warn

TESTED_BOTORCH = "0.18.1"
# These modules only pass a call on, so the caller is whoever called them.
_INTERMEDIARIES = (
    "gpytorch_het.",
    "botorch.models.",
    "gpytorch.likelihoods.",
    "gpytorch.module",
    "torch.",
)


@dataclass(frozen=True)
class Caller:
    """Library code that needs special treatment: the ``modules`` or packages that hold it."""

    modules: tuple[str, ...]

    def is_calling(self) -> bool:
        """Return whether the present call comes from that code."""
        name = calling_module()
        return any(name == module or name.startswith(f"{module}.") for module in self.modules)


ENTROPY_SEARCH = Caller(
    (
        "botorch.acquisition.max_value_entropy_search",
        "botorch.acquisition.multi_objective.joint_entropy_search",
        "botorch.acquisition.multi_objective.predictive_entropy_search",
    )
)
"""It takes ``train_inputs`` for raw inputs, though in eval mode they are transformed."""

JOINT_ENTROPY_SEARCH = Caller(
    (
        "botorch.acquisition.joint_entropy_search",
        "botorch.acquisition.multi_objective.joint_entropy_search",
    )
)
"""It conditions on the result of ``transform_inputs``, which would be transformed again."""

PROXIMAL = Caller(("botorch.acquisition.proximal",))
"""It takes the last of ``train_inputs`` for the latest run, which may be at an earlier site."""

GIBBON = Caller(("botorch.acquisition.max_value_entropy_search",))
"""With pending runs it calls ``model(X)`` with raw inputs, and expects the outputs' own units."""

LOO_CV = Caller(("botorch.cross_validation",))
"""It calls the likelihood in eval mode with no inputs, and means the training sites. From anyone
else that call is ambiguous, and is refused."""

GRADIENT_SEARCH = Caller(("botorch.generation.gen",))
"""Its optimisers have absolute tolerances, so a criterion gives them a score that has no units."""

AX = Caller(("ax",))
"""It loads state dicts from other data on purpose, so that brings no warning. A subclass for Ax
would not serve those who give it `HetGP` itself."""


def calling_module() -> str:
    """Return the name of the module that is using a model, a likelihood or a criterion."""
    frame = inspect.currentframe()
    while frame is not None:
        name = frame.f_globals.get("__name__", "")
        if not name.startswith(_INTERMEDIARIES):
            return name
        frame = frame.f_back
    return ""


@functools.cache
def warn_once_if_untested(botorch_version: str) -> None:
    """Warn, once in a process, if this version of BoTorch is newer than the tested one."""
    if _release(botorch_version) > _release(TESTED_BOTORCH):
        warn(
            f"BoTorch {botorch_version} is newer than {TESTED_BOTORCH}, the last that gpytorch_het "
            "was tested with. Fits and predictions do not depend on it, but BoTorch's entropy "
            "searches, ProximalAcquisitionFunction, loo_cv and optimize_acqf on this package's "
            f"criteria may go wrong. To be sure of those, install botorch=={TESTED_BOTORCH} or "
            "upgrade gpytorch_het.",
            CompatibilityWarning,
        )


def _release(version: str) -> tuple[int, ...]:
    """Return the leading numbers of a version: (0, 19, 0) for ``"0.19.0.dev3"``."""
    numbers = re.match(r"\d+(\.\d+)*", version)
    return tuple(map(int, numbers[0].split("."))) if numbers else ()
