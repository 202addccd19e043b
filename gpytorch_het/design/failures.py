"""Where runs fail, learned by a GP on the share of the runs at each site that did."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.models import HomGP

# A probe may have a risk this share of the way from the usual risk to certainty.
_EXCESS = 0.3
# Other runs may be this much riskier than nine in ten of those that finished.
_SLACK = 0.02
_MOST_SITES = 400


@functools.lru_cache(maxsize=1)  # tensors hash by identity, and a ledger's never change
def risky(finished: Tensor, failed: Tensor) -> Callable[[Tensor, bool], Tensor]:
    """A function that marks inputs that are riskier than the finished runs; for a probe, far so.

    Failures that strike anywhere, as a dropped well does, leave the risk flat and mark nothing.
    """
    X = torch.cat([failed, finished])
    runs = Replicates.from_runs(X, torch.arange(len(X), device=X.device) < len(failed))
    runs = runs.select(slice(None, None, 1 + runs.num_sites // _MOST_SITES))
    gp = HomGP(runs.sites, runs.means, robust=False).fit(max_iterations=1000).snapshot
    usual, high = gp.predict(finished).mean.quantile(X.new_tensor([0.5, 0.9])).clamp(0, 1)
    far = usual + _EXCESS * (1 - usual) + 1e-9

    # From a few failures the GP may blame the wrong input, so a straight edge has a say too.
    straight = _logistic(runs.sites, runs.means)
    typical, steepest = straight(finished).quantile(X.new_tensor([0.5, 0.95]))
    edge = steepest.maximum(typical + _EXCESS * (1 - typical))

    def is_risky(X: Tensor, is_probe: bool) -> Tensor:
        risk = gp.predict(X).mean
        return (
            risk > far if is_probe else (risk > far.minimum(high + _SLACK)) | (straight(X) > edge)
        )

    return is_risky


def _logistic(sites: Tensor, shares: Tensor) -> Callable[[Tensor], Tensor]:
    """Logistic regression by Newton's method, with a prior sd of 2 on standardised inputs."""
    centre, scale = sites.mean(dim=0), sites.std(dim=0, correction=0)

    def features(X: Tensor) -> Tensor:
        return torch.column_stack(
            [torch.ones_like(X[:, 0]), (X - centre) / scale.where(scale > 0, torch.inf)]
        )

    x = features(sites)
    weights, prior = torch.zeros_like(x[0]), torch.diag(torch.full_like(x[0], 1 / 4))
    for _ in range(12):
        risk = (x @ weights).sigmoid()
        slope = (shares - risk) @ x - prior @ weights
        weights = weights + torch.linalg.solve((x.T * risk * (1 - risk)) @ x + prior, slope)
    return lambda X: (features(X) @ weights).sigmoid()
