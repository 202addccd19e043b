"""What BoTorch expects of a model, checked on every exact GP against the dense one."""

import copy

import numpy as np
import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_torch
from botorch.optim.utils import sample_all_priors
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.evaluation import compute_in_sample_model_fit_metric
from gpytorch import mlls

from gpytorch_het import HetGP, HomGP, StochasticKriging
from tests.helpers import (
    BOUNDS,
    KERNELS,
    DenseGP,
    close,
    objective,
    points,
    runs,
    simulate,
    unaveraged,
)

TRANSFORMS = {
    "default": dict,
    "none": lambda: {"input_transform": None, "outcome_transform": None},
    "given": lambda: {
        "input_transform": Normalize(2, bounds=BOUNDS),
        "outcome_transform": Standardize(1),
    },
    "log": lambda: {"input_transform": Normalize(2), "outcome_transform": Log()},
    "log, standardize": lambda: {
        "outcome_transform": ChainedOutcomeTransform(log=Log(), standardize=Standardize(1))
    },
}
TEST_X = points(4, seed=7)


@pytest.fixture(params=[HomGP, HetGP, StochasticKriging], scope="module")
def kind(request):
    return request.param


class Case:
    """A model fitted as one GP, and the dense GP on the scale where the model is Gaussian."""

    def __init__(self, kind, transforms="default", seed=0):
        self.X, self.Y = runs(12, fewest=2, seed=seed)
        options = TRANSFORMS[transforms]() | unaveraged(kind)
        self.model = kind(self.X, self.Y[:, None], **options).fit()
        self.is_log = "log" in transforms
        standardised = transforms not in ("none", "log")
        self.unit = self.link(self.Y).var() if standardised else 1.0
        self.dense = DenseGP.like(self.model, self.X, self.link(self.Y), self.noise(self.X))
        self.new_X = torch.cat([points(2, seed=3), self.X[:1]])  # the last is at a site
        self.new_Y = simulate(self.new_X, seed=9)

    def link(self, Y):
        return Y.log() if self.is_log else Y

    def noise(self, X):
        return self.model.predict(X).transformed.noise if self.is_log else self.model.noise(X)

    def given(self, X, Y, noise=None):
        return self.dense.given(X, self.link(Y), self.noise(X) if noise is None else noise)

    def check(self, posterior, dense, index=(), noise=0.0):
        mean, covariance = dense.posterior(TEST_X)
        found = (posterior._posterior if self.is_log else posterior).distribution
        close(found.mean[index], mean)
        close(found.covariance_matrix[index], covariance + np.eye(4) * np.asarray(noise))


@pytest.fixture(params=TRANSFORMS, scope="module")
def case(kind, request):
    return Case(kind, request.param)


@pytest.mark.slow
def test_posterior(case):
    model = case.model
    case.check(model.posterior(TEST_X), case.dense)
    case.check(model.posterior(TEST_X.expand(3, 2, 4, 2)), case.dense, index=(2, 1))
    noisy = model.posterior(TEST_X, observation_noise=True)
    case.check(noisy, case.dense, noise=case.noise(TEST_X))
    given = model.posterior(TEST_X, observation_noise=torch.full((4, 1), 0.5).double())
    case.check(given, case.dense, noise=0.5 * case.unit)
    found = model.predict(TEST_X)
    close(found.mean, noisy.mean[:, 0])
    close(found.total_variance, noisy.variance[:, 0], 1e-7)
    close(found.noise, model.noise(TEST_X))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_conditioning_leaves_the_parent_alone(case, mode):
    getattr(case.model, mode)()
    child = case.model.condition_on_observations(case.new_X, case.new_Y[:, None])
    case.check(child.posterior(TEST_X), case.given(case.new_X, case.new_Y))
    if type(child) is not StochasticKriging:  # whose sites cannot have one run
        assert child.fit().replicates.num_runs == len(case.X) + 3
    case.check(case.model.posterior(TEST_X), case.dense)


@pytest.mark.slow
def test_conditioning_with_given_noise_twice(case):
    noise = torch.tensor([[0.01], [0.02], [0.03]]).double()
    child = case.model.condition_on_observations(case.new_X, case.new_Y[:, None], noise=noise)
    dense = case.given(case.new_X, case.new_Y, noise[:, 0] * case.unit)
    case.check(child.posterior(TEST_X), dense)
    grandchild = child.condition_on_observations(case.new_X[:1], case.new_Y[:1, None])
    dense = dense.given(case.new_X[:1], case.link(case.new_Y[:1]), case.noise(case.new_X[:1]))
    case.check(grandchild.posterior(TEST_X), dense)


@pytest.mark.slow
def test_fantasize(case):
    X, sampler = (
        torch.stack([points(3, seed=5), case.new_X]),
        SobolQMCNormalSampler(torch.Size([5])),
    )
    Y = sampler(case.model.posterior(X, observation_noise=True))[..., 0]
    fantasy = case.model.fantasize(X.clone().requires_grad_(), sampler)
    assert fantasy.batch_shape == (5, 2)
    assert fantasy.train_inputs[0].shape == (5, 2, 15, 2)
    dense = case.given(X[1], Y[3, 1])
    case.check(fantasy.posterior(TEST_X), dense, index=(3, 1))
    noisy = fantasy.posterior(TEST_X, observation_noise=True)
    case.check(noisy, dense, index=(3, 1), noise=case.noise(TEST_X))

    later = points(5, 2, 1, seed=6)
    later_Y = sampler(fantasy.posterior(later, observation_noise=True))[4, 3, 1, :, 0].detach()
    dense = dense.given(later[3, 1], case.link(later_Y), case.noise(later[3, 1]))
    case.check(fantasy.fantasize(later, sampler).posterior(TEST_X), dense, index=(4, 3, 1))
    case.check(case.model.fantasize(X[:, :0], sampler).posterior(TEST_X), case.dense, index=(0, 0))
    case.check(case.model.posterior(TEST_X), case.dense)


@pytest.mark.slow
def test_in_a_model_list(case, kind):
    other = Case(kind, seed=1)
    both = ModelListGP(case.model, other.model)
    close(
        both.posterior(TEST_X, observation_noise=True).variance[:, 1],
        other.model.predict(TEST_X).total_variance,
    )
    Y = torch.stack([case.new_Y, other.new_Y], dim=-1)
    for noise in (None, torch.full_like(Y, 400.0)) if not case.is_log else (None,):
        options = {} if noise is None else {"noise": noise}  # here in the user's units
        child = both.condition_on_observations([case.new_X, other.new_X], Y, **options)
        for member, each in zip(child.models, (case, other), strict=True):
            dense = each.given(each.new_X, each.new_Y, None if noise is None else noise[:, 0])
            each.check(member.posterior(TEST_X), dense)
    sampler = SobolQMCNormalSampler(torch.Size([2]))
    drawn = sampler(case.model.posterior(case.new_X, observation_noise=True))[1, :, 0]
    member = both.fantasize(case.new_X, sampler).models[0]
    case.check(member.posterior(TEST_X), case.given(case.new_X, drawn), index=1)


@pytest.mark.slow
def test_the_stock_mll_and_fit(case, kind):
    model = kind(case.X, case.Y[:, None])
    mll = mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    close(12 * mll(model(*model.train_inputs), model.train_targets), objective(model))
    assert not fit_gpytorch_mll(mll).training
    close(model.noise(TEST_X), kind(case.X, case.Y).fit().noise(TEST_X))


@pytest.mark.slow
def test_a_given_optimizer_is_run(kind):
    model, steps = kind(*runs(fewest=2)), []
    options = {"step_limit": 3, "callback": lambda *arguments: steps.append(arguments)}
    mll = mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer=fit_gpytorch_mll_torch, optimizer_kwargs=options)
    assert len(steps) == 3


def default_model(kind):
    X, Y = runs(12, fewest=2)
    return kind(X, Y[:, None]).fit()


def stock_criterion(name, model):
    sampler = SobolQMCNormalSampler(torch.Size([8]), seed=0)
    if name == "qLogNEI":
        return stock.qLogNoisyExpectedImprovement(model, model.replicates.sites, sampler)
    if name == "qKG":
        return stock.qKnowledgeGradient(model, num_fantasies=2)
    if name == "qNIPV":
        return stock.qNegIntegratedPosteriorVariance(model, points(16))
    if name == "Thompson":
        return PathwiseThompsonSampling(model)
    both = ModelListGP(model, type(model)(*runs(9, fewest=2, seed=1)))
    fit_gpytorch_mll(mlls.SumMarginalLogLikelihood(both.likelihood, both))
    assert both.models[1].converged
    return qLogNoisyExpectedHypervolumeImprovement(both, [4000.0] * 2, points(4), sampler)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimization failed", "ignore:A not p.d.")
@pytest.mark.parametrize("name", ["qLogNEI", "qKG", "qNIPV", "qLogNEHVI", "Thompson"])
def test_stock_criteria_are_optimised(kind, name, monkeypatch):
    # BoTorch would spend a minute compiling an optional extension.
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True)
    criterion = stock_criterion(name, default_model(kind))
    X, value = optimize_acqf(
        criterion, BOUNDS, q=2, num_restarts=2, raw_samples=16, options={"maxiter": 15}
    )
    assert X.shape == (2, 2)
    assert value > criterion(points(16, 4 if name == "qKG" else 2)).median()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qKG", "qNIPV"])
def test_gradients_pass_through_fantasies(kind, name):
    criterion = stock_criterion(name, default_model(kind))
    unit = torch.rand(2, 3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda u: criterion(torch.lerp(*BOUNDS, u)), unit, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [*({"kernel": name} for name in KERNELS), {"warp": True}], ids=str
)
def test_pathwise_samples_have_the_posteriors_moments(kind, options):
    model = kind(*runs(12, fewest=2), **options).fit()
    model = model.condition_on_observations(TEST_X[:1], torch.tensor([[5000.0]]), torch.ones(1, 1))
    paths = torch.cat([draw_matheron_paths(model, torch.Size([64]))(TEST_X) for _ in range(24)])
    found = model.predict(TEST_X)
    assert ((paths.mean(dim=0) - found.mean).abs() < 0.15 * found.variance.sqrt()).all()
    assert (paths.var(dim=0) / found.variance).log().abs().max() < 0.3


def test_float32_loops_work_and_stay_in_float64(kind):
    X, Y = (part.float() for part in runs(fewest=2))
    model = kind(X, Y[:, None]).to(X).fit()
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float64}
    assert stock_criterion("qLogNEI", model)(TEST_X[:, None].float()).isfinite().all()


@pytest.mark.slow
def test_what_cannot_be_supported_is_refused(kind):
    X, Y = runs(fewest=2)
    model = kind(X, Y).fit()
    before = copy.deepcopy(model).predict(TEST_X).mean
    fantasy = model.fantasize(points(2, 1), SobolQMCNormalSampler(torch.Size([2])))
    loo_mll = mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)
    refused = {
        "one point": lambda: kind(X, Y, input_transform=Normalize(2, transform_on_eval=False)),
        "Standardize last": lambda: kind(X, Y, outcome_transform=Standardize(2)),
        "raw runs": lambda: kind(model.replicates, outcome_transform=Log()),
        "positive outputs": lambda: kind(X, -Y, outcome_transform=Log()),
        "spread within": lambda: fit_gpytorch_mll(loo_mll),
        "cannot be fitted": fantasy.fit,
        "Use posterior": lambda: fantasy.predict(X),
        "NaN": lambda: model.condition_on_observations(points(2, 1), torch.full((2, 1, 1), np.nan)),
        "uncertainty of the mean": lambda: draw_matheron_paths(
            kind(X, Y, ordinary_kriging=True), torch.Size([1])
        ),
        "takes its sites": lambda: model.train()(X),
    }
    for message, call in refused.items():
        with pytest.raises((UnsupportedError, ValueError), match=message):
            call()
    assert torch.equal(model.predict(TEST_X).mean, before)


def test_model_selection_counts_the_spread_within_sites(kind):
    X, Y = runs(fewest=2)
    model = kind(X, Y).fit()
    close(compute_in_sample_model_fit_metric(model, "MLL"), objective(model, priors=False))
    if kind is HomGP:
        dense = DenseGP.like(model, X, Y).log_likelihood() + len(Y) * Y.std().log()
        close(compute_in_sample_model_fit_metric(model, "MLL"), dense)


def test_priors_are_counted_once_and_can_be_resampled(kind):
    model = kind(*runs(fewest=2), warp=True).fix(outputscale=5e4)
    priors = [prior for _, _, prior, _, _ in model.named_priors()]
    assert len(priors) == len({id(prior) for prior in priors})
    before = model.hyperparameters
    sample_all_priors(model)
    unchanged = {name for name, value in model.hyperparameters.items() if value.equal(before[name])}
    assert unchanged - {"latents"} == {"outputscale"}
