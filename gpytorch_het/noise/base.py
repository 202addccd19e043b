"""What every noise model shares: telling the noise of a site mean from that of a new run."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from gpytorch.likelihoods.noise_models import Noise
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import statistics_for, typical_log_noise
from gpytorch_het.hyperparameters import prior_of
from gpytorch_het.kernels.frozen import Fingerprint
from gpytorch_het.linalg.kriging import join_rows
from gpytorch_het.linalg.woodbury import SiteStatistics, mean_noise
from gpytorch_het.priors import set_log_normal_prior
from gpytorch_het.runtime import botorch_callers
from gpytorch_het.runtime.memory import require_memory
from gpytorch_het.runtime.warnings import ModelWarning, warn
from gpytorch_het.screening.screen import screen
from gpytorch_het.validation.arguments import require_columns

NoiseFunction = Callable[[Tensor], Tensor]
"""Maps inputs ``(..., m, d)`` to the noise variance of one run at each, ``(..., m)``."""

_NO_SINGLE_NOISE = (
    "This noise model of replicated runs has no `noise` to read or set. Read "
    "noise_covar.variance(x). Set it by a model's fix(noise=...), or on a HomoskedasticLikelihood."
)


class TrainingTerms(NamedTuple):
    """A noise model's part in the objective; differentiable in its parameters."""

    noise: Tensor
    """The variance of one run at each site, ``(n,)``."""
    log_noise: Tensor
    """The log variance that the density of the runs is evaluated with, ``(n,)``."""
    penalty: Tensor | float
    """What is added to that log density."""


class SiteNoise(Noise):
    """A noise model that holds the replicated data it is trained on.

    Attributes:
        kind: ``"constant"``, ``"latent"`` or ``"known"``.
        statistics: The sufficient statistics of ``data``, without outliers and duplicates.
        signature: A few numbers by which a state dict from other data is recognised.
        average: If its model averages over draws of the hyperparameters, the `Fingerprint` that
            this module had then, and the average variance of a run.
    """

    kind: ClassVar[str]
    data: Replicates
    statistics: SiteStatistics
    signature: Tensor
    average: tuple[Fingerprint, NoiseFunction] | None = None

    def __init__(self, data: Replicates, robust: bool = True) -> None:
        if not isinstance(data, Replicates):
            raise TypeError(
                f"Expected a Replicates, got {type(data).__name__}. "
                "Pass Replicates.from_runs(train_x, train_y)."
            )
        super().__init__()
        self._screening = screen(data, robust)
        self.set_data(data)
        self.is_fantasy = False
        self.given_noise: Tensor | None = None  # of the last rows of a fantasy
        # The log of a typical noise variance.
        self.level = torch.nn.Parameter(
            data.means.new_tensor(typical_log_noise(data, self.statistics))
        )
        set_log_normal_prior(self, "level", prior_of("noise"), self._variance)

    def __getattr__(self, name: str) -> Any:
        if name == "noise":
            raise AttributeError(_NO_SINGLE_NOISE)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "noise":
            raise AttributeError(_NO_SINGLE_NOISE)
        super().__setattr__(name, value)

    def training_terms(self) -> TrainingTerms:
        """Return its part in the objective, at the present parameters."""
        raise NotImplementedError

    def frozen(self) -> NoiseFunction:
        """Return the noise function as it is now. Later training leaves it alone."""
        raise NotImplementedError

    def set_data(self, data: Replicates) -> None:
        """Take these runs, or raise and change nothing."""
        if not data.is_screened:  # a model sees to that itself, as it may approximate
            require_memory(data.num_sites, data.sites.device)
        used, kept = (data, None) if data.is_screened else self._screening.apply(data)
        statistics = statistics_for(self.kind, used)
        if used.counts is not data.counts:
            statistics = _at_all_sites(statistics, data, used, kept)
        self.data, self.statistics, self._variance = data, statistics, used.moments[1]
        self.register_buffer("signature", _signature(data))

    def same_data(self, signature: Tensor | None) -> bool:
        """Return whether a state dict's ``signature`` is that of these runs."""
        own = self.signature
        if signature is None or signature.shape != own.shape:
            return False
        tolerance = 1e-9 if signature.dtype == own.dtype == torch.float64 else 1e-5
        return torch.allclose(signature.to(own), own, rtol=tolerance, atol=0)

    def _take_per_site_state(self, state_dict: dict[str, Any], prefix: str, is_own: bool) -> None:
        """Prepare for loading any tensors that have a row for each site."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(prefix + "signature")
        is_own = self.same_data(saved)
        if saved is not None and not is_own and not botorch_callers.AX.is_calling():
            warn(
                "The state dict comes from other data. Its hyperparameters are loaded, but this "
                "model keeps its own runs, and any noise latents come from those. Fit the model, "
                "or use save and gpytorch_het.load to move a model with its data.",
                ModelWarning,
            )
        self._take_per_site_state(state_dict, prefix, is_own)
        state_dict[prefix + "signature"] = self.signature
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        # The data follow the module to another device, but stay in float64.
        device = fn(self.data.counts).device
        if device != self.data.counts.device:
            self.set_data(self.data.to(device))
        return super()._apply(fn, *args, **kwargs)

    @property
    def site_effect(self) -> Any:
        """The variance that the runs at a site share, if a model has added it."""
        raw = getattr(self, "raw_site_effect", None)
        if raw is None:
            return 0.0
        return raw.exp() if self.training else math.exp(raw.item())

    def variance(self, x: Tensor) -> Tensor:
        """The noise variance of one run at each of ``x``: ``(..., m, d)`` to ``(..., m)``.

        It is differentiable in ``x``, not in the parameters.
        """
        x = x.unsqueeze(-1) if x.ndim == 1 else x
        require_columns(x, self.data.sites.shape[1], "x")
        if self.average is not None:
            fingerprint, noise = self.average
            if fingerprint == Fingerprint(self):
                return noise(x.double())
        effect = self.site_effect
        return self.frozen()(x.double()) + (effect.item() if torch.is_tensor(effect) else effect)

    def mean_noise(self, noise: Tensor | None = None) -> Tensor:
        """Return the noise variance r/a of the site means, ``(n,)``; by default for its own r."""
        if noise is None:
            noise = self.training_terms().noise if self.training else self.frozen()(self.data.sites)
        return mean_noise(noise, self.statistics.counts, self.statistics.floor, self.site_effect)

    def _is_sites(self, x: Tensor) -> bool:
        """Return whether ``x``, ``(..., m, d)``, is the training sites in order."""
        x, sites = x.unsqueeze(-1) if x.ndim == 1 else x, self.data.sites
        return x.shape[-2:] == sites.shape and bool((x == sites.to(x.dtype)).all())

    def require_sites(self, x: Tensor) -> None:
        """Raise unless ``x`` is the training sites, in order."""
        if not self._is_sites(x):
            raise ValueError(
                "These inputs are not the sites that the likelihood was built on. To predict, "
                "call eval() first. To train, give the model data.sites and data.means as they "
                "are: transform the runs before Replicates.from_runs, and build a new likelihood "
                "for new data."
            )

    def fantasy_copy(self, noise: Tensor | None) -> Self:
        """Return a copy that also serves appended runs, the last of which have this ``noise``."""
        given = self.given_noise
        if given is not None and noise is None:
            raise NotImplementedError(
                "A fantasy with `noise=` cannot be followed by one without. Pass `noise=` to both."
            )
        copied = copy.deepcopy(self, {id(self.data): self.data, id(given): given})
        copied.is_fantasy = True
        copied.given_noise = noise if given is None or noise is None else join_rows(given, noise)
        return copied

    def _conditioning_noise(self, x: Tensor) -> Tensor:
        """Return the noise of the rows that an ExactGP conditions on: sites, then fantasy runs."""
        x, count = x.unsqueeze(-1) if x.ndim == 1 else x, self.data.num_sites
        if not self.is_fantasy:
            self.require_sites(x)
            return self.mean_noise()
        if x.shape[-2] <= count or not self._is_sites(x[..., :count, :]):
            return self.variance(x)  # GPyTorch first asks about the new runs alone
        later = x[..., count:, :]
        if self.given_noise is not None:
            later = later[..., : later.shape[-2] - self.given_noise.shape[-1], :]
            return join_rows(self.mean_noise(), self.variance(later), self.given_noise)
        if later.shape[-2] > count and self._is_sites(later[..., :count, :]):
            raise ValueError(
                "Fantasy runs that begin with all the sites in order cannot be told from the "
                "training set. Reorder them."
            )
        return join_rows(self.mean_noise(), self.variance(later))

    def forward(
        self, *params: Any, shape: torch.Size | None = None, noise: Tensor | None = None
    ) -> DiagLinearOperator:
        """Return the noise covariance that GPyTorch asks for.

        A tensor of inputs in eval mode means new runs. A list of tensors is how ExactGP passes
        its training inputs, and no inputs at all is how BoTorch's pathwise sampling asks for
        the training noise.
        """
        if noise is not None:
            variances = noise
        elif not params:
            variances = self.mean_noise()
            if self.given_noise is not None:
                variances = join_rows(variances, self.given_noise)
            if self.is_fantasy and shape is not None and shape[-1] != variances.shape[-1]:
                raise NotImplementedError(
                    "The noise of fantasy runs is not known without their inputs. Pass `noise=` "
                    "when conditioning, or use HetGP."
                )
        elif isinstance(params[0], list | tuple):
            variances = self._conditioning_noise(params[0][0])
        elif self.training:
            self.require_sites(params[0])
            variances = self.mean_noise()
        else:
            variances = self.variance(params[0])
        if noise is None and shape is not None and shape[-1] != variances.shape[-1]:
            raise ValueError(
                f"The distribution has {shape[-1]} points, but the noise is for "
                f"{variances.shape[-1]}. In eval mode, pass the inputs that it was computed at: "
                "likelihood(model(x), x)."
            )
        return DiagLinearOperator(
            variances if shape is None else variances + variances.new_zeros(shape)
        )


def _at_all_sites(
    statistics: SiteStatistics, data: Replicates, used: Replicates, kept: Any
) -> SiteStatistics:
    """Return the statistics of the ``used`` runs for all sites of ``data``; ``kept`` are theirs.

    A user's model holds every site mean, so one that an outlier has moved gets next to no weight.
    """

    def at_all_sites(values: Tensor, elsewhere: float = 0.0) -> Tensor:
        return torch.full_like(data.means, elsewhere).index_copy_(0, kept, values)

    mean, variance = used.moments
    counts = at_all_sites(statistics.counts)
    squared_shifts = (data.means - at_all_sites(used.means, mean)).square()
    is_moved = (counts == 0) | (squared_shifts > statistics.floor)
    noise = math.exp(typical_log_noise(used, statistics))
    counts = counts.where(~is_moved, noise / (1e4 * (variance + squared_shifts)))
    degrees, sum_squares = at_all_sites(statistics.degrees), at_all_sites(statistics.sum_squares)
    return SiteStatistics(counts, degrees, sum_squares, statistics.floor)


def _signature(data: Replicates) -> Tensor:
    """Return sums of positive terms that tell data sets apart, whatever the order of the sites."""
    (lower, width), (mean, variance) = data.box(), data.moments
    phases = torch.arange(2, len(width) + 2, dtype=width.dtype, device=width.device).sqrt()
    position = 2 + torch.sin((data.sites - lower) / width @ phases * 7)
    scores = 2 + torch.sin((data.means - mean) / math.sqrt(variance))
    spread = data.sum_squares / variance if data.reports is None else data.reported_variances()[0]
    sums = torch.stack([data.counts.double(), scores, 1 + spread]) @ position
    return torch.cat([sums, width, width.new_tensor([variance])])


@dataclass(frozen=True)
class _Constant:
    """The noise function that is ``variance`` everywhere."""

    variance: float

    def __call__(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape[:-1], self.variance)


class ConstantNoise(SiteNoise):
    """One noise variance, ``exp(level)``, for every run."""

    kind = "constant"

    def training_terms(self) -> TrainingTerms:
        log_noise = self.level.double().expand(self.data.num_sites)
        return TrainingTerms(log_noise.exp(), log_noise, 0.0)

    def frozen(self) -> NoiseFunction:
        return _Constant(math.exp(self.level.item()))
