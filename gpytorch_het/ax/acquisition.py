"""The Ax acquisition that chooses trials once there is a model."""

from typing import Any

import torch
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from gpytorch_het.acquisition import LogNoisyEI
from gpytorch_het.acquisition.batch import AVOIDED, COVARIANCE_INFLATION, INFEASIBLE, CandidatePool
from gpytorch_het.acquisition.candidates import find_candidates
from gpytorch_het.ax.avoidance import ArmAvoidance, EndedTrials
from gpytorch_het.ax.node import ENDED_TRIALS, RESET_INACTIVE
from gpytorch_het.ax.space import CodedSpace
from gpytorch_het.design.io.match_pending import snap_to_known
from gpytorch_het.design.planning.context import PlanningContext
from gpytorch_het.design.planning.safeguards import may_be_noise_free
from gpytorch_het.design.run_log import RunLog
from gpytorch_het.design.space_behavior import behavior_for
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.space.search_space import SearchSpace

# With fewer feasible candidates than this, and some that are not, Ax's own optimiser takes over.
_MIN_FEASIBLE_CANDIDATES = 10
# A proposal of Ax's is replaced by the best of twice this many inputs.
_SAMPLE_SIZE = 512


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
                if is_feasible.all() and not self._severity(X, n).any():
                    return result
                X = self._replacements(n, coded, proposed=result[0])
        return X, self.evaluate(X[:, None]).detach(), torch.ones(n, dtype=X.dtype)

    def _severity(self, X: Tensor, count: int) -> Tensor:
        """Return `ArmAvoidance.severity` of candidates for the next ``count`` trials."""
        if reset_inactive := self.options.get(RESET_INACTIVE):
            X = reset_inactive(X)
        return self._avoidance.severity(X, self._num_trials, count)

    @torch.no_grad()
    def _plan(self, count: int, coded: CodedSpace) -> Tensor | None:
        """Return ``count`` inputs, or None if too few that meet the constraints were found."""
        criterion = LogNoisyEI(self._model, bool(self._objective_weights.sum() > 0))
        gp = criterion.refresh()
        context = self._context(gp, coded.box)
        space, log = context.space, context.log
        seed = self._num_trials

        def marginals(X: Tensor) -> list[Tensor]:
            mean, sd = criterion.marginals(X)
            faults = 3 * ~coded.meets_constraints(X)  # this outweighs any severity
            if self._avoidance.num_unsuccessful:
                faults += self._severity(coded.rounded(X), count)
            return [mean - 1e3 * (1 + sd) * faults, COVARIANCE_INFLATION**0.5 * sd]

        X = find_candidates(marginals, space, gp.shortlist(space.box), seed)
        X = snap_to_known(space, log, coded.rounded(X))
        is_feasible = coded.meets_constraints(X) & space.holds(X)
        if is_feasible.sum() < min(_MIN_FEASIBLE_CANDIDATES, len(X)):
            return None

        X, pending, status = context.classify(X[is_feasible])
        severity = self._severity(X, count).cpu().numpy()
        least = severity[status != INFEASIBLE].min()
        status[severity > 0] = status[severity > 0].clip(max=AVOIDED)
        status[severity > least] = INFEASIBLE
        run_numbers = list(range(self._num_trials + 1, self._num_trials + 1 + count))
        may_repeat = not may_be_noise_free(gp, log)
        return X[CandidatePool(criterion, X).plan(pending, status, may_repeat, run_numbers, seed)]

    def _context(self, gp: FrozenGP, box: Tensor) -> PlanningContext:
        """Return the ``box`` with the model's runs and the pending ones."""
        sites, rows = gp.data.given.sites, gp.data.given.rows
        space = SearchSpace(box)
        none_pending = torch.full((len(rows.means),), -1, device=sites.device)
        log = RunLog.empty(box).with_runs(sites[rows.sites], rows.means, none_pending)
        log = log.with_pending(snap_to_known(space, log, self._pending), horizon=0)
        return PlanningContext(space, log, behavior_for(space))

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
        severity = self._severity(X, count)
        X = X[severity == severity.min()]
        tried = coded.rounded(torch.cat([self._finished, self._pending]))
        num_trials = (SearchSpace(coded.full_box).distances(X, tried) == 0).sum(dim=-1)
        X = X[num_trials <= num_trials.kthvalue(min(count, len(X))).values]
        return optimize_acqf_discrete(self.acqf, count, X, unique=len(X) >= count)[0]
