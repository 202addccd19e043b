"""Integrated mean squared prediction error (Binois, Huang, Gramacy and Ludkovski 2019).

A run at x lowers it by ∫ Σ(x, z)² dz / (Σ(x, x) + r(x)), where Σ is the posterior covariance and r
the noise variance. The numerator is the overlap of x with itself, which `overlap` computes.
"""

import torch
from botorch.models.model import Model
from torch import Tensor

from gpytorch_het.acquisition.base import Criterion
from gpytorch_het.acquisition.conditioning import Pending, Points, conditional_variance
from gpytorch_het.acquisition.imspe_integrals import NUM_NODES, Features, overlap_for
from gpytorch_het.acquisition.quadrature import box_or_rule
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.linalg.kriging import Kriging, Projection, in_chunks
from gpytorch_het.validation.arguments import ArrayLike


class IMSPE(Criterion):
    """Minus the average latent variance that would be left after runs at X, in Y's units squared.

    The built-in kernels have a closed form over any box. Other kernels, averages over draws of the
    hyperparameters, and data so nearly noise-free that rounding would swamp the closed form, are
    integrated on 4,096 nodes at most.

    Args:
        model: The model. Under a ``Log`` outcome transform the variance is that of log Y.
        bounds: The box to average over, ``(2, d)``.
        nodes: In place of ``bounds``, the inputs to sum over, ``(J, d)``.
        weights: One for each node, ``(J,)``, used as they are. By default 1/J.
        relative: Divide by `current`, so that values have no units.
        X_pending: Inputs of runs that have not finished, ``(p, d)``.
    """

    _value_includes_pending = True

    def __init__(
        self,
        model: Model,
        bounds: ArrayLike = None,
        *,
        nodes: ArrayLike = None,
        weights: ArrayLike = None,
        relative: bool = False,
        X_pending: ArrayLike = None,
    ) -> None:
        super().__init__(model, X_pending)
        self._relative = bool(relative)
        self._domain = box_or_rule(self._gp.data, bounds, nodes, weights)

    @property
    def current(self) -> Tensor:
        """The IMSPE of the model as it is, without pending runs. It is positive."""
        self.refresh()
        return self._overlap.imspe * self._student_t_factor * self._scale**2

    def ideal_shares(self) -> Tensor:
        """Return the share of a large budget that each site should get, ``(n,)``, summing to 1.

        The shares are proportional to √(r diag(Υ⁻¹WΥ⁻¹)), where r is the noise variance, Υ the
        covariance of the sites' means and W as in `overlap`. A site that is not in use gets 0.
        """
        gp = frozen_gp_of(self.model, "allocate replicates")
        self.refresh()
        signal = self._signal
        if isinstance(signal, Kriging):
            inverse_root = signal.inverse_root()
            sensitivity = ((inverse_root @ self._overlap.whitened_gram) * inverse_root).sum(dim=-1)
        else:
            # A site's weight in a prediction is their posterior covariance over its noise.
            def self_overlap(x: Tensor) -> list[Tensor]:
                return [self._features(signal.project(x))[0]]

            (overlap,) = in_chunks(self_overlap, signal.points, NUM_NODES)
            sensitivity = overlap / signal.noise.square()
        shares = (gp.site_noise * sensitivity.clamp_min(1e-100)).sqrt()
        all_sites = torch.zeros_like(gp.data.given.means)
        return all_sites.index_copy_(0, gp.data.kept, shares / shares.sum())

    def _prepare(self) -> None:
        self._overlap = overlap_for(self._gp.data, self._signal, self._domain)

    def _features(self, at: Projection) -> Features:
        return self._overlap.features(at)

    def _score(self, points: Points, pending: Pending | None) -> Tensor:
        self_overlap = points.features[0]
        whitened = None
        if pending is not None:
            # The runs take whitened(x)·whitened(z) from Σ(x, z). Expand the square of that.
            whitened = pending.whitened_covariance(points.at)
            among_runs = self._overlaps_among(pending)
            to_runs = self._overlap.between(points.features, pending.points.features)
            to_runs = pending.whiten(to_runs)
            change = whitened @ among_runs - 2 * to_runs
            self_overlap = self_overlap + (whitened * change).sum(dim=-1)
        gain = self_overlap / (conditional_variance(points.at, whitened) + points.noise)
        return (gain / self._output_sd**2).clamp_min(1e-100).log()

    def _overlaps_among(self, pending: Pending) -> Tensor:
        """Return the overlaps among the pending runs, whitened on both sides, ``(..., p, p)``."""
        if "overlap" not in pending.cache:
            runs = pending.points.features
            whitened_rows = pending.whiten(self._overlap.between(runs, runs))
            pending.cache["overlap"] = pending.whiten(whitened_rows.mT)
        return pending.cache["overlap"]

    def _value(self, total: Tensor) -> Tensor:
        remaining = self._overlap.imspe - total.exp() * self._output_sd**2
        factor = (
            1 / self._overlap.imspe if self._relative else self._student_t_factor * self._scale**2
        )
        return -remaining * factor
