"""The outputs of a design, and what is wanted of each."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpytorch_het.validation.arguments import as_number, require_choice

GOALS = ("imspe", "predict", "maximize", "minimize", "target", "contour")
OPTIMIZATION_GOALS = ("maximize", "minimize", "target")


class OutputSpec(NamedTuple):
    """One output of a design.

    Attributes:
        name: The name of its column.
        goal: One of `GOALS`, or None if it only has limits.
        low: The lower limit on its mean, or None.
        high: The upper limit on its mean, or None.
        target: The value that its runs should have, if that is the goal.
        risk_aversion: The number of noise sds that are set against its mean.
    """

    name: str
    goal: str | None
    low: float | None = None
    high: float | None = None
    target: float | None = None
    risk_aversion: float = 0.0

    @property
    def counts_noise(self) -> bool:
        """Whether its goal depends on the noise as well as on the mean."""
        return self.target is not None or self.risk_aversion > 0

    @property
    def seeks_best_mean(self) -> bool:
        """Whether its goal is the highest or the lowest mean, whatever the noise."""
        return self.goal in OPTIMIZATION_GOALS and not self.counts_noise

    @property
    def has_limits(self) -> bool:
        """Whether its mean has a lower or an upper limit."""
        return self.low is not None or self.high is not None


def is_single_objective(specs: list[OutputSpec]) -> bool:
    """Return whether there is one output, with no limits."""
    return len(specs) == 1 and not specs[0].has_limits


def checked_outputs(
    goal: str | Mapping[str, str],
    output: str | None,
    limits: Mapping[str, Any] | None,
    target: float | Mapping[str, float] | None,
    risk_aversion: float | Mapping[str, float] | None,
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
    targets = _by_output(target, "target", goal, ("target",))
    if lacking := [name for name in goal if goal[name] == "target" and name not in targets]:
        raise ValueError(f'The goal "target" needs the value for {lacking[0]!r}, as in target=50.')
    if len(targets) > 1 and not isinstance(target, Mapping):
        raise ValueError(f"Give each of {list(targets)} its own target, in a dict by name.")
    aversions = _by_output(risk_aversion, "risk_aversion", goal, ("maximize", "minimize"), 0)
    return [
        OutputSpec(
            name,
            goal.get(name),
            *ends.get(name, (None, None)),
            target=targets.get(name),
            risk_aversion=aversions.get(name, 0.0),
        )
        for name in {**goal, **ends}
    ]


def _by_output(
    given: Any,
    argument: str,
    goals: Mapping[str, str],
    suitable_goals: tuple[str, ...],
    minimum: float = -math.inf,
) -> dict[str, float]:
    """Return an argument by the outputs' names. One number is for all that have a suitable goal."""
    if given is None:
        return {}
    suitable = [name for name, goal in goals.items() if goal in suitable_goals]
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(suitable, given)
    if not suitable or not set(by_name) <= set(suitable):
        raise ValueError(
            f"{argument} is only for outputs whose goal is {' or '.join(map(repr, suitable_goals))}"
            f", and the goals are {dict(goals)}; got {given!r}. Leave it out, or change the goal."
        )
    return {name: as_number(value, argument, minimum) for name, value in by_name.items()}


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
