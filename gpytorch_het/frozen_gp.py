"""A model at fixed hyperparameters: the state that prediction, design and diagnostics read."""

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
from gpytorch_het.linalg.mixture import Mixture
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.linalg.vecchia import Vecchia
from gpytorch_het.noise.averaged import AveragedNoise
from gpytorch_het.noise.latent import NoiseField
from gpytorch_het.prediction import Prediction, StudentPrediction, deferred
from gpytorch_het.training_data import TrainingData
from gpytorch_het.validation.arguments import in_box

# One factorisation costs about as much as a rank-one update for each of this many sites.
_SITES_PER_UPDATE = 100
# A shortlist has this many sites of highest mean, as many of lowest, and twice as many others.
_SHORTLIST = 256
# From this many points on, the variances are computed only if they are asked for.
_LAZY_FROM = 2048
# A run this many standard deviations from its prediction is surprising.
_SURPRISING_Z = 5


@dataclass(frozen=True, eq=False)
class FrozenGP:
    """A GP with fixed hyperparameters, conditioned on its runs. An instance never changes.

    ``X`` and ``Y`` are in the user's units, and all else is in the model's unless it says so.

    Attributes:
        data: The runs.
        signal: The posterior of the latent function, before `student_t_factor`.
        noise_field: Maps ``(..., m, d)`` to the variance r of the runs about their site's own
            mean, ``(..., m)``, before `student_t_factor`.
        site_noise: The variance r at the sites in use, ``(n,)``.
        prior_df: The degrees of freedom of a Student-t process, or None for a Gaussian one.
        site_effect: The variance that the runs at a site share, before `student_t_factor`.
        shape: The distribution of a standardised new run in `predict`.
        widening: The factor on the latent variance in `predict`, and the variance added to it.
            Only a model of common seeds, or one that version 0.2 fitted to few runs, has one.
        fantasy_X: The inputs of the runs that `condition_on` has appended, or None.
        estimate: If it averages over draws of the hyperparameters, the GP at their best estimate.
    """

    data: TrainingData
    signal: Kriging | Mixture | Vecchia | Conditioned
    noise_field: Callable[[Tensor], Tensor]
    site_noise: Tensor
    prior_df: float | None = None
    site_effect: float = 0.0
    shape: SkewStudentT = field(default_factory=SkewStudentT)
    widening: tuple[float, float] = (1.0, 0.0)
    fantasy_X: Tensor | None = None
    estimate: "FrozenGP | None" = None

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
        """Return the GP conditioned on ``data``.

        ``kernel``, ``mean`` and ``noise`` are frozen functions, and ``solver`` builds `signal`.
        """
        runs = data.scaled
        if isinstance(noise, NoiseField):
            site_noise = noise.at_sites(runs.sites)
        else:
            size = min(runs.num_sites, 4096)
            (site_noise,) = in_chunks(lambda part: [noise(part)], runs.sites, size)
        floor = exact_statistics(runs).floor
        mean_noise = woodbury.mean_noise(site_noise, runs.counts, floor, site_effect)
        signal = solver(kernel, mean, runs.sites, runs.means, mean_noise)
        return cls(data, signal, noise, site_noise, site_effect=site_effect)

    def noise(self, x: Tensor) -> Tensor:
        """Return the variance of one new run at ``x``, ``(..., m)``, before `student_t_factor`."""
        return self.noise_field(x) + self.site_effect

    def conditioning_noise(self, x: Tensor) -> Tensor:
        """Return the noise variance with which to condition on one more run at ``x``.

        It is that of an independent run that is equally informative, ``(..., m)``. So it is
        `noise`, except that a replicate cannot average away the effect of its site.
        """
        noise = self.noise(x)
        if self.site_effect:
            runs = self.data.scaled
            is_replicate, site = (x.unsqueeze(-2) == runs.sites).all(dim=-1).max(dim=-1)
            site_noise = self.site_noise[site]
            counts = runs.counts[site]
            # This is 1 over the precision that the replicate adds to the mean of its site.
            before = site_noise + counts * self.site_effect
            after = site_noise + (counts + 1) * self.site_effect
            noise = noise.where(~is_replicate, before * after / site_noise)
        return woodbury.mean_noise(noise, 1, self.floor)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def base(self) -> Any:
        """The posterior that is `signal`, without any batch of fantasies."""
        return self.signal.base if isinstance(self.signal, Conditioned) else self.signal

    @property
    def row_length(self) -> int:
        """The number of covariances with the sites that predicting one point takes."""
        return self.base.noises.numel() if self.estimate else len(self.site_noise)

    @property
    def floor(self) -> float:
        """The least noise variance that is conditioned on."""
        return exact_statistics(self.data.scaled).floor

    @property
    def all_X(self) -> Tensor:
        """The inputs of the sites in use, then of any fantasy runs, ``(..., n + q, d)``."""
        sites = self.data.used.sites
        return sites if self.fantasy_X is None else _join_inputs(sites, self.fantasy_X)

    @property
    def is_exact(self) -> bool:
        """Whether the posterior is exact rather than a Vecchia approximation."""
        return not isinstance(self.base, Vecchia)

    def shortlist(self, box: Tensor | None = None) -> Tensor:
        """Return `all_X`, or a subset if a Vecchia approximation has very many sites.

        The subset has the sites with the highest and the lowest means and evenly spaced others,
        all in ``box`` if any site is, and then the fantasy runs.
        """
        X = self.all_X
        if self.is_exact or len(X) <= 4 * _SHORTLIST:
            return X
        means, _ = self.base.marginals_at_sites(self.base.points)
        by_mean = means.argsort()
        if box is not None:
            is_inside = in_box(X[by_mean], box)
            if is_inside.any():
                by_mean = by_mean[is_inside]
        stride = 1 + len(by_mean) // (2 * _SHORTLIST)
        others = by_mean.sort().values[::stride]
        rows = torch.cat([by_mean[:_SHORTLIST], by_mean[-_SHORTLIST:], others]).unique()
        fantasies = X[len(self.site_noise) :]
        return torch.cat([X[rows], fantasies])

    @property
    def df(self) -> float | None:
        """The degrees of freedom of the posterior, or None for a Gaussian process."""
        if self.prior_df is None:
            return None
        num_fantasies = 0 if self.fantasy_X is None else self.fantasy_X.shape[-2]
        return self.prior_df + self.data.used.num_runs + num_fantasies

    def _within_site_terms(self) -> tuple[Tensor, Tensor]:
        """Return what each site's replicates add to the quadratic form and the log determinant."""
        statistics = exact_statistics(self.data.scaled)
        return woodbury.within_terms(
            self.site_noise, statistics.counts, statistics.degrees, statistics.sum_squares
        )

    @property
    def student_t_factor(self) -> Tensor:
        """The factor that a Student-t process puts on every variance, with the batch shape.

        It is 1 for a Gaussian process.
        """
        if self.prior_df is None or self.df is None:
            return self.site_noise.new_ones(())
        within_quadratic, _ = self._within_site_terms()
        assert not isinstance(self.signal, Mixture)  # a Student-t process is never averaged
        return (self.prior_df - 2 + self.signal.quadratic + within_quadratic.sum()) / (self.df - 2)

    def _marginals(self, X: Tensor) -> list[Tensor]:
        """Return the latent mean, the latent variance and the noise at ``X``, ``(m, d)``.

        Each is ``(m,)``, in the model's units and before `student_t_factor`.
        """
        num_sites = len(self.site_noise)
        if isinstance(self.signal, Kriging) and len(X) >= _LAZY_FROM:
            # The GPs of the signal and of the noise have faster ways to divide so much work.
            x = self.data.transform(X)
            if isinstance(self.noise_field, NoiseField):
                return [*self.signal.marginals(x), self.noise_field.at_sites(x) + self.site_effect]
            (noise,) = in_chunks(lambda part: [self.noise(part)], x, num_sites)
            return [*self.signal.marginals(x), noise]

        def moments(part: Tensor) -> list[Tensor]:
            x = self.data.transform(part)
            at = self.signal.project(x)
            mean, variance = at.mean, at.variance
            del at  # it holds a large matrix, and predicting the noise needs another
            return [mean, variance, self.noise(x)]

        return in_chunks(moments, X, self.row_length)

    def prediction(self, marginals: list[Tensor], student_t_factor: Tensor, df: Any) -> Prediction:
        """Return the prediction in the user's units for moments like those of `_marginals`.

        ``student_t_factor`` and ``df`` are each one number or ``(m,)``. A normal has no ``df``.
        """
        transforms = self.data.transforms
        if transforms.is_nonlinear and df is not None:
            raise UnsupportedError(
                "A Student-t has no finite mean under a transform. Transform Y beforehand, or "
                "draw samples from posterior(X)."
            )
        mean, variance, noise = marginals
        widening_factor, added_variance = self.widening
        variance_scale = transforms.scale**2 * student_t_factor
        variance = widening_factor * variance + added_variance
        mean = transforms.offset + transforms.scale * mean
        variance = variance_scale * variance
        noise = variance_scale * noise
        if df is not None:
            return StudentPrediction(mean, variance, noise, df + torch.zeros_like(mean))
        return transforms.outcome_map.predict(mean, variance, noise, self.shape)

    def predict(self, X: Tensor) -> Prediction:
        """Return the marginal predictions at ``X``, ``(m, d)``, in the user's units.

        At many points, all but the mean is computed when it is first read.
        """
        transforms = self.data.transforms
        if (
            len(X) < _LAZY_FROM
            or X.requires_grad
            or transforms.is_nonlinear
            or not isinstance(self.signal, Kriging | Mixture)
        ):
            return self._predict(X)
        mean = transforms.offset + transforms.scale * self.base.mean(self.data.transform(X))
        prediction_class = type(self._predict(X[:1]))
        return deferred(prediction_class, mean, partial(self._predict, X.clone()))

    def _predict(self, X: Tensor) -> Prediction:
        """Return the predictions at ``X`` with every field computed at once."""
        return self.prediction(self._marginals(X), self.student_t_factor, self.df)

    def sites_log_prob(self, runs: Replicates) -> Tensor:
        """Return the joint log density of the runs at each of m new sites, ``(m,)``.

        ``runs`` are after any nonlinear outcome transform. The density is in the model's units.
        """
        mean, variance, noise = self._marginals(runs.sites)
        # The runs at a site share its effect, so that counts as latent variance.
        independent_noise = noise - self.site_effect
        shared_variance = variance + noise - independent_noise
        moments = (
            mean,
            self.student_t_factor * shared_variance,
            self.student_t_factor * independent_noise,
        )
        if self.df is None:
            prediction = Prediction(*moments)
        else:
            prediction = StudentPrediction(*moments, mean.new_tensor(self.df))
        return prediction.runs_log_prob(self.data.transforms.scaled(runs))

    def noise_at(self, X: Tensor) -> Tensor:
        """Return the variance of one run in the user's units: ``(..., m, d)`` to ``(..., m)``."""
        transforms = self.data.transforms
        flat = X.flatten(end_dim=-2)
        if transforms.is_nonlinear:
            return self.predict(flat).noise.reshape(X.shape[:-1])
        size = self.row_length
        (noise,) = in_chunks(lambda part: [self.noise(self.data.transform(part))], flat, size)
        return (
            transforms.scale**2 * self.student_t_factor.unsqueeze(-1) * noise.reshape(X.shape[:-1])
        )

    def left_out_noise(self) -> Tensor:
        """Return `site_noise`, ``(n,)``, with each site left out of any noise GP."""
        if not isinstance(self.noise_field, NoiseField | AveragedNoise):
            return self.site_noise
        sites, knots = self.data.scaled.sites, self.noise_field.log_noise.points
        noise, _ = self.noise_field.leave_one_out()
        # Runs may have been added or left out since the noise GP was fitted.
        _, groups = torch.cat([sites, knots]).unique(dim=0, return_inverse=True)
        of_site, of_knot = groups.split([len(sites), len(knots)])
        by_group = noise.new_empty(len(groups)).index_copy(0, of_site, self.site_noise)
        return by_group.index_copy(0, of_knot, noise)[of_site]

    def leave_one_out(self, site_noise: Tensor | None = None) -> Prediction:
        """Return the prediction of each site that the user gave from all the other sites.

        The runs that are predicted have the variance ``site_noise``, by default the GP's own.
        """
        site_noise = self.site_noise if site_noise is None else site_noise
        runs = self.data.scaled
        all_sites = self.data.given.sites
        if self.base.ordinary and runs.num_sites == 1:
            raise ValueError("Ordinary kriging cannot predict from no site. Add a second one.")
        mean, variance = self.base.leave_one_out()
        marginals = [mean, variance, site_noise + self.site_effect]
        # Leaving a site out takes these from a Student-t's quadratic form and degrees of freedom.
        within_quadratic, _ = self._within_site_terms()
        quadratic = (runs.means - mean).square() / (variance + self.base.noise) + within_quadratic
        counts = runs.counts.double()

        if runs.num_sites < len(all_sites):
            # A site of outliers alone is left out already, so it gets the usual prediction.
            kept = self.data.kept
            pairs = zip(self._marginals(all_sites), marginals, strict=True)
            marginals = [usual.index_copy(0, kept, left_out) for usual, left_out in pairs]
            zeros = all_sites.new_zeros(len(all_sites))
            quadratic = zeros.index_copy(0, kept, quadratic)
            counts = zeros.index_copy(0, kept, counts)

        if self.df is None:
            return self.prediction(marginals, self.student_t_factor, None)
        df = self.df - counts
        student_t_factor = (self.student_t_factor * (self.df - 2) - quadratic) / (df - 2)
        return self.prediction(marginals, student_t_factor, df)

    def log_likelihood(self) -> float:
        """Return the log density of the runs in use, in the user's units, at one estimate."""
        if self.estimate:
            return self.estimate.log_likelihood()
        runs = self.data.scaled
        within_quadratic, within_log_det = self._within_site_terms()
        if runs.reports is not None:  # the rows of a site have variances of their own
            _, mean_log_variance, _ = runs.reported_variances()
            excess = mean_log_variance - self.site_noise.log()
            within_log_det = within_log_det + runs.counts * excess
        quadratic = self.base.quadratic + within_quadratic.sum()
        log_det = self.base.log_det + within_log_det.sum()
        value = woodbury.log_density(quadratic, log_det, runs.num_runs, self.prior_df).item()
        return value + self.data.log_jacobians(self.data.used).sum().item()

    def log_prob(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Tensor:
        """Return the joint log density of new runs ``Y``, ``(m,)``, at ``X``, ``(..., m, d)``.

        ``noise``, in the squared units of Y after any nonlinear transform, replaces that of a run.
        """
        transforms = self.data.transforms
        x = self.data.transform(X)
        transformed = transforms.outcome_map.forward(Y)
        at = self.signal.project(x)
        log_jacobians = transforms.outcome_map.log_jacobian(transformed) - math.log(
            transforms.scale
        )
        noise = (
            self.student_t_factor * self.noise(x) if noise is None else noise / transforms.scale**2
        )
        y = (transformed - transforms.offset) / transforms.scale
        covariance = self.student_t_factor * self.signal.covariance(at, at)
        root = woodbury.cholesky(woodbury.add_diagonal(covariance, noise))
        quadratic = whiten(root, (y - at.mean).unsqueeze(-2)).square().sum(dim=(-2, -1))
        log_density = woodbury.log_density(quadratic, woodbury.log_det(root), len(Y), self.df)
        return log_density + log_jacobians.sum()

    def has_suspect_runs(self, new: TrainingData) -> bool:
        """Return whether any ``new`` run is far from its prediction, or equals an earlier one."""
        runs = new.scaled
        mean, variance, noise = self._marginals(new.used.sites)
        mean_squared_error = (runs.means - mean).square() + runs.sum_squares / runs.counts
        is_far = mean_squared_error > _SURPRISING_Z**2 * (variance + noise)
        is_tied = torch.isin(new.given.rows.means, self.data.given.rows.means)
        return bool(is_tied.any() or is_far.any())

    def condition_on(self, X: Tensor, targets: Tensor, noise: Tensor) -> Self:
        """Return this GP conditioned on q fantasy runs, which may be batched and carry gradients.

        Args:
            X: Their inputs, ``(..., q, d)``, in the user's units.
            targets: Their outputs, ``(..., q)``, in the model's units.
            noise: Their noise variances, ``(..., q)``, in the model's units.
        """
        x = self.data.transform(X)
        noise = woodbury.mean_noise(noise, 1, self.floor)
        fantasy_X = X.detach().double()
        if self.fantasy_X is not None:
            fantasy_X = _join_inputs(self.fantasy_X, fantasy_X)
        is_batched = (x.ndim, targets.ndim, noise.ndim) != (2, 1, 1)
        requires_grad = x.requires_grad or targets.requires_grad or noise.requires_grad
        if isinstance(self.signal, Conditioned):
            x = _join_inputs(self.signal.x, x)
            targets = join_rows(self.signal.targets, targets)
            noise = join_rows(self.signal.noise, noise)
        elif self.is_exact and not is_batched and not requires_grad:
            return replace(self, signal=self.base.extended(x, targets, noise), fantasy_X=fantasy_X)
        return replace(self, signal=Conditioned(self.base, x, targets, noise), fantasy_X=fantasy_X)

    def with_pending_runs(self, X: Tensor) -> Self:
        """Return this GP conditioned on runs at ``X``, ``(m, d)``, that equal its mean there."""
        x = self.data.transform(X)
        return self.condition_on(X, self.signal.project(x).mean, self.conditioning_noise(x))

    def merged(self, data: TrainingData) -> Self | None:
        """Return the GP of ``data``, which extend the present runs, by updating the factor.

        Return None if the data do not extend them, or if factorising afresh is quicker or, for an
        average over draws, needed.
        """
        runs = data.scaled
        signal = self.base
        num_old = len(self.site_noise)
        if self.estimate or not torch.equal(runs.sites[:num_old], signal.points):
            return None
        added = runs.counts[:num_old] - self.data.scaled.counts
        is_replicated = added > 0
        if (added < 0).any() or is_replicated.sum() > 2 + num_old // _SITES_PER_UPDATE:
            return None
        site_noise = torch.cat([self.site_noise, self.noise_field(runs.sites[num_old:])])
        floor = exact_statistics(runs).floor
        mean_noise = woodbury.mean_noise(site_noise, runs.counts, floor, self.site_effect)
        lowered = mean_noise[:num_old].minimum(signal.noise).where(is_replicated, signal.noise)
        signal = signal.replicated(runs.means[:num_old], lowered)
        if runs.num_sites > num_old:
            new = slice(num_old, None)
            signal = signal.extended(runs.sites[new], runs.means[new], mean_noise[new])
        return replace(self, signal=signal, site_noise=site_noise, data=data)


def _join_inputs(first: Tensor, second: Tensor) -> Tensor:
    """Return the rows of ``first`` and then of ``second``, with batch dimensions broadcast."""
    return join_rows(first.mT, second.mT).mT


def frozen_gp_of(model: Any, action: str) -> FrozenGP:
    """Return the `FrozenGP` of an exact model, and refuse other models and fantasies.

    ``action`` is for the error messages, in which it completes "A fantasy model cannot ...".
    """
    if not hasattr(type(model), "snapshot"):
        raise TypeError(
            f"Only the exact models, such as HetGP, can {action}; got {type(model).__name__}. "
            "Use one of those, or held-out runs."
        )
    if model.snapshot.fantasy_X is not None:
        raise fantasy_error(action)
    return model.snapshot


def fantasy_error(action: str) -> UnsupportedError:
    """Return the error that says that a fantasy model cannot do ``action``."""
    return UnsupportedError(
        f"A fantasy model cannot {action}. Add real runs to its parent with update(X, Y)."
    )
