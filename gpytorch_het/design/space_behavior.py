"""What a design does differently in a box of arrays and in a region of named inputs.

The geometry differs within `SearchSpace` and its subclass `Region`. Everything else is chosen
here, once, when a design is built or loaded.
"""

from typing import NamedTuple

from gpytorch_het.design.io.arrays_or_tables import ArrayExchange, Exchange, TableExchange
from gpytorch_het.design.planning.integration import BoxIntegration, Integration, SampleIntegration
from gpytorch_het.space.region import Region
from gpytorch_het.space.search_space import SearchSpace


class SpaceBehavior(NamedTuple):
    """The behaviour of a design that depends on its kind of space.

    Attributes:
        exchange: How runs pass between the design and its user or simulator.
        integration: How criteria average over the space.
    """

    exchange: Exchange
    integration: Integration


def behavior_for(space: SearchSpace) -> SpaceBehavior:
    """Return the behaviour of a design in this space."""
    if isinstance(space, Region):
        return SpaceBehavior(TableExchange(), SampleIntegration())
    return SpaceBehavior(ArrayExchange(), BoxIntegration())
