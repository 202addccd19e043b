"""All that a model knows about its runs."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from gpytorch_het.data.inputs import ArrayLike, as_bounds, as_inputs, require_columns
from gpytorch_het.data.labels import Names, agreed_names, require_names
from gpytorch_het.data.link import Link
from gpytorch_het.data.replicates import Replicates, summarise
from gpytorch_het.data.units import Units
from gpytorch_het.data.verdict import Verdict


def _as_replicates(X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike, prefix: str) -> Replicates:
    if not isinstance(X, Replicates):
        return summarise(X, Y, Yvar, prefix=prefix)
    if Y is not None or Yvar is not None:
        raise ValueError(f"A Replicates holds its outputs already. Leave out {prefix}Y.")
    return X


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The runs at each stage of their way to the model. An instance never changes.

    Attributes:
        given: All runs, in the user's units.
        straight: The same after any nonlinear outcome transform, or else ``given`` itself.
        units: The map to the model's units.
        verdict: Which rows are believed.
    """

    given: Replicates
    straight: Replicates
    units: Units = field(default_factory=Units)
    verdict: Verdict = field(default_factory=Verdict)

    @classmethod
    def of(
        cls,
        X: ArrayLike,
        Y: ArrayLike,
        Yvar: ArrayLike = None,
        *,
        units: Units,
        prefix: str = "train_",
    ) -> Self:
        """Check and summarise a model's data arguments, whose names start with ``prefix``."""
        given = _as_replicates(X, Y, Yvar, prefix)
        return cls(given, units.straightened(given, given is not X), units)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def _believed(self) -> tuple[Replicates, Tensor]:
        used, kept = self.verdict.apply(self.straight)
        if self.units.link is not None and not self.straight.is_screened:  # judged on the readings
            ties = used.tie_variances * (2 * self.units.log_slope(used.means)).exp()  # type: ignore[operator]
            used = replace(used, tie_variances=ties)
        return used, kept

    @property
    def used(self) -> Replicates:
        """The straight runs that the verdict keeps."""
        return self._believed[0]

    @property
    def kept(self) -> Tensor:
        """The index in ``given`` of each site that is used."""
        return self._believed[1]

    @cached_property
    def scaled(self) -> Replicates:
        """The runs that are used, in the model's units."""
        return self.units.scaled(self.used)

    @property
    def names(self) -> Names:
        return self.given.names

    def as_points(self, X: ArrayLike, name: str = "X") -> Tensor:
        """Checked inputs, ``(m, d)``, in the user's units."""
        require_names(X, self.names, name)
        return as_inputs(X, name, self.given.sites.shape[1], self.given.sites.device)

    def as_box(self, bounds: ArrayLike) -> Tensor:
        """Checked bounds, ``(2, d)``, in the user's units."""
        return as_bounds(bounds, self.given.sites, self.names)

    def transform(self, X: Tensor) -> Tensor:
        """Inputs ``(..., m, d)`` in the model's units, in float64."""
        require_columns(X, self.given.sites.shape[1], "X")
        return X.double() if self.units.inputs is None else self.units.inputs(X.double())

    def new_runs(self, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike = None) -> Self:
        """The arguments of ``update``, checked against these data and in the same units."""
        new = self.of(X, Y, Yvar, units=self.units, prefix="new_")
        agreed_names(new.names, self.names, "new_X")
        require_columns(new.given.sites, self.given.sites.shape[1], "new_X")
        return new.to(self.given.sites.device)

    def merged(self, new: Self) -> Self:
        """With the ``new`` runs, which are not screened yet."""
        given = self.given.merge(new.given)
        straight = self.straight.merge(new.straight) if self.units.nonlinear else given
        return replace(self, given=given, straight=straight)

    def with_units(self, units: Units) -> Self:
        """Of the nonlinear steps, only a link may differ from the present ones."""
        straight = self.straight if units.link is None else units.straightened(self.given, True)
        return replace(self, straight=straight, units=units)

    def with_link(self, link: Link) -> Self:
        data = self.with_units(self.units.with_link(link))
        return replace(data, units=data.units.standardized(data.used))

    def log_jacobians(self, runs: Replicates) -> Tensor:
        """Of the outcome transform for the straight ``runs``, summed over each site."""
        rows = runs.rows
        slopes = rows.counts * (self.units.log_slope(rows.means) - math.log(self.units.scale))
        return torch.zeros_like(runs.means).index_add_(0, rows.sites, slopes)

    def with_verdict(self, verdict: Verdict) -> Self:
        return self if verdict is self.verdict else replace(self, verdict=verdict)

    def to(self, device: torch.device) -> Self:
        if device == self.given.sites.device:
            return self
        transforms = copy.deepcopy([self.units.inputs, self.units.outcome])
        units = Units(*(None if each is None else each.to(device) for each in transforms))
        return replace(
            self, given=self.given.to(device), straight=self.straight.to(device), units=units
        )
