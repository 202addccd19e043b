"""The outputs of a design, and what is wanted of each."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpytorch_het.validation.arguments import as_number, require_choice

GOALS = ("imspe", "predict", "maximize", "minimize", "contour")
OPTIMIZATION_GOALS = ("maximize", "minimize")


class OutputSpec(NamedTuple):
    """One output of a design.

    Attributes:
        name: The name of its column.
        goal: One of `GOALS`, or None if it only has limits.
        low: The lower limit on its mean, or None.
        high: The upper limit on its mean, or None.
    """

    name: str
    goal: str | None
    low: float | None = None
    high: float | None = None

    @property
    def has_limits(self) -> bool:
        """Whether its mean has a lower or an upper limit."""
        return self.low is not None or self.high is not None


def is_single_objective(specs: list[OutputSpec]) -> bool:
    """Return whether there is one output, with no limits."""
    return len(specs) == 1 and not specs[0].has_limits


def checked_outputs(
    goal: str | Mapping[str, str], output: str | None, limits: Mapping[str, Any] | None
) -> list[OutputSpec]:
    """Return the outputs that a design's arguments describe, those with a goal first."""
    if not isinstance(goal, Mapping):
        require_choice(goal, "goal", GOALS)
        goal = {"y" if output is None else output: goal}
    elif not goal or output is not None:
        raise ValueError('Pass a goal by name, as in {"yield": "maximize"}, and then no output.')
    limits = limits or {}
    if not isinstance(limits, Mapping):
        raise ValueError(f'limits goes by name, as in {{"impurity": (None, 0.5)}}; got {limits}.')
    ends = {name: _checked_limits(name, pair) for name, pair in limits.items()}
    allowed_goals = OPTIMIZATION_GOALS if ends or len(goal) > 1 else GOALS
    for name, own_goal in goal.items():
        require_choice(own_goal, f"The goal of {name!r}", allowed_goals)
    names = [*goal, *(name for name in ends if name not in goal)]
    return [OutputSpec(name, goal.get(name), *ends.get(name, (None, None))) for name in names]


def _checked_limits(name: str, pair: Any) -> tuple[float | None, float | None]:
    """Return the lower and the upper limit of an output, with None for an open end."""
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low, high = pair
        label = f"A limit of {name!r}"
        low = None if low in (None, -math.inf) else as_number(low, label)
        high = None if high in (None, math.inf) else as_number(high, label)
        if low is None or high is None or low < high:
            return low, high
    raise ValueError(
        f"The limits of {name!r} must be (low, high), with None for an open end; got {pair!r}."
    )
