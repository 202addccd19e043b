"""The inputs that a criterion or a design may choose from."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_het.linalg.types import Mask
from gpytorch_het.space.sobol import sobol_in
from gpytorch_het.tables.schema import Schema
from gpytorch_het.validation.arguments import ArrayLike, as_inputs, in_box, name_rows
from gpytorch_het.validation.label_alignment import Names, agreed_names

# A perturbation moves this share of the columns on average, or this many if that is more.
_PERTURBED_SHARE = 0.4
_PERTURBED_COLUMNS = 3


class SearchSpace:
    """A box whose columns go by position, or a finite set of candidates in it.

    The subclass `Region` has named inputs, with steps, labels and constraints. An input that can
    be chosen is called *feasible*. Methods take and return coded inputs, ``(m, d)``, as in
    `Schema`. An instance never changes.

    Attributes:
        box: The lower and upper bounds, ``(2, d)``. A criterion that was given no bounds has None,
            and uses only `nearest`, `holds` and `choices`.
        candidates: The only feasible inputs, ``(m, d)``, or None.
        schema: The names and kinds of the inputs. By default, that of arrays with no labels.
        lacks_rule: Whether it was saved with a rule, ``allow``, and has not been given it again.
            Its candidates are then the inputs that the rule is known to allow.
    """

    lacks_rule = False

    def __init__(
        self, box: Tensor | None, candidates: Tensor | None = None, schema: Schema | None = None
    ) -> None:
        self.box = box
        self.candidates = candidates
        self.schema = schema or Schema.for_array(0 if box is None else box.shape[1])

    @property
    def full_box(self) -> Tensor:
        """The box before `fixing` narrowed it, ``(2, d)``, which sets the scale of distances."""
        assert self.box is not None
        return self.box

    @property
    def is_fixed(self) -> bool:
        """Whether `fixing` has narrowed it."""
        return self.box is not None and not torch.equal(self.box, self.full_box)

    # Feasibility and distance

    def nearest(self, X: Tensor) -> Tensor:
        """Return the nearest feasible input to each row of ``X``."""
        if self.box is None or len(X) == 0:
            return X
        X = X.clamp(*self.box)
        if self.candidates is None:
            return self._repaired(X)
        tree = KDTree(_in_widths(self.candidates, self.box).cpu())
        _, rows = tree.query(_in_widths(X, self.box).cpu())
        return self.candidates[torch.from_numpy(rows)]

    def _repaired(self, X: Tensor) -> Tensor:
        """Return inputs of the box, moved to meet any steps and constraints. A box has none."""
        return X

    def holds(self, X: Tensor) -> Tensor:
        """Return whether each row of ``X`` is feasible, ``(m,)``."""
        return (self.nearest(X) == X).all(dim=-1)

    def choices(self, sites: Tensor) -> Tensor:
        """Return the feasible input nearest to each site in the box, or to each site if none is."""
        inside = sites if self.box is None else sites[in_box(sites, self.box)]
        return self.nearest(inside if len(inside) else sites)

    def columns_on_steps(self, X: Tensor) -> Mask:
        """Return whether each input of the schema has steps that all rows of ``X`` are on."""
        return np.zeros(len(self.schema.columns), dtype=bool)

    @property
    def is_ordered(self) -> Tensor:
        """Whether each column holds a number or a date, and not a label, ``(d,)``."""
        flags = [not column.labels for column in self.schema.columns for _ in column.coded_names]
        return torch.tensor(flags, device=self.full_box.device)

    def in_widths(self, X: Tensor) -> Tensor:
        """Return ``X`` in the coordinates in which the `full_box` is the unit cube."""
        return _in_widths(X, self.full_box)

    def distances(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the Euclidean distances, ``(m, n)``, in widths of the `full_box`."""
        return torch.cdist(
            self.in_widths(first),
            self.in_widths(second),
            compute_mode="donot_use_mm_for_euclid_dist",  # so that equal rows give exactly 0
        )

    def far_outside(self, X: Tensor) -> Tensor:
        """Return whether each entry of ``X`` is more than one width away from the `full_box`."""
        lower, upper = self.full_box
        # A constant input has no width, so its own size stands in for one.
        size = upper.abs().where(upper != 0, torch.inf)
        width = (upper - lower).where(upper > lower, size)
        return (X - X.clamp(lower, upper)).abs() > width

    # Sampling

    def sample(self, count: int, seed: int) -> Tensor:
        """Return ``count`` evenly spread inputs, regardless of any candidates. They may repeat."""
        return sobol_in(self.full_box, count, seed)

    @property
    def all_inputs(self) -> Tensor | None:
        """Every feasible input, ``(m, d)``, or None if there are too many to list."""
        return self.candidates

    def candidates_or_sample(self, count: int, seed: int) -> Tensor:
        """Return `all_inputs` or, if there are too many, a `sample` of ``count`` inputs."""
        return self.sample(count, seed) if self.all_inputs is None else self.all_inputs

    def discretized(self, count: int, seed: int) -> Tensor | None:
        """Return the finite set that a search must keep to, or None if it may use the whole box.

        The set is the candidates, or a `sample` of ``count`` inputs where one is needed.
        """
        return self.candidates

    def perturbed(self, X: Tensor, radius: float, random: np.random.Generator) -> Tensor:
        """Return feasible inputs that differ from ``X`` in some columns, by ``radius`` widths."""
        scales = self._perturbation_scales().to(X)
        steps = random.normal(0, radius, X.shape)
        chance = max(_PERTURBED_SHARE, _PERTURBED_COLUMNS / len(scales))
        steps *= random.random(steps.shape) < chance
        return self.nearest(X + scales * torch.from_numpy(steps).to(X))

    def _perturbation_scales(self) -> Tensor:
        """Return the length in each column, ``(d,)``, that a radius of 1 stands for."""
        return self.full_box[1] - self.full_box[0]

    def boxes_for_local_search(self, X: Tensor) -> Tensor:
        """Return a box for each row of ``X``, ``(2, m, d)``, in which no label or zero switches."""
        assert self.box is not None
        return self.box[:, None].expand(2, *X.shape)

    def moved_inward(self, X: Tensor, margin: float) -> Tensor:
        """Return ``X``, shrunk toward the centre to stay ``margin`` widths from the faces.

        Where that could make an input infeasible, ``X`` is returned as it is.
        """
        if self.candidates is not None:
            return X
        return X.lerp(self.full_box.mean(dim=0), 2 * margin)

    # Related spaces

    def with_candidates(self, given: ArrayLike) -> Self:
        """Return this space, limited to the distinct rows of the user's ``candidates``."""
        X, is_feasible = self._read_candidates(given)
        if len(X) == 0 or not is_feasible.all():
            rows = f"; see {name_rows(~is_feasible)}" if len(X) else ""
            raise ValueError(
                "candidates must have at least one row, and all within the bounds and any steps "
                f"and constraints{rows}."
            )
        limited = copy.copy(self)
        limited.candidates = X.unique(dim=0)
        return limited

    def _read_candidates(self, given: ArrayLike) -> tuple[Tensor, Tensor]:
        """Return the user's candidates as coded inputs, and whether each is feasible."""
        box = self.full_box
        X = as_inputs(given, "candidates", box.shape[1], box.device).detach()
        return X, in_box(X, box)

    def with_array_labels(self, labels: Names) -> Self:
        """Return this space once arrays have come with these column labels."""
        labeled = copy.copy(self)
        labeled.schema = self.schema.with_array_labels(labels)
        return labeled

    def fixing(self, fixed: Mapping[str, Any]) -> Self:
        """Return the part of the space in which some named inputs have these values."""
        raise ValueError('fixed= needs a space with names, such as {"temp": (20, 80)}.')

    def sharing(self, positions: Sequence[int], X: Tensor) -> Self:
        """Return the part in which some inputs have the first values that feasible ``X`` gives."""
        raise NotImplementedError

    def around(self, center: Tensor, radius: float) -> Self:
        """Return the part within ``radius`` widths of a feasible ``center``, ``(1, d)``.

        All labels remain, and at least one step to each side. The space has no candidates.
        """
        return type(self)(self._box_around(center, radius), schema=self.schema)

    def _box_around(self, center: Tensor, radius: float) -> Tensor:
        """Return the box, ``(2, d)``, within ``radius`` widths of ``center`` in ordered columns."""
        lower, upper = self.full_box
        reach = (radius * (upper - lower)).where(self.is_ordered, upper - lower)
        return torch.cat([center - reach, center + reach]).clamp(lower, upper)

    def model_schema(self, output: str) -> Schema:
        """Return the schema for a model of this ``output``. That of arrays names no output."""
        return self.schema

    # Resuming a checkpoint that was written with an earlier space

    def allowed_inputs(self, X: Tensor) -> Tensor | None:
        """Return what a file keeps of a rule: feasible inputs for ``X``. None means no rule."""
        return self.candidates if self.lacks_rule else None

    def without_rule(self, allowed: Tensor) -> Self:
        """Return the space whose rule is lost, and was known to hold for the ``allowed`` inputs."""
        limited = copy.copy(self)
        limited.candidates, limited.lacks_rule = allowed, True
        return limited

    @property
    def input_kinds(self) -> dict[str, str]:
        """The kind of each input, by its name. A checkpoint must agree in these to be resumed."""
        return {f"column {j}": "number" for j in range(len(self.schema.columns))}

    def resuming(self, earlier: Self) -> Self:
        """Return this space, with what it needs to describe the runs of an ``earlier`` one."""
        labels = agreed_names(self.schema.column_labels, earlier.schema.column_labels, "bounds")
        return self.with_array_labels(labels)

    def recoded(self, X: Tensor, earlier: Self) -> Tensor:
        """Return inputs that an ``earlier`` space has coded, as this one codes them."""
        return X

    def can_reuse_models_of(self, earlier: Self) -> bool:
        """Return whether models that were fitted in an ``earlier`` space suit this one."""
        return True


def _in_widths(X: Tensor, box: Tensor) -> Tensor:
    """Return ``X`` in the coordinates in which ``box`` is the unit cube."""
    return (X - box[0]) / (box[1] - box[0]).clamp_min(1e-100)
