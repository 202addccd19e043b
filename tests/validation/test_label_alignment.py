"""Labelled values are aligned or refused, never read by position."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpytorch_het as het
from gpytorch_het import acquisition, calibration, diagnostics, plotting
from tests.helpers import BOUNDS, MODELS, close, runs

NAMES = ["temp", "dose"]
X, Y = pd.DataFrame(runs(fewest=2)[0].numpy(), columns=NAMES), pd.Series(runs(fewest=2)[1].numpy())
BOX = pd.DataFrame(BOUNDS.numpy(), columns=NAMES)
SORTED, SWAPPED = X.sort_values("dose"), X[NAMES[::-1]]


@pytest.fixture(scope="module")
def model():
    return het.HetGP(X, Y).fit()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_checks_rows_and_columns(name):
    model = MODELS[name](het.Replicates.from_runs(X, Y)).fit()
    for call in (
        lambda: MODELS[name](SORTED, Y),
        lambda: model.update(SORTED, Y),
        lambda: model.predict(SORTED).log_prob(Y),
        lambda: diagnostics.evaluate(model, SORTED, Y),
    ):
        with pytest.raises(ValueError, match="different row labels"):
            call()
    for call in (model.predict, model.noise, lambda table: model.update(table, Y)):
        with pytest.raises(ValueError, match="in that order"):
            call(SWAPPED)
    close(
        model.predict(SORTED).log_prob(Y.loc[SORTED.index]),
        model.predict(X).log_prob(Y)[SORTED.index.tolist()],
    )


ROWS = {
    "variances": lambda model: het.HetGP(X, Y, Y[::-1]),
    "from_runs": lambda model: het.Replicates.from_runs(SORTED, Y),
    "from_summary": lambda model: het.Replicates.from_summary(X, Y, Y[::-1], 3),
    "conditioning": lambda model: model.condition_on_observations(SORTED, Y.to_frame()),
    "tell": lambda model: het.SequentialDesign(BOX).tell(SORTED, Y),
    "weights": lambda model: acquisition.IMSPE(model, nodes=SORTED, weights=Y),
    "field": lambda model: calibration.field_log_likelihood(model, SORTED[["temp"]], Y, [1000]),
    "plot": lambda model: plotting.plot_fit(model, Figure().subplots(), runs=(SORTED, Y)),
}
COLUMNS = {
    "posterior": lambda model: model.posterior(SWAPPED),
    "conditioning": lambda model: model.condition_on_observations(SWAPPED, Y.to_frame()),
    "a list of rows": lambda model: model.predict([SWAPPED.iloc[0], SWAPPED.iloc[1]]),
    "merge": lambda model: model.replicates.merge(het.Replicates.from_runs(SWAPPED, Y)),
    "bounds": lambda model: acquisition.IMSPE(model, BOX[NAMES[::-1]]),
    "lookahead": lambda model: het.optimize_lookahead(
        acquisition.LogNoisyEI(model), BOX[NAMES[::-1]]
    ),
    "pending": lambda model: acquisition.LogNoisyEI(model, X_pending=SWAPPED),
    "candidates": lambda model: het.SequentialDesign(BOX, candidates=SWAPPED),
    "tell": lambda model: het.SequentialDesign(BOX).tell(SWAPPED, Y),
    "field": lambda model: calibration.field_log_likelihood(model, X[["dose"]], Y, [1000]),
    "numbered": lambda model: het.HomGP(pd.DataFrame(X.values), Y).predict(
        pd.DataFrame(X.values)[[1, 0]]
    ),
}


@pytest.mark.parametrize("call", ROWS)
def test_rows_in_another_order(call, model):
    with pytest.raises(ValueError, match="different row labels"):
        ROWS[call](model)


@pytest.mark.parametrize("call", COLUMNS)
def test_columns_in_another_order(call, model):
    with pytest.raises(ValueError, match="in that order"):
        COLUMNS[call](model)


@pytest.mark.parametrize("kind", [het.HetGP, het.LocalGP])
@pytest.mark.parametrize("form", [dict, pd.Series])
def test_named_values_are_aligned(kind, form):
    model = kind(X, Y).fix(lengthscale=form({"dose": 0.3, "temp": 25.0}))
    close(model.hyperparameters["lengthscale"], [25, 0.3])
    with pytest.raises(ValueError, match="has the labels"):
        model.fix(lengthscale=form({"time": 0.3, "temp": 25.0}))


def test_a_named_tolerance_is_aligned():
    tolerance = pd.Series({"dose": 0.0, "temp": 100.0})
    assert het.Replicates.from_runs(X, Y, tolerance=tolerance).num_sites == 15


def test_bounds_that_could_be_read_either_way(model):
    for pairs in ([(0, 1), (20, 80)], np.array([[0, 1], [20, 80]])):
        with pytest.warns(UserWarning, match="either way"):
            het.SequentialDesign(pairs)
    with pytest.warns(UserWarning, match="either way"):
        acquisition.IMSPE(model, BOUNDS.T)
    with pytest.raises(ValueError, match=r"Pass bounds\.T"):
        het.SequentialDesign(BOX.set_axis(["low", "high"]).T)
    for clear in (BOUNDS, BOX, [[0, 0], [1, 1]]):
        het.SequentialDesign(clear)
    acquisition.IMSPE(model, BOUNDS.tolist())
