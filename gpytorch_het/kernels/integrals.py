"""Averages over a box of a product kernel, and of products of two of its sections.

Each is a product of one-dimensional integrals. Work that depends on one point only is done once,
in `features`, which maps ``(..., m, d)`` to ``(..., m, d, F)``.
"""

import functools
import math

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from gpytorch_het.kernels.frozen import ProductForm
from gpytorch_het.kernels.warp import KNOTS
from gpytorch_het.linalg.families import LARGEST_EXPONENT, Family

# In a box this narrow, in lengthscales, the closed forms lose digits by cancellation.
_NARROWEST = 1e-2


def gauss_legendre(edges: Tensor, order: int = 8) -> tuple[Tensor, Tensor]:
    """Nodes, and weights that sum to 1, for the panels between ``edges`` from 0 to 1."""
    nodes, weights = (edges.new_tensor(part) for part in np.polynomial.legendre.leggauss(order))
    widths = edges.diff(dim=0).unsqueeze(-1)
    return (edges[:-1, None] + widths * (nodes + 1) / 2).flatten(), (widths * weights / 2).flatten()


class BoxIntegrals:
    """The integrals of ``form``'s correlation over ``box``, ``(2, d)``, divided by its volume."""

    def __init__(self, form: ProductForm, box: Tensor) -> None:
        self.form, self.box = form, box
        self.lower, self.upper = form.scaled(box)

    def features(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _pairs(self, first: Tensor, second: Tensor) -> Tensor:
        """``(..., d, m, F)`` and ``(..., d, n, F)`` to the integrals ``(..., d, m, n)``."""
        raise NotImplementedError

    def singles(self, features: Tensor) -> Tensor:
        """The average of c(x, ·), ``(..., m)``."""
        raise NotImplementedError

    def pairs(self, first: Tensor, second: Tensor) -> Tensor:
        """The average of c(x, ·) c(x′, ·), ``(..., m, n)``."""
        factors = self._pairs(first.transpose(-3, -2), second.transpose(-3, -2))
        return functools.reduce(torch.mul, factors.unbind(dim=-3))

    def squares(self, features: Tensor) -> Tensor:
        """The average of c(x, ·)², ``(..., m)``."""
        return self.pairs(features.unsqueeze(-3), features.unsqueeze(-3))[..., 0, 0]


class _Gaussian(BoxIntegrals):
    def features(self, x: Tensor) -> Tensor:
        return self.form.scaled(x).unsqueeze(-1)

    def _pairs(self, first: Tensor, second: Tensor) -> Tensor:
        lower, upper = self.lower[:, None, None], self.upper[:, None, None]
        middle = (first + second.mT) / 2
        mass = torch.erf(2**0.5 * (upper - middle)) - torch.erf(2**0.5 * (lower - middle))
        overlap = (-0.5 * (first - second.mT).square()).clamp_min(-LARGEST_EXPONENT).exp()
        return overlap * mass * (math.sqrt(math.pi / 8) / (upper - lower))

    def singles(self, features: Tensor) -> Tensor:
        mass = torch.erf(self.upper - features[..., 0]) - torch.erf(self.lower - features[..., 0])
        return (mass * math.sqrt(math.pi) / 2 / (self.upper - self.lower)).prod(dim=-1)


@functools.cache
def _matern_tables(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Constants for the functions tⁱ e⁻ᵗ, i < ``size``.

    Returns:
        ``shift[j, m, k]``, the coefficient of sᵐ tᵏ in (s + t)ʲ; ``half[i, j]``, the integral of
        a product over t > 0; and ``whole[i, m, j]``, the coefficient of δᵐ e^(−δ) in the integral
        over the whole line of a product whose centres are δ apart.
    """
    shift, whole = np.zeros((size, size, size)), np.zeros((size, 2 * size, size))
    half = np.array(
        [[math.factorial(i + j) / 2 ** (i + j + 1) for j in range(size)] for i in range(size)]
    )
    for i, j in np.ndindex(size, size):
        between = Polynomial.basis(i) * Polynomial([1, -1]) ** j
        whole[i, i + j + 1, j] += between.integ()(1)
        for k in range(j + 1):
            shift[j, j - k, k] = math.comb(j, k)
            whole[i, j - k, j] += math.comb(j, k) * half[i, k]
            whole[j, j - k, i] += math.comb(j, k) * half[i, k]
    return shift, half, whole


class _Matern(BoxIntegrals):
    """The integral over the whole line, less the two tails, which are of low rank.

    Inside the box, the section of a point outside it is a polynomial times an exponential about
    the nearest edge. So every point has a centre in the box, and coefficients of its own.
    """

    def __init__(self, form: ProductForm, box: Tensor) -> None:
        super().__init__(form, box)
        self.size = size = len(form.family.coefficients)
        shift, half, whole = (box.new_tensor(table) for table in _matern_tables(size))
        self.shift, self.whole = shift.flatten(end_dim=1), whole.flatten(start_dim=1)
        self.half = torch.block_diag(half, half)
        self.powers = torch.arange(size).to(box)
        self.coefficients = box.new_tensor(form.family.coefficients)
        self.edges = torch.stack([self.lower, self.upper], dim=-1)
        self.width = (self.upper - self.lower)[:, None, None]

    def _shifted(self, coefficients: Tensor, by: Tensor) -> Tensor:
        """The coefficients in t of p(t + by) e^(−by)."""
        by = by.clamp(max=LARGEST_EXPONENT).unsqueeze(-1)
        terms = coefficients.unsqueeze(-1) * (by**self.powers * (-by).exp()).unsqueeze(-2)
        return terms.flatten(start_dim=-2) @ self.shift

    def features(self, x: Tensor) -> Tensor:
        z = self.form.scaled(x)
        inside = (self.lower <= z) & (z <= self.upper)
        centre = z.where(inside, z.detach().clamp(self.lower, self.upper)).unsqueeze(-1)
        own = self._shifted(self.coefficients, (z - centre[..., 0]).abs())
        to_edges = (centre - self.edges) * z.new_tensor([1, -1])
        tails = self._shifted(own.unsqueeze(-2), to_edges).flatten(start_dim=-2)
        return torch.cat([centre, own, tails], dim=-1)

    def _pairs(self, first: Tensor, second: Tensor) -> Tensor:
        parts = [1, self.size, 2 * self.size]
        (centre, own, tails), others = first.split(parts, dim=-1), second.split(parts, dim=-1)
        apart = (centre - others[0].mT).abs().clamp(max=LARGEST_EXPONENT)
        # The coefficients of the polynomial in the distance, (..., d, m, 2 * size, n).
        terms = (own @ self.whole).unflatten(-1, (-1, self.size))
        if others[1].requires_grad or (others[1] != self.coefficients).any():
            terms = (terms.flatten(-3, -2) @ others[1].mT).unflatten(-2, (-1, 2 * self.size))
        else:  # all inside the box, so one column serves them all
            terms = terms @ self.coefficients.unsqueeze(-1)
        *lower_terms, total = terms.unbind(dim=-2)
        for term in reversed(lower_terms):
            total = torch.addcmul(term, total, apart)
        return (total * (-apart).exp() - tails @ self.half @ others[2].mT) / self.width

    def singles(self, features: Tensor) -> Tensor:
        own, left, right = features[..., 1:].split(self.size, dim=-1)
        factorials = torch.lgamma(self.powers + 1).exp()
        return ((2 * own - left - right) @ factorials / self.width[:, 0, 0]).prod(dim=-1)


class _Quadrature(BoxIntegrals):
    """One-dimensional Gauss-Legendre rules, for warped inputs and very narrow boxes."""

    def __init__(self, form: ProductForm, box: Tensor) -> None:
        super().__init__(form, box)
        panels = int((4 * (self.upper - self.lower)).max().clamp(8, 512))
        rules = [self._rule(column, panels) for column in range(box.shape[1])]
        nodes, self.weights = (torch.stack(part) for part in zip(*rules, strict=True))
        self.nodes = form.scaled(box[0] + nodes.T * (box[1] - box[0])).T

    def _rule(self, column: int, panels: int) -> tuple[Tensor, Tensor]:
        edges, warp = (
            torch.linspace(0, 1, panels + 1, dtype=torch.float64).to(self.box),
            self.form.warp,
        )
        if warp is not None:  # the integrand is least smooth at the warp's knots
            lower, upper = self.box[:, column]
            knots = warp.lower[column] + warp.width[column] * edges.new_tensor(KNOTS)
            knots = ((knots - lower) / (upper - lower)).nan_to_num().clamp(0, 1)
            edges = torch.cat([edges, knots]).sort().values
        return gauss_legendre(edges, order=6)

    def features(self, x: Tensor) -> Tensor:
        family: Family = self.form.family
        t = (self.form.scaled(x).unsqueeze(-1) - self.nodes).abs().clamp(max=LARGEST_EXPONENT)
        return family.polynomial(t) * (-family.exponent(t).clamp(max=LARGEST_EXPONENT)).exp()

    def _pairs(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * self.weights.unsqueeze(-2)) @ second.mT

    def singles(self, features: Tensor) -> Tensor:
        return (features * self.weights).sum(dim=-1).prod(dim=-1)


def box_integrals(form: ProductForm, box: Tensor) -> BoxIntegrals:
    """The closed form where there is one, and one-dimensional quadrature otherwise."""
    lower, upper = form.scaled(box)
    if form.warp is not None or (upper - lower).min() < _NARROWEST:
        return _Quadrature(form, box)
    return (_Gaussian if form.family.name == "gaussian" else _Matern)(form, box)
