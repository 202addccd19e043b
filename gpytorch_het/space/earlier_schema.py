"""Coding a checkpoint's runs in a space whose labels or conditions have changed since."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from gpytorch_het.tables.column import Column
from gpytorch_het.tables.conditions import Condition, are_met
from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table


def with_earlier_labels(schema: Schema, earlier: Schema) -> Schema:
    """Return ``schema``, extended to code the labels that only an ``earlier`` one offered."""
    columns = list(schema.columns)
    for old in earlier.columns:
        j = schema.position(old.name)
        labels = columns[j].labels
        # A label that only changed its letter case or spaces is the same, unless that is ambiguous.
        spellings = Counter(canonical_name(label) for label in old.labels)
        respelled = {
            canonical_name(label) for label in labels if spellings[canonical_name(label)] == 1
        }
        dropped = [
            each
            for each in old.labels
            if each not in labels and canonical_name(each) not in respelled
        ]
        descriptors = columns[j].descriptors + _descriptors_of(dropped, columns[j], old)
        columns[j] = replace(columns[j], labels=(*labels, *dropped), descriptors=descriptors)
    for j, column in enumerate(columns):
        old = earlier.columns[earlier.names.index(column.name)]
        old_labels = {
            earlier.names[parent]: [earlier.columns[parent].labels[k] for k in labels]
            for parent, labels in old.only_if
        }
        conditions = []
        for parent, labels in column.only_if:  # a dropped label keeps the inputs that it had
            offered, extended = schema.columns[parent].labels, columns[parent].labels
            had = old_labels.get(schema.names[parent], extended)
            added = [k for k in range(len(offered), len(extended)) if extended[k] in had]
            conditions.append(Condition(parent, (*labels, *added)))
        columns[j] = replace(column, only_if=tuple(conditions))
    return replace(schema, columns=tuple(columns))


def require_same_activity(schema: Schema, runs: Any) -> None:
    """Raise unless a DataFrame of earlier runs has values just where ``schema`` has them active."""
    values = np.zeros((len(runs), len(schema.columns)))
    for j in schema.parents_first:
        column, has_value = schema.columns[j], runs[schema.names[j]].notna().to_numpy()
        if (differs := has_value != are_met(column.only_if, values)).any():
            raise ValueError(
                f"the new only_if of {column.name!r} would add or erase its value in "
                f"{differs.sum()} of them. Use the earlier only_if, or start another checkpoint "
                "and tell it the runs of load(path).to_frame(), with those cells corrected."
            )
        if column.labels:
            values[has_value, j] = column.read_some(Table(runs)[column.name], has_value)


def _descriptors_of(dropped: list[Any], new: Column, old: Column) -> tuple[tuple[float, ...], ...]:
    """Return the new descriptors of ``dropped`` labels, by regression on their old ones."""
    if not (dropped and new.descriptors):
        return ()
    old_rows = np.c_[np.ones(len(old.labels)), np.reshape(old.descriptors, (len(old.labels), -1))]
    kept = [label for label in new.labels if label in old.labels]
    slopes, *_ = np.linalg.lstsq(
        old_rows[[old.labels.index(label) for label in kept]],
        np.array(new.descriptors)[[new.labels.index(label) for label in kept]],
    )
    predicted = old_rows[[old.labels.index(label) for label in dropped]] @ slopes
    return tuple(map(tuple, predicted.round(4).tolist()))
