"""Large data: HetGP beside LocalGP, GPBoost and an SVGP, and from 3,000 sites to a million.

Every timing has a fresh process, with each method's own choice of threads.
"""

from functools import partial

import gpytorch
import numpy as np
import torch

from benchmarks.common import Split, in_fresh_process, peak_gigabytes, read_case, stored, timed
from benchmarks.pieces import grid
from gpytorch_het import HetGP, LocalGP, Prediction

CASES = ("kin8nm", "power", "Friedman")
GROWTH_SITES = (10_000, 100_000, 1_000_000)
SWITCH_SITES = 1000  # at the switch itself, the exact fits take minutes


def friedman_mean(X):
    x = X.T
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def friedman(sites):
    """Uniform sites in 6-D with 1 to 9 runs each, and 2,000 new runs."""
    random = np.random.default_rng(0)
    X, test_X = (
        random.random((sites, 6)).repeat(random.integers(1, 10, sites), 0),
        random.random((2000, 6)),
    )
    Y, test_Y = (random.normal(friedman_mean(x), 0.2 + 3 * x[:, 5] ** 2) for x in (X, test_X))
    return Split(X, Y, test_X, test_Y)


def case(cases, name, sites=None):
    if name == "Friedman":
        return friedman(sites or 10_000)
    split = read_case(cases, name)[0]
    return split._replace(train_X=split.train_X[:sites], train_Y=split.train_Y[:sites])


def ours(kind, X, Y, test_X, **options):
    return kind(X, Y, **options).fit().predict(test_X)


def standardised(method, X, Y, test_X):
    """For a peer that gives the mean and the variance of a run, on standardised data."""
    centre, scale = X.mean(axis=0), X.std(axis=0)
    mean, variance = map(
        torch.as_tensor,
        method((X - centre) / scale, (Y - Y.mean()) / Y.std(), (test_X - centre) / scale),
    )
    return Prediction(Y.mean() + Y.std() * mean, 0 * mean, Y.var() * variance)


def gpboost(X, Y, test_X):
    from gpboost import GPModel

    model = GPModel(
        gp_coords=X,
        cov_function="matern_ard",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_parallel_threads=torch.get_num_threads(),
    )
    found = model.fit(y=Y).predict(gp_coords_pred=test_X, predict_var=True)
    return found["mu"], found["var"]


class Svgp(gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, distribution))
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.MaternKernel(ard_num_dims=inducing.shape[1])
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def svgp(X, Y, test_X):
    """500 inducing points, and 400 steps of Adam on 1,024 runs each, at a falling rate."""
    torch.manual_seed(0)
    X, Y, test_X = (torch.tensor(part).float() for part in (X, Y, test_X))
    model, likelihood = (
        Svgp(X[torch.randperm(len(X))[:500]]),
        gpytorch.likelihoods.GaussianLikelihood(),
    )
    objective = gpytorch.mlls.VariationalELBO(likelihood, model, len(Y))
    optimizer = torch.optim.Adam(objective.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for rows in torch.randint(len(X), (400, 1024)):
        optimizer.zero_grad()
        (-objective(model(X[rows]), Y[rows])).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        found = likelihood.eval()(model.eval()(test_X))
        return found.mean.double(), found.variance.double()


MODELS = {"HetGP": partial(ours, HetGP), "LocalGP": partial(ours, LocalGP)}
PEERS = {"GPBoost": partial(standardised, gpboost), "SVGP": partial(standardised, svgp)}
APPROXIMATIONS = {name: partial(ours, HetGP, approximation=name) for name in ("exact", "vecchia")}


def measure(name, label, cases, sites=None):
    """The NLPD, the RMSE and the coverage, then the seconds and this process's peak memory."""
    X, Y, test_X, test_Y = case(cases, name, sites)
    seconds, found = timed(lambda: (MODELS | PEERS | APPROXIMATIONS)[label](X, Y, test_X))
    truth = friedman_mean(test_X) if name == "Friedman" else test_Y
    error = np.sqrt(np.mean((found.mean.numpy() - truth) ** 2))
    lower, upper = (end.numpy() for end in found.interval())
    coverage = np.mean((lower <= test_Y) & (test_Y <= upper))
    return -found.log_prob(test_Y).mean().item(), error, coverage, seconds, peak_gigabytes()


def scores(name, label, cases, sites=None):
    def compute():
        return measure(name, label, cases, sites)[:3]

    if (name, label) == ("Friedman", "GPBoost"):  # it would take all 50,000 runs as sites
        return [np.nan] * 3
    return stored("large", f"{name}|{label}", compute) if label in PEERS else compute()


def score_cells(nlpd, error, coverage):
    return f"{nlpd:.3f}", f"{error:.3g}", f"{coverage:.1%}"


def score_rows(labels, sites, cases):
    found = grid(scores, CASES, labels, cases=cases, sites=sites)
    for name, own in zip(CASES, found, strict=True):
        for label, figures in zip(labels, own, strict=True):
            if not np.isnan(figures).all():
                yield name, label, *score_cells(*figures)


def time_rows(cases):
    for name in ("kin8nm", "power"):
        labels = (*MODELS, "GPBoost")
        found = [in_fresh_process(measure, name, label, cases)[3:] for label in labels]
        cells = (f"{seconds:.1f} ({peak:.2f})" for seconds, peak in found)
        yield name, *cells, f"{found[-1][0] / found[0][0]:.1f}"


def growth_rows():
    for sites in GROWTH_SITES:
        *figures, seconds, peak = in_fresh_process(measure, "Friedman", "HetGP", None, sites)
        yield f"{sites:,}", *score_cells(*figures), f"{seconds:.1f}", f"{peak:.2f}"


SCORES = ["NLPD", "RMSE", "Coverage"]
TABLES = {
    "peers": (["Case", "Method", *SCORES], partial(score_rows, MODELS | PEERS, None)),
    "switch": (
        [f"{SWITCH_SITES:,} sites of", "Approximation", *SCORES],
        partial(score_rows, APPROXIMATIONS, SWITCH_SITES),
    ),
    "seconds": (["Seconds (peak GB)", *MODELS, "GPBoost", "GPBoost over HetGP"], time_rows),
    "growth": (["Friedman sites", *SCORES, "Seconds", "Peak GB"], growth_rows),
}
