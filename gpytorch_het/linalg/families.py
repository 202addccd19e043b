"""The one-dimensional correlation functions whose products are the built-in kernels.

Each is ``polynomial(t) * exp(-exponent(t))`` in ``t = rate * |x - x'| / lengthscale``. The
methods use arithmetic operators only, so they serve NumPy arrays and tensors alike.
"""

import math
from typing import Any


class Family:
    """A Matérn correlation of half-integer smoothness, or the Gaussian one.

    Attributes:
        name: The name by which a user chooses it.
        rate: The factor that turns a distance in lengthscales into ``t``.
        smoothness: The Matérn smoothness ν, which is infinite for the Gaussian.
        coefficients: The coefficients of `polynomial`, from the constant term up.
    """

    name: str
    rate: float
    smoothness: float
    coefficients: tuple[float, ...]

    @property
    def order(self) -> int:
        """The degree of `polynomial`, by which the compiled loops tell the families apart."""
        return len(self.coefficients) - 1

    def exponent(self, t: Any) -> Any:
        """Return minus the logarithm of the exponential factor at the scaled distance ``t``."""
        return t

    def polynomial(self, t: Any) -> Any:
        """Return the polynomial factor at the scaled distance ``t``."""
        raise NotImplementedError

    def decay(self, difference: Any) -> Any:
        """Return minus the derivative of the log correlation in the signed, scaled difference."""
        raise NotImplementedError


class Gaussian(Family):
    """The Gaussian (squared exponential) correlation, exp(−t²)."""

    name = "gaussian"
    rate = math.sqrt(0.5)
    smoothness = math.inf
    coefficients = (1.0,)

    def exponent(self, t: Any) -> Any:
        return t * t

    def polynomial(self, t: Any) -> Any:
        return 1.0

    def decay(self, difference: Any) -> Any:
        return 2.0 * difference


class Matern32(Family):
    """The Matérn correlation of smoothness 3/2, (1 + t) exp(−t)."""

    name = "matern32"
    rate = math.sqrt(3)
    smoothness = 1.5
    coefficients = (1.0, 1.0)

    def polynomial(self, t: Any) -> Any:
        return t + 1.0

    def decay(self, difference: Any) -> Any:
        return difference / (abs(difference) + 1.0)


class Matern52(Family):
    """The Matérn correlation of smoothness 5/2, (1 + t + t²/3) exp(−t)."""

    name = "matern52"
    rate = math.sqrt(5)
    smoothness = 2.5
    coefficients = (1.0, 1.0, 1 / 3)

    def polynomial(self, t: Any) -> Any:
        # Horner's rule, partly in place to save temporary arrays.
        value = t * (1 / 3)
        value += 1.0
        value = value * t
        value += 1.0
        return value

    def decay(self, difference: Any) -> Any:
        # With s = 1 + t this is difference * s / (s² + s + 1).
        s = abs(difference) + 1.0
        denominator = 1.0 / s + s
        denominator += 1.0
        return difference / denominator


FAMILIES = {family.name: family for family in (Matern52(), Matern32(), Gaussian())}

# Correlations below exp(−this) are rounded up to it: subnormal numbers slow LAPACK a hundredfold.
LARGEST_EXPONENT = 150.0
# This share of the prior variance is added to the noise at each site. Without it, rounding would
# steer the fit to noise-free data, whose outputscale can be far above the outputs' variance.
JITTER = 1e-12
