"""Averages over a box of a product kernel's c(x, ·), and of products c(x, ·) c(x′, ·).

Each is a product of one-dimensional integrals. Work that depends on one point only is done once,
in `BoxIntegrals.features`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from gpytorch_het.kernels.frozen import ProductForm
from gpytorch_het.kernels.warp import KNOTS
from gpytorch_het.linalg.families import LARGEST_EXPONENT

# In a box narrower than this, in the kernel's scaled units, the closed forms lose digits by
# cancellation.
_MIN_CLOSED_FORM_WIDTH = 1e-2
# Quadrature has this many panels for each scaled unit of the widest input, kept within the range.
_PANELS_PER_UNIT = 4
_PANELS_RANGE = (8, 512)
_NODES_PER_PANEL = 6


def gauss_legendre(edges: Tensor, order: int = 8) -> tuple[Tensor, Tensor]:
    """Return the nodes and the weights of a composite Gauss-Legendre rule on [0, 1].

    Each panel between two of the sorted ``edges`` gets ``order`` nodes. The weights sum to 1.
    """
    nodes, weights = (edges.new_tensor(part) for part in np.polynomial.legendre.leggauss(order))
    widths = edges.diff(dim=0).unsqueeze(-1)
    panel_nodes = edges[:-1, None] + widths * (nodes + 1) / 2
    panel_weights = widths * weights / 2
    return panel_nodes.flatten(), panel_weights.flatten()


class BoxIntegrals:
    """The integrals of ``form``'s correlation c over ``box``, ``(2, d)``, divided by its volume."""

    def __init__(self, form: ProductForm, box: Tensor) -> None:
        self.form = form
        self.box = box
        self.lower, self.upper = form.scaled(box)

    def features(self, x: Tensor) -> Tensor:
        """Return the F numbers for each point and input that the other methods work from.

        It maps ``(..., m, d)`` to ``(..., m, d, F)``.
        """
        raise NotImplementedError

    def _pair_factors(self, first: Tensor, second: Tensor) -> Tensor:
        """Return each input's factor of `pairs`, ``(..., d, m, n)``.

        The arguments are features with the inputs first: ``(..., d, m, F)`` and ``(..., d, n, F)``.
        """
        raise NotImplementedError

    def singles(self, features: Tensor) -> Tensor:
        """Return the average of c(x, ·) for each point, from its features, ``(..., m)``."""
        raise NotImplementedError

    def pairs(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the average of c(x, ·) c(x′, ·) for two sets of features, ``(..., m, n)``."""
        factors = self._pair_factors(first.transpose(-3, -2), second.transpose(-3, -2))
        return functools.reduce(torch.mul, factors.unbind(dim=-3))

    def squares(self, features: Tensor) -> Tensor:
        """Return the average of c(x, ·)² for each point, from its features, ``(..., m)``."""
        return self.pairs(features.unsqueeze(-3), features.unsqueeze(-3))[..., 0, 0]


class _Gaussian(BoxIntegrals):
    """The closed forms for the Gaussian family. A point's only feature is its scaled coordinate."""

    def features(self, x: Tensor) -> Tensor:
        return self.form.scaled(x).unsqueeze(-1)

    def _pair_factors(self, first: Tensor, second: Tensor) -> Tensor:
        lower, upper = self.lower[:, None, None], self.upper[:, None, None]
        middle = (first + second.mT) / 2
        mass = torch.erf(2**0.5 * (upper - middle)) - torch.erf(2**0.5 * (lower - middle))
        overlap = (-0.5 * (first - second.mT).square()).clamp_min(-LARGEST_EXPONENT).exp()
        return overlap * mass * (math.sqrt(math.pi / 8) / (upper - lower))

    def singles(self, features: Tensor) -> Tensor:
        mass = torch.erf(self.upper - features[..., 0]) - torch.erf(self.lower - features[..., 0])
        return (mass * math.sqrt(math.pi) / 2 / (self.upper - self.lower)).prod(dim=-1)


class _MaternTables(NamedTuple):
    """Constants for the basis functions |t|ⁱ e^(−|t|), of which a Matérn correlation is a sum.

    Attributes:
        shift: ``shift[j, m, k]`` is the coefficient of sᵐ tᵏ in (s + t)ʲ.
        half_line: ``half_line[i, j]`` is the integral over t > 0 of function i times function j.
        whole_line: ``whole_line[i, m, j]`` is the coefficient of δᵐ e^(−δ) in the integral over the
            whole line of that product, when the centres of the two functions are δ apart.
    """

    shift: np.ndarray
    half_line: np.ndarray
    whole_line: np.ndarray


@functools.cache
def _matern_tables(size: int) -> _MaternTables:
    """Return the constants for the first ``size`` basis functions."""
    shift = np.zeros((size, size, size))
    half_line = np.array(
        [[math.factorial(i + j) / 2 ** (i + j + 1) for j in range(size)] for i in range(size)]
    )
    whole_line = np.zeros((size, 2 * size, size))
    for i, j in np.ndindex(size, size):
        between_centers = Polynomial.basis(i) * Polynomial([1, -1]) ** j
        whole_line[i, i + j + 1, j] += between_centers.integ()(1)
        for k in range(j + 1):
            shift[j, j - k, k] = math.comb(j, k)
            beyond_center = math.comb(j, k) * half_line[i, k]
            whole_line[i, j - k, j] += beyond_center
            whole_line[j, j - k, i] += beyond_center
    return _MaternTables(shift, half_line, whole_line)


class _Matern(BoxIntegrals):
    """The closed forms for a Matérn family: the integral over the whole line, less its two tails.

    Inside the box, c(x, ·) for a point x outside it is a polynomial times an exponential about the
    nearest edge. So every point has a centre in the box, and coefficients of its own. Its features
    are that centre, those coefficients, and the coefficients of its tails beyond the two edges.
    """

    def __init__(self, form: ProductForm, box: Tensor) -> None:
        super().__init__(form, box)
        self.size = len(form.family.coefficients)
        tables = _matern_tables(self.size)
        self.shift = box.new_tensor(tables.shift).flatten(end_dim=1)
        self.whole_line = box.new_tensor(tables.whole_line).flatten(start_dim=1)
        half_line = box.new_tensor(tables.half_line)
        self.both_tails = torch.block_diag(half_line, half_line)
        self.powers = torch.arange(self.size).to(box)
        self.family_coefficients = box.new_tensor(form.family.coefficients)
        self.edges = torch.stack([self.lower, self.upper], dim=-1)
        self.width = (self.upper - self.lower)[:, None, None]

    def _shifted(self, coefficients: Tensor, distance: Tensor) -> Tensor:
        """Return the coefficients in t of p(t + distance) e^(−distance), given those of p."""
        distance = distance.clamp(max=LARGEST_EXPONENT).unsqueeze(-1)
        basis = distance**self.powers * (-distance).exp()
        terms = coefficients.unsqueeze(-1) * basis.unsqueeze(-2)
        return terms.flatten(start_dim=-2) @ self.shift

    def features(self, x: Tensor) -> Tensor:
        z = self.form.scaled(x)
        inside = (self.lower <= z) & (z <= self.upper)
        center = z.where(inside, z.detach().clamp(self.lower, self.upper)).unsqueeze(-1)
        coefficients = self._shifted(self.family_coefficients, (z - center[..., 0]).abs())
        to_edges = (center - self.edges) * z.new_tensor([1, -1])
        tails = self._shifted(coefficients.unsqueeze(-2), to_edges).flatten(start_dim=-2)
        return torch.cat([center, coefficients, tails], dim=-1)

    def _pair_factors(self, first: Tensor, second: Tensor) -> Tensor:
        sizes = [1, self.size, 2 * self.size]
        first_center, first_coefficients, first_tails = first.split(sizes, dim=-1)
        second_center, second_coefficients, second_tails = second.split(sizes, dim=-1)
        distance = (first_center - second_center.mT).abs().clamp(max=LARGEST_EXPONENT)

        # The coefficients of the polynomial in the distance, (..., d, m, 2 * size, n).
        terms = (first_coefficients @ self.whole_line).unflatten(-1, (-1, self.size))
        if (
            second_coefficients.requires_grad
            or (second_coefficients != self.family_coefficients).any()
        ):
            terms = terms.flatten(-3, -2) @ second_coefficients.mT
            terms = terms.unflatten(-2, (-1, 2 * self.size))
        else:  # all the second points are inside the box, so one column serves them all
            terms = terms @ self.family_coefficients.unsqueeze(-1)

        *lower_terms, polynomial = terms.unbind(dim=-2)
        for term in reversed(lower_terms):  # Horner's rule
            polynomial = torch.addcmul(term, polynomial, distance)
        whole_line = polynomial * (-distance).exp()
        return (whole_line - first_tails @ self.both_tails @ second_tails.mT) / self.width

    def singles(self, features: Tensor) -> Tensor:
        coefficients, left_tail, right_tail = features[..., 1:].split(self.size, dim=-1)
        factorials = torch.lgamma(self.powers + 1).exp()  # the integrals of tⁱ e⁻ᵗ over t > 0
        integrals = (2 * coefficients - left_tail - right_tail) @ factorials
        return (integrals / self.width[:, 0, 0]).prod(dim=-1)


class _Quadrature(BoxIntegrals):
    """One-dimensional Gauss-Legendre rules, for warped inputs and very narrow boxes.

    A point's features are its correlations with the nodes.
    """

    def __init__(self, form: ProductForm, box: Tensor) -> None:
        super().__init__(form, box)
        num_panels = int((_PANELS_PER_UNIT * (self.upper - self.lower)).max().clamp(*_PANELS_RANGE))
        rules = [self._rule(column, num_panels) for column in range(box.shape[1])]
        unit_nodes = torch.stack([nodes for nodes, _ in rules])
        self.weights = torch.stack([weights for _, weights in rules])
        self.nodes = form.scaled(box[0] + unit_nodes.T * (box[1] - box[0])).T

    def _rule(self, column: int, num_panels: int) -> tuple[Tensor, Tensor]:
        """Return the nodes and the weights for one input, with its range mapped to [0, 1]."""
        edges = torch.linspace(0, 1, num_panels + 1, dtype=torch.float64).to(self.box)
        warp = self.form.warp
        if warp is not None:  # the integrand is least smooth at the warp's knots
            lower, upper = self.box[:, column]
            knots = warp.lower[column] + warp.width[column] * edges.new_tensor(KNOTS)
            knots = ((knots - lower) / (upper - lower)).nan_to_num().clamp(0, 1)
            edges = torch.cat([edges, knots]).sort().values
        return gauss_legendre(edges, order=_NODES_PER_PANEL)

    def features(self, x: Tensor) -> Tensor:
        family = self.form.family
        t = (self.form.scaled(x).unsqueeze(-1) - self.nodes).abs().clamp(max=LARGEST_EXPONENT)
        return family.polynomial(t) * (-family.exponent(t).clamp(max=LARGEST_EXPONENT)).exp()

    def _pair_factors(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * self.weights.unsqueeze(-2)) @ second.mT

    def singles(self, features: Tensor) -> Tensor:
        return (features * self.weights).sum(dim=-1).prod(dim=-1)


def box_integrals(form: ProductForm, box: Tensor) -> BoxIntegrals:
    """Return the integrals of ``form`` over ``box``, in closed form or else by quadrature."""
    lower, upper = form.scaled(box)
    if form.warp is not None or (upper - lower).min() < _MIN_CLOSED_FORM_WIDTH:
        return _Quadrature(form, box)
    if form.family.name == "gaussian":
        return _Gaussian(form, box)
    return _Matern(form, box)
