"""The exact models, which differ in their noise and in their tails."""

from collections.abc import Sequence
from typing import Literal

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import refuse_reports
from gpytorch_het.exact.options import Options
from gpytorch_het.models.base import ReplicatedGP
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import ArrayLike, require_choice


class HomGP(ReplicatedGP):
    """A GP with constant noise, at the cost of the distinct sites.

    It takes the arguments of `ReplicatedGP`. Its hyperparameters are ``lengthscale``,
    ``outputscale``, ``mean`` and ``noise``, the variance of one run.
    """

    def _noise_kind(self, data: TrainingData) -> str:
        return "constant"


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
        warp: By default `fit` warps the inputs if the evidence asks for it.
        site_effect: Let the runs at a site share an error, whose variance is the hyperparameter
            ``site_effect``. For a new run it is part of the noise. By default the evidence decides.
        shape: Learn the skew and the tails of a run, if they are clearly not the normal's.
        average: Average all predictions over the uncertainty of the hyperparameters, with a main
            effect for each input. It fades as runs accumulate. False gives one best estimate.
        noise_varies: Take it as known that the noise varies, and perhaps with other inputs than the
            mean does. The average then leaves out constant noise, and the noise's lengthscales are
            not shrunk toward the mean's. Use it to look for inputs with little noise.

    ``warp``, ``site_effect``, ``shape`` and ``average`` act only under the default objective; all
    but ``average`` only without ``train_Yvar``; and all but ``shape`` only with the built-in
    kernels and mean. With all four False it is the published model.
    """

    def __init__(
        self,
        train_X: ArrayLike | Replicates,
        train_Y: ArrayLike = None,
        train_Yvar: ArrayLike = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | Literal["auto"] | _DefaultType | None = DEFAULT,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        kernel: str | None = None,
        isotropic: bool = False,
        warp: bool | None = None,
        ordinary_kriging: bool = False,
        noise_covar_module: Kernel | Literal["linked"] | None = None,
        objective: str = "variational",
        robust: bool = True,
        site_effect: bool | None = None,
        shape: bool = True,
        average: bool = True,
        inputs: Sequence[str] | None = None,
        approximation: str = "auto",
        noise_varies: bool = False,
    ) -> None:
        is_named = noise_covar_module in (None, "linked")
        if not (is_named or isinstance(noise_covar_module, Kernel)):
            raise ValueError(
                'noise_covar_module must be a GPyTorch kernel, "linked" or None; '
                f"got {noise_covar_module!r}."
            )
        if noise_covar_module is not None and noise_covar_module is covar_module:
            raise ValueError('The two GPs cannot share a kernel. Pass noise_covar_module="linked".')
        require_choice(objective, "objective", ("variational", "joint"))
        passed = {
            "covar_module": covar_module,
            "mean_module": mean_module,
            "noise_covar_module": noise_covar_module,
        }
        self.options = Options.checked(
            passed,
            kernel=kernel,
            approximation=approximation,
            objective=objective,
            isotropic=isotropic,
            ordinary_kriging=ordinary_kriging,
            robust=robust,
            warp=warp,
            site_effect=site_effect,
            shape=shape,
            average=average,
            noise_varies=noise_varies,
        )
        data = self._read_runs(train_X, train_Y, train_Yvar, inputs, outcome_transform, passed)
        self._build(data, passed, input_transform, outcome_transform)

    def _noise_kind(self, data: TrainingData) -> str:
        is_reported = data.given.reports is not None and self.options.objective == "variational"
        if self.options.site_effect and (is_reported or self.options.objective == "joint"):
            raise ValueError("site_effect=True needs the default objective, and no train_Yvar.")
        return "known" if is_reported else "latent"


class HomTP(HomGP):
    """A Student-t process with constant noise.

    All runs are jointly Student-t (Shah, Wilson and Ghahramani 2014). One random scale multiplies
    signal and noise alike, so after N runs predictions have ``df + N`` degrees of freedom.

    It has the arguments and hyperparameters of `HomGP`, and the degrees of freedom ``df`` > 2,
    which are learned unless fixed with ``fix(df=...)``. Every variance that it reports is a
    variance, never a squared scale.
    """

    is_student = True


class HetTP(HetGP):
    """A Student-t process with input-dependent noise: `HetGP` with the ``df`` of `HomTP`."""

    is_student = True


class StochasticKriging(ReplicatedGP):
    """A GP whose noise at each site is that site's sample variance.

    Every site needs at least two runs, and about ten to be reliable; with fewer, or with counts
    that tie, use `HetGP`. Away from the sites the
    noise comes from a second GP, fitted separately to the log variances with their sampling
    error. So ``noise(X)`` jumps at a site, and a new replicate changes it even without a refit,
    at a cost of O(n³).

    It takes the arguments of `ReplicatedGP`. Its hyperparameters are those of `HetGP` without
    ``latents``.
    """

    def _noise_kind(self, data: TrainingData) -> str:
        refuse_reports(data.given)
        single = int((data.given.counts == 1).sum())
        if single and not data.given.is_screened:
            raise ValueError(
                "Stochastic kriging needs at least two runs at every site, and "
                f"{single} of {data.given.num_sites} sites have one run. Use HetGP instead."
            )
        if (data.used.counts == 1).all():
            raise ValueError(
                "Stochastic kriging needs replicates, and these are duplicates of one run each. "
                "Use HetGP, which needs none."
            )
        return "known"
