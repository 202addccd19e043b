import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_het import Replicates
from gpytorch_het.data import grouping
from tests.helpers import close, runs

tables = st.lists(
    st.tuples(st.integers(-2, 2), st.integers(0, 1), st.floats(-1e3, 1e3)), min_size=2, max_size=40
).map(np.array)


def assert_summarises(data, X, Y):
    groups = {}
    for x, y in zip(map(tuple, X), Y, strict=True):
        groups.setdefault(x, []).append(y)
    assert data.sites.tolist() == [list(site) for site in groups]
    assert data.counts.tolist() == [len(group) for group in groups.values()]
    close(data.means, [np.mean(group) for group in groups.values()], atol=1e-10)
    close(data.sum_squares, [len(g) * np.var(g) for g in groups.values()], atol=1e-10)


@pytest.mark.slow
@given(tables)
def test_from_runs_groups_in_order_of_appearance(table):
    assert_summarises(Replicates.from_runs(table[:, :2], table[:, 2]), table[:, :2], table[:, 2])


@pytest.mark.slow
@given(tables, st.floats(0, 1))
def test_merging_equals_summarising_all_runs(table, share):
    cut = 1 + int(share * (len(table) - 2))
    first, second = (Replicates.from_runs(t[:, :2], t[:, 2]) for t in (table[:cut], table[cut:]))
    assert_summarises(first.merge(second), table[:, :2], table[:, 2])
    assert first.num_runs == cut


def test_rows_that_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(grouping, "_row_hashes", lambda rows: np.zeros(len(rows), np.uint64))
    X, Y = runs()
    assert_summarises(Replicates.from_runs(X, Y), X.numpy(), Y.numpy())


def test_matching_is_exact_but_ignores_the_sign_of_zero():
    data = Replicates.from_runs([0.0, -0.0, 1.0, 1.0 + 1e-15], [1, 2, 3, 4])
    assert data.counts.tolist() == [2, 1, 1]


def test_huge_offset_keeps_the_spread():
    data = Replicates.from_runs([0, 0, 0, 1, 1, 1], 1e15 + np.array([1, 2, 6, 0.125, 0.125, 0.125]))
    assert data.variances.tolist() == [7.0, 0.0]


def test_tolerance_does_not_chain():
    data = Replicates.from_runs([0.0, 0.09, 0.18, 0.27], [1, 2, 3, 4], tolerance=0.1)
    assert data.sites[:, 0].tolist() == [0.0, 0.18]
    assert data.means.tolist() == [1.5, 3.5]


def test_tolerance_by_column():
    X = [[0, 0], [0.5, 0], [0.5, 1e-9], [7, 0]]
    assert Replicates.from_runs(X, [1, 2, 3, 4], tolerance=[1, 0]).counts.tolist() == [2, 1, 1]


def test_merging_with_a_tolerance_keeps_existing_sites():
    data = Replicates.from_runs([0.0, 0.05], [1, 2])
    merged = data.merge(Replicates.from_runs([0.12, 3.0], [4, 5]), tolerance=0.1)
    assert merged.sites[:, 0].tolist() == [0.0, 0.05, 3.0]
    assert merged.counts.tolist() == [1, 2, 1]


@pytest.mark.parametrize("missing", [None, np.nan])
def test_summaries_pool_and_may_lack_a_variance_at_count_one(missing):
    data = Replicates.from_summary([5, 6, 5], [2.0, 7.0, 6.0], [2.0, missing, missing], [2, 1, 1])
    assert_summarises(data, np.array([[5], [5], [6], [5]]), [1, 3, 7, 6])
    assert data.variances[1].isnan()


def test_accepts_pandas_and_leaves_the_callers_data_alone():
    X, Y = runs()
    before = Y.clone()
    data = Replicates.from_runs(X, Y)
    close(Replicates.from_runs(pd.DataFrame(X.numpy()), pd.Series(Y.numpy())).means, data.means)
    data.sites.zero_()
    data.means.zero_()
    assert torch.equal(Y, before)
    assert X.ne(0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1, 2], [1, np.nan], [2, 2]), "variances is missing.*row 1"),
        (([0, 1], [1, 2], [1, -1], 2), "negative in row 1"),
        (([0, 1], [1, 2], [1, 1], [2, 0]), "counts must be whole.*row 1"),
        (([0, 1], [1, 2], [1, 1], [2.5, 2]), "counts must be whole.*row 0"),
        (([0, 1], [1], [1, 1], 2), "means has 1 rows"),
    ],
)
def test_bad_summaries(arguments, message):
    with pytest.raises(ValueError, match=message):
        Replicates.from_summary(*arguments)


def test_bad_tolerance_and_columns():
    with pytest.raises(ValueError, match="tolerance must be"):
        Replicates.from_runs([0, 1], [0, 1], tolerance=-1)
    with pytest.raises(ValueError, match="1 column"):
        Replicates.from_runs([0], [0]).merge(Replicates.from_runs([[0, 1]], [0]))


@pytest.mark.slow
@given(st.integers(0, 10**6), st.floats(-6, 6), st.booleans())
def test_a_float32_copy_is_a_replicate(seed, log_scale, copy_first):
    X = 10**log_scale * (1 + np.random.default_rng(seed).random((6, 3)))
    first, second = (X.astype(np.float32), X)[:: 1 if copy_first else -1]
    merged = Replicates.from_runs(first, np.zeros(6)).merge(
        Replicates.from_runs(second, np.ones(6))
    )
    for data in (merged, Replicates.from_runs(np.r_[first, second], np.arange(12))):
        assert data.counts.tolist() == [2] * 6
        assert data.sites.tolist() == first.tolist()


@pytest.mark.parametrize(
    "values",
    [
        (0.3, 0.1 + 0.2),
        (0.3, float(np.float32(0.3))),
        (0.0, 0.1 + 0.2 - 0.3),
        (0.1, 700.1 - 700),
        (1.0, 1 - 2**-24),
    ],
    ids=str,
)
def test_a_column_that_is_constant_up_to_rounding_is_constant(values):
    data = Replicates.from_runs(np.c_[[1, 2, 3, 1], np.repeat(values, 2)], [0, 1, 2, 3])
    assert data.sites.tolist() == [[1, values[0]], [2, values[0]], [3, values[0]]]


@pytest.mark.parametrize("column", [1e9 + np.arange(2), 1.7e9 + np.arange(300), [0, 3e-15, 7e-15]])
def test_small_differences_that_are_meant_stay(column):
    assert Replicates.from_runs(column, np.zeros(len(column))).num_sites == len(column)


@pytest.mark.parametrize("text", [lambda x: f"{x:.15g}", lambda x: str(np.float32(x))])
def test_a_trip_through_a_text_file_keeps_replicates(text):
    x = 20 + 60 * np.random.default_rng(0).random(20)
    assert Replicates.from_runs([*x, *map(float, map(text, x))], np.arange(40)).num_sites == 20
