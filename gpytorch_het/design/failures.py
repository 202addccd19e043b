"""Where runs fail, learned by a GP on the share of the runs at each site that did."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.models import HomGP

# An input is avoided once its risk is this share of the way from the usual risk to certainty.
_EXCESS = 0.3
_MOST_SITES = 400


@functools.lru_cache(maxsize=1)  # tensors hash by identity, and a ledger's never change
def risky(finished: Tensor, failed: Tensor) -> Callable[[Tensor], Tensor]:
    """A function that marks inputs where runs fail clearly more often than among the finished.

    Failures that strike anywhere, as a dropped well does, leave the risk flat and mark nothing.
    """
    X = torch.cat([failed, finished])
    runs = Replicates.from_runs(X, torch.arange(len(X), device=X.device) < len(failed))
    runs = runs.select(slice(None, None, 1 + runs.num_sites // _MOST_SITES))
    posterior = HomGP(runs.sites, runs.means, robust=False).fit(max_iterations=1000).snapshot
    usual = posterior.predict(finished).mean.median().clamp(0, 1)
    return lambda X: posterior.predict(X).mean > usual + _EXCESS * (1 - usual) + 1e-9
