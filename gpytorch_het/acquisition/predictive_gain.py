"""The criterion of a design with ``goal="predict"``, which values better predictions of runs."""

from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points, variances_at_nodes
from gpytorch_het.acquisition.quadrature import QuadratureRule
from gpytorch_het.linalg.kriging import Projection
from gpytorch_het.noise.averaged import AveragedNoise
from gpytorch_het.noise.latent import NoiseField

# This share of the average noise is added to the noise at every node. Otherwise the region with
# the least noise, where its estimate is least reliable, would draw most runs.
_NOISE_FLOOR = 0.3


class PredictiveGain(Criterion):
    """The fall in the expected NLPD of a new run, averaged over the nodes of ``rule``.

    That NLPD exceeds the true model's by about ½ log(1 + v/r) + ¼ Var(log r), where v is the
    latent variance and r the noise variance. A run lowers the first term through the GP of the
    signal, and the second through the GP of the log noise, if the model has one.
    """

    def __init__(self, model: Model, rule: QuadratureRule) -> None:
        super().__init__(model)
        self._rule = rule

    def _prepare(self) -> None:
        x = self._gp.data.transform(self._rule.nodes)
        self._nodes, noise = self._project(x)
        self._node_noise = noise + _NOISE_FLOOR * noise.mean()
        field = self._gp.noise_field
        self._noise_gp = field.log_noise if isinstance(field, NoiseField | AveragedNoise) else None
        if self._noise_gp is not None:
            self._noise_gp_nodes = self._noise_gp.project(x)

    def _features(self, at: Projection) -> tuple[Tensor, ...]:
        """Return the covariance with the nodes, then the tensors of the noise GP's `Points`."""
        with_nodes = self._signal.covariance(at, self._nodes)
        if self._noise_gp is None:
            return (with_nodes,)
        log_noise = self._noise_gp.project(at.x)
        # A squared residual measures the noise only as far as the mean is known.
        measurement_variance = 2 * (1 + at.variance / self._gp.conditioning_noise(at.x)).square()
        log_noise_with_nodes = self._noise_gp.covariance(log_noise, self._noise_gp_nodes)
        noise_points = Points(log_noise, measurement_variance, (log_noise_with_nodes,))
        return (with_nodes, *noise_points.tensors())

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        before, after = variances_at_nodes(self._nodes, points, pending)
        gain = 0.5 * ((before - after) / (after + self._node_noise)).log1p()
        if self._noise_gp is not None:
            if pending is not None:
                pending = Pending(self._noise_gp, _noise_gp_points(pending.points), pending.active)
            noise_points = _noise_gp_points(points)
            before, after = variances_at_nodes(self._noise_gp_nodes, noise_points, pending)
            gain = gain + (before - after) / 4
        return (gain @ self._rule.weights).clamp_min(1e-100).log()


def _noise_gp_points(points: Points) -> Points:
    """Return the terms of the noise GP, which `PredictiveGain` keeps among the ``features``."""
    _, *tensors = points.features
    return Points.from_tensors(tensors)
