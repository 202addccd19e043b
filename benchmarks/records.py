"""How often a campaign's record goes wrong, when sheets with no IDs come back through CSV files.

Usage: python -m benchmarks.records [--campaigns 40]
"""

import argparse
import io
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from gpytorch_het import Choice, Range, SequentialDesign

SPACE = {"temp": Range(20, 80, step=10), "solvent": Choice(["water", "ethanol"])}
READINGS = {
    "two decimals": lambda mean, random: random.normal(mean, 2).round(2),
    "whole numbers": lambda mean, random: random.normal(mean, 2).round(),
    "pass or fail": lambda mean, random: 1.0 * (100 * random.random(len(mean)) < mean),
}
HABITS = ("each day's sheet", "yesterday's again", "the whole sheet")


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def outcome(seed, reading, habit):
    """Return "right", "refused" or "wrong" for one campaign of 10 runs and then 5 days of 4."""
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
    return "wrong" if found != made else "refused" if was_refused else "right"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for reading in READINGS:
        for habit in HABITS:
            seeds = range(arguments.campaigns)
            counts = Counter(outcome(seed, reading, habit) for seed in seeds)
            print(
                f"{reading:14} {habit:18} {counts['wrong']} wrong, {counts['refused']} refused",
                flush=True,
            )


if __name__ == "__main__":
    main()
