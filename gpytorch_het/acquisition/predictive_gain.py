"""The criterion of ``goal="predict"``."""

from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points, variances_at_nodes
from gpytorch_het.acquisition.quadrature import Rule
from gpytorch_het.linalg.kriging import Projection
from gpytorch_het.noise.latent import NoiseField

# This share of the average noise is added to it everywhere. Else the quietest corner, where the
# fitted noise is least to be trusted, would draw most runs.
_NOISE_FLOOR = 0.3


class PredictiveGain(Criterion):
    """The fall in the expected NLPD of a new run, averaged over the nodes of ``rule``.

    What that NLPD exceeds the true model's by is about ½ log(1 + v/r) + ¼ Var(log r).
    """

    def __init__(self, model: Model, rule: Rule) -> None:
        super().__init__(model)
        self._rule = rule

    def _prepare(self) -> None:
        x, field = self._gp.data.transform(self._rule.nodes), self._gp.noise_field
        self._nodes, noise = self._project(x)
        self._noise = noise + _NOISE_FLOOR * noise.mean()
        self._field = field.log_noise if isinstance(field, NoiseField) else None
        self._field_nodes = self._nodes if self._field is None else self._field.project(x)

    def _features(self, at: Projection) -> tuple[Tensor, ...]:
        cross = self._signal.covariance(at, self._nodes)
        if self._field is None:
            return (cross,)
        own = self._field.project(at.x)
        # A squared residual measures the noise only as far as the mean is known.
        noise = 2 * (1 + at.variance / self._gp.conditioning_noise(at.x)).square()
        return cross, *own, noise, self._field.covariance(own, self._field_nodes)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        before, after = variances_at_nodes(self._nodes, points, pending)
        gain = 0.5 * ((before - after) / (after + self._noise)).log1p()
        if self._field is not None:
            if pending is not None:
                pending = Pending(self._field, _of_field(pending.points), pending.active)
            before, after = variances_at_nodes(self._field_nodes, _of_field(points), pending)
            gain = gain + (before - after) / 4
        return (gain @ self._rule.weights).clamp_min(1e-100).log()


def _of_field(points: Points) -> Points:
    return Points.from_tensors(list(points.features[1:]))
