"""The stochastic E-step of the clustered GP, which moves sites between clusters."""

import math

import numpy as np

from gpytorch_het.clustered.experts import Expert
from gpytorch_het.linalg.types import Array, Index


def gibbs_sweep(
    experts: list[Expert],
    labels: Index,
    candidates: Index,
    log_gate: Array,
    max_size: int,
    rng: np.random.Generator,
) -> Index:
    """Return new labels, drawing each site's cluster given the others (Sung et al. 2023, Eq. 3.3).

    Site i goes to cluster ``candidates[i, j]`` with probability proportional to
    ``exp(log_gate[i, j])`` times the density of its runs there. A cluster with ``max_size`` sites
    takes no more. The experts are updated in place as the sites move.

    A draw is the largest of the log probabilities plus Gumbel noise, so the density is never
    computed for a cluster that would lose even at its upper bound.
    """
    labels = labels.copy()
    noisy_log_gate = log_gate + rng.gumbel(size=log_gate.shape)
    for site in rng.permutation(len(labels)).tolist():
        current = int(labels[site])
        gate_terms = dict(
            zip(candidates[site].tolist(), noisy_log_gate[site].tolist(), strict=True)
        )
        current_gate_term = gate_terms.pop(current, -math.inf)
        best = current
        best_score = current_gate_term + experts[current].log_density_of_member(site)
        for cluster, gate_term in gate_terms.items():
            expert = experts[cluster]
            has_room = len(expert.members) < max_size
            if has_room and gate_term + expert.log_density_bound(site) > best_score:
                score = gate_term + expert.log_density_of_nonmember(site)
                if score > best_score:
                    best, best_score = cluster, score
        if best != current:
            experts[current].remove(site)
            experts[best].add(site)
            labels[site] = best
    return labels
