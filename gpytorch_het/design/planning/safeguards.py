"""Rules that overrule the criterion where the fitted model is not to be trusted."""

import torch
from torch import Tensor

from gpytorch_het.data.site_statistics import has_zero_variance
from gpytorch_het.design.outputs import OutputSpec
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.run_log import RunLog, first_at_site
from gpytorch_het.frozen_gp import FrozenGP

# A simulator may be noise-free if the fitted noise is below this share of the outputs' variance.
# The limit is stricter while no input has been repeated, because one repeat would settle it.
_NOISE_FREE_SHARE = 0.02
_UNTESTED_NOISE_FREE_SHARE = 1e-3


def outliers_to_confirm(gp: FrozenGP, context: PlanningContext, spec: OutputSpec) -> Tensor:
    """Return the inputs, ``(m, d)``, of unreplicated outliers that may be real and would matter.

    The model leaves such a run out, so the design repeats it once.
    """
    space, log = context.space, context.log
    data, outliers = gp.data.given, gp.data.screening.outliers
    sites = data.rows.sites[outliers]
    X, Y = data.sites[sites], data.rows.means[outliers]
    if len(X) == 0 or not context.repeats:
        return X[:0]
    # An outlying value that occurs twice is a code, such as -999 for a missing value.
    is_code = (Y[:, None] == Y).sum(dim=-1) > 1
    was_repeated = (space.distances(X, torch.cat([log.pending, log.failed])) == 0).any(dim=-1)
    chosen = (data.counts[sites] == 1) & space.holds(X) & ~is_code & ~was_repeated
    if spec.seeks_best_mean:  # only an outlier that beats the best mean matters
        sign = 1 if spec.goal == "maximize" else -1
        chosen &= sign * Y > (sign * gp.predict(context.sites(gp)).mean).max()
    return X[chosen]


def may_be_noise_free(gp: FrozenGP, log: RunLog) -> bool:
    """Return whether no replicate has differed yet, and one more would probably teach nothing."""
    data = gp.data.given
    zero_variance = has_zero_variance(data)
    if ((data.counts > 1) & ~zero_variance).any():
        return False
    is_tested = zero_variance.any() or not first_at_site(log.visited).all()
    noise_share = gp.site_noise.mean() / gp.data.scaled.moments[1]
    return bool(noise_share < (_NOISE_FREE_SHARE if is_tested else _UNTESTED_NOISE_FREE_SHARE))
