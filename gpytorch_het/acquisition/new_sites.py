"""Finding the best new site for each path of a lookahead, in a box or among candidates."""

from functools import partial

import torch
from torch import Tensor

from gpytorch_het.acquisition import search
from gpytorch_het.acquisition.conditioning import Pending
from gpytorch_het.acquisition.rollouts import PathPool
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.space.sobol import sobol
from gpytorch_het.validation.arguments import in_box

# A search ends when a step would add less than this to its score, which is a share of the gain.
_TOLERANCE = 1e-5
# A search that ends this close to a site, in widths of the box, has found that site.
_SAME_SITE = 1e-7
# Beside each of this many best sites, this many further points are scanned.
_NUM_BEST_SITES = 8
_POINTS_PER_BEST_SITE = 4
# Those points fill a cube whose side is this share of the spacing of the Sobol points.
_JITTER = 0.2
# The starts of the local searches are kept two such spacings apart, but at most this share of the
# box.
_MAX_START_DISTANCE = 0.2


def unvisited(candidates: Tensor, sites: Tensor, box: Tensor | None) -> Tensor:
    """Return the distinct ``candidates`` that are in the box and are none of ``sites``."""
    if box is not None:
        candidates = candidates[in_box(candidates, box)]
    if len(candidates) == 0:
        raise ValueError("There is no candidate within the bounds. Pass at least one.")
    # Merging groups equal rows as a model would, and puts the sites that are new last.
    known = Replicates.from_runs(sites, sites.new_zeros(len(sites)))
    offered = Replicates.from_runs(candidates, candidates.new_zeros(len(candidates)))
    return known.merge(offered).sites[known.num_sites :]


def best_in_box(
    pool: PathPool,
    pending: Pending | None,
    box: Tensor,
    *,
    avoid_sites: bool,
    num_restarts: int,
    raw_samples: int,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """Return the best input in the box after each path, ``(paths, d)``, and its score.

    The box is scanned, and the best points of the scan start local searches. A result at a site
    is returned as that site's stored row, unless ``avoid_sites`` rules such results out.
    """
    lower, upper = box
    spacing = raw_samples ** (-1 / len(lower))
    scan = _scan_points(pool, pending, box, sobol(raw_samples, box, seed), spacing)
    scan_X = torch.lerp(lower, upper, scan)
    scan_scores = pool.scores_at(scan_X, pending)

    radius = min(2 * spacing, _MAX_START_DISTANCE)
    starts = search.spread_out_best(
        scan.cpu().numpy(), scan_scores.cpu().numpy(), num_restarts, radius
    )
    scores_at = partial(pool.scores_at, pending=pending)
    maxima, maxima_scores = search.maximize(scores_at, scan_X[starts], box, _TOLERANCE)

    # Each path chooses among its local maxima and the points of the scan.
    num_paths = len(maxima)
    X = torch.cat([maxima, scan_X.expand(num_paths, -1, -1)], dim=1)
    scores = torch.cat([maxima_scores, scan_scores], dim=1)
    if avoid_sites:
        is_at_site, _ = _nearest_site(X, pool.X, box)
        scores = scores.where(~is_at_site, -torch.inf)
    best_scores, best = scores.max(dim=-1)
    best_X = X[torch.arange(num_paths), best].clamp(lower, upper)

    is_at_site, nearest = _nearest_site(best_X, pool.X, box)
    is_replicate = is_at_site & pool.can_replicate[nearest]
    return pool.X[nearest].where(is_replicate.unsqueeze(-1), best_X), best_scores


def _scan_points(
    pool: PathPool, pending: Pending | None, box: Tensor, sobol_points: Tensor, spacing: float
) -> Tensor:
    """Return the Sobol points followed by points beside the best sites, all in the unit cube.

    In several dimensions the peaks beside good sites are too narrow for a space-filling scan.
    """
    first_path_scores = pool.scores(pending)[0]
    best_sites = pool.X[first_path_scores.argsort(descending=True)[:_NUM_BEST_SITES]]
    centers = ((best_sites - box[0]) / (box[1] - box[0])).nan_to_num()
    centers = centers.repeat(_POINTS_PER_BEST_SITE, 1)
    offsets = sobol_points[torch.arange(len(centers)) % len(sobol_points)] - 0.5
    beside_sites = (centers + _JITTER * spacing * offsets).clamp(0, 1)
    return torch.cat([sobol_points, beside_sites])


def _nearest_site(X: Tensor, sites: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether each of ``X``, ``(..., d)``, is at a site, and the index of the nearest."""
    width = (box[1] - box[0]).clamp_min(1e-100)
    distances = torch.cdist((X - box[0]) / width, (sites - box[0]) / width, p=torch.inf)
    distance, nearest = distances.min(dim=-1)
    return distance <= _SAME_SITE, nearest
