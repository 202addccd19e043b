"""Measured data: the default beside its peers, and with each of its ideas switched off."""

import warnings

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks import peers
from benchmarks.common import parser, print_table, read_case
from gpytorch_het import HetGP, HomGP, Prediction

CASES = ("agnp", "barrel", "p3ht", "cd4", "gag", "yacht", "boston", "energy", "ultra")
PUBLISHED = {"warp": False, "site_effect": False, "shape": False, "average": False}


def ours(kind=HetGP, **options):
    return lambda X, Y, new_X: kind(X, Y, **options).fit().predict(new_X)


def normal(mean, variance):
    mean, variance = (torch.as_tensor(part).detach().reshape(-1) for part in (mean, variance))
    return Prediction(mean, torch.zeros_like(mean), variance)


def hetgpy(X, Y, new_X):
    lower, width = X.min(axis=0), np.ptp(X, axis=0)
    model = peers.hetgpy_fit((X - lower) / width, Y)
    return normal(*peers.hetgpy_predict(model, (new_X - lower) / width))


def single_task(X, Y, new_X):
    if len(X) > 2000:
        raise RuntimeError("too many runs")
    X, Y, new_X = map(torch.from_numpy, (X, Y[:, None], new_X))
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    posterior = model.posterior(new_X, observation_noise=True)
    return normal(posterior.mean, posterior.variance)


def ngboost(X, Y, new_X):
    """It stops early on a fifth of the sites, without which its intervals are far too narrow."""
    from ngboost import NGBRegressor

    site = np.unique(X, axis=0, return_inverse=True)[1].ravel()
    held = np.random.default_rng(0).permutation(site.max() + 1)[site] % 5 == 0
    model = NGBRegressor(n_estimators=2000, verbose=False, random_state=0)
    with peers.quiet():
        model.fit(X[~held], Y[~held], X[held], Y[held], early_stopping_rounds=50)
    law = model.pred_dist(new_X, max_iter=model.best_val_loss_itr + 1)
    return normal(law.loc, law.var)


METHODS = {
    "HetGP": ours(),
    'HetGP, "auto"': ours(outcome_transform="auto"),
    "no warp": ours(warp=False),
    "no site effect": ours(site_effect=False),
    "no shape": ours(shape=False),
    "no averaging": ours(average=False),
    "no screening": ours(robust=False),
    "published model": ours(**PUBLISHED),
    "HomGP": ours(HomGP),
    "hetGPy": hetgpy,
    "SingleTaskGP": single_task,
    "NGBoost": ngboost,
}


def scores(method, split):
    """NLPD, CRPS (twice the mean pinball loss of 200 quantiles), RMSE and coverage."""
    found, Y = method(*split[:3]), torch.from_numpy(split.test_Y)
    levels = (torch.arange(200.0).double()[:, None] + 0.5) / 200
    errors = Y - torch.stack([found.quantile(level.item()) for level in levels])
    crps = 2 * torch.maximum(levels * errors, (levels - 1) * errors).mean()
    (lower, upper), rmse = found.interval(), (Y - found.mean).square().mean().sqrt()
    return -found.log_prob(Y).mean(), crps, rmse, ((lower <= Y) & (upper >= Y)).double().mean()


def rows(cases, names, methods):
    for name in names:
        for label in methods:
            try:
                found = [scores(METHODS[label], split) for split in read_case(cases, name)]
            except (ArithmeticError, RuntimeError, ValueError) as error:
                yield name, label, f"none: {str(error)[:30]}", "", "", ""
                continue
            nlpd, crps, rmse, coverage = np.mean(found, axis=0)
            yield name, label, f"{nlpd:.3f}", f"{crps:.4g}", f"{rmse:.4g}", f"{coverage:.1%}"


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--names", nargs="+", choices=CASES, default=CASES)
    arguments.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    warnings.simplefilter("ignore")  # the peers are talkative
    with peers.threads(1):
        header = ["Case", "Method", "NLPD", "CRPS", "RMSE", "Coverage"]
        print_table(header, rows(**vars(arguments.parse_args())))
