"""``predict(X, input_sd=...)`` against closed forms and plain Monte Carlo."""

import pickle

import numpy as np
import pytest
import torch
from botorch.models.transforms import Log, Power
from botorch.models.transforms.input import Log10
from gpytorch.means import Mean
from scipy import stats

from gpytorch_het import HetGP, HetTP, HomGP
from gpytorch_het.models.input_errors import standard_normal_draws
from tests.helpers import close, points, runs, tensor

pytestmark = pytest.mark.slow

CENTRE, SD, OFFSET, SCALE = 1000.0, 4.0, 5000.0, 300.0
SPREADS = tensor([6, 0.05])


class Formula(Mean):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return OFFSET + SCALE * self.function((x - CENTRE) / SD)


def predicted(function, dim, rows=1):
    """A run is OFFSET + SCALE × function(z), for standard normal z, with next to no noise."""
    mean = Formula(function)
    X = CENTRE + SD * tensor(np.random.default_rng(0).normal(size=(3, dim)))
    model = HomGP(X, mean(X), mean_module=mean, input_transform=None, outcome_transform=None)
    model.fix(lengthscale=100.0, outputscale=1e-6, noise=1e-6)
    return model.predict(np.full((rows, dim), CENTRE), input_sd=SD)


@pytest.mark.parametrize("dim", [1, 2, 12, 130])
def test_the_errors_are_uncorrelated_and_have_normal_tails(dim):
    errors = standard_normal_draws(dim)
    close(errors.mean(axis=0), np.zeros(dim), 0, 1e-12)
    close(errors.T @ errors / len(errors), np.eye(dim), 0, 1e-12)
    close((errors**4).mean(axis=0), np.full(dim, 3), 0.05)


@pytest.mark.parametrize("dim", [1, 2, 12, 50])
def test_a_linear_mean_gives_a_normal(dim):
    slopes, steps = tensor(np.random.default_rng(1).normal(size=dim)), np.array([0, -2.2, 3.1, 5])
    found = predicted(lambda z: z @ slopes, dim, len(steps))
    exact = stats.norm(OFFSET, SCALE * slopes.norm().item())
    close(found.variance, np.full(4, exact.var()), 1e-6)
    Y = OFFSET + exact.std() * steps
    close(found.log_prob(Y), exact.logpdf(Y), 0, 0.05)
    for latent in (False, True):
        ends = torch.stack(found.interval(0.9999, latent=latent))[:, 0]
        close(ends, exact.interval(0.9999), 0, 0.01 * exact.std())


@pytest.mark.parametrize("dim", [1, 3, 12, 50])
def test_at_a_peak_it_gives_a_chi_square(dim):
    levels, exact = np.array([0.025, 0.2, 0.5, 0.8, 0.975]), stats.chi2(dim)
    found = predicted(lambda z: -z.square().sum(dim=-1), dim, len(levels))
    close(found.mean[0], OFFSET - SCALE * dim, 1e-6)
    close(found.variance[0], SCALE**2 * exact.var(), 0.06)
    drops = (OFFSET - found.quantiles(tensor(levels), latent=False)) / SCALE
    close(exact.sf(drops), levels, 0, 0.012)
    densities = found.log_prob(OFFSET - SCALE * exact.ppf(levels)) + np.log(SCALE)
    close(densities, exact.logpdf(exact.ppf(levels)), 0, 0.05 if dim == 1 else 0.5)


def skewed_model():
    X = points(100)
    errors = tensor(np.random.default_rng(0).lognormal(0, 0.7, len(X)))
    model = HetGP(X, 5000 + 3 * X[:, 0] + 20 * errors, warp=False, robust=False).fit()
    assert model.snapshot.shape.skew > 0
    return model


def fitted(kind, shift=0, **options):
    X, Y = runs()
    return kind(X, (Y - shift).clamp_min(1), robust=False, warp=False, **options).fit()


KINDS = {
    "normal": lambda: fitted(HetGP, shape=False),
    "Student-t": lambda: fitted(HetTP),
    "skewed": skewed_model,
    "log": lambda: fitted(HetGP, 4200, outcome_transform=Log()),
    "square root": lambda: fitted(HetGP, 4200, outcome_transform=Power(0.5)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_prediction_equals_monte_carlo(kind):
    model, T, count = KINDS[kind](), points(2), 20_000
    random = np.random.default_rng(2)
    each = model.predict((T + SPREADS * tensor(random.normal(size=(count, 1, 2)))).flatten(0, 1))
    found = model.predict(T, input_sd=SPREADS)
    for latent in (True, False):
        draws = each.quantiles(tensor(random.random(2 * count)), latent).view(count, 2)
        for end, level in zip(found.interval(0.9, latent=latent), (0.05, 0.95), strict=True):
            close((draws < end).double().mean(dim=0), [level] * 2, 0, 0.01)
    means, noises = each.mean.view(count, 2), each.noise.view(count, 2)
    close(found.noise / noises.mean(dim=0), [1, 1], 0.05)
    close(
        found.variance / (means.var(dim=0) + each.variance.view(count, 2).mean(dim=0)), [1, 1], 0.1
    )
    Y = draws.quantile(0.8, dim=0)
    expected = each.log_prob(Y.repeat(count)).view(count, 2).exp().mean(dim=0).log()
    close(found.log_prob(Y), expected, 0, 0.08)
    close((found.sample(count, seed=0) < Y).double().mean(dim=0), [0.8] * 2, 0, 0.02)

    exact, plain = model.predict(T, input_sd=0), model.predict(T)
    close(exact.log_prob(Y), plain.log_prob(Y))
    close(exact.quantile(0.99, latent=True), plain.quantile(0.99, latent=True))


@pytest.fixture(scope="module")
def model():
    return HomGP(*runs()).fix(lengthscale=[25, 0.3], outputscale=9e4, noise=100, mean=5000)


def test_a_row_depends_on_no_other_and_on_no_later_change(model):
    model, T = model.clone(), points(70)
    state = torch.get_rng_state()
    found, last = model.predict(T, input_sd=SPREADS), model.predict(T[-1:], input_sd=SPREADS)
    Y, expected = found.mean + 50, last.log_prob(last.mean + 50)
    model.fix(noise=1e4)
    T += 1
    close(pickle.loads(pickle.dumps(found)).log_prob(Y)[-1:], expected)
    assert torch.equal(state, torch.get_rng_state())
    assert model.predict(T[:0], input_sd=1.0).quantile(0.5).shape == (0,)


@pytest.mark.parametrize(
    "read", [lambda p: p.variance, lambda p: p.quantile(0.9), lambda p: p.log_prob([5100.0])]
)
def test_gradients_equal_differences(model, read):
    T, step = tensor([[10, 1000.25]]).requires_grad_(), tensor([1e-3, 0])
    (gradient,) = torch.autograd.grad(read(model.predict(T, input_sd=[6, 0])), T)
    above, below = (read(model.predict(T.detach() + s, input_sd=[6, 0])) for s in (step, -step))
    close(gradient[:, 0], (above - below) / 2e-3, 0.01, 1e-4)


def test_errors_that_leave_the_domain_of_a_transform_are_refused():
    X = tensor(np.geomspace(1, 100, 8))
    model = HomGP(X, X.log().sin(), input_transform=Log10([0])).fix(lengthscale=0.5)
    with pytest.raises(ValueError, match=r"row 1 .* no prediction"):
        model.predict([50.0, 2.0], input_sd=1.0)
