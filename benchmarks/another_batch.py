"""Whether the verdict of ``print(design)`` on another batch tells what that batch brings."""

import numpy as np

from benchmarks.campaign_problems import names_of, problems, start
from benchmarks.common import mean_and_error
from benchmarks.pieces import grid
from gpytorch_het import SequentialDesign
from gpytorch_het.design.status import WORTHWHILE_SHARE, forecast_batch

NUM_BATCHES, BATCH = 9, 10
SEEDS = range(3)


def batches(name, seed, cases):
    """Each batch's forecast, fall in regret and regret before, in sds of the runs; any caution."""
    problem, _ = problems(cases)[name]
    (random, X, Y), found = start(problem, seed), []
    design = SequentialDesign(problem.bounds, "maximize", seed=seed).tell(X, Y)
    for _ in range(NUM_BATCHES):
        forecast, before = forecast_batch(design.state), problem.regret(design.best().X).item()
        X = design.ask(BATCH)
        after = problem.regret(design.tell(X, problem.run(X, random)).best().X).item()
        fall = (before - after) / forecast.sd
        found.append((forecast.share, fall, before / forecast.sd, bool(forecast.caution)))
    return found


def rows(cases):
    results = grid(batches, names_of("set aside", cases), SEEDS, cases=cases).reshape(-1, 4)
    for share in WORTHWHILE_SHARE * np.array([0.3, 1, 3]):
        is_worth_it, has_caution = results[:, 0] > share, results[:, 3] > 0
        verdicts = {
            "Worth it": is_worth_it,
            "Not worth it": ~is_worth_it & ~has_caution,
            "Too early to tell": ~is_worth_it & has_caution,
        }
        for verdict, chosen in verdicts.items():
            if chosen.any():
                _, falls, regrets, _ = results[chosen].T
                fall = mean_and_error(falls) if len(falls) > 1 else f"{falls[0]:.3f}"
                yield f"{share:.1%}", verdict, len(falls), fall, f"{np.median(regrets):.2f}"


HEADER = ["Least share", "Verdict", "Batches", "Mean fall in regret", "Median regret before"]
TABLES = {"verdicts": (HEADER, rows)}
