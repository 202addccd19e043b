import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.ensemble import AdaBoostRegressor, BaggingRegressor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpytorch_het import HetGP, diagnostics
from gpytorch_het.sklearn import HetGPRegressor
from tests.helpers import DenseGP, close, points, runs, simulate, true_mean

X, Y = (part.numpy() for part in runs(20))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # its data are odd on purpose, and it warns of what it skips
@pytest.mark.long
def test_it_passes_scikit_learns_checks():
    results = check_estimator(HetGPRegressor(warp=False))
    assert sum(result["status"] == "passed" for result in results) > 45


def test_it_is_hetgp():
    T, model = points(9), HetGP(X, Y).fit()
    found, expected = HetGPRegressor(scoring="nlpd").fit(X, Y), model.predict(T)
    close(
        found.predict(T.numpy(), return_std=True),
        np.array([expected.mean, expected.total_variance.sqrt()]),
    )
    close(found.predict_interval(T.numpy(), 0.5).T, np.array(expected.interval(0.5)))
    close(
        found.score(T.numpy(), simulate(T).numpy()),
        -diagnostics.evaluate(model, T, simulate(T)).nlpd,
    )


@pytest.mark.slow
def test_searches_and_pipelines_on_data_frames():
    frame = pd.DataFrame(X, columns=["y", "b"], index=np.arange(len(X))[::-1] * 2)
    folds = KFold(2, shuffle=True, random_state=0)
    pipeline = make_pipeline(StandardScaler(), HetGPRegressor(warp=False))
    assert cross_val_score(pipeline, frame, Y, cv=folds).min() > 0.6
    frame["kind"] = np.resize(["high", "low"], len(X))
    outputs = pd.Series(Y + 2000 * (frame.kind == "high"), frame.index)
    search = GridSearchCV(
        HetGPRegressor(scoring="nlpd", warp=False), {"shape": [True, False]}, cv=folds
    )
    search.fit(frame, outputs)
    high, low = (search.predict(frame.assign(kind=kind)) for kind in ("high", "low"))
    assert 1800 < np.median(high - low) < 2200
    assert -8 < search.best_score_ < -4


def plain(**options):
    return HetGPRegressor(warp=False, site_effect=False, shape=False, **options)


def moments(regressor, T):
    return np.array(regressor.predict(T, return_std=True))


# Columns

FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(kind=np.resize(["high", "low"], len(X)))
T = points(9).numpy()


@pytest.mark.slow
def test_dummies_of_any_type_are_numbers():
    dummies = pd.get_dummies(FRAME).assign(never=False)
    array = dummies.to_numpy(float)
    new = np.c_[array[:, :-1], np.ones(len(array))]
    expected = plain().fit(array, Y).predict(new)
    for frame in (dummies, dummies.convert_dtypes(), pl.from_pandas(dummies), pa.table(dummies)):
        regressor = plain().fit(frame, Y)
        with pytest.warns(UserWarning, match="feature names"):
            close(regressor.predict(new), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    "names", [["y_", "Y", "ｙ__"], [2, 0, 1], ["a", "a ", "A"], ["", "run", "status"]], ids=str
)
def test_labels_go_with_any_column_names_and_with_arrays(names):
    expected = HetGP(FRAME.assign(out=Y), "out", warp=False).fit().predict(FRAME).mean
    frame = FRAME.set_axis(names, axis=1)
    regressor = HetGPRegressor(warp=False).fit(frame, Y)
    for given in (frame, frame.to_numpy(), frame.to_numpy().tolist()):
        close(regressor.predict(given), expected, 0)
    with pytest.raises(ValueError, match="missing in row 1 "):
        regressor.predict(frame.reindex([0, -1]))


def test_a_boolean_beside_labels_may_be_constant_in_a_fold():
    regressor = plain().fit(FRAME.assign(stirred=False), Y)
    assert regressor.predict(FRAME.assign(stirred=True)).shape == Y.shape


# Several outputs


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, len(X))], ids=["plain", "weighted"])
def test_several_outputs_are_one_regressor_each(weights):
    both = np.c_[Y, 3 - simulate(runs(20)[0], seed=5).numpy() / 50]
    found = pickle.loads(pickle.dumps(plain(scoring="nlpd").fit(FRAME, both, weights)))
    singles = [plain(scoring="nlpd").fit(FRAME, column[:, None], weights) for column in both.T]
    close(moments(found, FRAME), np.stack([moments(each, FRAME) for each in singles], axis=-1))
    intervals = [each.predict_interval(FRAME) for each in singles]
    close(found.predict_interval(FRAME), np.stack(intervals, axis=1))
    for scoring in ("r2", "nlpd"):
        scores = [
            each.set_params(scoring=scoring).score(FRAME, column, weights)
            for each, column in zip(singles, both.T, strict=True)
        ]
        close(found.set_params(scoring=scoring).score(FRAME, both, weights), np.mean(scores))
    with pytest.raises(ValueError, match="has 2 output"):
        found.score(FRAME, Y)


# Weights


@pytest.mark.slow
@pytest.mark.parametrize("approximation", ["exact", "vecchia"])
def test_weights_divide_the_noise_of_the_dense_gp(approximation):
    weights = np.random.default_rng(0).uniform(20, 90, len(X))
    weights[::7], weights[3] = 0.02, 0
    is_fitted, is_kept = weights > 10, weights > 0
    options = {"robust": False, "average": False, "approximation": approximation}
    found = plain(**options).fit(X, Y, weights)

    model = plain(**options).fit(X[is_fitted], Y[is_fitted]).model_
    noise = model.noise(X[is_kept]).numpy() * weights[is_fitted].mean() / weights[is_kept]
    dense = DenseGP.like(model, X[is_kept], Y[is_kept], noise)
    close(found.predict(T), dense.posterior(T)[0], 1e-6)
    close(moments(found, T)[1] ** 2, dense.variance(T) + model.noise(T).numpy(), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("given", [X, FRAME], ids=["array", "labels"])
def test_equal_weights_are_none_and_a_weight_of_zero_drops_its_row(given):
    is_kept = np.arange(len(X)) % 4 > 0
    spoiled = np.where(is_kept, Y, Y + 900)
    options = {"robust": False, "transform_output": True}
    expected = moments(plain(**options).fit(given[is_kept], Y[is_kept]), given)
    close(moments(plain(**options).fit(given, spoiled, 0.3 * is_kept), given), expected, 0)
    close(moments(plain(**options).fit(given, spoiled, 1e-12 + is_kept), given), expected, 1e-6)


@pytest.mark.slow
def test_a_heavier_row_pulls_the_mean_more_and_leaves_the_intervals_wide():
    x = np.linspace(0, 50, 40)[:, None]
    y = 700 + 30 * np.sin(x[:, 0] / 9) + np.random.default_rng(0).normal(0, 5, 40)
    y[20] = 700 + 30 * np.sin(x[20, 0] / 9) + 10
    fits = [
        plain(robust=False).fit(x, y, np.where(x == x[20], w, 1)[:, 0]) for w in (1, 2.5, 30, 1e4)
    ]
    errors = [abs(each.predict(x)[20] - y[20]) for each in fits]
    assert errors == sorted(set(errors), reverse=True)
    assert all(
        np.median(moments(each, x)[1]) > 0.9 * np.median(moments(fits[0], x)[1]) for each in fits
    )


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.05, 2])
def test_an_outlier_of_any_weight_is_left_out_and_named_by_its_own_row(weight):
    weights, y = np.ones(len(X)), Y.copy()
    weights[:3], weights[10], y[10] = 0, weight, 100 * Y[10]
    with pytest.warns(UserWarning, match="values in row 10 "):
        regressor = plain().fit(X, y, weights)
    assert abs(regressor.predict(X)[10] - Y[10]) < Y.std()


@pytest.mark.slow
def test_bad_weights_are_refused_and_change_nothing():
    regressor, ones = plain().fit(X, Y), np.ones(len(X))
    before = regressor.predict(T)
    for weights, message in [
        (np.r_[1, -1, ones[2:]], "negative in row 1 "),
        (np.r_[np.nan, ones[1:]], "NaN or infinite values in row 0 "),
        (ones[1:], "one weight for each row"),
        (ones[:, None], "one weight for each row"),
        (0 * ones, "is zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            regressor.fit(X[:, :1], Y, weights)
    close(regressor.predict(T), before, 0)


@pytest.mark.slow
def test_ensembles_and_pipelines_pass_weights_on():
    weights = np.linspace(1, 4, len(X))
    bagging = BaggingRegressor(plain(), 2, random_state=0).fit(X, Y)  # no warning of duplicates
    boosting = AdaBoostRegressor(plain(robust=False), n_estimators=2, random_state=0)
    for ensemble in (bagging, boosting.fit(X, Y, weights)):
        assert np.median(abs(ensemble.predict(T) - true_mean(points(9)).numpy())) < Y.std()
    expected = plain().fit(StandardScaler().fit_transform(X), Y, weights)
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        pipeline = make_pipeline(scaler, plain().set_fit_request(sample_weight=True))
        close(
            pipeline.fit(X, Y, sample_weight=weights).predict(T),
            expected.predict(scaler.transform(T)),
        )


@pytest.mark.slow
def test_light_rows_still_show_how_noisy_their_region_is():
    x = np.linspace(100, 200, 120)[:, None]
    sd = np.where(x[:, 0] > 150, 500, 100)
    y = np.random.default_rng(0).normal(5e4 + 1e3 * np.sin(x[:, 0] / 15), sd)
    _, found = HetGPRegressor(warp=False).fit(x, y, 1 / sd**2).predict([[180]], return_std=True)
    assert 280 < found.item() < 900
