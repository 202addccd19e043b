"""Whether the verdict of ``print(design)`` on another batch tells what that batch brings."""

import warnings

import numpy as np
import torch

from benchmarks.campaign_problems import problems, start
from benchmarks.common import mean_and_error, parser, print_table
from gpytorch_het import SequentialDesign
from gpytorch_het.design.status import WORTHWHILE_SHARE, forecast_batch

NUM_BATCHES = 9


def batches(problem, seed, size):
    """Each batch's forecast, fall in regret and regret before, in sds of the runs; any caution."""
    random, X, Y = start(problem, seed)
    design = SequentialDesign(problem.bounds, "maximize", seed=seed).tell(X, Y)
    if size != 10:  # the forecast is for a batch of the last size
        X = design.ask(size)
        design.tell(X, problem.run(X, random))
    for _ in range(NUM_BATCHES):
        forecast, before = forecast_batch(design.state), problem.regret(design.best().X).item()
        X = design.ask(size)
        after = problem.regret(design.tell(X, problem.run(X, random)).best().X).item()
        yield (
            forecast.share,
            (before - after) / forecast.sd,
            before / forecast.sd,
            bool(forecast.caution),
        )


def rows(results, shares):
    for share in shares:
        is_worth_it, has_caution = results[:, 0] > share, results[:, 3] > 0
        verdicts = {
            "Worth it": is_worth_it,
            "Not worth it": ~is_worth_it & ~has_caution,
            "Too early to tell": ~is_worth_it & has_caution,
        }
        for verdict, chosen in verdicts.items():
            if chosen.sum() < 2:
                continue
            _, falls, regrets, _ = results[chosen].T
            yield (
                f"{share:.1%}",
                verdict,
                len(falls),
                mean_and_error(falls),
                f"{np.median(regrets):.2f}",
            )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--part", choices=["tuning", "set aside"], default="set aside")
    arguments.add_argument("--batch", type=int, default=10)
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--shares", type=float, nargs="+", default=[WORTHWHILE_SHARE])
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    chosen = [problem for problem, part in problems(options.cases).values() if part == options.part]
    results = [
        each
        for problem in chosen
        for seed in range(options.seeds)
        for each in batches(problem, seed, options.batch)
    ]
    header = ["Least share", "Verdict", "Batches", "Mean fall in regret", "Median regret before"]
    print_table(header, rows(np.array(results), options.shares))
