"""Levels, descriptors, only_if, AtMost and allow, in the search space alone."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_het import AtMost, Choice, Levels, Range, SequentialDesign
from gpytorch_het.space.integer_program import IntegerProgram
from gpytorch_het.space.region import Region
from gpytorch_het.space.rule import RestrictedRegion
from tests.helpers import close
from tests.space.random_spaces import SOLVENTS, spaces
from tests.space.test_region import values_of

CATALYST = {"catalyst": Choice(["none", "Pd"])}
SQUARE = {"a": (0, 1), "b": (0, 1)}


@settings(max_examples=12)
@given(spaces(), st.integers(0, 99))
def test_samples_perturbations_and_repairs_are_feasible(space, seed):
    region = SequentialDesign(**space.arguments())._state.space
    random, X = np.random.default_rng(seed), region.sample(16, seed)
    anywhere = region.box[0].lerp(region.box[1], X.new_tensor(random.random(X.shape)))
    for found in (X, region.perturbed(X, 0.3, random), region.nearest(anywhere)):
        space.check(region.schema.to_frame(found))
        assert region.holds(found).all()


@given(
    st.lists(st.integers(-3, 5), min_size=3, max_size=3),
    st.sampled_from(["<=", ">=", "=="]),
    st.integers(-5, 30),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_the_integer_program_finds_what_enumeration_finds(weights, sense, limit, most, seed):
    grids = {"kind": [0, 1], "a": [0, 1, 5, 10], "b": [2, 3, 4], "c": [-2, 0, 2, 4]}
    space = {"kind": Choice(["off", "on"]), "a": Levels(grids["a"])}
    space |= {"b": Range(2, 4, step=1, only_if={"kind": "on"}), "c": Range(-2, 4, step=2)}
    constraints = [
        (dict(zip("abc", weights, strict=True)), sense, limit),
        AtMost(most, list("abc")),
    ]
    points = np.array(list(itertools.product(*grids.values())), dtype=float)
    counted = points[:, 1:] * np.c_[np.ones(len(points)), points[:, 0], np.ones(len(points))]
    compare = {"<=": np.less_equal, ">=": np.greater_equal, "==": np.equal}[sense]
    feasible = points[compare(counted @ weights, limit) & ((counted != 0).sum(axis=1) <= most)]
    if len(feasible) == 0:
        with pytest.raises(ValueError, match="space is empty"):
            SequentialDesign(space, constraints=constraints)
        return
    region = Region.from_arguments(space, constraints, ["y"])
    listed = {tuple(row) for row in region.schema.encode(feasible).tolist()}
    assert {tuple(row) for row in region.all_inputs.tolist()} == listed
    found = IntegerProgram(region.polytope).nearest(np.random.default_rng(seed).uniform(0, 4, 4))
    assert tuple(region.schema.encode(found[None])[0].tolist()) in listed


def test_levels_get_equal_shares_however_uneven():
    X = values_of({"dose": Levels([10, 0, 1, 5]), "rate": Levels([1e-3, 2, 3], log=True)}, [], 96)
    assert X.dose.value_counts().to_dict() == dict.fromkeys([0, 1, 5, 10], 24)
    assert X.rate.value_counts()[[1e-3, 2, 3]].between(30, 34).all()


def test_three_of_twenty_uses_every_ingredient_and_any_shares():
    names = [f"x{j}" for j in range(20)]
    constraints = [(dict.fromkeys(names, 1), "==", 1), AtMost(3, names)]
    X = values_of(dict.fromkeys(names, (0, 1)), constraints, 1024).to_numpy()
    assert ((X > 0).sum(axis=1) == 3).all()
    close((X > 0).mean(axis=0), np.full(20, 3 / 20), 0, 0.055)  # the sd is 0.011
    close((X.max(axis=1) > 0.5).mean(), 3 / 4, 0, 0.06)  # a Dirichlet's; the sd is 0.014


def test_inputs_beside_a_mixture_cover_their_ranges():
    space = dict.fromkeys("abc", (0, 1)) | {"temp": (20, 80), "kind": Choice(list("vwxyz"))}
    X = values_of(space, [(dict.fromkeys("abc", 1), "==", 1)], 256)
    close(X.temp.quantile([0.05, 0.95]), [23, 77], 0, 1)
    assert X.kind.value_counts()[list("vwxyz")].between(48, 55).all()


def test_a_rule_with_a_small_share_is_sampled_all_over():
    def ring(runs):
        return (np.hypot(runs.a - 0.5, runs.b - 0.5) - 0.4).abs() < 0.002  # 1% of the square

    region = RestrictedRegion(Region.from_arguments(SQUARE, [], ["y"]), ring)
    X = region.schema.to_frame(region.sample(128, 3))
    assert ring(X).all()
    assert X.groupby([X.a > 0.5, X.b > 0.5]).a.nunique().min() >= 8


def distances(choice):
    coordinates = np.array(choice.descriptors)
    found = np.linalg.norm(coordinates[:, None] - coordinates, axis=-1)
    return found / found.max()


def test_descriptors_count_the_same_in_any_units_copies_or_library():
    scores = ((SOLVENTS - SOLVENTS.mean()) / SOLVENTS.std()).to_numpy()
    expected = np.linalg.norm(scores[:, None] - scores, axis=-1)
    copies = pd.concat([(3.0**k * SOLVENTS - k).add_suffix(str(k)) for k in range(20)], axis=1)
    by_column = SOLVENTS.rename_axis("name").reset_index()
    tables = [
        SOLVENTS,
        copies.assign(constant=7),
        by_column,
        pl.DataFrame(by_column.to_dict("list")),
    ]
    for table in tables:
        assert Choice(table).labels == tuple(SOLVENTS.index)
        close(distances(Choice(table)), expected / expected.max(), 0, 1e-3)


def test_a_sorted_table_and_numbered_labels_keep_their_labels():
    table = SOLVENTS.rename_axis("name").reset_index().sort_values("boils")
    assert Choice(table).labels == tuple(table.name)
    assert Choice(table.assign(name=[7, 3, 1, 2, 9]).set_index("name")).labels == (7, 3, 1, 2, 9)


def test_a_gap_in_the_descriptors_counts_as_average():
    gap = SOLVENTS.assign(boils=SOLVENTS.boils.mask(SOLVENTS.index == "THF"))
    scores = ((gap - gap.mean()) / gap.std(ddof=0)).fillna(0).to_numpy()
    expected = np.linalg.norm(scores[:, None] - scores, axis=-1)
    close(distances(Choice(gap)), expected / expected.max(), 0, 1e-3)


def with_loading(only_if):
    return SequentialDesign(CATALYST | SQUARE | {"loading": Range(1, 2, only_if=only_if)})


CIRCLE = {"p": Choice([1, 2], only_if={"q": 1}), "q": Choice([1, 2], only_if={"p": 1})}
REFUSED = [
    (lambda: Levels([]), "at least one"),
    (lambda: Levels(["low", "high"]), "use a Choice"),
    (lambda: Levels([1, np.nan]), "finite numbers"),
    (lambda: Levels([0, 1], log=True), "positive"),
    (lambda: Choice(SOLVENTS.assign(smell="mild")), "'smell' is not"),
    (lambda: Choice(pd.DataFrame({"id": [1, 2, 3], "cone": [9, 7, 8]})), "set_index\\('id'"),
    (lambda: Choice(pd.concat([SOLVENTS, SOLVENTS])), "distinct labels"),
    (lambda: with_loading({"catalist": "Pd"}), "only_if of 'loading'.*catalist"),
    (lambda: with_loading({"catalyst": "Pt"}), "some of the labels"),
    (lambda: with_loading({"catalyst": []}), "some of the labels"),
    (lambda: with_loading({"a": 1}), "no Choice"),
    (lambda: with_loading("Pd"), "must be like"),
    (lambda: SequentialDesign(CIRCLE), "depend on itself"),
    (lambda: AtMost(2, "abc"), "list of names"),
    (lambda: AtMost(1.5, ["a", "b"]), "count of AtMost"),
    (lambda: SequentialDesign(CATALYST, constraints=[AtMost(1, ["catalyst"])]), "numbers only"),
    (
        lambda: SequentialDesign(dict.fromkeys("ab", (1, 2)), constraints=[AtMost(1, [*"ab"])]),
        "empty",
    ),
    (lambda: SequentialDesign(SQUARE, allow=lambda runs: runs.a == runs.b), "almost nothing"),
    (lambda: SequentialDesign(CATALYST, allow=lambda runs: runs.catalyst == "Pt"), "every input"),
    (lambda: SequentialDesign(SQUARE, allow=lambda x: x.a > 0 and x.b > 0), "with &"),
    (lambda: SequentialDesign(SQUARE, allow=lambda runs: runs.a - 0.5), "True or False"),
    (lambda: SequentialDesign(SQUARE, allow="a < b"), "must be a function"),
    (lambda: SequentialDesign([[0], [1]], allow=lambda runs: runs > 0), "space with names"),
    (lambda: SequentialDesign([[0], [1]]).ask(2, shared=["x"]), "space with names"),
    (lambda: SequentialDesign(SQUARE).ask(2, shared={"a": 0.5}), "use fixed="),
]


@pytest.mark.parametrize(("build", "message"), REFUSED)
def test_a_bad_space_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
