import numpy as np
import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import Log10
from botorch.optim import optimize_acqf
from gpytorch.kernels import RQKernel, ScaleKernel
from scipy import integrate, stats

from gpytorch_het import HetGP, HomGP
from gpytorch_het.acquisition import (
    IMSPE,
    ContourICU,
    ContourMCU,
    ContourMEE,
    ContourSUR,
    ContourTMSE,
    LogNoisyEI,
    LogRiskAverseEI,
    allocate_replicates,
    tail_probabilities,
)
from gpytorch_het.acquisition.imspe_integrals import ClosedOverlap
from tests.acquisition.criteria import CRITERIA, fitted, grid_rule
from tests.helpers import (
    BOUNDS,
    KERNELS,
    R_KERNELS,
    REFERENCE,
    DenseGP,
    close,
    points,
    reference_model,
    runs,
    tensor,
)

every_criterion = pytest.mark.parametrize("name", CRITERIA)
UNIT = [[0, 0], [1, 1]]


@pytest.mark.parametrize("name", R_KERNELS)
def test_equals_r(name):
    case, model, level = REFERENCE["gp"][name], reference_model(name), REFERENCE["threshold"]
    X, imspe = tensor(REFERENCE["test"])[:, None], IMSPE(model, UNIT)
    close(imspe.current, case["imspe"])
    close(-imspe(X), case["imspe_after_new"])
    close(-imspe(model.replicates.sites[:, None]), case["imspe_after_replicate"])
    close(IMSPE(reference_model(name, True), UNIT).current, case["estimated_mean"]["imspe"])
    close(LogNoisyEI(model, maximize=False)(X).exp(), case["ei_minimize"])
    close(ContourMEE(model, level)(X).log(), np.log(case["mee"]))
    close(ContourSUR(model, level)(X).log(), np.log(case["csur"]))
    close(ContourMCU(model, level)(X), case["mcu"])
    close(ContourTMSE(model, level, epsilon=0.05)(X), case["tmse"])
    close(ContourICU(model, level, nodes=REFERENCE["icu_nodes"], weights=[1] * 16)(X), case["icu"])
    assert allocate_replicates(model, UNIT, 100).tolist() == case["allocation_of_100"]


BOXES = {
    "whole": BOUNDS,
    "inner": tensor([[0, 1000.1], [20, 1000.3]]),
    "outside": tensor([[60, 999.8], [90, 1000.2]]),
    "flat": tensor([[-30, 1000.2], [50, 1000.2]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("box", BOXES)
def test_imspe_equals_quadrature_of_the_dense_gp(kernel, box):
    (X, Y), model = runs(), fitted(kernel=kernel, average=False)
    nodes, weights = grid_rule(BOXES[box])
    new_X = torch.cat([points(2), X[:1], X[:1]])
    dense = DenseGP.like(model, X, Y).given(new_X, np.zeros(4), model.noise(new_X))
    criterion = IMSPE(model, BOXES[box])
    # A flat box is integrated by a Gauss-Legendre rule, which the kinks of Matérn 3/2 disturb.
    tolerance = 1e-4 if (box, kernel) == ("flat", "matern32") else 1e-6
    close(-criterion(new_X), [weights.numpy() @ dense.variance(nodes)], tolerance)
    assert isinstance(criterion._overlap, ClosedOverlap)
    assert torch.autograd.gradcheck(criterion, new_X.requires_grad_(), atol=1e-2, eps=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"ordinary_kriging": True},
        lambda: {"ordinary_kriging": True, "kernel": "gaussian"},
        lambda: {"ordinary_kriging": True, "warp": True},
        lambda: {"warp": True, "isotropic": True},
        lambda: {"covar_module": ScaleKernel(RQKernel(ard_num_dims=2))},
        lambda: {"input_transform": Log10([1])},
    ],
)
def test_imspe_of_other_models_equals_conditioning(options):
    model = HetGP(*runs(), average=False, **options()).fit()
    nodes, weights = grid_rule(BOUNDS, 400)
    after = model.condition_on_observations(points(2), torch.zeros(2, 1))
    close(-IMSPE(model, BOUNDS)(points(2)), [weights @ after.predict(nodes).variance], 3e-5)


def test_imspe_on_nodes_equals_botorchs():
    model, X = fitted(), points(3, 2)
    expected = qNegIntegratedPosteriorVariance(model, points(20), X_pending=points(1, seed=4))(X)
    close(IMSPE(model, nodes=points(20), X_pending=points(1, seed=4))(X), expected)


def test_imspe_of_noise_free_data_is_not_rounding_error():
    x, grid = torch.linspace(0, 1, 12).double().repeat(2), torch.linspace(0, 1, 20001).double()
    model = HomGP(x, torch.sin(3 * x), kernel="gaussian").fit()
    close(IMSPE(model, [0, 1]).current, torch.trapezoid(model.predict(grid).variance, grid), 1e-3)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("aversion", [0.0, 1.5])
def test_improvement_equals_monte_carlo(maximize, aversion):
    model, sign = fitted(), 1 if maximize else -1
    criterion = (
        LogRiskAverseEI(model, maximize, risk_aversion=aversion)
        if aversion
        else LogNoisyEI(model, maximize)
    )
    X = points(200)[criterion(points(200)[:, None]).topk(3).indices]
    sites, found = model.predict(model.replicates.sites), model.predict(X)
    incumbent = (sign * sites.mean - aversion * sites.noise.sqrt()).max()
    draws = found.mean + found.variance.sqrt() * torch.randn(400_000, 1).double()
    gains = sign * draws - aversion * found.noise.sqrt() - incumbent
    close(criterion(X[:, None]).exp(), gains.clamp_min(0).mean(dim=0), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 3.5, 40.0, 1e5])
def test_tails_equal_quadrature(df):
    law = stats.norm() if df is None else stats.t(df, scale=np.sqrt(1 - 2 / df))
    z = tensor([-300, -30, -4.01, -3.99, -1, 0, 2.0])
    powers = {tail_probabilities.log_cdf: 0, tail_probabilities.log_improvement: 1}
    for function, power in powers.items():

        def relative(t, at, power=power):
            return t**power * np.exp(law.logpdf(at - t) - law.logpdf(at))

        integrals = [integrate.quad(relative, 0, np.inf, (at,), epsabs=0)[0] for at in z.tolist()]
        close(function(z, df), np.log(integrals) + law.logpdf(z), rtol=0, atol=1e-6)
        assert torch.autograd.gradcheck(function, (z.clone().requires_grad_(), df), atol=1e-4)


@pytest.mark.slow
@every_criterion
@pytest.mark.parametrize("warp", [False, True])
def test_gradients_also_at_sites_and_edges(name, warp):
    model = fitted(warp=warp)
    criterion = CRITERIA[name](model, X_pending=points(1, seed=3))
    X = torch.cat([points(2), model.replicates.sites[:2], BOUNDS]).reshape(3, 2, 2)
    unit = ((X - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])).requires_grad_()
    scale = criterion(X).abs().max()
    assert torch.autograd.gradcheck(lambda u: criterion(torch.lerp(*BOUNDS, u)) / scale, unit)
    close(criterion(X)[1:2], criterion(X[1]))


@every_criterion
def test_a_pending_run_is_a_run_at_the_posterior_mean(name):
    model, pending, X = fitted(average=False), points(2, seed=3), points(5, 1)
    conditioned = model.condition_on_observations(pending, model.predict(pending).mean[:, None])
    close(CRITERIA[name](model, X_pending=pending)(X), CRITERIA[name](conditioned)(X), 1e-7)


@pytest.mark.slow
@every_criterion
def test_follows_an_update(name):
    model = HetGP(*runs()).fit()
    criterion = CRITERIA[name](model)
    criterion(points(1))
    model.update(points(2), [5000, 5100])
    close(criterion(points(3, 1)), CRITERIA[name](model)(points(3, 1)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimization failed")
@every_criterion
def test_optimize_acqf_beats_a_scan(name):
    criterion = CRITERIA[name](fitted())
    _, value = optimize_acqf(criterion, BOUNDS, q=1, num_restarts=4, raw_samples=128)
    assert value >= criterion(points(100, 1)).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ContourMEE, ContourSUR, ContourMCU, ContourTMSE, ContourICU])
@pytest.mark.parametrize("threshold", [-1e5, 1e30])
def test_a_far_threshold_is_finite(kind, threshold):
    X = points(4, 1).requires_grad_()
    values = kind(fitted(), threshold, *([BOUNDS] if kind is ContourICU else []))(X)
    assert values.isfinite().all()
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


def test_a_threshold_is_in_the_users_units_under_log():
    model, X = HetGP(*runs(), outcome_transform=Log()).fit(), points(1)
    threshold = model.predict(X).quantile(0.1, latent=True)
    close(ContourMEE(model, threshold)(X), [0.1])


def test_bad_arguments():
    (X, Y), model = runs(), fitted()
    with pytest.raises(UnsupportedError, match="such as HetGP"):
        LogNoisyEI(SingleTaskGP(X, Y[:, None], input_transform=Normalize(2)))
    for message, call in {
        "either bounds, or nodes": lambda: IMSPE(model),
        r"must be \(2, 2\)": lambda: IMSPE(model, [0, 1]),
        "lower bounds in the first row": lambda: IMSPE(model, BOUNDS.flip(0)),
        "not be negative": lambda: IMSPE(model, nodes=X[:2], weights=[1, -1]),
        "threshold must be one finite": lambda: ContourSUR(model, np.nan),
        "maximize must be": lambda: LogNoisyEI(model, "minimize"),
        "2 column": lambda: LogNoisyEI(model)(torch.zeros(1, 1, 3)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_relative_imspe_makes_optimize_acqf_independent_of_the_units_of_y():
    (X, Y), chosen = runs(), []
    for scale in (1, 1e-8):
        torch.manual_seed(0)
        criterion = IMSPE(HetGP(X, scale * Y).fit(), BOUNDS, relative=True)
        chosen.append(optimize_acqf(criterion, BOUNDS, 1, num_restarts=3, raw_samples=32)[0])
    close(*chosen, 1e-6)
    close(criterion(X[:1]) * criterion.current, IMSPE(criterion.model, BOUNDS)(X[:1]))


def test_a_users_criterion_sees_predictions_in_the_users_units():
    model, X = fitted(), points(3)
    # Like a pending run, a batch conditions the Gaussian posterior rather than each draw.
    conditioned = model.condition_on_observations(X[None, :1], model.posterior(X[None, :1]).mean)
    variance = conditioned.posterior(X[1:]).variance.flatten()
    found = CRITERIA["own"](model, X_pending=X[:1])(X[1:, None])
    close(found, variance**2 / (variance + model.noise(X[1:])))
