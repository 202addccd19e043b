"""`HetGP` and its replicating policy in Ax. Importing this registers them for Ax's storage."""

from collections.abc import Callable
from typing import Any

import numpy as np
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
from gpytorch_het.design.planner import may_be_noise_free
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.single_objective import with_standing
from gpytorch_het.models import HetGP, HomGP
from gpytorch_het.space.search_space import SearchSpace
from gpytorch_het.validation.arguments import Seed, as_count, as_seed

__all__ = ["generation_strategy"]


class ReplicatingAcquisition(Acquisition):
    """Plans as a `SequentialDesign` does for an optimum, where there is one plain objective."""

    def optimize(  # type: ignore[override]
        self, n: int, search_space_digest: Any, **options: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        is_plain = (
            hasattr(type(self._model), "snapshot")
            and self._outcome_constraints is None
            and not (search_space_digest.fidelity_features or search_space_digest.task_features)
            and not options.get("equality_constraints")
            and options.get("candidate_set") is None
        )
        X = self._plan(n, search_space_digest, options) if is_plain else None
        if X is None:
            return super().optimize(n, search_space_digest, **options)
        return X, self.evaluate(X[:, None]).detach(), torch.ones(n, dtype=X.dtype)

    @torch.no_grad()
    def _plan(self, count: int, digest: Any, options: dict[str, Any]) -> Tensor | None:
        """None if too few inputs that meet the constraints were found."""
        criterion = LogNoisyEI(self._model, bool(self._objective_weights.sum() > 0))
        gp = criterion.refresh()
        sites, rows = gp.data.given.sites, gp.data.given.rows
        box = sites.new_tensor(digest.bounds).T.clone()
        for column, value in (options.get("fixed_features") or {}).items():
            box[:, column] = value
        log = RunLog.empty(box, None, 1).with_runs(sites[rows.sites], rows.means)
        if self.X_pending is not None:
            log = log.with_pending(log.as_known(self.X_pending, None), 0)
        turn, space = len(log.known), SearchSpace(box)

        def is_feasible(X: Tensor) -> Tensor:
            found = torch.ones_like(X[:, 0], dtype=torch.bool)
            for columns, weights, least in options.get("inequality_constraints") or ():
                found &= X[:, columns] @ weights.to(X) >= least
            return found

        def marginals(X: Tensor) -> list[Tensor]:
            mean, sd = criterion.marginals(X)
            return [mean - 1e3 * (1 + sd) * ~is_feasible(X), COVARIANCE_INFLATION**0.5 * sd]

        X = find_candidates(marginals, space, gp.shortlist(box), turn)
        X = log.as_known(_rounded(X, digest, options.get("rounding_func")), None)
        if len(X := X[(kept := is_feasible(X) & space.holds(X))]) < min(10, len(kept)):
            return None
        X, waiting, standing = with_standing(X, log, space)
        turns, repeats = (
            (turn + 1 + np.arange(count)).tolist(),
            not may_be_noise_free(gp, log),
        )
        return X[CandidatePool(criterion, X).plan(waiting, standing, repeats, turns, turn)]


def _rounded(X: Tensor, digest: Any, rounding: Callable[[Tensor], Tensor] | None) -> Tensor:
    for column, choices in digest.discrete_choices.items():
        values = X.new_tensor(choices)
        X[:, column] = values[(X[:, column, None] - values).abs().argmin(dim=-1)]
    return X if rounding is None else torch.stack([rounding(x) for x in X]).to(X)


def generation_strategy(initial_trials: int = 10, *, seed: Seed = 0) -> GenerationStrategy:
    """Sobol trials, then `HetGP`, for ``client.set_generation_strategy``.

    For one objective it plans as `SequentialDesign` does, and may repeat an arm. With several
    objectives, outcome constraints or equality constraints, Ax's own criteria choose the trials.

    Args:
        initial_trials: The size of the space-filling start. Trials that you attach count.
        seed: Of that start.
    """
    count = as_count(initial_trials, "initial_trials", 2)
    sobol = {"seed": as_seed(seed), "deduplicate": False}  # a small space has too few arms
    lost = [TrialStatus.FAILED, TrialStatus.ABANDONED]
    start = GenerationNode(
        name="Sobol",
        generator_specs=[GeneratorSpec(Generators.SOBOL, generator_kwargs=sobol)],
        transition_criteria=[
            MinTrials(count, "HetGP", not_in_statuses=lost, use_all_trials_in_exp=True),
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
