"""Sequential designs against their rivals at equal budgets, over several seeds."""

import warnings

import torch
from scipy.stats import qmc

from benchmarks import peers
from benchmarks.common import mean_and_error, parser, print_table
from gpytorch_het import HetGP, SequentialDesign
from gpytorch_het.problems import SIR, Bumps


class Problem:
    """A simulator on the unit cube, with its true mean and noise on a test grid."""

    def __init__(self, name):
        self.name = name
        if name == "Bumps":
            self.bounds, self.threshold, self.initial = Bumps().bounds, 0.0, 10
            self.grid = torch.linspace(0, 1, 1000).double()[:, None]
            self.mean, self.noise = Bumps().mean(self.grid), Bumps().noise(self.grid)
        else:
            self.bounds, self.threshold, self.initial = (
                torch.tensor([[0.0, 0], [1, 1]]).double(),
                200,
                20,
            )
            self.grid = torch.cartesian_prod(*[(torch.arange(20.0).double() + 0.5) / 20] * 2)
            outputs = self.simulator(10**6)(self.grid.repeat(4000, 1)).reshape(4000, -1)
            self.mean, self.noise = outputs.mean(dim=0), outputs.var(dim=0)

    def simulator(self, seed):
        if self.name == "Bumps":
            return Bumps(seed)
        sir = SIR(seed)
        return lambda X: sir(torch.lerp(*sir.bounds, torch.as_tensor(X)))

    def space_filling(self, runs, seed):
        X = qmc.LatinHypercube(len(self.bounds[0]), optimization="random-cd", seed=seed).random(
            runs
        )
        return torch.from_numpy(X)

    def start(self, seed):
        """A simulator and the initial runs, the same for every method."""
        simulator = self.simulator(seed)
        X = self.space_filling(self.initial, seed)
        X = torch.linspace(0, 1, 10).double()[:, None] if self.name == "Bumps" else X
        return simulator, X, simulator(X)

    def design(self, seed, budget, **options):
        simulator, X, Y = self.start(seed)
        design = SequentialDesign(self.bounds, seed=seed, **options).tell(X, Y)
        return design.run(simulator, budget, progress=False)

    def one_shot(self, seed, budget):
        X = self.space_filling(budget, seed)
        return HetGP(X, self.simulator(seed)(X)).fit()

    def accuracy(self, mean, total_variance, sites):
        """RMSE of the mean, the expected score of a new run, and the number of sites."""
        squares = (torch.as_tensor(mean) - self.mean).square()
        variance = torch.as_tensor(total_variance)
        score = (-(squares + self.noise) / variance - variance.log()).mean()
        return squares.mean().sqrt().item(), score.item(), sites

    def accuracy_of(self, model):
        found = model.predict(self.grid)
        figures = self.accuracy(found.mean, found.total_variance, model.replicates.num_sites)
        return *figures, self.accuracy(found.mean, found.variance + self.noise, 0)[1]

    def misclassified(self, model):
        wrong = (model.predict(self.grid).mean > self.threshold) != (self.mean > self.threshold)
        return [100 * wrong.double().mean().item()]


def hetgpy_imspe(problem, seed, budget):
    model = peers.hetgpy_design(*problem.start(seed), budget, horizon=5)
    return problem.accuracy(*peers.hetgpy_predict(model, problem.grid.numpy()), len(model.X0))


def methods(goal, problem, budget):
    def design(seed, **options):
        return problem.design(seed, budget, **options)

    if goal == "imspe":
        return {
            'goal="predict"': lambda seed: problem.accuracy_of(design(seed, goal="predict").model),
            "IMSPE, adapt": lambda seed: problem.accuracy_of(design(seed).model),
            "IMSPE, horizon 5": lambda seed: problem.accuracy_of(design(seed, horizon=5).model),
            "Space-filling": lambda seed: problem.accuracy_of(problem.one_shot(seed, budget)),
            "hetGPy, horizon 5": lambda seed: hetgpy_imspe(problem, seed, budget),
        }
    contour = {"goal": goal, "threshold": problem.threshold}
    return {
        "ContourSUR": lambda seed: problem.misclassified(design(seed, **contour).model),
        "Space-filling": lambda seed: problem.misclassified(problem.one_shot(seed, budget)),
    }


# The budget, and what is measured.
GOALS = {
    "imspe": (150, ["RMSE", "Score", "Sites", "Score given the true noise"]),
    "contour": (150, ["Misclassified, %"]),
}


def rows(goal, problems, seeds, only):
    for problem in problems:
        for name, method in methods(goal, problem, GOALS[goal][0]).items():
            if only is None or any(part in name for part in only):
                results = [method(seed) for seed in range(seeds)]
                yield problem.name, name, *map(mean_and_error, zip(*results, strict=True))


if __name__ == "__main__":
    arguments = parser(__doc__, cases=False)
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--goals", nargs="+", choices=list(GOALS), default=list(GOALS))
    arguments.add_argument(
        "--problems", nargs="+", choices=["Bumps", "SIR"], default=["Bumps", "SIR"]
    )
    arguments.add_argument("--only", nargs="+", help="run the methods whose names contain these")
    options = arguments.parse_args()
    warnings.simplefilter("ignore")  # the peers are talkative
    problems = [Problem(name) for name in options.problems]
    with peers.threads(1):
        for goal in options.goals:
            header = ["Problem", f"Method, {GOALS[goal][0]} runs", *GOALS[goal][1]]
            print_table(header, rows(goal, problems, options.seeds, options.only))
