"""The map between the user's units and the model's, made of BoTorch's transforms.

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
    Normalize,
    Power,
    Standardize,
)
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from gpytorch_het.data.inputs import name_rows, require_choice
from gpytorch_het.data.link import Chain, Link
from gpytorch_het.data.replicates import Replicates


def _steps(transform: Any) -> list[Any]:
    """The members of a chain, or the transform itself."""
    is_chain = isinstance(transform, torch.nn.ModuleDict)
    return list(transform.values()) if is_chain else [] if transform is None else [transform]


@dataclass(frozen=True, eq=False)
class Units:
    """Transforms in eval mode that nothing else holds. None leaves the values alone.

    The model's outputs are ``(y - offset) / scale``, where y has been through the nonlinear steps.
    """

    inputs: Any = None
    outcome: Any = None

    @classmethod
    def of_outputs(cls, transform: Any) -> Self:
        """With the argument ``outcome_transform``, which has not learned anything yet."""
        if isinstance(transform, str):
            require_choice(transform, "outcome_transform, if it is no transform,", ["auto"])
            return cls().with_link(Link())
        outcome = Standardize(m=1) if transform is DEFAULT else copy.deepcopy(transform)
        units = cls(outcome=outcome)
        last = units.standardization
        is_plain = last is None or (last.means.shape == (1, 1) and last._outputs is None)
        if not is_plain or any(type(step) not in (Log, Power, Bilog) for step in units.nonlinear):
            raise UnsupportedError(
                "outcome_transform must be Standardize(m=1), Log, Power or Bilog, or a chain of "
                "those with Standardize last. Apply any other transform to Y beforehand."
            )
        return cls(outcome=None if outcome is None else outcome.eval())

    def standardized(self, data: Replicates) -> Self:
        """With a final ``Standardize`` set to the moments of all runs, not of the site means."""
        units = replace(self, outcome=copy.deepcopy(self.outcome))
        if units.standardization is not None:
            mean, variance = (data.means.new_full((1, 1), value) for value in data.moments)
            learned = {"means": mean, "stdvs": variance.sqrt(), "_stdvs_sq": variance}
            for name, value in (learned | {"_is_trained": variance[0, 0] > 0}).items():
                setattr(units.standardization, name, value)
        return units

    def with_link(self, link: Link) -> Self:
        return replace(
            self, outcome=ChainedOutcomeTransform(link=link, unit=Standardize(m=1)).eval()
        )

    @property
    def link(self) -> Link | None:
        """What ``outcome_transform="auto"`` has chosen."""
        return next((step for step in self.nonlinear if type(step) is Link), None)

    def straighten(self, Y: Tensor) -> Tensor:
        """Outputs of any shape after the nonlinear steps."""
        for step in self.nonlinear:
            Y = step(Y.unsqueeze(-1))[0].squeeze(-1)
        return Y

    def log_slope(self, straight: Tensor) -> Tensor:
        """The log Jacobian of the nonlinear steps, at outputs that have been through them."""
        if (bend := self.bend) is not None:
            return bend.slope(bend.untransform(straight)[0]).log()
        return -straight if self.is_log else torch.zeros_like(straight)

    def with_inputs(self, given: Any, data: Replicates, isotropic: bool, tasks: list[int]) -> Self:
        """With the argument ``input_transform``. The default spares the columns ``tasks``."""
        if given is DEFAULT:
            lower, width = data.box(isotropic)
            lower[tasks], width[tasks] = 0.0, 1.0
            box = torch.stack([lower, lower + width])
            return replace(self, inputs=Normalize(d=len(lower), bounds=box).eval())
        return replace(self, inputs=None if given is None else _learned(given, data.sites))

    @cached_property
    def standardization(self) -> Standardize | None:
        return next((s for s in _steps(self.outcome)[-1:] if type(s) is Standardize), None)

    @cached_property
    def nonlinear(self) -> list[Any]:
        """The steps that must come before averaging."""
        return [step for step in _steps(self.outcome) if step is not self.standardization]

    @cached_property
    def offset(self) -> float:
        return 0.0 if self.standardization is None else self.standardization.means.item()

    @cached_property
    def scale(self) -> float:
        return 1.0 if self.standardization is None else self.standardization.stdvs.item()

    @property
    def is_log(self) -> bool:
        """Whether the one nonlinear step is a ``Log``, which has closed forms."""
        return [type(step) for step in self.nonlinear] == [Log]

    @property
    def bend(self) -> Link | Chain | None:
        """The nonlinear steps in all other cases, or None if there are none."""
        return self.link or (Chain(self.nonlinear) if self.nonlinear and not self.is_log else None)

    def input_scale(self, like: Tensor) -> Tensor | None:
        """The user's units for one unit of each transformed column, if the map is affine."""
        scale = torch.ones_like(like)
        for step in _steps(self.inputs):
            if not isinstance(step, AffineInputTransform):
                return None
            coefficient = step.coefficient.reshape(-1).to(like)
            columns = getattr(step, "indices", slice(None))
            scale[columns] *= 1 / coefficient if step.reverse else coefficient
        return scale

    def straightened(self, data: Replicates, is_raw: bool) -> Replicates:
        """``data`` after the nonlinear steps. It ``is_raw`` if the user gave single runs."""
        if not self.nonlinear:
            return data
        is_raw |= self.link is not None and data.rows.num_sites == data.num_runs
        if not is_raw or data.reports is not None:
            raise UnsupportedError(
                "A nonlinear outcome transform needs raw runs without variances. "
                "Transform the runs before summarising them."
            )
        outputs = self.straighten(data.rows.means)
        if (bad := ~torch.isfinite(outputs)).any():
            raise ValueError(
                f"The outcome transform is not finite for Y in {name_rows(bad)}. "
                "Log and Power need positive outputs."
            )
        straight = Replicates.from_runs(data.sites[data.rows.sites], outputs)
        return replace(straight, has_real_ties=data.has_real_ties)

    def scaled(self, data: Replicates) -> Replicates:
        """Straightened data in the model's own units."""
        sites = data.sites if self.inputs is None else self.inputs(data.sites).detach()
        if (bad := ~torch.isfinite(sites).all(dim=-1)).any():
            raise ValueError(
                f"The input transform is not finite at the site {data.sites[bad][0].tolist()}. "
                "Check its bounds and domain."
            )
        return data.rescaled(sites, self.offset, self.scale)


def _learned(transform: Any, sites: Tensor) -> InputTransform:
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
