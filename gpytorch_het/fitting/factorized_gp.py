"""One of the two GPs of the analytic objective, factorised, with its kernel's derivatives.

There are n sites, d inputs and p hyperparameters.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.gram import Factor
from gpytorch_het.linalg.main_effects import gram_sum
from gpytorch_het.linalg.types import Array


class KernelArguments(NamedTuple):
    """What the kernel matrices of both GPs are computed from.

    Attributes:
        sites: The sites after any warp, ``(d, n)``.
        inputs: The columns of each input.
        family: The correlation function.
        values: The raw parameters by name.
        slots: The position of each of them in the flat vector.
        num_hyperparameters: The length p of that vector without the latents.
    """

    sites: Array
    inputs: Sequence[slice]
    family: Family
    values: Values
    slots: Mapping[str, slice]
    num_hyperparameters: int


class FactorizedGP:
    """The mean's GP or the noise GP at the sites, with its covariance K + diag(``diagonal``).

    Attributes:
        prefix: What the names of its hyperparameters begin with: ``""`` or ``"noise_"``.
        diagonal: The noise variance of each of its targets, ``(n,)``.
        residual: Its targets minus its prior mean, ``(n,)``.
        input_scale: The factor that scales each input, ``(d, 1)``, or ``(1, 1)`` if isotropic.
        z: The scaled sites, ``(d, n)``.
        kernel: The kernel matrix K: the product over all inputs, plus any main effects.
        factor: The factorised covariance.
        weights: The inverse covariance times ``residual``, ``(n,)``.
    """

    def __init__(
        self, arguments: KernelArguments, prefix: str, diagonal: Array, residual: Array
    ) -> None:
        self.arguments = arguments
        self.prefix = prefix
        self.diagonal = diagonal
        self.residual = residual
        family, values = arguments.family, arguments.values
        self.input_scale = family.rate * np.exp(-values[prefix + "lengthscale"])[:, None]
        self.z = arguments.sites * self.input_scale
        log_variances, inputs = values[prefix + "outputscale"], arguments.inputs[:0]
        if (main_effects := values.get(prefix + "main_effects")) is not None:
            log_variances, inputs = np.concatenate([log_variances, main_effects]), arguments.inputs
        self.kernel = gram_sum(self.z, np.exp(log_variances), inputs, family)
        self.factor = Factor(self.kernel.upper(), diagonal)
        self.weights = self.factor.solve(residual)

    def differentiate(
        self, twice_derivative: Array, gradient: Array, warp_jacobian: Array | None
    ) -> Array:
        """Add to ``gradient`` the terms that act through K, and return the products (∂K) weights.

        Args:
            twice_derivative: Twice the objective's derivative in K, upper triangle, ``(n, n)``.
            gradient: The gradient in the flat vector, which is changed in place.
            warp_jacobian: The sites' derivatives in any warp's bends, ``(d, knots - 1, n)``.

        Returns:
            One product for each hyperparameter, ``(p, n)``; zero for those that K does not use.
        """
        slots, num_sites = self.arguments.slots, len(self.weights)
        # Each scaled input depends on its log lengthscale, and on any bends of its warp. For such a
        # parameter with the Jacobian J, the product (∂K) v is S (J v) − J (S v), entrywise in J,
        # with the S of `Gram.differentiate`. So S is applied to v and to every J v.
        rows = [np.ones((len(self.z), 1, num_sites)), -self.z[:, None]]
        if warp_jacobian is not None:
            rows.append(warp_jacobian * self.input_scale[..., None])
        multipliers = np.concatenate(rows, axis=1)
        found = self.kernel.differentiate(twice_derivative, multipliers * self.weights)
        jacobian = multipliers[:, 1:]
        input_gradient = (jacobian @ found.by_z[..., None])[..., 0]
        input_products = found.products[:, 1:] - jacobian * found.products[:, :1]

        products = np.zeros((self.arguments.num_hyperparameters, num_sites))

        def add(name: str, own_gradient: Array, own_products: Array) -> None:
            gradient[slots[name]] += own_gradient.reshape(-1)
            products[slots[name]] = own_products.reshape(-1, num_sites)

        add(self.prefix + "outputscale", found.by_log_variances[:1], found.term_products[:1])
        if len(found.by_log_variances) > 1:
            add(self.prefix + "main_effects", found.by_log_variances[1:], found.term_products[1:])
        by_lengthscale = input_gradient[:, 0], input_products[:, 0]
        if len(self.input_scale) < len(self.z):  # the kernel is isotropic
            by_lengthscale = input_gradient[:, 0].sum(), input_products[:, 0].sum(axis=0)
        add(self.prefix + "lengthscale", *by_lengthscale)
        if warp_jacobian is not None:
            add("warp", input_gradient[:, 1:], input_products[:, 1:])
        return products

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return each target's error and latent variance given the other targets, each ``(n,)``."""
        precision = self.factor.inverse_diagonal()
        return self.weights / precision, np.abs(1 / precision - self.diagonal)

    def information(self, products: Array, mean_slot: slice, mean_unit: float = 1.0) -> Array:
        """Return the average of the observed and the expected information, ``(p, p)``.

        It takes O(n²) for each row of ``products``, which come from `differentiate`. The GP's
        constant mean is at ``mean_slot`` in the flat vector, in units of ``mean_unit``.
        """
        information = 0.5 * products @ self.factor.solve(products.T)
        information[mean_slot, mean_slot] += self.factor.invert().sum() * mean_unit**2
        return information
