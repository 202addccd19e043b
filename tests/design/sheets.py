"""Small campaigns and sheets for the tests of a design's record."""

import io

import pandas as pd
import pytest

from gpytorch_het import Choice, Range, SequentialDesign

GRID = {"temp": Range(20, 80, step=10), "solvent": Choice(["water", "ethanol"])}
BOX = {"temp": (20, 80), "time": (1, 5)}
TWO_GOALS = {"yield": "maximize", "purity": "maximize"}


def campaign(space=GRID, goal=None, **options):
    return SequentialDesign(space, goal or {"yield": "maximize"}, **options)


def sheet(*rows):
    return pd.DataFrame(rows, columns=["temp", "solvent", "yield"])


def first_day():
    temps = [20, 30, 40, 50, 60, 70, 30, 50]
    solvents = ["water"] * 6 + ["ethanol"] * 2
    return sheet(*zip(temps, solvents, [0, 0.6, 17.2, 33.9, 48.4, 36.5, 7.3, 58.1], strict=True))


def measured(batch):
    return batch.assign(**{"yield": (batch.temp * batch.time / 4).round(1)})


def counts(design):
    return design.to_frame().status.value_counts().to_dict()


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False, **options)))


def through_excel(table):
    table.to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


def require_refusal(design, table, message, **options):
    before, change = design.to_frame(), design.last_change
    for call in (design.preview, design.tell):
        with pytest.raises(ValueError, match=message):
            call(table, **options)
    assert design.to_frame().equals(before)
    assert design.last_change == change
