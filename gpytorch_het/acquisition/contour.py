"""Criteria for finding where the latent function crosses a threshold (Lyu et al. 2018)."""

from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points, variances_at_nodes
from gpytorch_het.acquisition.quadrature import box_or_rule, box_rule
from gpytorch_het.acquisition.tail_probabilities import log_cdf, log_difference, log_pdf
from gpytorch_het.linalg.kriging import Projection, in_chunks
from gpytorch_het.validation.arguments import ArrayLike, as_number

_NODES = 1024


class _Contour(Criterion):
    def __init__(self, model: Model, threshold: float, *, X_pending: ArrayLike = None) -> None:
        super().__init__(model, X_pending)
        self._threshold = as_number(threshold, "threshold")
        level = self._gp.site_noise.new_tensor([self._threshold])
        self._gp.data.transforms.outcome_map.require_in_domain(level, "the threshold")

    def _gap(self, at: Projection) -> Tensor:
        level = self._gp.data.transforms.outcome_map.forward(at.mean.new_tensor([self._threshold]))
        return (at.mean - (level - self._offset) / self._scale).abs()

    def _log_error(self, at: Projection, deviation: Tensor) -> Tensor:
        """The log probability of being on the wrong side of the threshold."""
        return log_cdf(-self._gap(at) / deviation, self._df)


class ContourMEE(_Contour):
    """Maximum empirical error: the probability that X is classified on the wrong side.

    Args:
        model: The model.
        threshold: The level of the contour, in Y's units.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        return self._log_error(points.at, self._deviation(points, pending))


class ContourSUR(_Contour):
    """Stepwise uncertainty reduction: how much a run at X lowers its misclassification there.

    Args:
        model: The model.
        threshold: The level of the contour, in Y's units.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        before, noise = self._deviation(points, pending), self._inflation * points.noise
        after = before * (noise / (noise + before.square())).sqrt()
        return log_difference(self._log_error(points.at, before), self._log_error(points.at, after))


class ContourMCU(_Contour):
    """Maximum contour uncertainty: ``gamma * sd - |mean - threshold|``, in Y's units.

    Args:
        model: The model.
        threshold: The level of the contour, in Y's units.
        gamma: The weight of exploration.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    _scores_are_logs = False

    def __init__(
        self,
        model: Model,
        threshold: float,
        *,
        gamma: float = 2.0,
        X_pending: ArrayLike = None,
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        self._gamma = as_number(gamma, "gamma", minimum=0)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        return (
            self._gamma * self._deviation(points, pending) - self._gap(points.at)
        ) / self._output_sd

    def _value(self, total: Tensor) -> Tensor:
        return total * self._output_sd * self._scale


class ContourTMSE(_Contour):
    """Targeted mean squared error: the variance, weighted by the density at the threshold.

    Args:
        model: The model.
        threshold: The level of the contour, in Y's units.
        epsilon: A variance, in Y's units squared, that widens the band around the contour. By
            default 5% of the outputs' variance.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        *,
        epsilon: float | None = None,
        X_pending: ArrayLike = None,
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        self._epsilon = None if epsilon is None else as_number(epsilon, "epsilon", minimum=0)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        band = (
            0.05 * self._output_sd**2 if self._epsilon is None else self._epsilon / self._scale**2
        )
        variance = self._deviation(points, pending).square()
        width = (variance + band).sqrt()
        z = (self._gap(points.at) / width).clamp_max(1e100)
        return log_pdf(z, self._df) + (variance / (width * self._output_sd)).log()

    def _value(self, total: Tensor) -> Tensor:
        return total.exp() * self._output_sd * self._scale


class ContourICU(_Contour):
    """Integrated contour uncertainty: minus the misclassified volume left after runs at X.

    Args:
        model: The model.
        threshold: The level of the contour, in Y's units.
        bounds: The box, ``(2, d)``, whose misclassified share is found on 1,024 nodes.
        nodes: In place of ``bounds``, the inputs to sum over, ``(J, d)``.
        weights: One for each node, ``(J,)``, used as they are. By default 1/J.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    _value_includes_pending = True

    def __init__(
        self,
        model: Model,
        threshold: float,
        bounds: ArrayLike = None,
        *,
        nodes: ArrayLike = None,
        weights: ArrayLike = None,
        X_pending: ArrayLike = None,
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        region = box_or_rule(self._gp.data, bounds, nodes, weights)
        self._rule = box_rule(region, _NODES) if isinstance(region, Tensor) else region

    def _prepare(self) -> None:
        x = self._gp.data.transform(self._rule.nodes)
        self._nodes = Projection(
            *in_chunks(lambda part: self._project(part)[0], x, len(self._signal.points))
        )
        self._total = self._log_errors(self._nodes.variance).logsumexp(dim=-1).exp()

    def _log_errors(self, variance: Tensor) -> Tensor:
        deviation = (self._inflation * variance).sqrt()
        return self._log_error(self._nodes, deviation) + self._rule.weights.log()

    def _features(self, at: Projection) -> tuple[Tensor, ...]:
        return (self._signal.covariance(at, self._nodes),)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        before, after = variances_at_nodes(self._nodes, points, pending)
        return log_difference(self._log_errors(before), self._log_errors(after)).logsumexp(dim=-1)

    def _value(self, total: Tensor) -> Tensor:
        return total.exp() - self._total
