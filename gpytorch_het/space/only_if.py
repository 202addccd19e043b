"""Reading the ``only_if`` of a design's inputs."""

from collections.abc import Iterable, Mapping, Sequence

from gpytorch_het.space.inputs import OnlyIf
from gpytorch_het.tables.conditions import Condition, Conditions
from gpytorch_het.tables.parsing import as_cell
from gpytorch_het.tables.schema import Schema


def parse_conditions(schema: Schema, given: Sequence[OnlyIf]) -> list[Conditions]:
    """Return the conditions of each input, its own and those that it inherits from its parents."""
    own = [_own_conditions(schema, *pair) for pair in zip(schema.names, given, strict=True)]

    def inherited(path: list[int]) -> set[Condition]:
        if path[-1] in path[:-1]:
            circle = " on ".join(repr(schema.names[j]) for j in path)
            raise ValueError(f"An input cannot depend on itself, as {circle}. Remove an only_if.")
        conditions = own[path[-1]]
        return set(conditions).union(*(inherited([*path, each.parent]) for each in conditions))

    return [tuple(sorted(inherited([j]))) for j in range(len(own))]


def _own_conditions(schema: Schema, name: str, only_if: OnlyIf) -> list[Condition]:
    """Return the conditions that the input ``name`` was given."""
    if not isinstance(only_if, Mapping | None):
        raise ValueError(
            f'The only_if of {name!r} must be like {{"catalyst": ["Pd"]}}; got {only_if!r}.'
        )
    conditions = []
    for parent_name, wanted in (only_if or {}).items():
        try:
            parent = schema.position(parent_name)
        except ValueError as error:
            raise ValueError(f"In the only_if of {name!r}: {error}") from None
        labels = schema.columns[parent].labels
        if not labels:
            raise ValueError(
                f"The only_if of {name!r} names {parent_name!r}, which is no Choice. Make it one, "
                "or rule out the combinations with allow=."
            )
        is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        cells = {as_cell(each) for each in (wanted if is_list else [wanted])}
        indices = tuple(k for k, label in enumerate(labels) if as_cell(label) in cells)
        if not 0 < len(cells) == len(indices):
            raise ValueError(
                f"The only_if of {name!r} must list some of the labels of {parent_name!r}, "
                f"{list(labels)}; got {wanted!r}."
            )
        conditions.append(Condition(parent, indices))
    return conditions
