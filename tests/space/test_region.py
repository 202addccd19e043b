import datetime
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from gpytorch_het import Choice, Range, SequentialDesign
from gpytorch_het.space.region import Region
from tests.helpers import close


def values_of(space, constraints, count=128):
    region = Region.from_arguments(space, constraints, ["y"])
    return region.schema.to_frame(region.sample(count, 0))


@given(
    st.lists(st.integers(-4, 7), min_size=3, max_size=3),
    st.sampled_from(["<=", ">=", "=="]),
    st.integers(-20, 45),
)
def test_samples_are_feasible_unless_enumeration_finds_the_space_empty(weights, sense, limit):
    grids = {"a": range(1, 7), "b": range(-4, 5, 2), "c": range(0, 10, 3)}
    space = {name: Range(grid[0], grid[-1] + 0.5, step=grid.step) for name, grid in grids.items()}
    compare = {"<=": np.less_equal, ">=": np.greater_equal, "==": np.equal}[sense]
    feasible = {x for x in itertools.product(*grids.values()) if compare(np.dot(x, weights), limit)}
    constraints = [(dict(zip(grids, weights, strict=True)), sense, limit)]
    if feasible:
        found = set(values_of(space, constraints, 32).itertuples(index=False, name=None))
        assert found <= feasible
        assert len(found) >= min(len(feasible), 2)
    else:
        with pytest.raises(ValueError, match="space is empty"):
            SequentialDesign(space, constraints=constraints)


def test_a_mixture_is_sampled_evenly():
    X = values_of(dict.fromkeys("abcd", (0, 1)), [(dict.fromkeys("abcd", 1), "==", 1)], 2048)
    close(X.sum(axis=1), np.ones(2048), 1e-11)
    close((X > 0.5).mean(), np.full(4, 1 / 8), 0, 0.035)  # a Dirichlet's; the sd is 0.007


def test_logs_steps_labels_and_dates_are_spread_and_exact():
    space = {
        "dose": Range(1e-3, 1e3, log=True),
        "share": Range(-0.3, 0.7, step=0.1),
        "kind": Choice([3, "b", True]),
        "day": Range("2026-03-01", datetime.date(2026, 3, 4), step=datetime.timedelta(days=1)),
    }
    X = values_of(space, [])
    close(np.log10(X.dose).quantile([0.25, 0.75]), [-1.5, 1.5], 0, 0.1)
    assert set(X.share) == {tenths / 10 for tenths in range(-3, 8)}
    assert X.kind.astype(str).value_counts().between(41, 44).all()
    assert X.day.dt.strftime("%d %X").value_counts().to_dict() == {
        f"0{day} 00:00:00": 32 for day in range(1, 5)
    }


def test_one_constraint_is_met_by_the_nearest_point():
    low, width, weights = (
        np.array([20, -1e4, 0]),
        np.array([60, 3e4, 1e-2]),
        np.array([1, 2e-3, -5e3]),
    )
    space = dict(zip("abc", zip(low, low + width, strict=True), strict=True))
    region = Region.from_arguments(
        space, [(dict(zip("abc", weights, strict=True)), "==", 70)], ["y"]
    )
    for unit in np.random.default_rng(0).random((5, 3)):
        slow = minimize(
            lambda u, unit=unit: np.sum((u - unit) ** 2),
            unit,
            bounds=[(0, 1)] * 3,
            constraints={"type": "eq", "fun": lambda u: (low + width * u) @ weights / 70 - 1},
            tol=1e-12,
        )
        found = region.nearest(torch.from_numpy(low + width * unit)[None])[0].numpy()
        close((found - low) / width, slow.x, 0, 1e-5)


def test_several_constraints_on_steps_and_logs():
    space = {"a": Range(0, 1, step=0.05), "b": (0, 1), "c": (0, 1), "d": Range(1e-4, 0.1, log=True)}
    constraints = [(dict.fromkeys("abcd", 1), "==", 1), ({"a": 1, "b": -2}, ">=", 0.1)]
    X = values_of(space, [*constraints, ({"b": 1, "c": 1}, "<=", 0.6)])
    close(X.sum(axis=1), np.ones(128), 1e-11)
    assert ((X.a - 2 * X.b >= 0.1 - 1e-11) & (X.b + X.c <= 0.6 + 1e-11)).all()
    assert (X.a == X.a.round(2)).all()
    assert len(X.drop_duplicates()) > 120
    assert 0.25 < (X.d < 10**-2.5).mean() < 0.75


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Range(0, 1, log=True), "positive"),
        (lambda: Range(0, 1, step=2), "no wider"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice("water"), "list of distinct"),
        (lambda: SequentialDesign({}), "at least one input"),
        (lambda: SequentialDesign({"a": (2, 1)}), "'a': .* is empty"),
        (lambda: SequentialDesign({"a": ["x", "y"]}), "'a' must be .* a Choice"),
        (lambda: SequentialDesign({"a": (0, 1)}, output="a"), "distinct names"),
        (lambda: SequentialDesign({"a": (0, 1)}, constraints=[({"b": 1}, "<=", 1)]), "'b' is not"),
        (lambda: SequentialDesign({"a": (0, 1)}, constraints=[({"a": 1}, "<", 1)]), "sense"),
        (lambda: SequentialDesign([0, 1], constraints=[({"a": 1}, "<=", 1)]), "with names"),
        (lambda: SequentialDesign({"a": (0, 1)}, limits={"z": (1, 0)}), "limits of 'z'"),
        (lambda: SequentialDesign({"a": (0, 1)}).ask(fixed={"a": 2}), "'a' cannot be fixed at 2"),
    ],
)
def test_a_bad_space_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
