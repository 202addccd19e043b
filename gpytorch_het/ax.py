"""`HetGP` and its replicating policy in Ax. Importing this registers them for Ax's storage."""

from collections.abc import Callable
from typing import Any

import torch
from ax.adapter.registry import Generators, MBM_X_trans
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from ax.storage.botorch_modular_registry import register_acquisition, register_model
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.batch import COVARIANCE_INFLATION, CandidatePool
from gpytorch_het.acquisition.candidates import find_candidates
from gpytorch_het.design.io.match_pending import snap_to_known
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.safeguards import may_be_noise_free
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.space_behavior import behavior_for
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.models import HetGP, HomGP
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import Seed, as_count, as_seed

__all__ = ["generation_strategy"]

# With fewer feasible candidates than this, and some that are not, Ax's own optimiser takes over.
_MIN_FEASIBLE_CANDIDATES = 10


class ReplicatingAcquisition(Acquisition):
    """An Ax acquisition that plans as a `SequentialDesign` does for the optimum of one output.

    It leaves any other problem to Ax's own optimiser.
    """

    def optimize(  # type: ignore[override]
        self, n: int, search_space_digest: Any, **options: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``n`` inputs, ``(n, d)``, with the acquisition value and the weight of each."""
        is_supported = (
            hasattr(type(self._model), "snapshot")
            and self._outcome_constraints is None
            and not (search_space_digest.fidelity_features or search_space_digest.task_features)
            and not options.get("equality_constraints")
            and options.get("candidate_set") is None
        )
        X = self._plan(n, search_space_digest, options) if is_supported else None
        if X is None:
            return super().optimize(n, search_space_digest, **options)
        return X, self.evaluate(X[:, None]).detach(), torch.ones(n, dtype=X.dtype)

    @torch.no_grad()
    def _plan(self, count: int, digest: Any, options: dict[str, Any]) -> Tensor | None:
        """Return ``count`` inputs, or None if too few that meet the constraints were found."""
        criterion = LogNoisyEI(self._model, bool(self._objective_weights.sum() > 0))
        gp = criterion.refresh()
        context = self._context(gp, digest, options.get("fixed_features") or {})
        space, log = context.space, context.log
        constraints = options.get("inequality_constraints") or []
        num_runs = len(log.visited)

        def marginals(X: Tensor) -> list[Tensor]:
            mean, sd = criterion.marginals(X)
            penalty = 1e3 * (1 + sd) * ~_meets_constraints(X, constraints)
            return [mean - penalty, COVARIANCE_INFLATION**0.5 * sd]

        X = find_candidates(marginals, space, gp.shortlist(space.box), seed=num_runs)
        X = snap_to_known(space, log, _rounded(X, digest, options.get("rounding_func")))
        is_feasible = _meets_constraints(X, constraints) & space.holds(X)
        if is_feasible.sum() < min(_MIN_FEASIBLE_CANDIDATES, len(X)):
            return None

        X, pending, status = context.classify(X[is_feasible])
        run_numbers = list(range(num_runs + 1, num_runs + 1 + count))
        may_repeat = not may_be_noise_free(gp, log)
        pool = CandidatePool(criterion, X)
        return X[pool.plan(pending, status, may_repeat, run_numbers, seed=num_runs)]

    def _context(self, gp: FrozenGP, digest: Any, fixed: dict[int, float]) -> PlanningContext:
        """Return Ax's box with its ``fixed`` features, the model's runs and the pending ones."""
        sites, rows = gp.data.given.sites, gp.data.given.rows
        box = sites.new_tensor(digest.bounds).T.clone()
        for column, value in fixed.items():
            box[:, column] = value
        space = SearchSpace(box)
        none_pending = torch.full((len(rows.means),), -1, device=sites.device)
        log = RunLog.empty(box).with_runs(sites[rows.sites], rows.means, none_pending)
        if self.X_pending is not None:
            log = log.with_pending(snap_to_known(space, log, self.X_pending), horizon=0)
        return PlanningContext(space, log, behavior_for(space))


def _meets_constraints(X: Tensor, constraints: list[tuple[Tensor, Tensor, float]]) -> Tensor:
    """Return whether each row of ``X`` meets all of BoTorch's ``inequality_constraints``."""
    meets_all = torch.ones_like(X[:, 0], dtype=torch.bool)
    for columns, weights, lower_limit in constraints:
        meets_all &= X[:, columns] @ weights.to(X) >= lower_limit
    return meets_all


def _rounded(X: Tensor, digest: Any, rounding: Callable[[Tensor], Tensor] | None) -> Tensor:
    """Return ``X`` after moving its discrete columns to their choices, and any ``rounding``."""
    for column, choices in digest.discrete_choices.items():
        values = X.new_tensor(choices)
        X[:, column] = values[(X[:, column, None] - values).abs().argmin(dim=-1)]
    return X if rounding is None else torch.stack([rounding(x) for x in X]).to(X)


def generation_strategy(initial_trials: int = 10, *, seed: Seed = 0) -> GenerationStrategy:
    """Return a strategy of Sobol trials and then `HetGP`, for ``client.set_generation_strategy``.

    For one objective it plans as `SequentialDesign` does, and may repeat an arm. With several
    objectives, outcome constraints or equality constraints, Ax's own criteria choose the trials.

    Args:
        initial_trials: The size of the space-filling start. Trials that you attach count.
        seed: The seed of that start.
    """
    count = as_count(initial_trials, "initial_trials", 2)
    sobol = {"seed": as_seed(seed), "deduplicate": False}  # a small space has too few arms
    unsuccessful = [TrialStatus.FAILED, TrialStatus.ABANDONED]
    start = GenerationNode(
        name="Sobol",
        generator_specs=[GeneratorSpec(Generators.SOBOL, generator_kwargs=sobol)],
        transition_criteria=[
            MinTrials(count, "HetGP", not_in_statuses=unsuccessful, use_all_trials_in_exp=True),
            MinTrials(
                max(count // 2, 2),
                "HetGP",
                only_in_statuses=[TrialStatus.COMPLETED],
                count_only_trials_with_data=True,
                use_all_trials_in_exp=True,
            ),
        ],
    )
    model = ModelConfig(botorch_model_class=HetGP, model_options={"site_effect": False})
    settings = {
        "surrogate_spec": SurrogateSpec(model_configs=[model]),
        "acquisition_class": ReplicatingAcquisition,
        # Ax would also clip the outputs, and so the noise. The model screens them itself.
        "transforms": [*MBM_X_trans, Derelativize, StandardizeY],
    }
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=settings)
    return GenerationStrategy(name="Sobol+HetGP", nodes=[start, GenerationNode("HetGP", [spec])])


register_model(HetGP)
register_model(HomGP)
register_acquisition(ReplicatingAcquisition)
