"""Every nonlinear outcome transform serves one interface, which is held to slow references."""

import numpy as np
import pytest
import torch
from botorch.models.transforms import Bilog, Log, Power
from scipy import integrate, stats

from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.transforms.outcome import outcome_map
from gpytorch_het.transforms.power import PowerTransform
from tests.helpers import close, tensor

Y = tensor([350.0, 2100.0, 9000.0])
FLOOR, SQUARE_ROOT, LOGARITHM = PowerTransform.choices_for(tensor([0.0, 30.0, 5e4]))
STEPS = {
    "none": [],
    "log": [Log()],
    "power": [Power(0.5)],
    "bilog": [Bilog()],
    "chain": [Power(0.5), Log()],
    "auto square root": [SQUARE_ROOT],
    "auto logarithm": [LOGARITHM],
}


@pytest.fixture(params=STEPS)
def mapping(request):
    return outcome_map(STEPS[request.param])


def test_the_inverse_and_the_derivative_belong_to_the_map(mapping):
    leaf = Y.clone().requires_grad_()
    Z = mapping.forward(leaf)
    (derivative,) = torch.autograd.grad(Z.sum(), leaf)
    close(mapping.inverse(Z), Y)
    close(mapping.log_derivative(Y).exp(), derivative)
    close(mapping.log_jacobian(Z).exp(), derivative)


@pytest.mark.slow
def test_predictions_equal_integrals_over_the_transformed_output(mapping):
    mean = mapping.forward(Y)
    variance, noise = (0.02 * mean) ** 2, (0.03 * mean) ** 2
    found = mapping.predict(mean, variance, noise, SkewStudentT())

    def moment(power, variance):
        def integrand(z):
            return (mapping.inverse(mean + z * variance.sqrt()) / Y) ** power * stats.norm.pdf(z)

        return Y**power * tensor(integrate.quad_vec(lambda z: integrand(z).numpy(), -8, 8)[0])

    first, second = (moment(power, variance + noise) for power in (1, 2))
    close(found.mean / first, np.ones(3), 1e-6)
    close(found.total_variance / (second - first**2), np.ones(3), 1e-4)
    close(found.quantile(0.5), Y, 1e-6)
    scaled = mapping.scaled_expected_output((mean - 3) / 7, noise / 49, SkewStudentT(), 3.0, 7.0)
    close(mapping.inverse(3 + 7 * scaled), moment(1, noise), 1e-6)


@pytest.mark.parametrize("name", ["log", "power", "chain", "auto logarithm"])
def test_an_impossible_output_has_no_density(name):
    mapping = outcome_map(STEPS[name])
    mean = mapping.forward(Y)
    found = mapping.predict(mean, 0.01 * mean, 0.01 * mean, SkewStudentT())
    assert found.log_prob([-1.0, 2000.0, 9100.0]).isfinite().tolist() == [False, True, True]


@pytest.mark.parametrize("step", [FLOOR, SQUARE_ROOT, LOGARITHM, Bilog()])
def test_a_small_noise_beside_a_large_latent_variance_equals_its_integral(step):
    """The latent function reaches below zero, and beyond the largest output."""
    mapping = outcome_map([step])
    mean = mapping.forward(tensor([350.0, 9000.0, 4e4]))
    variance, noise = (0.15 * mean[-1]) ** 2 + 0 * mean, (0.005 * mean[-1]) ** 2 + 0 * mean
    found = mapping.predict(mean, variance, noise, SkewStudentT())

    z = tensor(np.linspace(-8, 8, 321))
    weights = (-(z**2) / 2).softmax(dim=0)
    runs = mapping.inverse(mean + z[:, None, None] * variance.sqrt() + z[:, None] * noise.sqrt())
    means = weights @ runs
    expected_noise = weights @ (weights @ (runs - means[:, None]) ** 2)
    close((found.noise / expected_noise).sqrt(), np.ones(3), 0.2)
    close(found.variance / (weights @ (means - weights @ means) ** 2), np.ones(3), 0.02)


def test_the_gradient_of_the_noise_equals_finite_differences_also_where_it_is_corrected():
    """The first point's noise is corrected, as its latent variance is large."""
    mapping = outcome_map([Bilog()])
    moments = tensor([[2.0, 8.0], [2.5, 0.01], [0.003, 0.02]]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda moments: mapping.predict(*moments, SkewStudentT()).noise, moments
    )
