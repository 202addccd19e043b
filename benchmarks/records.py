"""How often a campaign's record goes wrong, when sheets with no IDs come back through CSV files."""

import io

import numpy as np
import pandas as pd

from benchmarks.pieces import grid
from gpytorch_het import Choice, Range, SequentialDesign

SEEDS = range(8)
SPACE = {"temp": Range(20, 80, step=10), "solvent": Choice(["water", "ethanol"])}
READINGS = {
    "two decimals": lambda mean, random: random.normal(mean, 2).round(2),
    "whole numbers": lambda mean, random: random.normal(mean, 2).round(),
    "pass or fail": lambda mean, random: 1.0 * (100 * random.random(len(mean)) < mean),
}
HABITS = ("each day's sheet", "yesterday's again", "the whole sheet")


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def outcome(reading, habit, seed):
    """Whether the record is wrong, and whether a sheet was refused, after six days."""
    random = np.random.default_rng(seed)
    design = SequentialDesign(SPACE, "maximize", output="yield", seed=seed)
    days, was_refused = [], False
    for size in (10, 4, 4, 4, 4, 4):
        day = through_csv(design.ask(size))
        mean = 50 - 0.02 * (day.temp - 60) ** 2 + 20 * (day.solvent == "ethanol")
        day["yield"] = READINGS[reading](mean.to_numpy(), random)
        if habit == "yesterday's again" and days:
            try:
                design.tell(days[-1])
            except ValueError:
                was_refused = True
        days.append(day)
        try:
            design.tell(pd.concat(days) if habit == "the whole sheet" else day)
        except ValueError:  # the message names this remedy
            was_refused = True
            design.tell(day[list(SPACE)], day["yield"])

    columns = [*SPACE, "yield"]
    found, made = (
        sorted(each[columns].values.tolist()) for each in (design.to_frame(), pd.concat(days))
    )
    return found != made, was_refused


def rows():
    counts = grid(outcome, READINGS, HABITS, SEEDS).sum(axis=2)
    for reading, own in zip(READINGS, counts, strict=True):
        yield reading.capitalize(), *(f"{wrong:.0f} / {refused:.0f}" for wrong, refused in own)


TABLES = {"sheets": (["Wrong / refused", *map(str.capitalize, HABITS)], rows)}
