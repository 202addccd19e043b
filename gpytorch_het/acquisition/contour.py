"""Criteria for finding where the latent function crosses a threshold (Lyu et al. 2018)."""

from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points, variances_at_nodes
from gpytorch_het.acquisition.quadrature import box_or_rule, box_rule
from gpytorch_het.acquisition.tail_probabilities import log_cdf, log_difference, log_pdf
from gpytorch_het.linalg.kriging import Projection, in_chunks
from gpytorch_het.validation.arguments import ArrayLike, as_number

# `ContourICU` integrates over a box on about this many nodes.
_NUM_NODES = 1024
# The default ``epsilon`` of `ContourTMSE`, as a share of the outputs' variance.
_DEFAULT_EPSILON_SHARE = 0.05


class _Contour(Criterion):
    """The base class of the criteria for the contour at ``threshold``, which is in Y's units."""

    def __init__(self, model: Model, threshold: float, *, X_pending: ArrayLike = None) -> None:
        super().__init__(model, X_pending)
        self._threshold = as_number(threshold, "threshold")
        level = self._gp.site_noise.new_tensor([self._threshold])
        self._gp.data.transforms.outcome_map.require_in_domain(level, "the threshold")

    def _distance(self, at: Projection) -> Tensor:
        """Return the distance of the mean from the threshold, in the model's units."""
        level = self._gp.data.transforms.outcome_map.forward(at.mean.new_tensor([self._threshold]))
        return (at.mean - (level - self._offset) / self._scale).abs()

    def _log_error(self, at: Projection, sd: Tensor) -> Tensor:
        """Return the log probability of misclassifying each point, given its latent ``sd``."""
        return log_cdf(-self._distance(at) / sd, self._df)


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
        sd_before = self._deviation(points, pending)
        noise = self._student_t_factor * points.noise
        sd_after = sd_before * (noise / (noise + sd_before.square())).sqrt()
        error_before = self._log_error(points.at, sd_before)
        error_after = self._log_error(points.at, sd_after)
        return log_difference(error_before, error_after)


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
        exploration = self._gamma * self._deviation(points, pending)
        return (exploration - self._distance(points.at)) / self._output_sd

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
        if self._epsilon is None:
            epsilon = _DEFAULT_EPSILON_SHARE * self._output_sd**2
        else:
            epsilon = self._epsilon / self._scale**2
        variance = self._deviation(points, pending).square()
        width = (variance + epsilon).sqrt()
        z = (self._distance(points.at) / width).clamp_max(1e100)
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
        domain = box_or_rule(self._gp.data, bounds, nodes, weights)
        self._rule = box_rule(domain, _NUM_NODES) if isinstance(domain, Tensor) else domain

    def _prepare(self) -> None:
        def project(x: Tensor) -> Projection:
            at, _ = self._project(x)
            return at

        nodes = self._gp.data.transform(self._rule.nodes)
        self._nodes = Projection(*in_chunks(project, nodes, len(self._signal.points)))
        self._current_error = self._log_node_errors(self._nodes.variance).logsumexp(dim=-1).exp()

    def _log_node_errors(self, variance: Tensor) -> Tensor:
        """Return the log of each node's weighted misclassification probability, ``(..., J)``."""
        sd = (self._student_t_factor * variance).sqrt()
        return self._log_error(self._nodes, sd) + self._rule.weights.log()

    def _features(self, at: Projection) -> tuple[Tensor, ...]:
        return (self._signal.covariance(at, self._nodes),)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        before, after = variances_at_nodes(self._nodes, points, pending)
        reductions = log_difference(self._log_node_errors(before), self._log_node_errors(after))
        return reductions.logsumexp(dim=-1)

    def _value(self, total: Tensor) -> Tensor:
        return total.exp() - self._current_error
