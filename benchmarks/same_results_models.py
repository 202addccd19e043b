"""The cases of ``same_results.py`` for models and criteria. Each yields named results."""

import copy
import pickle
from functools import partial

import gpytorch
import numpy as np
import torch
from botorch import acquisition as stock
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import outcome
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from same_results_data import (
    BOUNDS,
    life_of,
    measure,
    normals,
    points,
    positive_runs,
    predicted,
    readings,
    reloaded,
    runs,
    steep_runs,
    table,
    true_mean,
)

import gpytorch_het as het
from gpytorch_het import acquisition, diagnostics
from gpytorch_het.calibration import field_log_likelihood
from gpytorch_het.problems import motorcycle
from gpytorch_het.sklearn import HetGPRegressor


def het_gp(**options):
    return partial(het.HetGP, **options)


def with_gradient(function, X):
    X = X.clone().requires_grad_()
    value = function(X)
    return {"value": value, "gradient": torch.autograd.grad(value.sum(), X)[0]}


def fit_motorcycle():
    X, Y = map(torch.as_tensor, motorcycle())
    yield "default", life_of(het.HetGP, X, Y)
    model, constant = het.HetGP(X[::2], Y[::2]).fit(), het.HomGP(X[::2], Y[::2]).fit()
    yield "scores", diagnostics.evaluate(model, X[1::2], Y[1::2])
    yield "comparison", diagnostics.compare(model, constant, X[1::2], Y[1::2])
    yield "folds", diagnostics.compare(model, constant, folds=2)
    regressor = HetGPRegressor().fit(X.reshape(-1, 1).numpy(), Y.flatten().numpy())
    yield "sklearn", regressor.predict([[10.0], [30.0]], return_std=True)


def fit_chosen_additions():
    yield "warp", life_of(het.HetGP, *steep_runs())
    X = points(40, 2).repeat(4, 1)
    shared = 90 * normals(40, 2).repeat(4)
    yield "site_effect", life_of(het.HetGP, X, true_mean(X) + shared + 15 * normals(160, 3))
    skewed = torch.tensor(np.random.default_rng(4).gamma(1.5, 40, 160))
    yield "shape", life_of(het.HetGP, X, true_mean(X) + skewed)


def fit_warps():
    yield "built_in", life_of(het_gp(warp=True, kernel="gaussian"), *runs(14))
    yield "linked", life_of(het_gp(warp=True, noise_covar_module="linked"), *runs(14))
    kernel = ScaleKernel(MaternKernel(1.5, ard_num_dims=2))
    yield "own", life_of(het_gp(warp=True, covar_module=kernel), *runs(12))


def fit_options():
    yield "few_runs", life_of(het.HetGP, *runs(13, most=1))
    yield "joint", life_of(het_gp(objective="joint"), *runs())
    options = {"kernel": "matern32", "isotropic": True, "ordinary_kriging": True}
    yield "ordinary", life_of(het_gp(**options), *runs())
    X, Y = runs()
    yield "reports", life_of(het.HetGP, X, Y, (X[:, 0] * (0.3 * normals(len(X), 7)).exp()) ** 2)
    modules = {"mean_module": gpytorch.means.LinearMean(2), "noise_covar_module": RBFKernel()}
    yield "modules", readings(het.HetGP(*runs(12), **modules).fit(max_iterations=15))


def fit_transforms():
    chain = outcome.ChainedOutcomeTransform(log=outcome.Log(), scale=outcome.Standardize(1))
    transforms = {"auto": "auto", "log": outcome.Log(), "power": outcome.Power(0.5)}
    transforms |= {"bilog": outcome.Bilog(), "chain": chain, "none": None}
    for name, transform in transforms.items():
        yield name, life_of(het_gp(outcome_transform=transform), *positive_runs())
    yield "raw_inputs", life_of(het_gp(input_transform=None), *runs())


def fit_untidy():
    X, Y = runs(60, most=1)
    Y[7], Y[20], Y[33] = 10 * Y[7], -999, Y[33] + 700
    X, Y = torch.cat([X[:3], X]), torch.cat([Y[:2], Y[2:3].round(decimals=2), Y])
    for model in (het.HomGP, het.HetGP):
        yield model.__name__, life_of(model, X, Y)
        yield f"{model.__name__}_outliers", diagnostics.outliers(model(X, Y).fit())
    X, Y = runs(30, most=1)
    yield "entered_twice", readings(het.HomGP(X.repeat(2, 1), Y.repeat(2)).fit())
    yield "noise_free", readings(het.HomGP(X.repeat(2, 1), true_mean(X).repeat(2)).fit())
    X, Y = runs(25, least=2)
    yield "floor", readings(het.HetGP(X, (Y - 5000).clamp(min=0).round(decimals=-1)).fit())
    yield "not_converged", readings(het.HetGP(X, Y).fit(max_iterations=1))


def fit_mild_outliers():
    X = points(15, 2).repeat(8, 1)
    Y = true_mean(X) + 15 * normals(120, 3) + 200 * (torch.arange(120) % 11 == 3)
    yield "discounted", life_of(het.HetGP, X, Y)
    X, Y = runs(30, most=1)
    data = het.Replicates.from_runs(torch.cat([X, X[:2]]), torch.cat([Y, Y[:2]]))
    summary = het.Replicates.from_summary(data.sites, data.means, data.variances, data.counts)
    yield "pasted_summary", readings(het.HomGP(summary).fit())


def fit_many_sites():
    yield "exact", readings(het.HetGP(*runs(700, most=2)).fit())
    yield "approximate", readings(het.HetGP(*runs(5000, least=2, most=3)).fit())


def fit_variants():
    yield "HetTP", life_of(het.HetTP, *runs())
    yield "HomTP", life_of(het.HomTP, *runs())
    X, Y = runs(12, least=7, most=10)
    yield "StochasticKriging", life_of(het.StochasticKriging, X, Y)
    data = het.Replicates.from_runs(X + 1e-4 * normals(len(X), 1)[:, None], Y, tolerance=0.01)
    summary = het.Replicates.from_summary(data.sites, data.means, data.variances, data.counts)
    yield "summary", readings(het.HetGP(summary).fit())


def fit_vecchia():
    yield "HetGP", life_of(het_gp(approximation="vecchia"), *runs(150, most=2))
    model = het.HomGP(*runs(150, most=2), approximation="vecchia").fit()
    yield "HomGP", readings(model)
    yield "covariance", model.posterior(points(4)).distribution.covariance_matrix


def fit_table():
    frame, new = table(), table(6, seed=1)
    frame.loc[5, "toughness"] = np.nan
    model = het.HetGP(frame, "toughness").fit()
    yield "fitted", readings(model, new)
    yield "frame", model.predict(new).to_frame()
    yield "input_sd", predicted(model.predict(new, input_sd={"temp": 3.0}))
    yield "scores", diagnostics.evaluate(model, new)
    yield "updated", readings(reloaded(model).update(new), new)
    text = frame.dropna().astype({"day": str}).assign(Run=range(1, 48))
    text["temp"] = [f"{value:.1f}".replace(".", ",") for value in text.temp]
    yield "text", readings(het.HomGP(text, "toughness").fit(), new)


def fit_several_outputs():
    X, Y = runs()
    Y = torch.stack([Y, 1e-3 * measure(X.flip(0), 1).flip(0) + 0.01 * X[:, 0]], dim=-1)
    model = het.HetGP(X[:-3], Y[:-3]).fit()
    yield "fitted", [readings(each) for each in model.models]
    yield "posterior", model.posterior(points(3), observation_noise=True).variance
    yield "updated", [readings(each) for each in reloaded(model).update(X[-3:], Y[-3:]).models]


def fit_fixed_and_copied():
    X, Y = runs()
    yield "unfitted", readings(het.HetGP(X, Y))
    model = het.HetGP(X, Y).fix(mean=5000.0).start_from(lengthscale=[20.0, 0.4]).fit()
    yield "fixed", readings(model)
    yield "loaded", readings(reloaded(model).fit())
    yield "input_sd", predicted(model.predict(points(3), input_sd=[2.0, 0.05]))
    field = points(4)[:, :1], measure(points(4)), points(3)[:, 1:]
    yield "calibration", field_log_likelihood(model, *field)
    model = het.HetGP(*steep_runs()).fit()
    for name, other in (("same", het.HetGP(*steep_runs())), ("other", het.HetGP(X, Y))):
        other.load_state_dict(model.state_dict())
        yield f"state_dict_{name}", readings(other)
    yield "deepcopy", readings(copy.deepcopy(model))
    yield "pickle", readings(pickle.loads(pickle.dumps(model)))


def fit_seeded():
    X, seeds = points(10).repeat(4, 1), np.repeat([11, 12, 13, 14], 10)
    Y = measure(X) + 60 * normals(4, 1).repeat_interleave(10)
    for name, count in (("grid", 40), ("ragged", 35)):
        model = het.SeededGP(X[:count], Y[:count], seeds[:count]).fit()
        yield name, readings(model, points(4, 2))
        yield f"{name}_one_seed", predicted(model.predict(points(4, 2), seeds=12))
    yield "updated", readings(reloaded(model).update(X[35:], Y[35:], seeds[35:]))


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, data, likelihood):
        super().__init__(data.sites, data.means, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = ScaleKernel(RBFKernel(ard_num_dims=2))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def fit_plugin():
    data, at = het.Replicates.from_runs(*runs()), points(4)
    joint = het.LatentNoiseGP(data, objective="joint")
    likelihoods = {
        "variational": het.HeteroskedasticLikelihood(data),
        "joint": het.HeteroskedasticLikelihood(data, joint),
        "constant": het.HomoskedasticLikelihood(data),
    }
    for name, likelihood in likelihoods.items():
        model = PlainGP(data, likelihood).double()
        model.mean_module.constant, model.covar_module.outputscale = 5100.0, 5e4
        model.covar_module.base_kernel.lengthscale = torch.tensor([25.0, 0.3])
        mll = het.WoodburyMarginalLogLikelihood(likelihood, model)
        optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
        for step in range(8):
            optimizer.zero_grad()
            loss = -mll(model(data.sites), data.means)
            loss.backward()
            optimizer.step()
            yield f"{name}_loss_{step}", loss
        run = likelihood.eval()(model.eval()(at), at)
        yield name, (run.mean, run.covariance_matrix)
        fantasy = model.get_fantasy_model(at[:2], measure(at[:2]))(at)
        yield f"{name}_fantasy", (fantasy.mean, fantasy.variance)


def local_gp():
    X, Y = runs(150, most=2)
    model = het.LocalGP(X[:-4], Y[:-4], size=20).fit()
    yield "default", readings(model)
    yield "local_fits", model.local_fits(points(3))
    yield "updated", readings(reloaded(model).update(X[-4:], Y[-4:]))
    options = {"method": "mspe", "separable": True, "stages": 2, "smooth": True}
    yield "mspe", readings(het.LocalGP(X, Y, size=15, **options).fit(), points(14))
    nearest = het.LocalGP(X, Y, size=15, method="nn", scale=False, kernel="matern52")
    yield "fixed", readings(nearest.fix(nugget=0.05).fit())


def local_clustered():
    X, Y = runs(60, most=2)
    Y = Y + 2000 * (X[:, 0] > 50)
    model = het.ClusteredGP(X[:-4], Y[:-4], clusters=2, patience=3).fit(max_iterations=6)
    yield "two", readings(model)
    yield "clusters", (model.labels, model.loo_errors, model.gate_probabilities(points(4)))
    yield "updated", readings(reloaded(model).update(X[-4:], Y[-4:], refit=False))
    yield "refitted", readings(model.update(X[-4:], Y[-4:]))
    yield "auto", readings(het.ClusteredGP(X, Y, gate="lda", patience=2).fit(max_iterations=3))


def moments(posterior):
    return {"mean": posterior.mean, "variance": posterior.variance}


def botorch_posterior():
    at, new = points(6).reshape(2, 3, 2), points(2, 3)
    for kind in (het.HetGP, het.HetTP):
        model, name = kind(*runs()), kind.__name__
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        yield f"{name}_latent", moments(model.posterior(at))
        yield f"{name}_noisy", moments(model.posterior(at, observation_noise=True))
        yield f"{name}_slope", with_gradient(lambda X, m=model: m.posterior(X).variance, at)
        yield f"{name}_draws", model.posterior(at).rsample(torch.Size([2]))
        conditioned = model.condition_on_observations(new, measure(new)[:, None])
        yield f"{name}_conditioned", moments(conditioned.posterior(at))
    model = het.HetGP(*runs()).fit()
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([3]), seed=0))
    yield "fantasy", moments(fantasy.posterior(at[0], observation_noise=True))
    yield "loo_cv", moments(loo_cv(model).posterior)
    model.set_train_data(points(12), normals(12, 1), strict=False)
    yield "set_train_data", moments(model.posterior(at))
    logged = het.HetGP(*positive_runs(), outcome_transform=outcome.Log()).fit()
    yield "log", moments(logged.posterior(at, observation_noise=True))


def botorch_pathwise():
    for name, data in (("plain", runs()), ("chosen_warp", steep_runs())):
        paths = draw_matheron_paths(het.HetGP(*data).fit(), torch.Size([3]))
        yield name, with_gradient(paths, points(5))


def botorch_optimize_acqf():
    model = het.HetGP(*runs()).fit()
    search = partial(optimize_acqf, bounds=BOUNDS, num_restarts=2, raw_samples=16)
    yield "IMSPE", search(acquisition.IMSPE(model, BOUNDS), q=2, options={"seed": 0})
    yield "ContourSUR", search(acquisition.ContourSUR(model, 5100.0), q=1, options={"seed": 0})


def botorch_stock_criteria():
    at, best = points(4, 3)[:, None], points(3, 4)
    for name, data in (("plain", runs()), ("chosen_warp", steep_runs())):
        model = het.HetGP(*data).fit()
        deviation = stock.PosteriorStandardDeviation(model)
        criteria = {
            "gibbon": stock.qLowerBoundMaxValueEntropy(model, points(30), X_pending=best[:2]),
            "joint": qJointEntropySearch(model, best, torch.full((3, 1), 5600.0).double()),
            "predictive": qPredictiveEntropySearch(model, best[:2], max_ep_iterations=20),
            "proximal": stock.ProximalAcquisitionFunction(deviation, BOUNDS.diff(dim=0)[0]),
            "qLogNEI": stock.qLogNoisyExpectedImprovement(model, model.replicates.sites),
        }
        for label, criterion in criteria.items():
            yield f"{name}_{label}", with_gradient(criterion, at)


def values_of_criteria(model, threshold):
    """Each criterion at new sites and at a replicate: alone, in pairs, and with a pending run."""
    criteria = {
        "IMSPE": acquisition.IMSPE(model, BOUNDS),
        "IMSPE_nodes": acquisition.IMSPE(model, nodes=points(20, 8), relative=True),
        "ICU": acquisition.ContourICU(model, threshold, BOUNDS),
        "MCU": acquisition.ContourMCU(model, threshold),
        "MEE": acquisition.ContourMEE(model, threshold),
        "SUR": acquisition.ContourSUR(model, threshold),
        "TMSE": acquisition.ContourTMSE(model, threshold),
        "KG": acquisition.KnowledgeGradient(model),
        "KG_box": acquisition.KnowledgeGradient(model, False, bounds=BOUNDS),
        "EI": acquisition.LogNoisyEI(model),
        "risk_averse": acquisition.LogRiskAverseEI(model, False),
    }
    at = torch.cat([points(5, 3), model.replicates.sites[:1]])
    yield "IMSPE_current", criteria["IMSPE"].current
    for name, criterion in criteria.items():
        yield name, with_gradient(criterion, at[:, None])
        yield f"{name}_pairs", criterion(at.reshape(3, 2, 2))
        criterion.set_X_pending(points(1, 9))
        yield f"{name}_pending", criterion(at[:, None])


def criteria_values():
    yield "plain", dict(values_of_criteria(het.HetGP(*runs()).fit(), 5100.0))
    yield "warp", dict(values_of_criteria(het.HetGP(*steep_runs()).fit(), 5100.0))
    yield "HomTP", dict(values_of_criteria(het.HomTP(*runs(), kernel="gaussian").fit(), 5100.0))


def criteria_transformed():
    for name, transform in (("log", outcome.Log()), ("auto", "auto")):
        model = het.HetGP(*positive_runs(), outcome_transform=transform).fit()
        yield name, dict(values_of_criteria(model, 60.0))


def criteria_lookahead():
    model = het.HetGP(*runs()).fit()
    imspe, search = (
        acquisition.IMSPE(model, BOUNDS),
        partial(het.optimize_lookahead, num_restarts=2),
    )
    for horizon in (-1, 0, 2):
        yield f"IMSPE_{horizon}", search(imspe, BOUNDS, horizon)
    yield "EI", search(acquisition.LogNoisyEI(model), BOUNDS, 1)
    yield "candidates", search(acquisition.ContourSUR(model, 5100.0), None, 2, candidates=points(9))
    yield "allocation", acquisition.allocate_replicates(model, BOUNDS, 100)
    yield "adapt", [acquisition.adapt_horizon(model, BOUNDS, seed=seed) for seed in range(4)]
    yield "target", acquisition.target_horizon(model, 2, target_ratio=0.2, was_replicate=False)
