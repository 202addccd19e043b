"""Ax's search space, on the inputs as Ax codes them."""

from collections.abc import Mapping
from typing import Any

import torch
from ax.adapter.transforms.int_to_float import IntToFloat
from ax.core.parameter import MAX_VALUES_CHOICE_PARAM
from botorch.optim.parameter_constraints import evaluate_feasibility
from botorch.utils.sampling import get_polytope_samples
from torch import Tensor

from gpytorch_het.space.sobol import sobol_in


class WideIntToFloat(IntToFloat):
    """A transform that searches wide integer ranges as real numbers, and rounds the results.

    Ax would list all their values. A range is wide if it has more than a choice parameter may.
    """

    def _get_transform_parameters(self) -> set[str]:
        parameters = self.search_space.parameters
        return {
            name
            for name in super()._get_transform_parameters()
            if parameters[name].cardinality() > MAX_VALUES_CHOICE_PARAM
        }


class CodedSpace:
    """The bounds, choices and constraints that an Ax acquisition is to optimise within.

    Args:
        digest: Ax's ``SearchSpaceDigest``.
        options: The other arguments of ``Acquisition.optimize``.
        like: A tensor with the dtype and the device of the inputs.

    Attributes:
        full_box: The bounds, ``(2, d)``.
        box: The same, narrowed to the values of any fixed features.
    """

    def __init__(self, digest: Any, options: Mapping[str, Any], like: Tensor) -> None:
        self._choices = digest.discrete_choices
        self._rounding = options.get("rounding_func")
        self._fixed = options.get("fixed_features") or {}
        self._inequalities = options.get("inequality_constraints") or []
        self._equalities = options.get("equality_constraints") or []
        self.full_box = like.new_tensor(digest.bounds).T
        self.box = self.full_box.clone()
        for column, value in self._fixed.items():
            self.box[:, column] = value

    def rounded(self, X: Tensor) -> Tensor:
        """Return the inputs, ``(m, d)``, of the arms that the rows of ``X`` would become."""
        X = X.clone()
        for column, choices in self._choices.items():
            values = X.new_tensor(sorted(choices))
            midpoints = (values[:-1] + values[1:]) / 2
            X[:, column] = values[torch.bucketize(X[:, column].contiguous(), midpoints)]
        return X if self._rounding is None else torch.stack([self._rounding(x) for x in X]).to(X)

    def meets_constraints(self, X: Tensor, tolerance: float | None = 0.0) -> Tensor:
        """Return whether each row of ``X`` meets the constraints on the parameters, ``(m,)``.

        The ``tolerance`` is that of the inequalities. None means BoTorch's, which equalities have.
        """
        meets = evaluate_feasibility(X[:, None], self._inequalities, tolerance=tolerance)
        return meets & evaluate_feasibility(X[:, None], equality_constraints=self._equalities)

    def sample(self, count: int, seed: int) -> Tensor:
        """Return ``count`` unrounded inputs, spread over the box within the constraints."""
        if not (self._inequalities or self._equalities):
            return sobol_in(self.box, count, seed)
        fixed = [
            (torch.tensor([column], device=self.box.device), self.box.new_ones(1), value)
            for column, value in self._fixed.items()
        ]
        return get_polytope_samples(
            count,
            self.full_box,
            self._inequalities or None,
            [*self._equalities, *fixed] or None,
            seed=seed,
            n_burnin=count,  # candidates need not be independent, so a short chain will do
            n_thinning=2,
        ).clamp(*self.box)
