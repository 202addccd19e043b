"""A search for an optimum must not take a peak for noise."""

import numpy as np
import pytest
from scipy.stats import qmc

from gpytorch_het import HetGP, SequentialDesign
from tests.helpers import close

SIGNS = pytest.mark.parametrize(("goal", "sign"), [("maximize", 1), ("minimize", -1)])
PEAK_X = 20 + 50 * qmc.Halton(3, scramble=False).random(41)[1:]
LINE = np.linspace(100, 400, 61)


def wobble(count, rate=6):
    """Like noise of unit variance, and the same on every seed."""
    return 2**0.5 * np.sin(rate * np.arange(count) ** 2)


def narrow_peak(X):
    """A slope, with a peak of height 1,000 at `PEAK_X[22]`. No other run is in its upper half."""
    peak = np.exp(-(((X - PEAK_X[22]) / 10) ** 2).sum(axis=1) / 2)
    return 1e3 * (4 + peak - 0.01 * (X[:, 0] - 20))


def test_a_peak_that_one_run_has_seen_stays_open():
    mean = narrow_peak(PEAK_X)
    for average in (True, False):
        model = HetGP(PEAK_X, mean + 100 * wobble(40), average=average).fit()
        _, upper = model.predict(PEAK_X[22:23]).interval(latent=True)
        assert (upper > mean[22]) == average  # one estimate takes the run for noise


@pytest.mark.slow
@SIGNS
def test_a_design_goes_back_to_such_a_peak(goal, sign):
    design = SequentialDesign([[20] * 3, [70] * 3], goal)
    design.tell(PEAK_X, sign * (narrow_peak(PEAK_X) + 100 * wobble(40)))
    # Under random noise, one batch settles it seven times in ten, and three did all forty times.
    for rate in (5, 7, 8):
        X = design.ask(10).numpy()
        design.tell(X, sign * (narrow_peak(X) + 100 * wobble(10, rate)))
        assert narrow_peak(X).max() > narrow_peak(PEAK_X).max() - 500  # a run in its upper half
    assert narrow_peak(design.best().X.numpy()) > narrow_peak(PEAK_X).max() - 100


@pytest.mark.slow
def test_high_noise_elsewhere_does_not_smooth_the_mean_where_noise_is_low():
    X, low_noise = LINE.repeat(3), LINE[:20]
    Y = 500 * np.sin(X / 8) + np.exp(X / 40) * wobble(len(X), 5)
    design = SequentialDesign([100, 400], "maximize").tell(X[:, None], Y)
    close(design.model.predict(low_noise).mean, 500 * np.sin(low_noise / 8), 0.25)
    close(design.model.predict(LINE).mean, HetGP(X, Y, site_effect=False).fit().predict(LINE).mean)


def test_an_error_that_the_runs_at_a_site_share_is_not_chased():
    sites, offsets = LINE[::2], 8 * wobble(31)
    offsets[10] = 22
    rows = np.r_[np.arange(31).repeat(3), [10] * 100]
    Y = (50 - 50 * ((sites - 250) / 150) ** 2 + offsets)[rows] + 2 * wobble(len(rows), 5)
    design = SequentialDesign([100, 400], "maximize", model_options={"site_effect": True})
    assert not (design.tell(sites[rows, None], Y).ask(20) == 200).any()
