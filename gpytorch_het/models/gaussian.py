"""Gaussian process models with constant and with input-dependent noise."""

from __future__ import annotations

from typing import Literal

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean

from gpytorch_het._archive import Record
from gpytorch_het._inputs import ArrayLike
from gpytorch_het._priors import log_scale
from gpytorch_het.kernels import LinkedKernel
from gpytorch_het.kernels.warp import InputWarp, WarpedKernel
from gpytorch_het.likelihoods import (
    HeteroskedasticLikelihood,
    HomoskedasticLikelihood,
    ReplicatedLikelihood,
)
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.noise import LatentNoiseGP
from gpytorch_het.noise.known import ReportedNoise
from gpytorch_het.replicates import Replicates

_NOISE = "likelihood.noise_covar"


class HomGP(ReplicatedGP):
    """A GP with constant noise, at the cost of the distinct sites.

    It takes the arguments of `ReplicatedGP`. Its hyperparameters are ``lengthscale``,
    ``outputscale``, ``mean`` and ``noise``, the variance of one run.
    """

    def _build_likelihood(
        self, data: Replicates, covar_module: Kernel, warp: InputWarp | None
    ) -> ReplicatedLikelihood:
        self._paths["noise"] = f"{_NOISE}.level"
        return HomoskedasticLikelihood(data)


class HetGP(ReplicatedGP):
    """A GP whose noise variance is a second GP, with or without replicates.

    Its hyperparameters are those of `HomGP`, where ``noise`` is the typical variance of one run,
    and ``noise_lengthscale``, ``noise_outputscale`` (the variance of the log noise variance) and
    ``latents`` (one log variance for each site). With ``train_Yvar`` the last gives way to
    ``report_variance``, the scatter of the log reports. It takes the arguments of `ReplicatedGP`,
    and:

    Args:
        noise_covar_module: The kernel of the log noise variance. By default it is of the same
            family as the mean's, with lengthscales of its own that are shrunk toward the
            mean's. ``"linked"`` makes them one multiple, ``noise_ratio``, of the mean's.
        objective: ``"variational"``, or ``"joint"`` for the objective, start and homoskedastic
            guard of Binois, Gramacy and Ludkovski (2018).
    """

    def __init__(
        self,
        train_X: ArrayLike | Replicates,
        train_Y: ArrayLike = None,
        train_Yvar: ArrayLike = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | _DefaultType | None = DEFAULT,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        kernel: str | None = None,
        isotropic: bool = False,
        warp: bool = False,
        ordinary_kriging: bool = False,
        noise_covar_module: Kernel | Literal["linked"] | None = None,
        objective: str = "variational",
        robust: bool = True,
    ) -> None:
        if not isinstance(noise_covar_module, Kernel) and noise_covar_module not in (
            None,
            "linked",
        ):
            raise ValueError(
                'noise_covar_module must be a GPyTorch kernel, "linked" or None; '
                f"got {noise_covar_module!r}."
            )
        if noise_covar_module is not None and noise_covar_module is covar_module:
            raise ValueError('The two GPs cannot share a kernel. Pass noise_covar_module="linked".')
        self.__dict__["_noise_options"] = (noise_covar_module, objective)
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            covar_module,
            mean_module,
            outcome_transform,
            input_transform,
            kernel=kernel,
            isotropic=isotropic,
            warp=warp,
            ordinary_kriging=ordinary_kriging,
            robust=robust,
        )

    def _build_likelihood(
        self, data: Replicates, covar_module: Kernel, warp: InputWarp | None
    ) -> ReplicatedLikelihood:
        noise_kernel, objective = self.__dict__.pop("_noise_options")
        path, reported = (
            f"{_NOISE}.covar_module",
            data._reports is not None and objective == "variational",
        )
        warp = None if reported else warp  # the two GPs are then fitted apart
        if noise_kernel is None:
            noise_kernel = self._default_kernel(data, "noise_", path, warp)
        elif noise_kernel == "linked":
            noise_kernel = ScaleKernel(
                LinkedKernel(covar_module), outputscale_constraint=log_scale()
            )
            path += "" if warp is None else ".base_kernel"
            self._paths["noise_ratio"] = f"{path}.base_kernel.raw_ratio"
            self._paths["noise_outputscale"] = f"{path}.raw_outputscale"
        if warp is not None:
            noise_kernel = WarpedKernel(noise_kernel, warp)
        self._paths["noise"] = f"{_NOISE}.level"
        if reported:
            self._paths["report_variance"] = f"{_NOISE}.raw_report_variance"
            return ReplicatedLikelihood(ReportedNoise(data, noise_kernel))
        self._paths["latents"] = f"{_NOISE}.latents"
        if objective == "joint":
            self._paths["smoothing"] = f"{_NOISE}.raw_smoothing"
        return HeteroskedasticLikelihood(
            data, LatentNoiseGP(data, noise_kernel, objective=objective)
        )

    def _options(self) -> Record:
        linked = {"noise_covar_module": "linked"} if "noise_ratio" in self._paths else {}
        joint = {"objective": "joint"} if "smoothing" in self._paths else {}
        return super()._options() | linked | joint
