"""The checked options of an exact model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from gpytorch_het.kernels.product import family_named
from gpytorch_het.validation.arguments import require_choice


@dataclass(frozen=True)
class Options:
    """The arguments of an exact model that are neither data nor modules; `HetGP` describes them.

    None for ``warp`` or ``site_effect`` leaves the choice to the fit.
    """

    kernel: str
    isotropic: bool
    warp: bool | None
    ordinary_kriging: bool
    robust: bool
    objective: str = "variational"
    site_effect: bool | None = False
    shape: bool = False
    average: bool = False
    approximation: str = "exact"
    noise_varies: bool = False

    @classmethod
    def checked(
        cls,
        modules: Mapping[str, Any],
        *,
        kernel: str | None,
        approximation: str,
        objective: str = "variational",
        **flags: Any,
    ) -> Self:
        """Return the options, if they agree with each other and with the ``modules`` passed."""
        family = family_named("matern52" if kernel is None else kernel).name
        flags = {name: None if flag is None else bool(flag) for name, flag in flags.items()}
        require_choice(approximation, "approximation", ("auto", "exact", "vecchia"))
        options = cls(family, objective=objective, approximation=approximation, **flags)
        for name, kind in (("covar_module", Kernel), ("mean_module", Mean)):
            if modules[name] is not None and not isinstance(modules[name], kind):
                raise TypeError(
                    f"{name} must be a GPyTorch {kind.__name__}; got {modules[name]!r}."
                )
            if getattr(modules[name], "batch_shape", ()):
                raise UnsupportedError(f"A batched {name} is not supported. Drop its batch shape.")
        if modules["covar_module"] is not None and (kernel is not None or options.isotropic):
            raise ValueError("Pass either covar_module, or kernel and isotropic, not both.")
        if options.ordinary_kriging and modules["mean_module"] is not None:
            raise ValueError("ordinary_kriging estimates a constant mean. Leave out mean_module.")
        return options
