"""What SingleTaskGP does beyond one output and fixed transforms, checked against it."""

import copy

import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import CVaR
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Normalize, Power, Standardize
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
    Warp,
)
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

from gpytorch_het import HetGP, HomGP, diagnostics, load
from gpytorch_het.acquisition import IMSPE, ContourMCU, ContourSUR, ContourTMSE, LogNoisyEI
from tests.helpers import BOUNDS, DenseGP, close, points, runs, simulate, tensor, true_mean

X, Y = runs(12, fewest=2)
BOTH, T = torch.stack([Y, -1e-3 * simulate(X, 5)], dim=-1), points(4)


@pytest.mark.slow
def test_several_outputs_are_one_model_for_each(tmp_path):
    model = HetGP(X, BOTH, outcome_transform=Standardize(2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    singles = [HetGP(X, column).fit() for column in BOTH.T]
    model.update(T, BOTH[:4], refit=False).save(tmp_path / "model")
    conditioned = load(tmp_path / "model").condition_on_observations(points(2, seed=2), BOTH[:2])
    found = conditioned.posterior(T, observation_noise=True)
    for k, single in enumerate(singles):
        single.update(T, BOTH[:4, k], refit=False).update(
            points(2, seed=2), BOTH[:2, k], refit=False
        )
        expected = single.posterior(T, observation_noise=True)
        close(found.mean[:, k], expected.mean[:, 0])
        close(found.variance[:, k], expected.variance[:, 0], 1e-7)
    with pytest.raises(ValueError, match="NaN"):
        model.update(T[:1], [[5000, np.nan]])
    assert model.models[0].replicates.num_runs == len(X) + 4
    draws = model.fantasize(T[:1], SobolQMCNormalSampler(torch.Size([64]))).posterior(T[:1]).mean
    assert abs(np.corrcoef(draws[:, 0].detach().T)[0, 1]) < 0.3
    model.set_train_data(X[:6], torch.zeros(2, 6), strict=False)
    close(model.models[1].replicates.means[0], BOTH[:, 1].mean())
    transform = ScalarizedPosteriorTransform(tensor([1, 1e3]))
    assert (
        qKnowledgeGradient(model, 2, posterior_transform=transform)(points(2, 3)).isfinite().all()
    )


def test_input_errors_by_name():
    table, rows = {"a": X[:, 0], "b": X[:, 1], "y": Y}, {"b": T[:2, 1], "a": T[:2, 0]}
    found = HomGP(table, "y").fit().predict(rows, input_sd={"a": [0, 6]})
    close(found.variance, HomGP(X, Y).fit().predict(T[:2], input_sd=[[0, 0], [6, 0]]).variance)


def test_several_outputs_of_a_table():
    table = {"a": X[:, 0], "b": X[:, 1], "first": BOTH[:, 0], "second": BOTH[:, 1]}
    found = HomGP(table, ["first", "second"]).fit().predict({"b": T[:, 1], "a": T[:, 0]})
    close(found[1].mean, HomGP(X, BOTH[:, 1]).fit().predict(T).mean)


@pytest.mark.parametrize("training", [False, True])
def test_loo_cv_leaves_out_whole_sites(training):
    model = HetGP(X, Y, site_effect=False, shape=False).fit()
    # BoTorch reads the kernel and the likelihood, so it sees the estimate and not the draws.
    single = HetGP(X, Y, site_effect=False, shape=False, average=False).fit()
    expected, data = diagnostics.leave_one_out(single), model.replicates
    for noisy in (False, True):
        found = loo_cv(model.train(training), observation_noise=noisy)
        close(found.observed_Y.flatten(), data.means)
        close(found.posterior.mean.flatten(), expected.mean, 1e-7)
        close(
            found.posterior.variance.flatten(),
            expected.variance + noisy * expected.noise / data.counts,
            1e-5,
        )


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [1, 2])
def test_batch_cross_validation_fits_each_fold(outputs):
    folds = gen_loo_cv_folds(X[:7], BOTH[:7, :outputs])
    found = batch_cross_validation(HomGP, ExactMarginalLogLikelihood, folds, observation_noise=True)
    expected = HomGP(X[1:7], BOTH[1:7, outputs - 1]).fit().predict(X[:1])
    assert found.posterior.mean.shape == (7, 1, outputs)
    close(found.posterior.mean[0, :, -1], expected.mean)
    close(found.posterior.variance[0, :, -1], expected.total_variance)


@pytest.mark.parametrize("average", [False, True])
def test_set_train_data_keeps_the_hyperparameters_and_takes_the_new_replicates(average):
    model = HetGP(X, Y, warp=False, site_effect=False, average=average).fit()
    new_X, new_Y = runs(9, seed=3)
    before, spread = model.predict(T), model.replicates.sum_squares
    model.set_train_data(model.train_inputs, model.train_targets + 1)
    close(model.replicates.sum_squares, spread)
    close(model.replicates.means, HetGP(X, Y + Y.std()).replicates.means)
    targets = model.outcome_transform(new_Y[:, None])[0][:, 0]
    with pytest.raises(RuntimeError, match="strict=False"):
        model.set_train_data(new_X[:5], targets[:5])
    model.set_train_data(new_X, targets, strict=False)
    close(model.noise(T), before.noise)
    if not average:
        close(model.posterior(T).mean[:, 0], DenseGP.like(model, new_X, new_Y).posterior(T)[0])
    with pytest.warns(UserWarning, match="look like raw outputs"):
        model.set_train_data(new_X, new_Y)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["alone", "first", "last"])
def test_a_perturbation_serves_risk_measures(order):
    shifts, unit = tensor([[0, 0], [3, -0.02], [-4, 0.01]]), Normalize(2, bounds=BOUNDS)
    transform = {
        "alone": InputPerturbation(shifts),
        "first": ChainedInputTransform(shake=InputPerturbation(shifts), unit=unit),
        "last": ChainedInputTransform(
            unit=unit, shake=InputPerturbation(shifts / BOUNDS.diff(dim=0))
        ),
    }[order]
    model = HetGP(X, Y, input_transform=transform).fit()
    plain = HetGP(X, Y, **({} if order == "alone" else {"input_transform": unit})).fit()
    found, expected = (
        model.posterior(T, observation_noise=True),
        plain.posterior((T[:, None] + shifts).flatten(0, 1), observation_noise=True),
    )
    close(found.mean, expected.mean)
    close(found.variance, expected.variance, 1e-7)
    value = qLogNoisyExpectedImprovement(model, T, objective=CVaR(0.5, n_w=3))(points(5, 2))
    assert value.isfinite().all()
    with pytest.raises(UnsupportedError, match="one-to-many"):
        LogNoisyEI(model)


def test_appended_features():
    levels = tensor([[1000.1], [1000.4]])
    model = HetGP(X, Y, input_transform=AppendFeatures(levels)).fit()
    expected = HetGP(X, Y).fit().predict(torch.cartesian_prod(T[:, 0], levels[:, 0]))
    close(model.posterior(T[:, :1]).mean[:, 0], expected.mean)


def test_a_warp_is_learned_and_then_held(tmp_path):
    x = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]

    def steep(x):
        return 900 + 40 * torch.sin(9 * x[:, 0] ** 0.3)

    y, warp = (
        steep(x) + tensor(np.random.default_rng(0).normal(0, 0.5, 30)),
        Warp(1, [0], bounds=x[[0, -1]]),
    )
    model, plain = HomGP(x, y, input_transform=warp).fit(), HomGP(x, y, robust=False).fit()
    assert warp.concentration1.item() == 1
    assert model.input_transform.concentration1.item() < 0.7
    between = (x[1:-1] + x[2:]) / 2
    errors = [
        (each.predict(between).mean - steep(between)).square().mean()
        for each in (copy.deepcopy(model), plain)
    ]
    assert errors[0] < errors[1]
    with pytest.raises(UnsupportedError, match="Pickle"):
        model.save(tmp_path / "model")


@pytest.mark.parametrize(("step", "shift"), [(Power(0.5), 4000), (Bilog(), 5100)])
def test_predictions_under_power_and_bilog_equal_samples(step, shift):
    transform = ChainedOutcomeTransform(bend=step, unit=Standardize(1))
    model = HomGP(X, (Y - shift) / 300, outcome_transform=transform).fit()
    draws = SobolQMCNormalSampler(torch.Size([8192]))(model.posterior(T, observation_noise=True))[
        ..., 0
    ]
    found = model.predict(T)
    close(found.mean, draws.mean(dim=0), 0.005)
    close(found.total_variance, draws.var(dim=0), 0.03)
    close(found.quantile(0.9), draws.quantile(0.9, dim=0), 0.005)
    levels = [found.quantile(level) for level in (0.699, 0.7, 0.701)]
    close(found.log_prob(levels[1]).exp(), 0.002 / (levels[2] - levels[0]), 0.01)
    grid = points(300)
    best = grid[LogNoisyEI(model)(grid[:, None]).argmax()]
    assert true_mean(best) > 5300
    assert ContourSUR(model, found.mean[0].item())(T[:, None]).isfinite().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize(
    "build",
    [
        lambda model, unit: IMSPE(model, BOUNDS),
        lambda model, unit: ContourMCU(model, 5100 * unit),
        lambda model, unit: ContourTMSE(model, 5100 * unit),
    ],
)
def test_optimize_acqf_does_not_depend_on_the_units_of_y(build):
    starts, found = points(2, 1), []
    for unit in (1e-9, 1e4):
        criterion = build(HomGP(X, unit * Y).fit(), unit)
        best, value = optimize_acqf(criterion, BOUNDS, 1, 2, batch_initial_conditions=starts)
        close(value, criterion(best[None])[0])
        assert value > criterion(starts).max()
        found.append((best - BOUNDS[0]) / BOUNDS.diff(dim=0))
    close(*found, 0, 0.01)


@pytest.mark.parametrize("options", [{"shape": False}, {"outcome_transform": Power(0.5)}])
def test_uncertain_inputs_equal_monte_carlo(options):
    model, spreads = HetGP(X, Y, **options).fit(), tensor([6, 0.05])
    errors = tensor(qmc.MultivariateNormalQMC([0, 0], seed=0).random(512))[:, None]
    each = model.predict((T + spreads * errors).flatten(0, 1))
    draws, found = each.sample(40, seed=0).view(-1, 4), model.predict(T, input_sd=spreads)
    close((found.mean - draws.mean(dim=0)) / draws.std(dim=0), np.zeros(4), 0, 0.04)
    close(found.total_variance / draws.var(dim=0), np.ones(4), 0.07)
    close(found.noise, each.noise.view(-1, 4).mean(dim=0), 0.02)
    close((draws < found.quantile(0.9)).double().mean(dim=0), np.full(4, 0.9), 0, 0.015)
    densities = each.log_prob(found.mean.repeat(512)).view(-1, 4).exp().mean(dim=0)
    close(found.log_prob(found.mean).exp() / densities, np.ones(4), 0.07)
    assert found.sample(3).shape == (3, 4)
    close(model.predict(T, input_sd=0).total_variance, model.predict(T).total_variance)
    with pytest.raises(ValueError, match="none negative"):
        model.predict(T, input_sd=[1, -1])
