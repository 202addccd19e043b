"""A model at fixed hyperparameters: all that prediction, design and diagnostics read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import exact_statistics
from gpytorch_het.linalg import woodbury
from gpytorch_het.linalg.kriging import Conditioned, Kriging, in_chunks, join_rows, whiten
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.linalg.vecchia import Vecchia
from gpytorch_het.noise.latent import NoiseField
from gpytorch_het.prediction import (
    Prediction,
    StudentPrediction,
    deferred,
)
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import in_box

# One factorisation costs about as much as a rank-one update for each of this many sites.
_SITES_PER_UPDATE = 100
_SHORTLIST = 256
# From this many points on, the variances are computed only if they are asked for.
_LAZY_FROM = 2048


@dataclass(frozen=True, eq=False)
class FrozenGP:
    """An instance never changes. ``X`` and ``Y`` are in the user's units, all else in the model's.

    Attributes:
        data: The runs.
        signal: The posterior of the latent function, before `inflation`.
        noise_field: Maps ``(..., m, d)`` to the variance r of the runs about their site's own
            mean, ``(..., m)``, before `inflation`.
        site_noise: That variance at the sites in use, ``(n,)``.
        prior_df: Degrees of freedom of a Student-t process, or None.
        site_effect: The variance that the runs at a site share, before `inflation`.
        shape: Of a new run in `predict`.
        widening: The factor on the latent variance in `predict`, and the variance added to it.
        fantasy_X: The inputs of the runs that `given` has appended, or None.
    """

    data: TrainingData
    signal: Kriging | Vecchia | Conditioned
    noise_field: Callable[[Tensor], Tensor]
    site_noise: Tensor
    prior_df: float | None = None
    site_effect: float = 0.0
    shape: SkewStudentT = field(default_factory=SkewStudentT)
    widening: tuple[float, float] = (1.0, 0.0)
    fantasy_X: Tensor | None = None

    @classmethod
    def build(
        cls,
        data: TrainingData,
        kernel: Any,
        mean: Any,
        noise: Any,
        solver: Callable[..., Any],
        site_effect: float,
    ) -> Self:
        """Factorise. The kernel, the mean and the noise are frozen functions."""
        runs = data.scaled
        if isinstance(noise, NoiseField):
            site_noise = noise.at_sites(runs.sites)
        else:
            (site_noise,) = in_chunks(
                lambda part: [noise(part)], runs.sites, min(runs.num_sites, 4096)
            )
        floor = exact_statistics(runs).floor
        of_means = woodbury.mean_noise(site_noise, runs.counts, floor, site_effect)
        signal = solver(kernel, mean, runs.sites, runs.means, of_means)
        return cls(data, signal, noise, site_noise, site_effect=site_effect)

    def noise(self, x: Tensor) -> Tensor:
        """The variance of one new run, ``(..., m)``, before `inflation`."""
        return self.noise_field(x) + self.site_effect

    def conditioning_noise(self, x: Tensor) -> Tensor:
        """The noise of an independent run that would teach as much as one more run at ``x``.

        It is `noise`, except that a replicate cannot average away the error of its site.
        """
        noise = self.noise(x)
        if self.site_effect:
            is_at, site = (x.unsqueeze(-2) == self.data.scaled.sites).all(dim=-1).max(dim=-1)
            own, counts = self.site_noise[site], self.data.scaled.counts[site]
            before, after = (own + (counts + more) * self.site_effect for more in (0, 1))
            noise = noise.where(~is_at, before * after / own)
        return woodbury.mean_noise(noise, 1, self.floor)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def base(self) -> Any:
        """The unbatched part of `signal`."""
        return self.signal.base if isinstance(self.signal, Conditioned) else self.signal

    @property
    def floor(self) -> float:
        """The least noise variance that is conditioned on."""
        return exact_statistics(self.data.scaled).floor

    @property
    def all_X(self) -> Tensor:
        """The inputs of the sites in use, then of any fantasy runs, ``(..., n + q, d)``."""
        sites = self.data.used.sites
        return sites if self.fantasy_X is None else join_rows(sites.mT, self.fantasy_X.mT).mT

    @property
    def is_exact(self) -> bool:
        return not isinstance(self.base, Vecchia)

    def shortlist(self, box: Tensor | None = None) -> Tensor:
        """`all_X` or, of very many sites, the highest, the lowest and some others in the box."""
        X = self.all_X
        if self.is_exact or len(X) <= 4 * _SHORTLIST:
            return X
        count, means = len(self.site_noise), self.base.marginals_at_sites(self.base.points)[0]
        order = means.argsort()
        if box is not None and (inside := in_box(X[order], box)).any():
            order = order[inside]
        others = order.sort().values[:: 1 + len(order) // (2 * _SHORTLIST)]
        rows = torch.cat([order[:_SHORTLIST], order[-_SHORTLIST:], others]).unique()
        return torch.cat([X[rows], X[count:]])

    @property
    def df(self) -> float | None:
        """Degrees of freedom of the posterior."""
        appended = 0 if self.fantasy_X is None else self.fantasy_X.shape[-2]
        return None if self.prior_df is None else self.prior_df + self.data.used.num_runs + appended

    @property
    def _within(self) -> tuple[Tensor, Tensor]:
        return woodbury.within_terms(self.site_noise, *exact_statistics(self.data.scaled)[:3])

    @property
    def inflation(self) -> Tensor:
        """The factor on every variance, with the batch shape. It is 1 for a Gaussian process."""
        if self.prior_df is None or self.df is None:
            return self.site_noise.new_ones(())
        return (self.prior_df - 2 + self.signal.quadratic + self._within[0].sum()) / (self.df - 2)

    def _marginals(self, X: Tensor) -> list[Tensor]:
        def moments(part: Tensor) -> list[Tensor]:
            x = self.data.transform(part)
            return [*self.signal.project(x)[1:3], self.noise(x)]

        signal, field = self.signal, self.noise_field
        if isinstance(signal, Kriging) and len(X) >= _LAZY_FROM:  # each GP divides the work itself
            x = self.data.transform(X)
            if isinstance(field, NoiseField):
                return [*signal.marginals(x), field.at_sites(x) + self.site_effect]
            noise = in_chunks(lambda part: [self.noise(part)], x, len(self.site_noise))
            return [*signal.marginals(x), *noise]
        return in_chunks(moments, X, len(self.site_noise))

    def _prediction(self, moments: list[Tensor], inflation: Tensor, df: Any) -> Prediction:
        (mean, variance, noise), transforms = moments, self.data.transforms
        factor, variance = (
            transforms.scale**2 * inflation,
            self.widening[0] * variance + self.widening[1],
        )
        parts = transforms.offset + transforms.scale * mean, factor * variance, factor * noise
        if transforms.is_nonlinear and df is not None:
            raise UnsupportedError(
                "A Student-t has no finite mean under a transform. Transform Y beforehand, or "
                "draw samples from posterior(X)."
            )
        if df is not None:
            return StudentPrediction(*parts, df + torch.zeros_like(mean))
        return transforms.outcome_map.predict(*parts, self.shape)

    def predict(self, X: Tensor) -> Prediction:
        """Marginal predictions at ``X``, ``(m, d)``, in the user's units."""
        transforms = self.data.transforms
        if (
            len(X) < _LAZY_FROM
            or X.requires_grad
            or transforms.is_nonlinear
            or not isinstance(self.signal, Kriging)
        ):
            return self._predict(X)
        mean = transforms.offset + transforms.scale * self.base.mean(self.data.transform(X))
        return deferred(type(self._predict(X[:1])), mean, partial(self._predict, X.clone()))

    def _predict(self, X: Tensor) -> Prediction:
        return self._prediction(self._marginals(X), self.inflation, self.df)

    def sites_log_prob(self, runs: Replicates) -> Tensor:
        """The log density of the straight runs at each of some new sites, in the model's units."""
        mean, variance, noise = self._marginals(runs.sites)
        own = noise - self.site_effect
        parts = mean, self.inflation * (variance + noise - own), self.inflation * own
        found = (
            Prediction(*parts)
            if self.df is None
            else StudentPrediction(*parts, mean.new_tensor(self.df))
        )
        return found.runs_log_prob(self.data.transforms.scaled(runs))

    def noise_at(self, X: Tensor) -> Tensor:
        """The variance of one run in the user's units: ``(..., m, d)`` to ``(..., m)``."""
        flat, transforms = X.flatten(end_dim=-2), self.data.transforms
        if transforms.is_nonlinear:
            return self.predict(flat).noise.reshape(X.shape[:-1])
        size = len(self.site_noise)
        (noise,) = in_chunks(lambda part: [self.noise(self.data.transform(part))], flat, size)
        return transforms.scale**2 * self.inflation.unsqueeze(-1) * noise.reshape(X.shape[:-1])

    def leave_one_out(self) -> Prediction:
        """Each site that the user gave, predicted from all the others."""
        runs, sites = self.data.scaled, self.data.given.sites
        if self.base.ordinary and runs.num_sites == 1:
            raise ValueError("Ordinary kriging cannot predict from no site. Add a second one.")
        mean, variance = self.base.leave_one_out()
        own = (runs.means - mean).square() / (variance + self.base.noise) + self._within[0]
        parts = [
            mean,
            variance,
            self.site_noise + self.site_effect,
            own,
            runs.counts.double(),
        ]
        if runs.num_sites < len(sites):  # a wild site has been left out already
            pairs = zip(
                [*self._marginals(sites), *sites.new_zeros(2, len(sites))], parts, strict=True
            )
            parts = [whole.index_copy(0, self.data.kept, part) for whole, part in pairs]
        *moments, own, counts = parts
        if self.df is None:
            return self._prediction(moments, self.inflation, None)
        df = self.df - counts
        return self._prediction(moments, (self.inflation * (self.df - 2) - own) / (df - 2), df)

    def log_likelihood(self) -> float:
        """The log density of the runs in use, in the user's units."""
        runs, used, (quadratic, log_det) = self.data.scaled, self.data.used, self._within
        if runs.reports is not None:  # the rows of a site have variances of their own
            log_det = log_det + runs.counts * (runs.reported()[1] - self.site_noise.log())
        terms = self.signal.quadratic + quadratic.sum(), self.base.log_det + log_det.sum()
        value = woodbury.log_density(*terms, runs.num_runs, self.prior_df).item()
        return value + self.data.log_jacobians(used).sum().item()

    def log_prob(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Tensor:
        """The joint log density of new runs ``Y``, ``(m,)``, at ``X``, ``(..., m, d)``.

        ``noise``, in the squared units of Y after any nonlinear transform, replaces that of a run.
        """
        x, transforms = self.data.transform(X), self.data.transforms
        transformed, at = transforms.outcome_map.forward(Y), self.signal.project(x)
        jacobian = (
            math.log(transforms.scale) - transforms.outcome_map.log_jacobian(transformed)
        ).sum()
        noise = self.inflation * self.noise(x) if noise is None else noise / transforms.scale**2
        y = (transformed - transforms.offset) / transforms.scale
        covariance = self.inflation * self.signal.covariance(at, at)
        root = woodbury.cholesky(woodbury.add_diagonal(covariance, noise))
        quadratic = whiten(root, (y - at.mean).unsqueeze(-2)).square().sum(dim=(-2, -1))
        return woodbury.log_density(quadratic, woodbury.log_det(root), len(Y), self.df) - jacobian

    def is_surprised_by(self, new: TrainingData) -> bool:
        """Whether any ``new`` run is far from its prediction, or equal to an earlier one."""
        runs, (mean, variance, noise) = new.scaled, self._marginals(new.used.sites)
        squares = (runs.means - mean).square() + runs.sum_squares / runs.counts
        repeated = torch.isin(new.given.rows.means, self.data.given.rows.means).any()
        return bool(repeated or (squares > 25 * (variance + noise)).any())

    def given(self, X: Tensor, targets: Tensor, noise: Tensor) -> Self:
        """With further runs appended, which may be batched and carry gradients."""
        x, X, signal = self.data.transform(X), X.detach().double(), self.signal
        noise = woodbury.mean_noise(noise, 1, self.floor)
        X = X if self.fantasy_X is None else join_rows(self.fantasy_X.mT, X.mT).mT
        is_plain = (x.ndim, targets.ndim, noise.ndim) == (2, 1, 1)
        if isinstance(signal, Conditioned):
            x = join_rows(signal.x.mT, x.mT).mT
            targets, noise = join_rows(signal.targets, targets), join_rows(signal.noise, noise)
        elif (
            self.is_exact
            and is_plain
            and not any(part.requires_grad for part in (x, targets, noise))
        ):
            return replace(self, signal=self.base.extended(x, targets, noise), fantasy_X=X)
        return replace(self, signal=Conditioned(self.base, x, targets, noise), fantasy_X=X)

    def with_pending_runs(self, X: Tensor) -> Self:
        """With runs at ``X``, ``(m, d)``, that come out at the posterior mean."""
        x = self.data.transform(X)
        return self.given(X, self.signal.project(x).mean, self.conditioning_noise(x))

    def merged(self, data: TrainingData) -> Self | None:
        """For ``data`` that extends the present data; None if starting afresh is quicker."""
        runs, count, signal = data.scaled, len(self.site_noise), self.base
        if not torch.equal(runs.sites[:count], signal.points):
            return None
        added = runs.counts[:count] - self.data.scaled.counts
        if (added < 0).any() or (added > 0).sum() > 2 + count // _SITES_PER_UPDATE:
            return None
        site_noise = torch.cat([self.site_noise, self.noise_field(runs.sites[count:])])
        noise = woodbury.mean_noise(
            site_noise, runs.counts, exact_statistics(runs).floor, self.site_effect
        )
        lowered = noise[:count].minimum(signal.noise).where(added > 0, signal.noise)
        signal = signal.replicated(runs.means[:count], lowered)
        if runs.num_sites > count:
            signal = signal.extended(runs.sites[count:], runs.means[count:], noise[count:])
        return replace(self, signal=signal, site_noise=site_noise, data=data)


def frozen_gp_of(model: Any, action: str) -> FrozenGP:
    """The posterior of an exact model that is no fantasy. ``action`` completes "it cannot"."""
    if not hasattr(type(model), "snapshot"):
        raise TypeError(
            f"Only the exact models, such as HetGP, can {action}; got {type(model).__name__}. "
            "Use one of those, or held-out runs."
        )
    if model.snapshot.fantasy_X is not None:
        raise fantasy_error(action)
    return model.snapshot


def fantasy_error(action: str) -> UnsupportedError:
    return UnsupportedError(
        f"A fantasy model cannot {action}. Add real runs to its parent with update(X, Y)."
    )
