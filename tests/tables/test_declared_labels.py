"""A label that a column's type or a design declares has its coded column before it has a run."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from matplotlib.figure import Figure
from sklearn.model_selection import cross_val_score

import gpytorch_het as het
from gpytorch_het import Choice, HomGP, SequentialDesign, diagnostics, plotting
from gpytorch_het.sklearn import HetGPRegressor
from tests.helpers import close

OFFSETS = {"ash": 0.0, "birch": 0.6, "elm": -0.5, "oak": 0.3}
WOODS = list(OFFSETS)
BOTH = {"load": 0.4, "wood": ["ash", "oak"]}


def beams(woods=WOODS[:3], count=36, declared=WOODS, seed=0):
    random = np.random.default_rng(seed)
    load, wood = random.random(count), np.resize(woods, count)
    sag = np.sin(4 * load) + [OFFSETS[each] for each in wood] + random.normal(0, 0.1, count)
    column = wood if declared is None else pd.Categorical(wood, declared)
    return pd.DataFrame({"load": load, "wood": column, "sag": sag})


def labels_of(table):
    return HomGP(table, "sag", robust=False).training_data.schema.columns[1].labels


def as_dict(table, wood):
    return {"load": table.load.to_numpy(), "wood": wood, "sag": table.sag.to_numpy()}


def in_two_chunks(table):
    first = pa.array(list(table.wood[:2])).dictionary_encode()
    rest = pa.array(["oak", *table.wood[2:]]).dictionary_encode()[1:]
    return pa.table(as_dict(table, pa.chunked_array([first, rest])))


FORMS = {
    "pandas": lambda table: table,
    "ordered": lambda table: table.assign(
        wood=table.wood.cat.reorder_categories(WOODS[::-1], True)
    ),
    "polars": lambda table: pl.from_pandas(table).cast({"wood": pl.Enum(WOODS)}),
    "arrow": pa.table,
    "arrow in chunks": in_two_chunks,
    "arrow in pandas": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "dict of Series": lambda table: as_dict(table, table.wood),
    "dict of Categorical": lambda table: as_dict(table, table.wood.array),
    "dict of Enum": lambda table: as_dict(table, pl.Series(list(table.wood), dtype=pl.Enum(WOODS))),
    "dict of Arrow": lambda table: as_dict(table, pa.array(table.wood)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_library_declares_the_same_labels(form):
    assert labels_of(FORMS[form](beams())) == tuple(WOODS)


def test_a_polars_categorical_takes_no_labels_from_other_columns():
    other = pl.Series(["teak"], dtype=pl.Categorical)
    table = pl.from_pandas(beams(declared=None)).cast({"wood": other.dtype})
    assert labels_of(table) == tuple(WOODS[:3])


def test_declared_labels_are_tidied_as_cells_are():
    assert labels_of(beams(declared=[*WOODS, " oak ", "ash ", "", "n/a"])) == tuple(WOODS)
    table = beams().assign(wood=pd.Categorical([1, 2] * 18, [1, 2, 7]))
    table.loc[0, ["wood", "sag"]] = np.nan
    with pytest.warns(het.DataWarning, match="no output"):
        assert labels_of(table) == (1, 2, 7)


@pytest.mark.parametrize(
    ("seen", "declared"),
    [(WOODS[:3], WOODS), (["ash"], WOODS), (["ash"], ["ash", "oak"]), (["oak"], ["ash", "oak"])],
)
def test_the_input_transform_leaves_the_codes_alone(seen, declared):
    data = HomGP(beams(seen, declared=declared), "sag").training_data
    coded = data.as_points({"load": 0.5, "wood": declared})
    assert torch.equal(data.transform(coded)[:, 1:], coded[:, 1:])


@pytest.mark.parametrize("name", ["HetGP", "HomTP", "LocalGP", "ClusteredGP"])
def test_an_unseen_label_is_uncertain_until_it_has_runs(name, tmp_path):
    options = {"ClusteredGP": {"clusters": 1}, "LocalGP": {"size": 20}}.get(name, {})
    built = getattr(het, name)(beams(), "sag", **options).fit()
    built.save(tmp_path / "model")
    model = het.load(tmp_path / "model")
    before = model.predict(BOTH)
    close(before.mean, built.predict(BOTH).mean)
    assert before.variance[1] > 4 * before.variance[0]
    assert "wood (4 labels, 1 without runs)" in str(model)

    after = model.update(beams(["oak"], 12, declared=None, seed=1)).predict(BOTH)
    assert after.variance[1] < before.variance[1] / 2
    assert abs(after.mean[1] - np.sin(1.6) - OFFSETS["oak"]) < 0.3
    assert "wood (ash, birch, elm, oak)" in str(model)


def test_seeds_and_several_outputs_go_with_an_unseen_label():
    table = beams()
    seeded = het.SeededGP(table.assign(seed=np.arange(36) % 2), "sag", seeds="seed").fit()
    several = HomGP(table.assign(twist=-table.sag), ["sag", "twist"]).fit()
    for prediction in (seeded.predict(BOTH), *several.predict(BOTH)):
        assert prediction.variance[1] > prediction.variance[0]
    new = beams(["oak"], 2, seed=1).assign(twist=[-0.5, -0.7])
    assert several.update(new, refit=False).models[1].replicates.num_runs == 38


def test_diagnostics_and_plots_take_an_unseen_label():
    model = HomGP(beams(), "sag").fit()
    assert len(diagnostics.leave_one_out(model).to_frame()) == 36
    assert np.isfinite(diagnostics.evaluate(model, beams(["oak"], 4, seed=1)).nlpd)
    ax = plotting.plot_fit(model, Figure().subplots(), column="wood")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == WOODS
    plotting.plot_fit(model, Figure().subplots(), column="load", at={"wood": "oak"})
    plotting.plot_mean(model, Figure().subplots())


def test_cross_validation_takes_a_label_that_is_in_one_fold():
    table = beams()
    table.loc[0, "wood"] = "oak"
    X, y = table[["load", "wood"]], table.sag
    assert cross_val_score(HetGPRegressor(), X, y, cv=3, error_score="raise").min() > 0.3
    model = HomGP(table, "sag", robust=False).fit()
    assert diagnostics.compare(model, model.clone(), folds=2).winner is None


def test_a_design_predicts_a_choice_that_has_no_run():
    design = SequentialDesign({"load": (0, 1), "wood": Choice(WOODS)}, goal={"sag": "minimize"})
    design.tell(beams(declared=None))
    variance = design.model.predict(BOTH).variance
    assert variance[1] > 4 * variance[0]


def test_the_categories_of_a_far_larger_table_are_ignored():
    many = [*WOODS, *(f"plank {number}" for number in range(5000))]
    assert len(labels_of(beams(declared=many[:103]))) == 103
    assert labels_of(beams(declared=many[:104])) == tuple(WOODS[:3])
    model = HomGP(beams(declared=many), "sag")
    with pytest.raises(ValueError, match=r"Declare only the labels that you need.* 5,004"):
        model.update(beams(["oak"], 2, declared=many))


def test_a_label_that_was_never_declared_is_refused_with_the_remedy():
    model = HomGP(beams(declared=None), "sag")
    with pytest.raises(ValueError, match=r"'oak' .* declare it .*pd\.Categorical.*Choice"):
        model.update(beams(["oak"], 2))


@pytest.mark.parametrize("method", ["predict", "posterior"])
def test_a_tensor_without_the_column_of_an_unseen_label_is_refused_with_the_remedy(method):
    table, point = beams(), torch.tensor([[0.4, 0, 1, 0]]).double()
    with pytest.raises(ValueError, match=r"'wood=oak'.*remove_unused_categories"):
        getattr(HomGP(table, "sag").fit(), method)(point)
    model = HomGP(table.assign(wood=table.wood.cat.remove_unused_categories()), "sag").fit()
    expected = model.predict({"load": 0.4, "wood": ["birch"]}).mean
    close(getattr(model, method)(point).mean.flatten(), expected)
