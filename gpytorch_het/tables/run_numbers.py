"""Telling from its name whether a column only numbers the runs."""

import re

from gpytorch_het.tables.parsing import canonical_name

# An empty name, or one that pandas, Polars, Arrow or R gives to an index or an unnamed column.
_UNNAMED = re.compile(r"(unnamed: \d+|_duplicated_\d+|__unnamed__\d+|__index_level_\d+__|\.+\d+)?")
_CERTAIN_RUN_NUMBER = re.compile(
    r"(run|trial|experiment|row|id)"
    r"|(run|trial|exp|experiment|sample|test|well)[ _.]*(index|id|no|nr|num|number|#)\.?"
)
_POSSIBLE_RUN_NUMBER = re.compile(
    r"(run|trial|exp|experiment|sample|seed|row|obs|test|well|order)?[ _.]*"
    r"(index|id|no|nr|num|number|order|#)?\.?"
)


def is_unnamed(name: str) -> bool:
    """Return whether this name is empty, or one that a reader gives to a column with none."""
    return bool(_UNNAMED.fullmatch(canonical_name(name)))


def is_run_number(name: str) -> bool:
    """Return whether whole numbers in a column with this name can only number the runs."""
    return is_unnamed(name) or bool(_CERTAIN_RUN_NUMBER.fullmatch(canonical_name(name)))


def may_be_run_number(name: str) -> bool:
    """Return whether a column with this name is likely to number the runs.

    It may still be an input: "NO" is also nitric oxide.
    """
    return is_unnamed(name) or bool(_POSSIBLE_RUN_NUMBER.fullmatch(canonical_name(name)))
