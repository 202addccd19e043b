"""A model's input and outcome transforms together: the map from the user's units to its own.

They are learned from the runs once. They need not follow later data: the priors and floors do.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    Power,
    Standardize,
)
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.transforms.outcome import OutcomeMap, outcome_map
from gpytorch_het.transforms.power import PowerTransform
from gpytorch_het.transforms.unit_cube import to_unit_cube, transformed
from gpytorch_het.validation.arguments import name_rows, require_choice


@dataclass(frozen=True, eq=False)
class Transforms:
    """BoTorch transforms in eval mode that nothing else holds. None leaves the values alone.

    The model's outputs are ``(Z - offset) / scale``, where Z is ``outcome_map.forward(Y)``.
    """

    inputs: Any = None
    outcome: Any = None

    @classmethod
    def for_outputs(cls, transform: Any) -> Self:
        """Check the argument ``outcome_transform``, and return it as yet unlearned."""
        if isinstance(transform, str):
            require_choice(transform, "outcome_transform, if it is no transform,", ["auto"])
            return cls().with_power(PowerTransform())
        if transform is None:
            return cls()
        transforms = cls(
            outcome=Standardize(m=1) if transform is DEFAULT else copy.deepcopy(transform)
        )
        last = transforms.standardization
        is_for_one_output = last is None or (last.means.shape == (1, 1) and last._outputs is None)
        are_known = all(type(step) in (Log, Power, Bilog) for step in transforms.outcome_map.steps)
        if not (is_for_one_output and are_known):
            raise UnsupportedError(
                "outcome_transform must be Standardize(m=1), Log, Power or Bilog, or a chain of "
                "those with Standardize last. Apply any other transform to Y beforehand."
            )
        transforms.outcome.eval()
        return transforms

    def with_power(self, power: PowerTransform) -> Self:
        """Return a copy whose outcome transform is ``power``, then a new ``Standardize``."""
        # These two names are keys of the state dict that files hold.
        chain = ChainedOutcomeTransform(link=power, unit=Standardize(m=1))
        return replace(self, outcome=chain.eval())

    def standardized(self, runs: Replicates) -> Self:
        """Return a copy whose ``Standardize`` has the moments of all runs, not of site means."""
        transforms = replace(self, outcome=copy.deepcopy(self.outcome))
        if (step := transforms.standardization) is not None:
            mean, variance = (runs.means.new_full((1, 1), value) for value in runs.moments)
            step.means, step.stdvs, step._stdvs_sq = mean, variance.sqrt(), variance
            step._is_trained = variance[0, 0] > 0
        return transforms

    def with_inputs(self, given: Any, runs: Replicates, isotropic: bool, tasks: list[int]) -> Self:
        """Return a copy with the argument ``input_transform``, learned from the sites.

        The default maps the sites to the unit cube, but leaves the columns ``tasks`` alone. A
        column that is always 0 or always 1 keeps its origin, as it may code a label with no runs.
        """
        if given is DEFAULT:
            lower, width = runs.box(isotropic)
            lower[(runs.sites == 1).all(dim=0)] = 0.0
            lower[tasks], width[tasks] = 0.0, 1.0
            return replace(self, inputs=to_unit_cube(torch.stack([lower, lower + width])).eval())
        return replace(self, inputs=None if given is None else _learned(given, runs.sites))

    @cached_property
    def standardization(self) -> Standardize | None:
        """The last step of the outcome transform, if it is a ``Standardize``."""
        steps = _steps(self.outcome)
        return steps[-1] if steps and type(steps[-1]) is Standardize else None

    @cached_property
    def outcome_map(self) -> OutcomeMap:
        """The other steps, which must be applied to each run before any averaging."""
        return outcome_map([s for s in _steps(self.outcome) if s is not self.standardization])

    @property
    def is_nonlinear(self) -> bool:
        """Whether the outcome transform is more than a ``Standardize``, as ``"auto"`` is."""
        return bool(self.outcome_map.steps)

    @property
    def chosen_power(self) -> PowerTransform | None:
        """What ``outcome_transform="auto"`` has chosen, or None under any other transform."""
        return self.outcome_map.chosen_power

    @cached_property
    def offset(self) -> float:
        """The mean that the standardisation subtracts."""
        return 0.0 if self.standardization is None else self.standardization.means.item()

    @cached_property
    def scale(self) -> float:
        """The standard deviation that the standardisation divides by."""
        return 1.0 if self.standardization is None else self.standardization.stdvs.item()

    def input_scale(self, like: Tensor) -> Tensor | None:
        """Return the user's units in one unit of each column, ``(d,)``; None unless affine."""
        scale = torch.ones_like(like)
        for step in _steps(self.inputs):
            if not isinstance(step, AffineInputTransform):
                return None
            coefficient = step.coefficient.reshape(-1).to(like)
            columns = getattr(step, "indices", slice(None))
            scale[columns] *= 1 / coefficient if step.reverse else coefficient
        return scale

    def transformed_runs(self, runs: Replicates, is_raw: bool) -> Replicates:
        """Return ``runs`` after the nonlinear steps. ``is_raw`` says that each row is one run."""
        if not self.is_nonlinear:
            return runs
        is_raw |= self.chosen_power is not None and runs.rows.num_sites == runs.num_runs
        if not is_raw or runs.reports is not None:
            raise UnsupportedError(
                "A nonlinear outcome transform needs raw runs without variances. "
                "Transform the runs before summarising them."
            )
        outputs = self.outcome_map.forward(runs.rows.means)
        if (bad := ~torch.isfinite(outputs)).any():
            raise ValueError(
                f"The outcome transform is not finite for Y in {name_rows(bad)}. "
                "Log and Power need positive outputs."
            )
        pooled = Replicates.from_runs(runs.sites[runs.rows.sites], outputs)
        return replace(pooled, has_real_ties=runs.has_real_ties)

    def scaled(self, runs: Replicates) -> Replicates:
        """Return runs from `transformed_runs` in the model's own units."""
        sites = transformed(self.inputs, runs.sites).detach()
        if (bad := ~torch.isfinite(sites).all(dim=-1)).any():
            raise ValueError(
                f"The input transform is not finite at the site {runs.sites[bad][0].tolist()}. "
                "Check its bounds and domain."
            )
        return runs.rescaled(sites, self.offset, self.scale)


def _steps(transform: Any) -> list[Any]:
    """Return the members of a chain, or the transform itself, or nothing for None."""
    if transform is None:
        return []
    return list(transform.values()) if isinstance(transform, torch.nn.ModuleDict) else [transform]


def _learned(transform: Any, sites: Tensor) -> InputTransform:
    """Return a checked copy of an input transform that has seen ``sites`` in train mode."""
    if not isinstance(transform, InputTransform):
        raise TypeError("input_transform must be a BoTorch InputTransform, or None.")
    transform = copy.deepcopy(transform).to(sites)
    for step in _steps(transform):
        always = step.transform_on_train and step.transform_on_eval and step.transform_on_fantasize
        if step.is_one_to_many or not always:
            raise UnsupportedError(
                f"{type(step).__name__} must map each input to one point in every mode, or to "
                "several only outside training. Apply it outside the model."
            )
    if transform.train()(sites).ndim != 2:
        raise UnsupportedError("A batched input transform is not supported. Drop its batch shape.")
    return transform.eval()
