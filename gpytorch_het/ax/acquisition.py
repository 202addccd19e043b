"""The Ax acquisition that chooses trials once there is a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from gpytorch_het.ax.avoidance import ArmAvoidance, EndedTrials
from gpytorch_het.ax.node import ENDED_TRIALS, RESET_INACTIVE
from gpytorch_het.ax.space import CodedSpace
from gpytorch_het.design.io.match_pending import snap_to_known
from gpytorch_het.design.planning.batch import NO_REPLICATES, REPLICATE_MARGIN, plan_batch
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.safeguards import may_be_noise_free
from gpytorch_het.design.planning.single_objective import SingleObjective
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.frozen_gp import FrozenGP, frozen_gp_of
from gpytorch_het.space.search_space import SearchSpace

# With fewer feasible candidates than this, and some that are not, Ax's own optimiser takes over.
_MIN_FEASIBLE_CANDIDATES = 10
# A proposal of Ax's is replaced by the best of twice this many inputs.
_SAMPLE_SIZE = 512


@dataclass(frozen=True, eq=False)
class _ArmContext(PlanningContext):
    """A context in which only the inputs that Ax may suggest are allowed."""

    may_suggest: Callable[[Tensor], Tensor] = field(kw_only=True)

    def is_allowed(self, X: Tensor) -> Tensor:
        return self.may_suggest(X)


class ReplicatingAcquisition(Acquisition):
    """An Ax acquisition that plans as a `SequentialDesign` does for the optimum of one output.

    It leaves any other problem to Ax's own optimiser, and replaces the proposals that will not do.
    """

    def __init__(
        self, surrogate: Any, search_space_digest: Any, torch_opt_config: Any, *args: Any, **kw: Any
    ) -> None:
        super().__init__(surrogate, search_space_digest, torch_opt_config, *args, **kw)
        output = int(torch_opt_config.objective_weights.nonzero()[0, -1])
        self._finished = surrogate.Xs[output]
        no_inputs = self._finished[:0]
        trials = self.options.get(ENDED_TRIALS, EndedTrials(no_inputs, no_inputs, no_inputs))
        self._avoidance = ArmAvoidance(no_inputs.new_tensor(search_space_digest.bounds).T, trials)

        # `X_pending` holds each arm once, however many trials it has, and the abandoned arms too.
        by_output = torch_opt_config.pending_observations
        pending = by_output[output].reshape(-1, no_inputs.shape[1]) if by_output else no_inputs
        is_abandoned = (pending[:, None] == trials.abandoned.to(pending)).all(dim=-1).any(dim=-1)
        self._pending = pending[~is_abandoned]
        self._num_trials = sum(map(len, (self._finished, self._pending, *trials[1:])))

    def optimize(  # type: ignore[override]
        self, n: int, search_space_digest: Any, **options: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``n`` inputs, ``(n, d)``, with the acquisition value and the weight of each."""
        if options.get("candidate_set") is not None:
            return super().optimize(n, search_space_digest, **options)
        coded = CodedSpace(search_space_digest, options, self._finished)
        is_supported = (
            hasattr(type(self._model), "snapshot")
            and self._outcome_constraints is None
            and not (search_space_digest.fidelity_features or search_space_digest.task_features)
            and not options.get("equality_constraints")
        )
        X = self._plan(n, coded) if is_supported else None
        if X is None:
            try:
                result = super().optimize(n, search_space_digest, **options)
            except SearchSpaceExhausted:  # every arm has been tried, and Ax would repeat none
                X = self._replacements(n, coded, proposed=self._finished[:0])
            else:
                X = coded.rounded(result[0])  # rounding a wide integer may break a constraint
                is_feasible = coded.meets_constraints(X, tolerance=None)
                if is_feasible.all() and not self._severity(X).any():
                    return result
                X = self._replacements(n, coded, proposed=result[0])
        return X, self.evaluate(X[:, None]).detach(), torch.ones(n, dtype=X.dtype)

    def _severity(self, X: Tensor) -> Tensor:
        """Return `ArmAvoidance.severity` of the arms that the rows of ``X`` stand for."""
        if reset_inactive := self.options.get(RESET_INACTIVE):
            X = reset_inactive(X)
        return self._avoidance.severity(X)

    @torch.no_grad()
    def _plan(self, count: int, coded: CodedSpace) -> Tensor | None:
        """Return ``count`` inputs, or None if too few that may be suggested were found."""
        gp = frozen_gp_of(self._model, "plan trials")
        context = self._context(gp, coded)
        space, log = context.space, context.log
        objective = SingleObjective(self._model, bool(self._objective_weights.sum() > 0), context)
        X = objective.candidates(count, seed=self._num_trials)
        X = snap_to_known(space, log, coded.rounded(X))
        is_feasible = coded.meets_constraints(X) & space.holds(X)
        if is_feasible.sum() < min(_MIN_FEASIBLE_CANDIDATES, len(X)):
            return None
        margin = NO_REPLICATES if may_be_noise_free(gp, log) else REPLICATE_MARGIN
        X = plan_batch(objective, context, X[is_feasible], count, margin)
        return X if len(X) == count else None

    def _context(self, gp: FrozenGP, coded: CodedSpace) -> PlanningContext:
        """Return the space with the model's runs and the pending ones."""
        data, space = gp.data.given, SearchSpace(coded.box)
        none_pending = torch.full((data.rows.num_sites,), -1, device=data.sites.device)
        log = RunLog.empty(coded.box)
        log = log.with_runs(data.sites[data.rows.sites], data.rows.means, none_pending)
        log = log.with_pending(snap_to_known(space, log, self._pending), horizon=0)
        failures = self._avoidance.failures

        def may_suggest(X: Tensor) -> Tensor:
            is_feasible = coded.meets_constraints(X)
            if failures.has_failures:
                is_feasible &= self._severity(coded.rounded(X)) < 2
            return is_feasible

        return _ArmContext(space, log, failures, may_suggest=may_suggest)

    @torch.no_grad()
    def _replacements(self, count: int, coded: CodedSpace, proposed: Tensor) -> Tensor:
        """Return ``count`` inputs in place of those that Ax has ``proposed``, by Ax's criterion.

        They are among the least avoided, and of those the least often tried.
        """
        sample = coded.sample(_SAMPLE_SIZE, seed=self._num_trials)
        # Inputs between the sample and the proposals keep to linear constraints.
        centers = proposed if len(proposed) else self._finished.clamp(*coded.box)
        centers = centers[torch.arange(len(sample)) % len(centers)]
        shares = torch.logspace(-3, 0, len(sample)).to(sample)[:, None]
        X = coded.rounded(torch.cat([proposed, sample, centers.lerp(sample, shares)])).unique(dim=0)
        X = X[coded.meets_constraints(X)]
        if len(X) == 0:
            raise SearchSpaceExhausted(
                "No arm was found that meets the parameter constraints. Loosen them."
            )
        severity = self._severity(X)
        X = X[severity == severity.min()]
        tried = coded.rounded(torch.cat([self._finished, self._pending]))
        num_trials = (SearchSpace(coded.full_box).distances(X, tried) == 0).sum(dim=-1)
        X = X[num_trials <= num_trials.kthvalue(min(count, len(X))).values]
        return optimize_acqf_discrete(self.acqf, count, X, unique=len(X) >= count)[0]
