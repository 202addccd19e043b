"""Labelled values are aligned or refused, never read by position.

`CASES` holds every public argument that can carry labels. A new argument must be added there, or
to one of the lists of those that cannot.
"""

import functools
import inspect
import pkgutil
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from matplotlib.figure import Figure

import gpytorch_het as het
from gpytorch_het import acquisition, calibration, diagnostics, plotting, problems
from gpytorch_het.kernels.warp import KNOTS
from gpytorch_het.models.several import MultiOutputGP
from gpytorch_het.sklearn import HetGPRegressor
from tests.helpers import BOUNDS, MODELS, ROOT, close, points, runs

NAMES, OUTPUTS = ["temp", "dose"], ["purity", "cost"]
_X, _Y = runs(sites=10, fewest=2, most=3)
X, Y = pd.DataFrame(_X.numpy(), columns=NAMES), pd.Series(_Y.numpy())
BOTH = pd.DataFrame({"purity": Y, "cost": 1e-3 * Y + 0.01 * X.temp})
VARIANCES = pd.DataFrame({"purity_var": 400 + X.index, "cost_var": 1e-3 + 1e-5 * X.index})
TABLE = pd.concat([X, BOTH, VARIANCES], axis=1)
SEEDS = pd.Series(X.groupby("temp").cumcount() + 1)
BOX = pd.DataFrame(BOUNDS.numpy(), columns=NAMES)
SPACE = {name: tuple(BOX[name]) for name in NAMES}
T = pd.DataFrame(points(3).numpy(), columns=NAMES, index=[10, 11, 12])
SD = pd.DataFrame({"temp": [1.0, 3.0, 9.0], "dose": [0.01, 0.02, 0.03]}, index=T.index)
AT, LENGTHS = {"temp": 5.0, "dose": 1000.1}, {"temp": 25.0, "dose": 0.3}
VALUES = {"lengthscale": [25.0, 0.3], "outputscale": 9e4, "mean": 5000.0, "noise": 900.0}


# Models. The cached ones are only read.


def exact(*data):
    return het.HomGP(*data, robust=False).fix(**VALUES)


def several(*data):
    model = het.HetGP(*data, robust=False)
    for member in model.models:
        member.fix(lengthscale=VALUES["lengthscale"])
    return model


def seeded(*data):
    return het.SeededGP(*data).fix(
        lengthscale=VALUES["lengthscale"],
        seed_lengthscale=VALUES["lengthscale"],
        outputscale=9e4,
        seed_outputscale=900.0,
        seed_offset=900.0,
        noise=900.0,
    )


BUILDERS = {
    "ReplicatedGP": lambda: exact(X, Y),
    "ReplicatedGP of a table": lambda: exact(TABLE[[*NAMES, "purity"]], "purity"),
    "LocalGP": lambda: het.LocalGP(X, Y, size=8).fix(lengthscale=[25.0, 0.3], nugget=0.01),
    "ClusteredGP": lambda: het.ClusteredGP(X, Y, clusters=1),
    "SeededGP": lambda: seeded(X, Y, SEEDS),
    "MultiOutputGP": lambda: several(X, BOTH),
    "MultiOutputGP of a table": lambda: several(TABLE[NAMES + OUTPUTS], OUTPUTS),
}


@functools.cache
def built(name="ReplicatedGP"):
    return BUILDERS[name]()


def reloaded(model):
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "model.npz")
        return het.load(Path(folder) / "model.npz")


def design(bounds=BOX, **options):
    return het.SequentialDesign(bounds, model_class=het.HomGP, **options)


@functools.cache
def two_goals():
    return design(SPACE, goal=dict.fromkeys(OUTPUTS, "maximize")).tell(TABLE[NAMES + OUTPUTS])


def numbers(result):
    """What a result holds, as one vector."""
    if isinstance(result, het.Prediction):
        return numbers([result.mean, result.variance])
    if isinstance(result, het.Replicates):
        order = result.sites[:, 0].argsort()
        return numbers([values[order] for values in result.tensors().values()])
    if isinstance(result, het.SequentialDesign):
        return numbers(result.to_frame().select_dtypes("number"))
    if isinstance(result, acquisition.Criterion):
        return numbers(result(points(2, 1, seed=5)))
    if isinstance(result, MultiOutputGP):
        return numbers(list(result.models))
    if hasattr(type(result), "replicates"):
        return numbers(result.replicates)
    if isinstance(result, list | tuple):
        return np.concatenate([numbers(each) for each in result])
    if hasattr(result, "collections"):  # axes
        lines = [line.get_xydata() for line in result.lines]
        return numbers(
            lines + [path.vertices for c in result.collections for path in c.get_paths()]
        )
    return np.asarray(result.detach() if torch.is_tensor(result) else result, float).ravel()


# The ways to put an argument in another order. Each gives its forms, in order and out of it.


def rows(values):
    return {"rows": (values, values[::-1])}


def columns(frame):
    return {"columns": (frame, frame[frame.columns[::-1]])}


def any_columns(frame):
    """Also in Polars and Arrow, for one argument of each way of reading."""
    pair = [each.reset_index(drop=True) for each in columns(frame)["columns"]]
    return columns(frame) | {
        "Polars": [pl.from_pandas(each) for each in pair],
        "Arrow": [pa.table(each) for each in pair],
    }


def listed_rows(frame):
    pair = (frame, frame[frame.columns[::-1]])
    return {"a list of rows": [[row for _, row in each.iterrows()] for each in pair]}


def one_series(frame):
    name = frame.columns[0]
    return {"one Series of a dict": (dict(frame), dict(frame) | {name: frame[name][::-1]})}


def keys(values):
    pair = (values, dict(reversed(values.items())))
    return {"dict": pair, "Series": [pd.Series(each) for each in pair]}


def names(values):
    return {"names": (values, values[::-1])}


CASES = {}


def add(argument, forms, call, note=""):
    """``argument`` is as in "HetGP.update(new_X)". ``call`` takes its value."""
    for form, (ordered, disordered) in forms.items():
        key = " ".join(filter(None, [argument, note, form]))
        assert key not in CASES
        CASES[key] = (argument, call, ordered, disordered)


def add_each(owner, function, given, note="", **forms):
    """Add the arguments in ``forms`` of a ``function`` that is otherwise called with ``given``."""
    for name, each in forms.items():
        add(f"{owner}({name})", each, lambda v, n=name: function(**given | {n: v}), note)


# Constructors

CONSTRUCTORS = {
    **{name: getattr(het, name) for name in MODELS},
    "ReplicatedGP": het.HomGP,
    "SeededGP": functools.partial(het.SeededGP, seeds=SEEDS.to_numpy()),
}
for name, build in CONSTRUCTORS.items():
    add_each(name, build, {"train_X": X, "train_Y": Y}, train_X=rows(X), train_Y=rows(Y))
for name in ("ReplicatedGP", "HetGP", "HetTP", "HomGP", "HomTP", "StochasticKriging"):
    build = het.HetTP if name == "HetTP" else het.HetGP  # the others refuse all variances
    given = {"train_X": X, "train_Y": Y}
    add_each(name, build, given, train_Yvar=rows(VARIANCES.purity_var))
add_each(
    "HetGP",
    het.HetGP,
    {"train_X": X, "train_Y": BOTH, "train_Yvar": VARIANCES},
    "of several outputs",
    train_Y=rows(BOTH),
    train_Yvar=rows(VARIANCES) | any_columns(VARIANCES),
)
add(
    "HetGP(train_Yvar)",
    columns(VARIANCES.set_axis(OUTPUTS, axis=1)),
    lambda v: het.HetGP(X, BOTH, v),
    "named as the outputs",
)
add("HetGP(train_Yvar)", names(list(VARIANCES)), lambda v: het.HetGP(TABLE, OUTPUTS, v))
add("HetGP(train_X)", one_series(TABLE[[*NAMES, "cost"]]), lambda v: het.HetGP(v, "cost"))
add("SeededGP(seeds)", rows(SEEDS), lambda v: seeded(X, Y, v).predict(T, seeds=1))
add(
    "SeededGP(seeds)",
    rows(SEEDS),
    lambda v: seeded(TABLE[[*NAMES, "purity"]], "purity", v).predict(T, seeds=1),
    "of a table",
)
add_each(
    "Replicates.from_runs",
    het.Replicates.from_runs,
    {"X": X, "Y": Y, "Yvar": VARIANCES.purity_var},
    X=rows(X),
    Y=rows(Y),
    Yvar=rows(VARIANCES.purity_var),
    tolerance=keys({"temp": 100.0, "dose": 0.0}),
)
SUMMARY = {"sites": X, "means": Y, "variances": Y / 10, "counts": SEEDS + 1}
add_each(
    "Replicates.from_summary",
    het.Replicates.from_summary,
    SUMMARY,
    **{name: rows(values) for name, values in SUMMARY.items()},
)
RUNS = het.Replicates.from_runs(X, Y)
add("Replicates.merge(other)", columns(X), lambda v: RUNS.merge(het.Replicates.from_runs(v, Y)))
add(
    "Replicates.merge(tolerance)",
    keys({"temp": 100.0, "dose": 0.0}),
    lambda v: RUNS.merge(het.Replicates.from_runs(T, [1, 2, 3]), tolerance=v),
)

# Predicting and updating

for kind, build in BUILDERS.items():
    owner, _, note = kind.partition(" ")
    for method in ("predict", "noise"):
        add(
            f"{owner}.{method}(X)",
            any_columns(T),
            lambda v, k=kind, m=method: getattr(built(k), m)(v),
            note,
        )
    outputs = BOTH if owner == "MultiOutputGP" else Y
    given = {"new_X": X + np.array([1, 0]), "new_Y": outputs + 1, "refit": False}
    add_each(
        f"{owner}.update",
        lambda build=build, **arguments: build().update(**arguments),
        given | ({"seeds": SEEDS} if owner == "SeededGP" else {}),
        note,
        new_X=rows(given["new_X"]) | columns(given["new_X"]),
        new_Y=rows(outputs + 1) | (any_columns(BOTH + 1) if outputs is BOTH else {}),
    )
    if owner in ("ReplicatedGP", "MultiOutputGP"):
        add(
            f"{owner}.predict(input_sd)",
            rows(SD) | any_columns(SD) | keys(dict(SD.iloc[0])) | one_series(SD) | listed_rows(SD),
            lambda v, k=kind: built(k).predict(T, input_sd=v),
            note,
        )
        add_each(
            f"{owner}.condition_on_observations",
            lambda k=kind, **arguments: (
                built(k).condition_on_observations(**arguments).posterior(points(3)).mean
            ),
            {"X": X, "Y": pd.DataFrame(outputs), "noise": pd.DataFrame(outputs) / 1e4},
            note,
            X=rows(X) | columns(X),
            Y=rows(pd.DataFrame(outputs)) | (columns(BOTH) if outputs is BOTH else {}),
            noise=rows(pd.DataFrame(outputs) / 1e4)
            | (columns(BOTH / 1e4) if outputs is BOTH else {}),
        )
        add(f"{owner}.posterior(X)", columns(T), lambda v, k=kind: built(k).posterior(v).mean, note)
    if owner != "MultiOutputGP":
        add(
            "Prediction.log_prob(Y)",
            rows(Y),
            lambda v, k=kind: built(k).predict(X).log_prob(v),
            kind,
        )
        add_each(
            "evaluate",
            lambda k=kind, **arguments: diagnostics.evaluate(built(k), **arguments),
            {"X": X, "Y": Y},
            kind,
            X=rows(X) | columns(X),
            Y=rows(Y),
        )

TABLE_MODEL = "ReplicatedGP of a table"
WITH_BLANK_ROW = X.reindex([*X.index, 99])
add("ReplicatedGP.predict(X)", listed_rows(T), lambda v: built().predict(v))
add("ReplicatedGP.predict(X)", one_series(T), lambda v: built(TABLE_MODEL).predict(v))
add(
    "ReplicatedGP.predict(X)",
    {"numbered columns": (pd.DataFrame(T.values), pd.DataFrame(T.values)[[1, 0]])},
    lambda v: exact(pd.DataFrame(X.values), Y).predict(v),
)
add(
    "evaluate(Y)",
    rows(Y),
    lambda v: diagnostics.evaluate(built(TABLE_MODEL), WITH_BLANK_ROW, v),
    "beside a blank row",
)
add(
    "evaluate(Y)",
    rows(Y),
    lambda v: diagnostics.evaluate(built(TABLE_MODEL), dict(X), v),
    "beside a dict",
)
add(
    "Prediction.log_prob(Y)",
    rows(Y),
    lambda v: built(TABLE_MODEL).predict(dict(X)).log_prob(v),
    "beside a dict",
)
add(
    "Prediction.log_prob(Y)",
    rows(Y[:3]),
    lambda v: built().predict(X[:3], input_sd=0.01).log_prob(v),
    "with input_sd",
)
for note, data in {
    "of one input": (X[["temp"]], Y),
    "of a table of one": (TABLE[["temp", "purity"]], "purity"),
}.items():
    add(
        "ReplicatedGP.predict(input_sd)",
        rows(SD.temp.reset_index(drop=True)),
        lambda v, data=data: (
            het.HomGP(*data)
            .fix(lengthscale=25.0)
            .predict(T[["temp"]].reset_index(drop=True), input_sd=v)
        ),
        note,
    )
add("LocalGP.local_fits(X)", columns(T), lambda v: built("LocalGP").local_fits(v).rows)
add(
    "ClusteredGP.gate_probabilities(X)",
    columns(T),
    lambda v: built("ClusteredGP").gate_probabilities(v),
)
add(
    "SeededGP.predict(seeds)",
    rows(pd.Series([1, 1, 2], T.index)),
    lambda v: built("SeededGP").predict(T, seeds=v),
)
add(
    "SeededGP.update(seeds)",
    rows(SEEDS),
    lambda v: (
        seeded(X, Y, SEEDS).update(X + np.array([1, 0]), Y, v, refit=False).predict(T, seeds=1)
    ),
)
add(
    "ReplicatedGP.update(new_Yvar)",
    rows(VARIANCES.purity_var),
    lambda v: het.HetGP(X, Y, VARIANCES.purity_var).update(X, Y + 1, v, refit=False),
)
for note, variances in {
    "": VARIANCES,
    "with unrelated names": VARIANCES.set_axis(["u", "v"], axis=1),
}.items():
    add(
        "MultiOutputGP.update(new_Yvar)",
        rows(variances) | columns(variances),
        lambda v, first=variances: several(X, BOTH, first).update(X, BOTH + 1, v, refit=False),
        note,
    )
LATER = TABLE.assign(purity=Y + 1, cost=BOTH.cost + 0.01)
add(
    "MultiOutputGP.update(new_Y)",
    names(OUTPUTS),
    lambda v: BUILDERS["MultiOutputGP of a table"]().update(LATER, v, refit=False),
)
for note, build in {
    "named by an update": lambda: several(X, BOTH.to_numpy()).update(X, BOTH + 2, refit=False),
    "after loading": lambda: reloaded(built("MultiOutputGP")),
    "of a table after loading": lambda: reloaded(built("MultiOutputGP of a table")),
}.items():
    add(
        "MultiOutputGP.update(new_Y)",
        columns(BOTH + 1),
        lambda v, build=build: build().update(X, v, refit=False),
        note,
    )


def with_train_data(kind, **arguments):
    model = BUILDERS[kind]()
    model.set_train_data(**arguments)
    return model


STANDARD = (BOTH - BOTH.mean()) / BOTH.std()
for kind, targets in {
    "ReplicatedGP": STANDARD.cost,
    "MultiOutputGP": [STANDARD.purity, STANDARD.cost],
}.items():
    add_each(
        f"{kind}.set_train_data",
        functools.partial(with_train_data, kind),
        {"inputs": X, "targets": targets},
        inputs=rows(X) | columns(X),
        targets=rows(targets),
    )

# Hyperparameters

AS_COLUMN = {"a column": (pd.Series(LENGTHS).to_frame().T, pd.Series(LENGTHS)[::-1].to_frame())}
for owner, method, build, name in [
    ("ReplicatedGP", "fix", lambda: het.HetGP(X, Y), "lengthscale"),
    ("ReplicatedGP", "fix", lambda: het.HetGP(X, Y), "noise_lengthscale"),
    ("ReplicatedGP", "start_from", lambda: het.HetGP(TABLE, "cost", inputs=NAMES), "lengthscale"),
    ("LocalGP", "fix", lambda: het.LocalGP(X, Y), "lengthscale"),
    ("LocalGP", "start_from", lambda: het.LocalGP(X, Y), "lengthscale"),
    ("SeededGP", "fix", BUILDERS["SeededGP"], "seed_lengthscale"),
]:
    add(
        f"{owner}.{method}(values)",
        keys(LENGTHS) | AS_COLUMN,
        lambda v, b=build, m=method, n=name: getattr(b(), m)(**{n: v}).hyperparameters[n],
        name,
    )


def with_warp(values):
    return het.HetGP(X, Y, warp=True).fix(warp=values).hyperparameters["warp"]


BENDS = pd.DataFrame(np.outer([0.1, -0.2], np.ones(len(KNOTS) - 1)), index=NAMES)
add("ReplicatedGP.fix(values)", rows(BENDS) | {"transposed": (BENDS, BENDS.T)}, with_warp, "warp")

# Criteria

BOXES = columns(BOX) | {"transposed": (BOX, pd.DataFrame(BOUNDS.T.numpy(), index=NAMES))}
WEIGHTS = pd.Series([1.0, 2.0, 7.0], T.index)
for name in (
    "IMSPE",
    "ContourICU",
    "ContourMCU",
    "ContourMEE",
    "ContourSUR",
    "ContourTMSE",
    "KnowledgeGradient",
    "LogNoisyEI",
    "LogRiskAverseEI",
):
    takes = inspect.signature(getattr(acquisition, name)).parameters

    def criterion(name=name, **arguments):
        return getattr(acquisition, name)(built(), **arguments)

    given = {"threshold": 5000.0} if "threshold" in takes else {}
    if "nodes" in takes:
        rule = given | {"nodes": T, "weights": WEIGHTS}
        add_each(name, criterion, rule, nodes=rows(T) | columns(T), weights=rows(WEIGHTS))
    if "bounds" in takes:
        given |= {"bounds": BOX}
        add_each(name, criterion, given, bounds=BOXES)
    add_each(name, criterion, given, X_pending=columns(T))


def with_pending(values):
    criterion = acquisition.LogNoisyEI(built())
    criterion.set_X_pending(values)
    return criterion


add("Criterion(X_pending)", columns(T), lambda v: acquisition.Criterion(built(), v).X_pending)
add("Criterion.set_X_pending(X_pending)", columns(T), with_pending)
add_each(
    "optimize_lookahead",
    lambda **arguments: het.optimize_lookahead(acquisition.LogNoisyEI(built()), **arguments).X,
    {"bounds": BOX, "candidates": T},
    bounds=BOXES,
    candidates=columns(T),
)
add(
    "adapt_horizon(bounds)",
    BOXES | any_columns(BOX),
    lambda v: acquisition.adapt_horizon(built(), v, seed=0),
)
add("allocate_replicates(bounds)", BOXES, lambda v: acquisition.allocate_replicates(built(), v, 99))

# Designs


def after_cancelling(bounds, values):
    found = design(bounds, candidates=T)
    found.ask(3)
    return found.cancel(values).pending


def simulated(bounds, order):
    def simulator(inputs):
        return order(pd.Series(np.asarray(inputs)[:, 0]))

    return design(bounds).run(simulator, 3)


for note, bounds in {"of arrays": BOX, "with names": SPACE}.items():
    add(
        "SequentialDesign(candidates)",
        columns(T),
        lambda v, b=bounds: design(b, candidates=v).ask(2),
        note,
    )
    add_each(
        "SequentialDesign.tell",
        lambda b=bounds, **arguments: design(b).tell(**arguments),
        {"X": X, "Y": Y},
        note,
        X=rows(X) | columns(X),
        Y=rows(Y),
    )
    add_each(
        "SequentialDesign.preview",
        lambda b=bounds, **arguments: np.array(design(b).preview(**arguments).new),
        {"X": X, "Y": Y},
        note,
        X=rows(X) | columns(X),
        Y=rows(Y),
    )
    add(
        "SequentialDesign.cancel(X)",
        columns(T[:1]),
        functools.partial(after_cancelling, bounds),
        note,
    )
    add(
        "SequentialDesign.run(simulator)",
        {"rows": (lambda found: found, lambda found: found[::-1])},
        functools.partial(simulated, bounds),
        note,
    )
GOALS = dict.fromkeys(OUTPUTS, "maximize")
add("SequentialDesign(bounds)", any_columns(BOX), lambda v: design(v).tell(X, Y))
add(
    "SequentialDesign.tell(X)",
    one_series(TABLE[[*NAMES, "cost"]]),
    lambda v: design(SPACE, output="cost").tell(v),
)
add(
    "SequentialDesign.tell(Y)",
    rows(BOTH) | any_columns(BOTH) | one_series(BOTH),
    lambda v: design(SPACE, goal=GOALS).tell(X, v),
    "of several outputs",
)
add(
    "SequentialDesign.ask(fixed)",
    keys(AT),
    lambda v: design(SPACE | {"time": (0, 1)}).ask(2, fixed=v),
)
FIXED = {"Series": ({"dose": 1000.1}, pd.Series({"dose": 1000.1}))}
add("SequentialDesign.best(fixed)", FIXED, lambda v: two_goals().best(fixed=v).X)
add("SequentialDesign.pareto(fixed)", FIXED, lambda v: two_goals().pareto(fixed=v))
add(
    "Coating.mean(runs)",
    columns(
        FILMS := pd.DataFrame(
            {"polymer": [50], "tubes": [30], "flakes": [20], "dopant": [1.0], "solvent": ["water"]}
        )
    ),
    problems.Coating().mean,
)
add("Coating.__call__(runs)", columns(FILMS), lambda v: problems.Coating(0)(v).cost)

# Tools

add_each(
    "compare",
    lambda **arguments: diagnostics.compare(built(), built("LocalGP"), **arguments),
    {"X": X, "Y": Y},
    X=rows(X) | columns(X),
    Y=rows(Y),
)


@functools.cache
def four_inputs():
    inputs = X.assign(rate=np.sin(X.temp), size=np.cos(X.temp))
    return het.HomGP(inputs, Y).fix(lengthscale=[25.0, 0.3, 1.0, 2.0])


PARAMETERS = pd.DataFrame({"rate": [0.1, 0.3], "size": [0.7, -0.5]})
add_each(
    "field_log_likelihood",
    lambda **arguments: calibration.field_log_likelihood(four_inputs(), **arguments),
    {"field_X": X, "field_Y": Y, "parameters": [0.1, 0.7], "field_noise": Y / 10},
    field_X=rows(X) | columns(X),
    field_Y=rows(Y),
    parameters=keys(dict(PARAMETERS.iloc[0])) | any_columns(PARAMETERS) | listed_rows(PARAMETERS),
    field_noise=rows(Y / 10),
)


def plot(name, kind, **arguments):
    chosen = {"column": "temp"} if name in ("plot_fit", "plot_profile") else {"columns": ["temp"]}
    axes = Figure().subplots(1, 1 + (name == "plot_profile"))
    drawn = getattr(plotting, name)(built(kind), axes, **chosen | arguments)
    return drawn[0] if name == "plot_profile" else drawn


for name in ("plot_fit", "plot_profile", "plot_mean", "plot_noise"):
    for kind in ("ReplicatedGP", TABLE_MODEL):
        add_each(name, functools.partial(plot, name, kind), {}, kind, at=keys(AT))
add_each("plot_clusters", functools.partial(plot, "plot_clusters", "ClusteredGP"), {}, at=keys(AT))
for kind in ("ReplicatedGP", TABLE_MODEL):
    add(
        "plot_fit(runs)",
        rows(X) | columns(X),
        lambda v, k=kind: plot("plot_fit", k, runs=(v, Y)),
        kind,
    )


@functools.cache
def regressor():
    return HetGPRegressor(warp=False, site_effect=False, shape=False).fit(X, Y)


add("HetGPRegressor.predict(X)", columns(T), lambda v: regressor().predict(v))
add("HetGPRegressor.predict_interval(X)", columns(T), lambda v: regressor().predict_interval(v))
add("HetGPRegressor.score(X)", columns(X), lambda v: regressor().score(v, Y))


REFUSAL = r"different row labels|in that order|same order|Pass \w+\.T"


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_labelled_argument_is_aligned_or_refused(case):
    _, call, ordered, disordered = CASES[case]
    expected = call(ordered)
    try:
        found = call(disordered)
    except ValueError as error:
        assert re.search(REFUSAL, str(error))
    else:
        np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-9, equal_nan=False)


# Arguments that hold no labelled values, wherever they are: options, single numbers, modules,
# models, and choices of columns.
UNLABELLED = """
    acq_function anywhere approximation assign average ax budget checkpoint chunk_size clusters
    column columns count covar_module data device epsilon executor first folds gamma gate horizon
    idcs initial_sites initial_trials input_transform isotropic keep_transforms kernel kwargs
    latent level likelihood max_cluster_size max_iterations maximize mean_module method model
    model_class model_options models modules design noise_covar_module noise_gp num_candidates
    num_restarts objective options ordinary_kriging outcome_transform output output_indices outputs
    parameter_columns path patience posterior_transform probability progress q raw_samples refit
    relative replace replicate_margin return_std risk_aversion robust scale scoring second seed
    separable shape site_effect size smooth stages start state_dict strict target_ratio threshold
    transform_output warp was_replicate run_id common_seeds reasons repeats noise_varies allow
    axes sheet header_row sep decimal dayfirst encoding
""".split()  # noqa: SIM905
# Other arguments that have no case, as patterns, by the reason.
WITHOUT_A_CASE = {
    "they hold results": r"(Prediction|Replicates|LocalFits|Step|Change|History|Recommendation"
    r"|Estimate|Comparison|Outliers|Scores)\(.*",
    "they go by name and have no order": r"SequentialDesign\((goal|constraints|limits|target)\)",
    "they name columns": r"\w+\(inputs\)|AtMost\(.*|.*\(shared\)",
    "they describe one input": r"(Range|Levels|Choice)\(.*",
    "their inputs have no names": r"(SIR|Bumps)\..*",
    "they take tensors alone": r".*\.(get_fantasy_\w+|log_gain|forward|variance)\(.*"
    r"|.*\(observation_noise\)",
    "scikit-learn pairs rows by position": r"HetGPRegressor\.(fit\(.*|score\((y|sample_weight)\))",
}


def public_arguments():
    """Each argument of all that the API reference lists, as in "HetGP.update(new_X)"."""
    entries = re.findall(
        r"::: (\S+)(?:\n +options: {members: \[(.*)\])?", (ROOT / "docs/api.md").read_text("utf-8")
    )
    for path, members in entries:
        item, owner = pkgutil.resolve_name(path), path.rpartition(".")[2]
        if inspect.isclass(item) and issubclass(item, Warning):
            continue
        functions = {f"{owner}.{name}": getattr(item, name, None) for name in members.split(", ")}
        functions[owner] = item.__init__ if inspect.isclass(item) else item
        for name, function in functions.items():
            if inspect.isroutine(function):
                for argument in inspect.signature(function).parameters.keys() - {"self"}:
                    yield f"{name}({argument})", argument


@pytest.mark.slow
def test_every_public_argument_is_classed():
    public, covered = dict(public_arguments()), {argument for argument, *_ in CASES.values()}
    assert covered - public.keys() == {"MultiOutputGP.posterior(X)"}  # which is BoTorch's own
    unclassed = [
        full
        for full, argument in public.items()
        if full not in covered
        and argument not in UNLABELLED
        and not any(re.fullmatch(pattern, full) for pattern in WITHOUT_A_CASE.values())
    ]
    assert unclassed == []


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_are_refused_where_only_tensors_will_do(form):
    table = form({"noise": [1.0, 2.0, 3.0]})
    with pytest.raises(TypeError, match="or a tensor"):
        built().posterior(T, observation_noise=table)
    with pytest.raises(ValueError, match="must be a tensor"):
        built("MultiOutputGP").set_train_data(targets=table)


@pytest.mark.parametrize("kind", [het.HetGP, het.LocalGP])
@pytest.mark.parametrize("form", [dict, pd.Series])
def test_named_values_are_aligned(kind, form):
    model = kind(X, Y).fix(lengthscale=form({"dose": 0.3, "temp": 25.0}))
    close(model.hyperparameters["lengthscale"], [25, 0.3])
    with pytest.raises(ValueError, match="has the labels"):
        model.fix(lengthscale=form({"time": 0.3, "temp": 25.0}))


def test_a_dict_of_input_sds_holds_columns():
    """With as many rows as inputs, a transpose would pass the check of shapes."""
    found = built().predict(T[:2], input_sd=SD[:2].to_dict("list"))
    close(found.variance, built().predict(T[:2], input_sd=SD[:2].to_numpy()).variance)
    with pytest.raises(ValueError, match="one for each row"):
        built(TABLE_MODEL).predict(T[:2], input_sd={"temp": [1.0, np.nan]})


@pytest.mark.parametrize(
    "call",
    [
        lambda frame: het.HomGP(frame, Y),
        lambda frame: het.LocalGP(frame, Y),
        lambda frame: het.HomGP(X, frame),
        lambda frame: het.Replicates.from_summary(frame, Y, Y, 2),
        lambda frame: exact(X.values, Y).update(frame, Y),
        lambda frame: design(frame[:2]),
        lambda frame: design(BOUNDS, candidates=frame),
        lambda frame: design(BOUNDS).tell(frame, Y),
    ],
)
def test_a_repeated_column_label_is_refused(call):
    for frame in (
        X.set_axis(["a", "a"], axis=1),
        X.set_axis([1, "1"], axis=1),
        pa.table(X).rename_columns(["a", "a"]),
    ):
        with pytest.raises(ValueError, match="2 columns named"):
            call(frame)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outputs", "variances"),
    [
        (["a", "b"], ["var_a", "var_b"]),
        (["cost", "net cost"], ["costVar", "netCostVar"]),
        (["yield_pct", "cost_usd"], ["yield_var", "cost_var"]),
        (["y1", "y10"], ["Y1 variance", "Y10 variance"]),
        ([0, 1], [0, 1]),
    ],
)
def test_variances_are_told_apart_by_the_outputs_in_their_names(outputs, variances):
    both = BOTH.set_axis(outputs, axis=1)
    het.HetGP(X, both, VARIANCES.set_axis(variances, axis=1))
    het.HetGP(X, both, VARIANCES.set_axis(["var100", "var200"], axis=1))
    with pytest.raises(ValueError, match="in that order"):
        het.HetGP(X, both, VARIANCES.set_axis(variances[::-1], axis=1))


def test_outputs_with_other_names_are_refused_and_change_nothing():
    model = several(X, BOTH)
    with pytest.raises(ValueError, match="the outputs are"):
        model.update(X, BOTH.set_axis(["purity", "weight"], axis=1))
    close(numbers(model), numbers(several(X.values, BOTH.values)), 0)
    model.update(X, BOTH.values + 1, refit=False).update(
        X, pd.DataFrame(BOTH.values + 2), refit=False
    )
    assert "output 'cost'" in str(model)


def test_bounds_that_could_be_read_either_way():
    for pairs in ([(0, 1), (20, 80)], np.array([[0, 1], [20, 80]])):
        with pytest.warns(UserWarning, match="either way"):
            het.SequentialDesign(pairs)
    with pytest.warns(UserWarning, match="either way"):
        acquisition.IMSPE(built(), BOUNDS.T)
    with pytest.raises(ValueError, match=r"Pass bounds\.T"):
        het.SequentialDesign(BOX.set_axis(["low", "high"]).T)
    for clear in (BOUNDS, BOX, [[0, 0], [1, 1]]):
        het.SequentialDesign(clear)
    acquisition.IMSPE(built(), BOUNDS.tolist())
