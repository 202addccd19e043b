"""SimOpt's stochastic simulators: our design beside SimOpt's ASTRO-DF and Nelder-Mead.

The planner was chosen on the problems in `TUNED`, and never on those in `SET_ASIDE`. The solvers'
results are kept in ``stored/``. simoptlib caps NumPy, so install it in an environment of its own.
"""

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver

from benchmarks.common import mean_and_error, stored
from benchmarks.pieces import grid
from gpytorch_het import SequentialDesign

# The range of every input, and the unit in which the objective is shown.
TUNED = {
    "SAN-1": (0.1, 10, 1),
    "DYNAMNEWS-1": (0, 10, 1),
    "IRONORECONT-1": (0, 200, 1000),
    "SSCONT-1": (0, 2000, 1),
    "PARAMESTI-1": (0.1, 10, 1),
}
# FIXEDSAN-1 is left out: it is SAN-1 with another first solution.
SET_ASIDE = {
    "AMBULANCE-1": (0, 20, 1),
    "CNTNEWS-1": (0, 1, 1),
    "MM1-1": (1, 10, 1),
}
# Up to each number of runs, the size of a batch.
STAGES = {200: 10, 1000: 50}
NUM_CAMPAIGNS = 5

SOLVERS = ("ASTRODF", "NELDMD")
# A recommendation is scored by this many runs, on a stream that no campaign uses.
SCORING_RUNS = 1000
SCORING_STREAM, CAMPAIGN_STREAM = 0, 1


class Simulator:
    """One of SimOpt's problems, with its default factors, in a box."""

    def __init__(self, name):
        low, high, self.unit = (TUNED | SET_ASIDE)[name]
        self.name = name
        unbounded = problem_directory[name]
        self.bounds = np.outer([low, high], np.ones(unbounded().dim))
        box = dict(zip(["lower_bounds", "upper_bounds"], map(tuple, self.bounds), strict=True))
        self.problem = type(name, (unbounded,), box)(fixed_factors={"budget": max(STAGES)})
        self.goal = "maximize" if self.problem.minmax[0] > 0 else "minimize"

    def _mean(self, x, stream, first_seed, count):
        solution = Solution(tuple(map(float, x)), self.problem)
        sources = range(self.problem.model.n_rngs)
        generators = [MRG32k3a(s_ss_sss_index=[stream, each, first_seed]) for each in sources]
        solution.attach_rngs(generators, copy=False)
        self.problem.simulate(solution, count)
        return float(solution.objectives_mean[0]) / self.unit

    def __call__(self, X, seeds):
        pairs = zip(X, seeds.tolist(), strict=True)
        return np.array([self._mean(x, CAMPAIGN_STREAM, seed, 1) for x, seed in pairs])

    def true_mean(self, x):
        return self._mean(x, SCORING_STREAM, 0, SCORING_RUNS)


def ours(name, common_seeds, seed):
    """The true mean at ``best(anywhere=True)`` after each stage."""
    simulator = Simulator(name)
    design = SequentialDesign(
        simulator.bounds, simulator.goal, seed=seed, common_seeds=common_seeds
    )
    return [
        simulator.true_mean(design.run(simulator, budget, q=q).best(anywhere=True).X[0])
        for budget, q in STAGES.items()
    ]


def solver_means(name, solver):
    """The true mean at the solver's last solution, in each campaign."""

    def solve():
        simulator = Simulator(name)
        history, _ = run_solver(
            solver_directory[solver](), simulator.problem, NUM_CAMPAIGNS, n_jobs=1
        )
        return [simulator.true_mean(x) for x in history.groupby("mrep").solution.last()]

    return stored("simopt_means", f"{name}|{solver}|{NUM_CAMPAIGNS}", solve)


def rows():
    seeds = range(NUM_CAMPAIGNS)
    for names in (SET_ASIDE, TUNED):
        peers, own = grid(solver_means, names, SOLVERS), grid(ours, names, (False, True), seeds)
        for name, means, found in zip(names, peers, own, strict=True):
            better = "higher" if Simulator(name).goal == "maximize" else "lower"
            cells = (f"{mean_and_error(each[:, 1])} ({each[:, 0].mean():.4g})" for each in found)
            label = f"`{name}`" + " (tuned on)" * (name in TUNED)
            yield label, better, *map(mean_and_error, means), *cells


HEADER = ["Problem", "Better is", "ASTRO-DF", "Nelder-Mead", "New seeds", "Common seeds"]
TABLES = {"means": (HEADER, rows)}
