import sys

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

from gpytorch_het import HetGP, HetTP, SequentialDesign, plotting
from gpytorch_het.diagnostics import leave_one_out
from gpytorch_het.problems import Bumps, motorcycle
from tests.helpers import close, runs


@pytest.fixture
def ax():
    return Figure().subplots()


def test_fit_shows_the_mean_and_both_bands(ax):
    model = HetTP(*motorcycle()).fit()
    assert plotting.plot_fit(model, ax, runs=motorcycle(), level=0.9) is ax
    x, mean = ax.lines[0].get_data()
    close(mean, model.predict(x).mean)
    for band, latent in zip(ax.collections, (False, True), strict=True):
        close(
            band.get_paths()[0].vertices[:, 1].max(),
            model.predict(x).interval(0.9, latent=latent)[1].max(),
        )
    assert len(ax.lines[1].get_xdata()) == 133


def test_a_slice_goes_through_the_given_point(ax):
    model = HetGP(*runs()).fit()
    x, spread = plotting.plot_noise(model, ax, columns=[1], at=[12, 0]).lines[0].get_data()
    close(spread, model.noise(np.c_[np.full_like(x, 12), x]).sqrt())


def test_a_surface_has_the_columns_on_the_right_axes(ax):
    X = pd.DataFrame(np.random.default_rng(0).random((30, 3)) * [1, 10, 100], columns=list("abc"))
    plotting.plot_mean(HetGP(X, X["c"]).fit(), ax, columns=(2, 0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    highest = ax.collections[0].get_paths()[-1].vertices
    assert highest[:, 0].min() > 80
    assert np.ptp(highest[:, 1]) > 0.8


def test_replicates(ax):
    model = HetGP(*runs())
    close(plotting.plot_replicates(model, ax).collections[0].get_array(), model.replicates.counts)
    stems = plotting.plot_replicates(model, Figure().subplots(), columns=[0]).collections[0]
    close([stem[1, 1] for stem in stems.get_segments()], model.replicates.counts)


def test_leave_one_out(ax):
    model = HetGP(*runs()).fit()
    shown = np.concatenate(
        [line.get_ydata() for line in plotting.plot_leave_one_out(model, ax).lines[:2]]
    )
    close(np.sort(shown), leave_one_out(model).mean.sort().values)


def test_progress(ax):
    X = torch.tensor([0.1, 0.5, 0.1, 0.9]).double()
    design = SequentialDesign([0, 1]).tell(X, Bumps(0)(X))
    new, repeated = plotting.plot_progress(design, ax, column=0).lines
    close(new.get_xydata(), [[1, 0.1], [2, 0.5], [4, 0.9]], 1e-6)
    assert repeated.get_xdata().tolist() == [3]


def test_errors(ax, monkeypatch):
    model = HetGP(*runs()).fit()
    with pytest.raises(ValueError, match="from 0 to 1"):
        plotting.plot_mean(model, ax, columns=(0, 2))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"gpytorch_het\[plot\]"):
        plotting.plot_mean(model)


@pytest.mark.slow
def test_the_band_of_a_run_follows_its_shape(ax):
    X = np.linspace(100, 300, 300)
    model = HetGP(X, 5000 + np.random.default_rng(0).exponential(60, 300)).fit()
    bands = [
        band.get_paths()[0].vertices[:, 1] for band in plotting.plot_fit(model, ax).collections[:2]
    ]
    lower, upper = np.concatenate(bands).min(), np.concatenate(bands).max()
    assert upper - 5060 > 1.3 * (5060 - lower)
