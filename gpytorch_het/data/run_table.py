"""A table of a design's runs, with all that is known of each."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum, StrEnum
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.linalg.types import Index, Mask

RunId = int | float | str


class Status(IntEnum):
    """How far a run has come. Files hold these numbers."""

    DONE = 0
    FAILED = 1
    EXCLUDED = 2  # marked as failed although it has values, which no model sees
    PENDING = 3
    CANCELLED = 4  # kept only if runs have IDs, so that its blank row is not taken for a failure

    @property
    def word(self) -> str:
        """The word that a table's status column has for it."""
        return "failed" if self == Status.EXCLUDED else self.name.lower()


class Reason(StrEnum):
    """Why a design proposed a run. Files hold these words."""

    SPACE_FILLING = "space-filling"
    OUTLIER_CHECK = "outlier check"
    LOOKAHEAD = "lookahead"
    PROMISING = "promising"
    UNCERTAIN = "uncertain"
    TRUST_REGION = "trust region"
    REPLICATE = "replicate"


@dataclass(frozen=True, eq=False)
class RunTable:
    """A table of m runs. An instance never changes.

    Attributes:
        X: The coded inputs, ``(m, d)``.
        Y: The outputs, ``(m, outputs)``, with NaN where there is no value.
        horizons: The horizon that chose each run, or NaN if no criterion did, ``(m,)``.
        reasons: The `Reason` for each run, or "" if it is the user's or has none, ``(m,)``.
        seeds: The seed that the simulator got for each run, or −1, ``(m,)``.
        status: The `Status` of each run, ``(m,)``.
        lacks_objective: Whether the simulator gave each run some outputs, but NaN for an objective.
        steps: The design's step at which each run was asked for or, once it has ended, was last
            told, ``(m,)``. So ended runs with the same number came in one sheet. 0 is unknown.
        ids: The `RunId` of each run, or None, ``(m,)``.
        extras: Each run's values in the user's other columns, as a dict by name, ``(m,)``.
    """

    X: Tensor
    Y: Tensor
    horizons: Tensor
    reasons: np.ndarray
    seeds: Tensor
    status: Index
    lacks_objective: Mask
    steps: Index
    ids: np.ndarray
    extras: np.ndarray

    @classmethod
    def pending_at(
        cls, X: Tensor, num_outputs: int, horizon: float = np.nan, reasons: str | list[str] = ""
    ) -> Self:
        """Return pending runs at ``X``, which this ``horizon`` chose for these ``reasons``."""
        count = len(X)
        return cls(
            X=X,
            Y=X.new_full((count, num_outputs), torch.nan),
            horizons=X.new_full((count,), horizon),
            reasons=np.full(count, np.asarray(reasons, dtype=str), dtype=object),
            seeds=torch.full((count,), -1, device=X.device),
            status=np.full(count, Status.PENDING, dtype=np.int64),
            lacks_objective=np.zeros(count, dtype=bool),
            steps=np.zeros(count, dtype=np.int64),
            ids=np.full(count, None),
            extras=np.full(count, {}),
        )

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, rows: Index | Mask | slice) -> Self:
        return replace(self, **{name: column[rows] for name, column in self._columns.items()})

    @property
    def _columns(self) -> dict[str, Any]:
        """Each attribute, by its name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def has_failed(self) -> Mask:
        """Whether each run has failed, with or without values."""
        return (self.status == Status.FAILED) | (self.status == Status.EXCLUDED)

    @property
    def has_ended(self) -> Mask:
        """Whether each run is done or has failed."""
        return (self.status == Status.DONE) | self.has_failed

    @property
    def has_id(self) -> Mask:
        """Whether each run has an ID."""
        return np.array([each is not None for each in self.ids], dtype=bool)

    def followed_by(self, *others: "RunTable") -> Self:
        """Return these runs and then the ``others``."""
        tables = [self, *(other for other in others if len(other))]
        if len(tables) == 1:
            return self
        joined = {}
        for name, column in self._columns.items():
            join: Any = torch.cat if isinstance(column, Tensor) else np.concatenate
            joined[name] = join([getattr(table, name) for table in tables])
        return replace(self, **joined)

    def num_leading_equal(self, other: "RunTable") -> int:
        """Return how many runs at the start of both tables are the same in every respect."""
        count = min(len(self), len(other))
        is_equal = np.ones(count, dtype=bool)
        for name, column in self._columns.items():
            own, others = column[:count], getattr(other, name)[:count]
            if isinstance(own, Tensor):
                is_same = ((own == others) | (own.isnan() & others.isnan())).cpu().numpy()
                is_equal &= is_same if is_same.ndim == 1 else is_same.all(axis=1)
            else:
                is_equal &= own == others
        return count if is_equal.all() else int(is_equal.argmin())


def object_array(values: list[Any]) -> np.ndarray:
    """Return IDs or dicts as a column of a `RunTable`, each with its own type."""
    return np.fromiter(values, dtype=object, count=len(values))
