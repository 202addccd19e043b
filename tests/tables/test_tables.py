import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from matplotlib.figure import Figure

import gpytorch_het as het
from gpytorch_het import HetGP, HomGP, diagnostics, plotting
from tests.helpers import DenseGP, close

SOLVENTS = {"acetone": 0, "ethanol": 900, "water": -700}


def lab(sites=20, each=2, seed=0):
    """The mean moves with temp and solvent, and the noise with the solvent alone."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "temp": random.uniform(20, 80, sites).round(2),
            "solvent": np.resize(list(SOLVENTS), sites),
            "stirred": random.random(sites) < 0.5,
            "day": pd.Timestamp("2026-03-01") + pd.to_timedelta(random.integers(0, 40, sites), "D"),
        }
    )
    table = table.loc[table.index.repeat(each)].reset_index(drop=True)
    noise = np.where(table.solvent == "water", 150, 25) * random.standard_normal(len(table))
    mean = 5000 + 400 * np.sin(table.temp / 12) + table.solvent.map(SOLVENTS)
    return table.assign(toughness=(mean + noise).round(1))


RUNS, NEW = lab(), lab(5, 1, seed=1)


def read(table, **options):
    data = HomGP(table, "toughness", robust=False, **options).training_data
    return torch.column_stack([data.given.sites, data.given.means, data.given.counts])


def test_a_table_is_the_dense_gp_on_one_column_for_each_label():
    def coded(table):
        labels = [table.solvent == name for name in SOLVENTS]
        days = (table.day - pd.Timestamp("1970-01-01")).dt.days
        return np.column_stack([table.temp, *labels, table.stirred, days]).astype(float)

    model = HetGP(RUNS, "toughness", warp=False, site_effect=False, average=False).fit()
    values = {name: torch.tensor(np.asarray(each)) for name, each in model.hyperparameters.items()}
    plain = HetGP(coded(RUNS), RUNS.toughness, warp=False).fix(**values)
    dense = DenseGP.like(plain, coded(RUNS), RUNS.toughness.to_numpy())
    new = NEW.set_axis(list("abcde")).iloc[:, ::-1].assign(notes="none")
    found = model.predict(new).to_frame()
    close(found["mean"], dense.posterior(coded(NEW))[0], 1e-6)
    close(found["sd"] ** 2, dense.variance(coded(NEW)), 1e-5)
    close(found["noise_sd"] ** 2, plain.noise(coded(NEW)), 1e-6)
    close(found["upper"], model.predict(new).interval()[1])
    assert list(found.index) == list("abcde")
    assert list(found) == ["mean", "sd", "noise_sd", "lower", "upper"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HetGP", "HomTP", "StochasticKriging", "LocalGP", "ClusteredGP"])
def test_every_model_takes_a_table_and_keeps_its_names(name, tmp_path):
    options = {"ClusteredGP": {"clusters": 1}, "LocalGP": {"size": 20}}.get(name, {})
    model = getattr(het, name)(lab(18, 4), "toughness", inputs=["solvent", "temp"], **options).fit()
    model.update(pl.from_pandas(lab(3, 4, seed=2))).save(tmp_path / "model")
    loaded = het.load(tmp_path / "model")
    assert loaded.replicates.num_runs == 84
    close(loaded.predict(pa.table(NEW)).mean, model.predict(NEW).mean)
    assert diagnostics.evaluate(loaded, NEW).rmse < 300  # the outputs' sd is 700
    assert "the mean moves with solvent (±" in " ".join(str(loaded).split())
    assert loaded.hyperparameters["lengthscale"]["temp"].min() > 5


def test_the_summary_tells_what_moves_the_mean_from_what_moves_the_noise():
    lines = str(HetGP(lab(30, 5), "toughness").fit()).splitlines()
    mean, noise = (next(x for x in lines if part in x) for part in ("mean moves", "noise sd moves"))
    assert "with solvent (×" in " ".join(noise.split())
    assert "solvent (±" in mean
    assert "temp (±" in mean
    assert "day" not in mean


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**options)), sep=options.get("sep", ","))


def with_blank_rows(table):
    return table.reindex([99, *range(7), 98, *range(7, len(table)), 97]).reset_index(drop=True)


def with_odd_spaces_and_case(table):
    labels = table.solvent.where(table.index % 5 > 0, " " + table.solvent.str.upper() + "\xa0")
    return table.assign(solvent=labels).rename(columns={"toughness": "\ufeff Toughness "})


SAVED = {
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "dict": lambda table: table.to_dict("list"),
    "nullable": pd.DataFrame.convert_dtypes,
    "categorical": lambda table: table.astype({"solvent": "category"}),
    "index column": through_csv,
    "run numbers": lambda table: table.assign(**{"Run No.": np.arange(len(table))[::-1] + 101}),
    "ids": lambda table: table.assign(
        run=table.index // 3, status="done", sample_id=7 * table.index
    ),
    "empty column": lambda table: table.assign(notes=None),
    "blank rows": with_blank_rows,
    "numbered blank rows": lambda table: through_csv(with_blank_rows(table)),
    "blank rows in polars": lambda table: pl.from_pandas(with_blank_rows(table)),
    "text": lambda table: table.astype(str),
    "decimal commas": lambda table: through_csv(table, sep=";", decimal=",", index=False),
    "thousands": lambda table: table.assign(toughness=table.toughness.map("{:,.1f}".format)),
    "spaces and case": with_odd_spaces_and_case,
    "time zone": lambda t: t.assign(day=t.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_same_runs(form):
    before = RUNS.copy()
    close(read(SAVED[form](RUNS)), read(before), 1e-15)
    assert RUNS.equals(before)


def spoiled(column, value, rows=7):
    table = RUNS.astype({column: object})
    table.loc[rows, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (spoiled("temp", "broken"), "'broken' in row 7 .* 'temp' is not a number"),
        (spoiled("temp", "<LOD", slice(7, 33)), "'<LOD' in rows 7, .* 'temp' is not a number"),
        (spoiled("toughness", "12 J"), "'12 J' in row 7 .* 'toughness' is not a number"),
        (RUNS.assign(temp=RUNS.temp.map("{}%".format)), "'temp' is not a number.*unit"),
        (RUNS.assign(temp=["5 mM", "1 M"] * 20), "'5 mM' in rows .* is not a number"),
        (spoiled("temp", None), "missing in row 7 .* 'temp'. Fill it in"),
        (with_blank_rows(spoiled("temp", "n/a")), "missing in row 9 .* 'temp'"),
        (spoiled("solvent", " "), "missing in row 7 .* 'solvent'"),
        (spoiled("temp", np.inf), "row 7 .* 'temp' is infinite"),
        (spoiled("temp", "1,250"), "'1,250' in row 7 .* decimal mark or a thousands mark"),
        (RUNS.assign(day=RUNS.day.dt.strftime("%d/%m/%y")), "'day' cannot be read as a date"),
        (RUNS.rename(columns={"toughness": "toughnes"}), "Did you mean 'toughnes'"),
        (pd.read_csv(io.StringIO(RUNS.to_csv(sep=";"))), "sep=';'"),
        (pd.read_csv(io.StringIO("Plate 1,,,,,\n" + RUNS.to_csv())), "skip the rows above"),
        (pd.concat([RUNS, RUNS.temp], axis=1), "two columns named 'temp'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_gets_its_column_its_row_and_a_remedy(table, message):
    with pytest.raises(ValueError, match=message):
        read(table)


def test_what_is_left_out_or_doubtful_gets_a_warning():
    with pytest.warns(UserWarning, match="no output in row 7 .* 'toughness'"):
        close(read(spoiled("toughness", "#DIV/0!")), read(RUNS.drop(7)))
    with pytest.warns(UserWarning, match="'Versuch' seems only to tell the runs apart"):
        close(read(RUNS.assign(Versuch=RUNS.index + 1)), read(RUNS))
    with pytest.warns(UserWarning, match="'ethanl' in row 7 .* typo for 'ethanol'"):
        read(spoiled("solvent", "ethanl"))
    with pytest.warns(UserWarning, match=r"\['CO', 'Co'\] in column 'solvent' are taken for one"):
        read(RUNS.replace({"water": "Co", "ethanol": "CO"}))
    assert read(RUNS.assign(NO=RUNS.index**2)).shape[1] == read(RUNS).shape[1] + 1


def test_rows_are_those_of_the_table_and_bad_rows_change_nothing():
    table = with_blank_rows(lab(30, 3))
    table.loc[20, "toughness"] *= 100
    with pytest.warns(UserWarning, match="values in row 20 "):
        model = HomGP(table, "toughness").fit()
    assert "row 20 " in str(model)
    assert diagnostics.outliers(model).X.loc[20, "solvent"] == table.solvent[20]
    assert list(model.predict(table).to_frame().index) == list(table.dropna().index)
    assert diagnostics.leave_one_out(model).to_frame().index.names == list(RUNS)[:4]
    with pytest.raises(ValueError, match=r"'oil' in row 7 .* 'solvent' is not among its labels"):
        model.update(spoiled("solvent", "oil"))
    with pytest.raises(TypeError, match="must be a table"):
        model.predict(np.zeros((1, 6)))
    assert model.replicates.num_runs == 90
    one = {"temp": 30, "solvent": "Water", "stirred": 1, "day": datetime.date(2026, 3, 4)}
    same = one | {"solvent": "water", "stirred": "TRUE", "day": "2026-03-04"}
    close(model.predict(one).mean, model.predict([same]).mean)


def test_reported_variances_and_hyperparameters_go_by_name():
    table = RUNS[["temp", "toughness"]].assign(variance=400.0 + RUNS.temp)
    named = HetGP(table, "toughness", "variance").fix(lengthscale={"temp": 9.0}).fit()
    plain = HetGP(table.temp, table.toughness, table.variance).fix(lengthscale=9.0).fit()
    close(named.predict(NEW).mean, plain.predict(NEW.temp).mean)


@pytest.mark.slow
def test_plots_use_the_names():
    def axes():
        return Figure().subplots()

    model = HomGP(RUNS, "toughness").fit()
    ax = plotting.plot_fit(model, axes(), column="Solvent", at={"temp": 30}, runs=RUNS)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(SOLVENTS)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("solvent", "toughness")
    at = {"temp": 30, "solvent": list(SOLVENTS), "stirred": True, "day": "2026-03-09"}
    ax = plotting.plot_fit(model, axes(), column=1, at=at | {"solvent": "water"})
    close(ax.lines[0].get_ydata(), model.predict(at).mean)
    for plot in (plotting.plot_mean, plotting.plot_noise, plotting.plot_replicates):
        ax = plot(model, axes(), columns=["day", "solvent"])
        ax.figure.draw_without_rendering()
        assert "2026" in ax.xaxis.get_offset_text().get_text()
    assert "toughness" in plotting.plot_leave_one_out(model, axes()).get_xlabel()


def test_a_campaigns_own_table_is_fitted_without_its_ids_and_its_failed_runs():
    table = pd.DataFrame({"run": [1, 2, 3, "control"], "temp": [20, 40, 60, 80]})
    table["y"], table["status"] = [500.0, 0.0, 520.0, 510.0], ["done", "Failed", None, "done"]
    with pytest.warns(UserWarning, match="row 1 .* status is failed"):
        model = HetGP(table, "y")
    assert model.replicates.means.tolist() == [500, 520, 510]
    assert model.replicates.names == ["temp"]
    assert model.training_data.id_column == ("run", [1, 3, "control"])
    with pytest.warns(UserWarning, match="row 1 .* status is failed"):  # as a design reads it
        HetGP(table.replace("Failed", "FAIL: clogged"), "y", inputs=["temp"])


def test_unused_columns_with_similar_names_do_not_stop_the_search_for_ids():
    table = pd.DataFrame({"x": [1, 2], "y": [5, 7], "a": "k", "a ": "k", "well": ["A1", "A2"]})
    assert HetGP(table, "y", inputs=["x"]).training_data.id_column == ("well", ["A1", "A2"])
    alike = HetGP(table.drop(columns="well"), "y", inputs=["x"])
    assert alike.training_data.id_column is None
