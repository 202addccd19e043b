"""One of the two GPs of the analytic objective, factorised, with its kernel's derivatives.

There are n sites, d inputs and p hyperparameters.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpytorch_het.fitting.state import Values
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.gram import Factor, Gram
from gpytorch_het.linalg.types import Array


class KernelArguments(NamedTuple):
    """What the kernel matrices of both GPs are computed from.

    Attributes:
        sites: The sites after any warp, ``(d, n)``.
        warp_jacobian: Their derivatives in the bends of a warp, ``(d, n, knots - 1)``, or None.
        inputs: The columns of each input.
        family: The correlation function.
        values: The raw parameters by name.
        slots: The position of each of them in the flat vector.
        num_hyperparameters: The length p of that vector without the latents.
    """

    sites: Array
    warp_jacobian: Array | None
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
        terms: The matrices that add up to the kernel matrix K, each with the columns that it uses:
            the product over all inputs, then any main effect of each input.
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
        outputscale = math.exp(values[prefix + "outputscale"][0])
        self.z = arguments.sites * self.input_scale
        self.terms = [(slice(None), Gram(self.z, outputscale, family))]
        if (log_variances := values.get(prefix + "main_effects")) is not None:
            for columns, variance in zip(arguments.inputs, np.exp(log_variances), strict=True):
                self.terms.append((columns, Gram(self.z[columns], variance, family)))
        self.factor = Factor([gram for _, gram in self.terms], diagonal)
        self.weights = self.factor.solve(residual)

    def differentiate(self, twice_derivative: Array, gradient: Array) -> Array:
        """Add to ``gradient`` the terms that act through K, and return the products (∂K) weights.

        Args:
            twice_derivative: Twice the objective's derivative in K, upper triangle, ``(n, n)``.
            gradient: The gradient in the flat vector, which is changed in place.

        Returns:
            One product for each hyperparameter, ``(p, n)``; zero for those that K does not use.
        """
        slots, num_sites = self.arguments.slots, len(self.weights)
        warp_jacobian = self.arguments.warp_jacobian
        # Each scaled input depends on its log lengthscale (index 0), and on any bends of its warp.
        jacobian = -self.z[..., None]
        if warp_jacobian is not None:
            by_bends = warp_jacobian * self.input_scale[..., None]
            jacobian = np.concatenate([jacobian, by_bends], axis=-1)
        input_gradient, input_products = np.zeros_like(jacobian[:, 0]), np.zeros_like(jacobian)
        products = np.zeros((self.arguments.num_hyperparameters, num_sites))
        variances = [slots[self.prefix + "outputscale"].start]
        if (main_effects := slots.get(self.prefix + "main_effects")) is not None:
            variances += range(main_effects.start, main_effects.stop)
        for (columns, gram), variance in zip(self.terms, variances, strict=True):
            by_inputs = gram.differentiate(twice_derivative, self.weights, jacobian[columns])
            input_gradient[columns] += by_inputs[0]
            input_products[columns] += by_inputs[1]
            # The derivative of a term in its log variance is the term itself.
            gradient[variance] += np.vdot(twice_derivative, gram.upper)
            gradient[variance] -= 0.5 * twice_derivative.diagonal() @ gram.upper.diagonal()
            products[variance] = gram.times(self.weights)

        lengthscale = slots[self.prefix + "lengthscale"]
        is_isotropic = len(self.input_scale) < len(input_gradient)
        if is_isotropic:
            gradient[lengthscale] += input_gradient[:, 0].sum()
            products[lengthscale] = input_products[..., 0].sum(axis=0)
        else:
            gradient[lengthscale] += input_gradient[:, 0]
            products[lengthscale] = input_products[..., 0]

        if warp_jacobian is not None:
            gradient[slots["warp"]] += input_gradient[:, 1:].reshape(-1)
            products[slots["warp"]] = input_products[..., 1:].swapaxes(1, 2).reshape(-1, num_sites)
        return products

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return each target's error and latent variance given the other targets, each ``(n,)``."""
        precision = self.factor.invert().diagonal()
        return self.weights / precision, np.abs(1 / precision - self.diagonal)

    def information(self, products: Array, mean_slot: slice, mean_unit: float = 1.0) -> Array:
        """Return the average of the observed and the expected information, ``(p, p)``.

        It takes O(n²) for each row of ``products``, which come from `differentiate`. The GP's
        constant mean is at ``mean_slot`` in the flat vector, in units of ``mean_unit``.
        """
        information = 0.5 * products @ self.factor.solve(products.T)
        information[mean_slot, mean_slot] += self.factor.invert().sum() * mean_unit**2
        return information
