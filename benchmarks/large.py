"""Large data: HetGP beside LocalGP, GPBoost and an SVGP, and from 3,000 sites to a million.

Every measurement has a fresh process, with each method's own choice of threads.
"""

import os
import warnings
from functools import partial

import gpytorch
import numpy as np
import torch

from benchmarks.common import (
    Split,
    in_fresh_process,
    parser,
    peak_gigabytes,
    print_tables,
    read_case,
    timed,
)
from gpytorch_het import HetGP, LocalGP, Prediction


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
        num_parallel_threads=os.cpu_count(),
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


METHODS = {
    "HetGP": partial(ours, HetGP),
    "LocalGP": partial(ours, LocalGP),
    "GPBoost": partial(standardised, gpboost),
    "SVGP": partial(standardised, svgp),
}


def measure(method, cases, name, sites=None):
    warnings.simplefilter("ignore")  # the peers are talkative
    X, Y, test_X, test_Y = case(cases, name, sites)
    seconds, found = timed(lambda: method(X, Y, test_X))
    truth = friedman_mean(test_X) if name == "Friedman" else test_Y
    error = np.sqrt(np.mean((found.mean.numpy() - truth) ** 2))
    lower, upper = (end.numpy() for end in found.interval())
    scores = f"{-found.log_prob(test_Y).mean():.3f}", f"{error:.3g}"
    coverage = np.mean((lower <= test_Y) & (test_Y <= upper))
    return *scores, f"{coverage:.1%}", f"{seconds:.1f}", f"{peak_gigabytes():.2f}"


def peer_rows(cases):
    for name in ("kin8nm", "power", "Friedman"):
        for label, method in METHODS.items():
            if (name, label) != ("Friedman", "GPBoost"):  # it would take all 50,000 runs as sites
                yield name, label, *in_fresh_process(measure, method, cases, name)


def switch_rows(cases):
    for name in ("kin8nm", "power", "Friedman"):
        for choice in ("exact", "vecchia"):
            method = partial(ours, HetGP, approximation=choice)
            yield name, choice, *in_fresh_process(measure, method, cases, name, 3000)[:3]


def growth_rows(cases):
    for sites in (10_000, 100_000, 1_000_000):
        yield f"{sites:,}", *in_fresh_process(measure, METHODS["HetGP"], cases, "Friedman", sites)


FIGURES = ["NLPD", "RMSE", "Coverage", "Seconds", "Peak GB"]
TABLES = {
    "peers": (["Case", "Method", *FIGURES], peer_rows),
    "switch": (["3,000 sites of", "Approximation", *FIGURES[:3]], switch_rows),
    "growth": (["Friedman sites", *FIGURES], growth_rows),
}

if __name__ == "__main__":
    print_tables(parser(__doc__), TABLES)
