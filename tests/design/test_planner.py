"""The batch planner, the first runs, lookup tables, and the reasons for runs."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gpytorch_het import Choice, DesignWarning, HetGP, OutlierWarning, Range, SequentialDesign, load
from gpytorch_het.acquisition import IMSPE, ContourSUR, KnowledgeGradient, LogNoisyEI
from gpytorch_het.acquisition.conditioning import Pending
from gpytorch_het.acquisition.knowledge import PlanningKnowledgeGradient
from gpytorch_het.acquisition.pool import CandidatePool
from tests.helpers import BOUNDS, close, points, runs, tensor

LOOKUP = {"base": Choice(["K", "Cs", "Na"]), "temp": Range(90, 120, step=10)}


def looked_up(X):
    return X.assign(y=700 + X.temp * X.base.map({"K": 1.0, "Cs": 3.0, "Na": 2.1}).astype(float))


@pytest.fixture(scope="module")
def model():
    return HetGP(*runs(), site_effect=False).fit()


@pytest.mark.parametrize(
    "make",
    [
        KnowledgeGradient,
        LogNoisyEI,
        lambda model: IMSPE(model, BOUNDS),
        lambda model: ContourSUR(model, model.replicates.means.median()),
    ],
    ids=["kg", "ei", "imspe", "sur"],
)
@torch.no_grad()
def test_a_pool_scores_as_the_criterion_does_given_pending_runs(model, make):
    criterion, X, rows = make(model), points(20), [3, 7, 3]
    pool = CandidatePool(criterion, X)
    for row in rows:
        pool.add_run(row)
    pending = Pending(model.snapshot.base, criterion.points_at(X[rows]), tensor([1, 1, 1]))
    close(pool.log_gains().exp(), criterion.score(criterion.points_at(X), pending).exp(), 1e-6)


@torch.no_grad()
def test_the_gain_is_the_knowledge_gradient_plus_the_lead_over_the_sites(model):
    X = points(12)
    X = X[model.predict(X).mean.argsort(descending=True)]
    sites, others = X[:4], X[4:]  # every other input has a lower mean
    joint = model.posterior(X).distribution
    mean, covariance = joint.mean.numpy(), joint.covariance_matrix.numpy()
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    slopes = covariance / np.sqrt(covariance.diagonal() + model.noise(X).numpy())[:, None]
    rise = [mean.min() - (mean + z * each).min(axis=1).mean() for each in slopes]
    lead = (mean[:4].min() - mean).clip(min=0)

    criterion = PlanningKnowledgeGradient(model, False, sites, others)
    close(criterion(X[:, None]), rise + lead, 1e-3)
    assert (lead[4:] > 0).all()


@pytest.mark.usefixtures("no_fits")
@settings(max_examples=10)
@given(st.lists(st.integers(2, 40), min_size=1, max_size=3), st.integers(0, 99))
def test_the_start_uses_the_labels_evenly(sizes, seed):
    space = {f"c{j}": Choice([f"l{k}" for k in range(size)]) for j, size in enumerate(sizes)}
    batch = SequentialDesign(space | {"x": (5, 9)}, seed=seed).ask(12)
    for name, choice in space.items():
        counts = batch[name].astype(str).value_counts().reindex(choice.labels, fill_value=0)
        assert counts.max() - counts.min() <= 1
    assert batch.x.min() < 6 < 8 < batch.x.max()


@pytest.mark.slow
def test_the_start_does_not_grow_with_the_labels():
    def simulator(X):
        return X.x + np.random.default_rng(len(X)).normal(size=len(X))

    space = {"ligand": Choice([f"L{k}" for k in range(40)]), "x": (5, 9)}
    runs = SequentialDesign(space, "maximize").run(simulator, 12, q=2).to_frame(reasons=True)
    assert (runs.reason == "space-filling").sum() == 10
    own = SequentialDesign(space, "maximize").tell(runs[:5][["ligand", "x", "y"]])
    own.ask()
    reasons = own.to_frame(reasons=True).reason
    assert reasons[:5].isna().all()
    assert reasons[5] != "space-filling"


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["maximize", "imspe"])
@pytest.mark.parametrize("listed", [False, True])
def test_without_repeats_every_input_is_run_once_and_then_the_space_is_used_up(
    goal, listed, tmp_path
):
    table = pd.DataFrame(
        itertools.product(["K", "Cs", "Na"], range(90, 121, 10)), columns=[*LOOKUP]
    )
    candidates = table if listed else None
    design = SequentialDesign(LOOKUP, goal, repeats=False, initial_sites=5, candidates=candidates)
    first = looked_up(design.ask(6))
    design.tell(first.assign(y=first.y.where(first.index > 0)))  # one has failed
    design.ask(2)
    design.save(tmp_path / "design")
    design = load(tmp_path / "design")
    with pytest.warns(DesignWarning, match="Only 4 of 5 runs .* used up"):
        assert len(design.ask(5)) == 4
    assert len(design.to_frame().drop_duplicates([*LOOKUP])) == 12
    with pytest.raises(ValueError, match="The space is used up"):
        design.ask()
    assert len(design.pending) == 6
    assert "SequentialDesign" in str(design)
    assert len(design.cancel(design.pending[:1]).ask()) == 1


@pytest.mark.slow
def test_a_run_stops_when_the_space_is_used_up():
    design = SequentialDesign(LOOKUP, "maximize", repeats=False)
    with pytest.warns(DesignWarning, match="stop at 12. The space is used up"):
        design.run(looked_up, 20, q=3)
    assert design.best().X.iloc[0].tolist() == ["Cs", 120]
    assert design.expected_gain(3) == 0


def test_a_fixed_value_can_be_used_up_before_the_space_is():
    design = SequentialDesign(LOOKUP, repeats=False)
    design.ask(3, fixed={"temp": 100})
    with pytest.raises(ValueError, match=r"every input with \{'temp': 100\}"):
        design.ask(fixed={"temp": 100})
    assert design.ask().temp.item() != 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": "no"}, "repeats must be True or False"),
        ({"common_seeds": 4}, "common_seeds must be True or False"),
        ({"repeats": False, "horizon": 2}, "leave out horizon"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        SequentialDesign([0, 1], **options)


@pytest.mark.slow
def test_each_proposal_keeps_its_reason(tmp_path):
    random = np.random.default_rng(0)

    def simulator(X):
        return 40 * X.x + random.normal(0, 30, len(X))

    design = SequentialDesign({"x": Range(1, 14, step=1)}, "maximize", run_id="run")
    design.run(simulator, 10).ask(12)
    runs = design.to_frame(reasons=True)
    assert "reason" not in design.to_frame()
    assert (runs.reason[:10] == "space-filling").all()
    assert ((runs.reason == "replicate") == runs.x.duplicated()).all()
    assert set(runs.reason[10:]) <= {"replicate", "promising", "uncertain"}
    promising = runs[runs.reason == "promising"]
    assert (design.model.predict(runs).mean[promising.index] > design.best().prediction.mean).all()

    sheet = design.pending[::-1]
    design.tell(sheet.assign(y=simulator(sheet), reason="mine")).save(tmp_path / "design")
    after = load(tmp_path / "design").to_frame(reasons=True).sort_values("run")
    assert after.reason_.tolist() == runs.reason.tolist()
    assert (after.reason[10:] == "mine").all()


def test_a_guess_far_from_the_runs_does_not_beat_a_proven_site():
    """The mean rises toward an edge where nothing was run, and overshoots there."""
    x = np.r_[np.linspace(100, 150, 6), [152] * 8]
    y = np.r_[0, 0, 1, 5, 20, 60, [62] * 8] + np.sin(6 * np.arange(14) ** 2)
    design = SequentialDesign([100, 400], "maximize").tell(x, 1e3 * y)
    grid = tensor(np.linspace(100, 400, 301))
    site, guess = design.best().prediction, design.best(anywhere=True).prediction
    peak = design.model.predict(grid[design.model.predict(grid).mean.argmax(), None])
    assert site.mean < guess.mean < peak.mean
    proven, _ = site.interval(0.96, latent=True)
    assert peak.mean - peak.variance.sqrt() < proven < guess.mean - guess.variance.sqrt()


@pytest.mark.usefixtures("no_fits")
def test_a_candidate_that_comes_back_rounded_is_not_repeated():
    candidates = pd.DataFrame({"a": np.arange(1, 7) / 7})
    design = SequentialDesign({"a": (0, 1)}, candidates=candidates, repeats=False)
    for _ in range(2):
        batch = design.ask(3).round(3)
        design.tell(batch.assign(y=batch.a))
    with pytest.raises(ValueError, match="used up"):
        design.ask()


@pytest.mark.usefixtures("no_fits")
def test_own_runs_count_for_the_candidates_that_they_nearly_match():
    candidates = pd.DataFrame({"a": 10 + np.arange(1, 7) / 7})
    design = SequentialDesign({"a": (10, 11)}, candidates=candidates, repeats=False)
    design.tell({"a": [10.14, 10.29, 10.43, 10.57, 10.75], "y": [1.0, 3, 2, 5, 4]})
    with pytest.warns(match="used up"):
        close(sorted(design.ask(6).a), candidates.a[4:].to_numpy())


@pytest.mark.usefixtures("no_fits")
def test_reasons_that_are_told_back_add_no_column():
    design = SequentialDesign({"a": (0, 1)}, run_id="run")
    for _ in range(2):
        design.ask(3)
        sheet = design.to_frame(reasons=True)
        design.tell(sheet.assign(y=sheet.a, status="done"))
    assert list(design.to_frame(reasons=True)) == ["run", "a", "y", "reason", "status"]


@pytest.mark.slow
def test_run_warns_once_of_the_outliers_that_remain():
    random, calls = np.random.default_rng(0), []

    def simulator(X):
        calls.append(None)
        return 50 + X[:, 0] + random.normal(0, 0.1, len(X)) - 1e4 * (len(calls) == 2)

    design = SequentialDesign([0, 5], "maximize", initial_sites=20)
    with pytest.warns(OutlierWarning, match="row 20") as caught:
        design.run(simulator, 23)
    assert len(caught) == 1
    design.run(simulator, 24)


def test_the_outlook_after_the_start_is_for_a_batch_of_its_size():
    design = SequentialDesign([100, 400], "maximize")
    X = design.ask(8)
    design.tell(X, X[:, 0].sqrt()).tell([150.0, 350.0], [12.0, 19.0])
    assert "8 more runs" in design.outlook()
