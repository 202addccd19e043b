import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpytorch_het import HetGP, diagnostics
from gpytorch_het.sklearn import HetGPRegressor
from tests.helpers import close, points, runs, simulate

X, Y = (part.numpy() for part in runs(20))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # its data are odd on purpose, and it warns of what it skips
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
