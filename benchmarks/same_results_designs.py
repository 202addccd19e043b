"""The cases of ``same_results.py`` for sequential designs. Each yields named results."""

import contextlib
import logging

import numpy as np
import pandas as pd
from same_results_data import BOUNDS, measure, points, predicted, readings, reloaded, runs

import gpytorch_het as het
from gpytorch_het import Choice, Range, SequentialDesign
from gpytorch_het.problems import SIR, Bumps, Coating

SPACE = {
    "temp": (20, 80),
    "dose": Range(1e-2, 1e2, log=True),
    "passes": Range(1, 6, step=1),
    "solvent": Choice(["water", "ethanol", "oil"]),
}


def recommended(best):
    return {"X": best.X, "runs": best.runs, **predicted(best.prediction)}


def outcome_of(design):
    return {
        "frame": design.to_frame(),
        "history": design.history,
        "hyperparameters": design.model.hyperparameters,
        "best": recommended(design.best()),
        "best_anywhere": recommended(design.best(anywhere=True)),
        "expected_gain": design.expected_gain(),
    }


def campaign(sizes, **options):
    """A design on array bounds, after batches of these sizes."""
    design = SequentialDesign(BOUNDS, **options)
    for seed, size in enumerate(sizes):
        X = design.ask(size)
        design.tell(X, measure(X, seed))
    return design


def with_yield(batch, seed):
    mean = 900 - 0.2 * (batch.temp - 55) ** 2 - 15 * np.log10(batch.dose) ** 2 + 12 * batch.passes
    noise = np.random.default_rng(seed).normal(0, batch.temp / 4)
    return batch.assign(**{"yield": mean + 40 * (batch.solvent == "oil") + noise})


def design_optimum():
    design = campaign([10, 6, 1, 1, 8], goal="maximize")
    yield "maximize", outcome_of(design)
    pending = design.ask(3)
    yield "pending", (pending, design.cancel(pending[:1]).ask(2), reloaded(design).ask(2))
    options = {"model_class": het.HomGP, "model_options": {"kernel": "gaussian"}}
    yield "minimize", outcome_of(campaign([6, 4, 1], goal="minimize", initial_sites=6, **options))
    simulator = Bumps(seed=0)
    design = SequentialDesign(simulator.bounds, goal="maximize", seed=3)
    yield "bumps", outcome_of(design.run(simulator, budget=40, q=10))


def design_other_goals():
    yield "imspe", outcome_of(campaign([10, 6, 1, 2], goal="imspe"))
    yield "predict", outcome_of(campaign([10, 6, 1], goal="predict", seed=1))
    yield "contour", outcome_of(campaign([10, 6, 1], goal="contour", threshold=5100.0))


def design_horizons():
    yield "two", outcome_of(campaign([10, 1, 2], horizon=2))
    yield "target", outcome_of(campaign([10, 1, 1, 1], horizon="target", target_ratio=0.5))
    yield "optimum", outcome_of(campaign([10, 1, 2], goal="maximize", horizon=0))


def design_candidates():
    yield "maximize", outcome_of(campaign([10, 5, 1], goal="maximize", candidates=points(30)))
    design = SequentialDesign(BOUNDS, horizon=1, candidates=points(30)).tell(*runs(8))
    yield "own_runs", design.ask(3)


def design_simulators():
    def fragile(X, seeds):
        Y = np.array([measure(x[None], int(seed)).item() for x, seed in zip(X, seeds, strict=True)])
        return np.where(X[:, 0] > 70, np.nan, Y)

    design = SequentialDesign(BOUNDS, goal="maximize")
    for attempt in range(3):
        with contextlib.suppress(ValueError):  # raised for a NaN
            design.run(fragile, budget=18, q=4)
        yield f"attempt_{attempt}", design.to_frame()
    yield "after_failures", (outcome_of(design), reloaded(design).ask(2))
    simulator = SIR(seed=0)
    design = SequentialDesign(simulator.bounds, goal="predict")
    yield "epidemic", design.run(simulator, budget=22, q=6).to_frame()
    design = SequentialDesign(BOUNDS, goal="minimize")
    yield "noise_free", design.run(lambda X: 40 * X[:, 0] * X[:, 1] ** 2, 16, q=3).to_frame()


def design_named():
    design = SequentialDesign(
        SPACE | {"day": Range("2026-03-01", "2026-03-20", step=1)},
        goal="maximize",
        output="yield",
        constraints=[({"temp": 1, "passes": 10}, "<=", 110)],
        initial_sites=14,
    )
    for seed, (size, day) in enumerate([(14, "2026-03-02"), (6, "2026-03-05"), (1, "2026-03-09")]):
        batch = with_yield(design.ask(size, fixed={"day": day}), seed)
        design.tell(batch.assign(**{"yield": batch["yield"].where(batch.temp < 70)}))
    yield "outcome", outcome_of(design)
    yield "best_in_water", recommended(design.best(anywhere=True, fixed={"solvent": "water"}))
    yield "next", reloaded(design).ask(3)


def design_named_candidates():
    allowed = SequentialDesign(SPACE, initial_sites=30).ask(30)
    design = SequentialDesign(SPACE, output="yield", candidates=allowed, initial_sites=10)
    design.run(lambda batch: with_yield(batch, len(batch))["yield"], budget=15, q=5)
    yield "outcome", outcome_of(design)


def design_several_outputs():
    lab = Coating(seed=0)
    for name, goal in (("pareto", {"cost": "minimize"}), ("limits", {})):
        design = SequentialDesign(
            lab.space,
            goal={"conductivity": "maximize"} | goal,
            limits={"cost": (None, 9)},
            constraints=lab.constraints,
            initial_sites=16,
        )
        frame = design.run(lab, budget=22, q=6).to_frame()
        yield f"{name}_frame", frame
        yield f"{name}_set", (design.pareto(), design.pareto(anywhere=True))
        yield f"{name}_best", recommended(design.best())
        yield f"{name}_models", [readings(each, frame.head(3)) for each in design.models.values()]
        yield f"{name}_next", reloaded(design).ask(1)


def design_sheets():
    design = SequentialDesign(SPACE, goal="maximize", output="yield", initial_sites=12)
    sheet = with_yield(design.ask(12), 0).round({"temp": 0, "dose": 3, "yield": 3})
    yield "rounded", design.tell(sheet.iloc[:1:-1]).to_frame()
    yield "whole_sheet", design.tell(sheet).to_frame()
    more = with_yield(design.ask(4), 1).round({"temp": 1, "dose": 1})
    sheet = pd.concat([sheet, more], ignore_index=True).assign(status="done", note="ok")
    sheet.loc[13:, ["yield", "status"]] = [[np.nan, s] for s in ("failed", "pending", "cancelled")]
    yield "statuses", design.tell(sheet).to_frame()
    yield "told_again", design.tell(sheet.round({"yield": 1})).to_frame()
    sheet.loc[3, "yield"] += 25
    yield "corrected", outcome_of(design.tell(sheet))
    yield "replicates", design.tell(sheet.loc[:1, list(SPACE)], [700.0, 800.0]).to_frame()
    sheet.loc[4, "temp"] = 44.0
    yield "replaced", outcome_of(design.tell(sheet.drop(index=[0, 1]), replace=True))
    yield "next", design.ask(2)


def design_checkpoint():
    options = {"goal": "minimize", "output": "yield", "checkpoint": "campaign.npz"}
    design = SequentialDesign(SPACE, initial_sites=10, **options)
    design.tell(with_yield(design.ask(10), 0))
    pending = design.ask(3)
    yield "resumed", SequentialDesign(SPACE, initial_sites=10, **options).ask(2)
    wider = SPACE | {"temp": (10, 95), "solvent": Choice(["oil", "water", "wax"])}
    design = SequentialDesign(dict(reversed(wider.items())), initial_sites=10, **options)
    yield "wider", design.tell(with_yield(pending, 1)).ask(4)
    yield "outcome", outcome_of(het.load("campaign.npz"))


def design_ax():
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    from gpytorch_het.ax import generation_strategy

    logging.disable(logging.INFO)
    client, names = Client(random_seed=0), ("temp", "bias")
    ranges = zip(names, BOUNDS.T.tolist(), strict=True)
    client.configure_experiment([RangeParameterConfig(n, tuple(r), "float") for n, r in ranges])
    client.configure_optimization(objective="y")
    client.set_generation_strategy(generation_strategy(initial_trials=8))
    for size in (8, 3, 1):
        for index, arm in client.get_next_trials(size).items():
            X = np.array([[arm[name] for name in names]])
            client.complete_trial(index, {"y": measure(X, index).item()})
            yield f"trial_{index}", X
