"""Measured data: the default beside its peers, and with each of its ideas switched off."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks import peers
from benchmarks.common import read_case, stored
from benchmarks.pieces import grid
from gpytorch_het import HetGP, HomGP, Prediction

CASES = ("agnp", "barrel", "p3ht", "cd4", "gag", "yacht", "boston", "energy", "ultra")
FOLDS = range(5)
ABLATION_FOLDS = range(1)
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


PEERS = {"hetGPy": hetgpy, "SingleTaskGP": single_task, "NGBoost": ngboost}
# Too slow: SingleTaskGP on thousands of runs, and hetGPy on hundreds of sites in many inputs.
NOT_RUN = {("agnp", "SingleTaskGP"), *((name, "hetGPy") for name in ("boston", "energy", "ultra"))}
MODELS = {"HetGP": ours(), '"auto"': ours(outcome_transform="auto")}
VARIANTS = {
    "No warp": ours(warp=False),
    "No site effect": ours(site_effect=False),
    "No shape": ours(shape=False),
    "No screening": ours(robust=False),
    "Published model": ours(**PUBLISHED),
    "HomGP": ours(HomGP),
}


def scores(name, label, fold, cases):
    """The NLPD, the RMSE and the coverage."""

    def compute():
        split = read_case(cases, name)[fold]
        found, Y = (PEERS | MODELS | VARIANTS)[label](*split[:3]), torch.from_numpy(split.test_Y)
        (lower, upper), rmse = found.interval(), (Y - found.mean).square().mean().sqrt()
        coverage = ((lower <= Y) & (upper >= Y)).double().mean()
        return [-found.log_prob(Y).mean().item(), rmse.item(), coverage.item()]

    if (name, label) in NOT_RUN:
        return [np.nan] * 3
    return stored("real_data", f"{name}|{label}|{fold}", compute) if label in PEERS else compute()


def cells(values):
    """The lowest is in bold."""
    for value in values:
        text = "not run" if np.isnan(value) else f"{value:.3f}"
        yield f"**{text}**" if value == np.nanmin(values) else text


def mean_scores(cases, labels, folds=FOLDS):
    """For each case, its name and ``(3, labels)``."""
    found = grid(scores, CASES, labels, folds, cases=cases).mean(axis=2)
    return [(f"`{name}`", each.T) for name, each in zip(CASES, found, strict=True)]


def peer_rows(cases):
    for name, (nlpd, rmse, coverage) in mean_scores(cases, MODELS | PEERS):
        ratio = rmse[0] / np.nanmin(rmse[len(MODELS) :])
        yield name, *cells(nlpd), f"{coverage[0]:.1%} / {coverage[1]:.1%}", f"{ratio:.2f}"


def addition_rows(cases):
    for name, (nlpd, _, _) in mean_scores(cases, ["HetGP", *VARIANTS], ABLATION_FOLDS):
        yield name, *(f"{each:.3f}" for each in nlpd)


TABLES = {
    "peers": (["NLPD", *MODELS, *PEERS, "Coverage", "RMSE over the best peer's"], peer_rows),
    "additions": (["NLPD", "The default", *VARIANTS], addition_rows),
}
