"""Values that were rounded on their way are recognised, and deliberate differences are not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_het.data.rounding import grid_step, same_stored_value, within_rounding, written_step
from tests.helpers import close

STORAGE = {
    "float32": lambda value: float(np.float32(value)),
    "float32 as text": lambda value: float(str(np.float32(value))),
    "15 digits": lambda value: float(f"{value:.15g}"),
}


def is_same(first, second, width=np.inf):
    forward, backward = same_stored_value(
        np.array([first, second]), np.array([second, first]), width
    )
    assert forward == backward
    return forward


def test_a_difference_must_be_within_both_the_error_and_the_limit():
    values = np.array([1.0, 1.25, 1.5, 1.75, np.nan])
    assert within_rounding(values, np.ones(5), 0.5).tolist() == [True, True, True, False, False]
    assert within_rounding(values, np.ones(5), 0.5, limit=0.25).sum() == 2


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGE)
@given(seed=st.integers(0, 10**6), exponent=st.integers(-20, 20))
def test_a_stored_copy_is_the_same_value(storage, seed, exponent):
    value = np.random.default_rng(seed).standard_normal() * 10.0**exponent
    assert is_same(value, STORAGE[storage](value), width=abs(value))


@given(value=st.floats(1e-20, 1e20), change=st.floats(1e-6, 1))
def test_a_change_in_the_first_six_digits_is_another_value(value, change):
    assert not is_same(value, value * (1 + change))


def test_a_change_that_no_storage_explains_is_another_value():
    assert not is_same(0.1234567891, 0.1234567892)  # equal in float32, but neither is that copy
    assert not is_same(1.0, 1 + 5e-15)  # a spreadsheet would not change a round number
    assert is_same(1.0, np.nextafter(1.0, 2))


def test_a_float32_copy_is_another_value_in_a_narrow_column():
    seconds = 1.7e9 + 1
    assert is_same(seconds, float(np.float32(seconds)), width=1e6)
    assert not is_same(seconds, float(np.float32(seconds)), width=300)


def test_the_written_step_is_the_place_of_the_last_decimal():
    values = np.array([2.35, -0.5, 0.1 + 0.2, 1.5e-7, 7, 1200, 0, np.nan])
    close(written_step(values), [0.01, 0.1, 0.1, 1e-8, 1, 1, 1, 1], atol=0)


@given(st.sampled_from([0.1, 0.25, 0.5, 2.0]), st.lists(st.integers(60, 99), max_size=8))
def test_the_grid_step_is_that_of_the_rounding(step, multiples):
    values = 200 + step * np.array([1, 2, *multiples])
    close(grid_step(values, width=50), np.full(len(values), step))


def test_a_grid_may_have_an_offset():
    celsius = (np.array([70, 71, 75, 90]) - 32) / 1.8
    close(grid_step(celsius, width=20), np.full(4, 1 / 1.8))


def test_two_significant_figures_give_a_step_that_grows():
    close(grid_step(np.array([0.13, 2.7, 41.0]), width=100), [0.01, 0.1, 1])


def test_values_on_no_grid_have_no_step():
    assert not grid_step(np.array([np.e, np.pi, np.sqrt(2), np.sqrt(3)]), width=3).any()
