"""Large integers, times, Unicode and written dates keep their meaning in every kind of table."""

import datetime
import io
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from gpytorch_het import Choice, HomGP, Range, SequentialDesign, load
from gpytorch_het.tables.column import Column
from gpytorch_het.tables.inference import infer_column
from gpytorch_het.tables.parsing import canonical_name
from gpytorch_het.tables.schema import Schema
from gpytorch_het.tables.table import Table
from gpytorch_het.validation.arguments import as_inputs

BIG = 2**60
LIBRARIES = {"pandas": lambda table: table, "polars": pl.from_pandas, "arrow": pa.table}
every_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


def cells(values):
    return Table({"a": values, "b": 1, "c": 2})["a"]


def days(*times):
    return [(pd.Timestamp(time) - pd.Timestamp(0)) / pd.Timedelta(days=1) for time in times]


# Large integers


@every_library
@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([BIG, BIG + 1, -3], "int64"),
        ([2**64 - 1, 2**64 - 2, 0], "uint64"),
        ([BIG + 1, None, 7], "Int64"),
        ([2**64 - 1, None, 7], "UInt64"),
        ([BIG + 1, None, 7], "int64[pyarrow]"),
        ([0.5, None, 2.0], "float64"),
        (["007", None, "b"], "string"),
    ],
)
def test_cells_are_exact(convert, values, dtype):
    table = pd.DataFrame({"a": pd.Series(values, dtype=dtype), "b": 1.0, "c": 2.0})
    for found in (Table(convert(table))["a"].exact(), cells(convert(table)["a"]).exact()):
        assert [(type(x), x) for x in found] == [(type(x), x) for x in values]


def test_a_name_keeps_every_digit_of_a_whole_number():
    spellings = [BIG + 1, str(BIG + 1), f"{BIG + 1:,}", f"+0{BIG + 1}.0", Decimal(BIG + 1)]
    assert {canonical_name(each) for each in spellings} == {str(BIG + 1)}
    assert len({canonical_name(10**18 + k) for k in range(-2, 3)}) == 5
    assert canonical_name(10**18) == canonical_name(1e18)
    assert canonical_name(0.1 + 0.2) == canonical_name("0.3")


@pytest.mark.parametrize("first", [BIG, 10**18, 2**64 - 2])
def test_large_labels_stay_apart(first):
    column = Column("a", "category", (first, first + 1))
    for values in ([first + 1, first], [str(first + 1), f"{first}.0"]):
        for convert in LIBRARIES.values():
            assert column.read(Table(convert(pd.DataFrame({"a": values})))["a"]).tolist() == [1, 0]
    with pytest.raises(ValueError, match="not among its labels"):
        column.read(cells([first - 1]))
    with pytest.raises(ValueError, match="too few digits"):
        column.read(cells([float(first)]))
    assert Column("a", "category", (5, first + 1)).read(cells([float(first)])).tolist() == [1]
    mixed = Schema((Column("a", "category", (0.5, first + 1)),), "y")
    assert mixed.to_frame(torch.tensor([[0.0], [1.0]])).a.tolist() == [0.5, first + 1]


@pytest.mark.parametrize("labels", [("1", "01"), ("1.1", "1.10")])
def test_labels_that_a_reader_has_turned_into_one_number_are_refused(labels):
    column, text = Column("a", "category", labels), "\n".join(["a", *labels])
    as_text, as_numbers = (pd.read_csv(io.StringIO(text), dtype=each) for each in (str, None))
    assert column.read(Table(as_text)["a"]).tolist() == [0, 1]
    with pytest.raises(ValueError, match="Read the column as text"):
        column.read(Table(as_numbers)["a"])


def test_a_design_keeps_large_labels_through_a_file(tmp_path):
    design = SequentialDesign({"lot": Choice([BIG, BIG + 1]), "x": (0, 1)}, seed=0)
    asked = design.ask(2, fixed={"lot": BIG + 1})
    design.tell(pd.read_csv(io.StringIO(asked.assign(y=[1.0, 2.0]).to_csv(index=False))))
    design.save(tmp_path / "design")
    assert load(tmp_path / "design").to_frame().lot.tolist() == [BIG + 1] * 2


@every_library
def test_large_integers_in_a_table_bring_a_warning_only_if_an_input_merges_them(convert):
    runs = pd.DataFrame({"stamp": BIG + np.arange(4), "x": [0.0, 1, 2, 3], "y": [1.0, 3, 2, 5]})
    assert HomGP(convert(runs), "y", inputs=["x"]).replicates.num_sites == 4
    apart = runs.assign(stamp=BIG + 1 + 10**12 * np.arange(4))
    assert HomGP(convert(apart), "y", inputs=["stamp"]).replicates.num_sites == 4
    for table in (runs, runs.astype({"stamp": str})):
        with pytest.warns(UserWarning, match=f"{BIG + 1} in column 'stamp' are taken for one"):
            HomGP(convert(table), "y")
    with pytest.warns(UserWarning, match="column 1 of train_X are taken for one"):
        HomGP(convert(runs[["x", "stamp"]]), runs.y.to_numpy())


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor, pd.Series, pl.Series])
def test_large_integers_that_merge_in_an_array_bring_a_warning(convert):
    with pytest.warns(UserWarning, match="Subtract an offset"):
        as_inputs(convert([BIG, 3, BIG + 1]), "X")
    as_inputs(convert([BIG + 1, 3, BIG + 1]), "X")


@pytest.mark.parametrize(("width", "step"), [(10, None), (10, 1), (4096, 1)])
def test_a_range_that_floats_cannot_resolve_is_refused(width, step):
    with pytest.raises(ValueError, match="Subtract an offset"):
        Range(BIG, BIG + width, step=step)


# Times


@every_library
@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_times_keep_their_unit_and_the_hour_that_repeats(convert, unit):
    times = pd.date_range("2026-10-24 23:00", periods=8, freq="30min", unit=unit)
    local = times.tz_localize("UTC").tz_convert("Europe/Berlin")
    given = convert(pd.DataFrame({"time": local, "wait": times - times[0]}))
    for table in (Table(given), Table({name: given[name] for name in ("time", "wait")})):
        assert table["time"].dates() == pytest.approx(days(*times), abs=1e-10, rel=0)
        assert table["wait"].numbers() == pytest.approx(np.arange(8) / 48)


@every_library
def test_durations_keep_their_nanoseconds(convert):
    table = Table(convert(pd.DataFrame({"a": pd.to_timedelta([1, None, 1500]), "b": 1, "c": 2})))
    assert table["a"].numbers() * 86_400e9 == pytest.approx([1, np.nan, 1500], nan_ok=True)


def test_a_list_of_times_keeps_the_hour_that_repeats():
    first = datetime.datetime(2026, 10, 25, 2, 30, tzinfo=ZoneInfo("Europe/Berlin"))
    both, expected = [first, first.replace(fold=1)], days("2026-10-25 00:30", "2026-10-25 01:30")
    assert cells(both).dates() == pytest.approx(expected, abs=1e-10, rel=0)
    assert Range(*both).numbers()[:2] == pytest.approx(expected, abs=1e-10, rel=0)


@pytest.mark.parametrize(
    "time",
    [
        np.datetime64("2026-03-01", "us"),
        np.timedelta64(5, "ms"),
        datetime.date(2026, 3, 1),
        datetime.time(14, 30),
    ],
    ids=str,
)
def test_times_beside_an_array_of_outputs_are_refused(time):
    table = pd.DataFrame({"time": [time, time], "x": [0.0, 1.0]})
    for X in (table, pl.from_pandas(table), pa.table(table), [[time, 0.0], [time, 1.0]]):
        with pytest.raises(ValueError, match="give the model a whole table"):
            HomGP(X, [1.0, 2.0])


def test_a_date_far_from_today_comes_back_as_it_was():
    column = Column("a", "date")
    assert column.to_cells(column.read(cells(["1500-03-01"])))[0] == np.datetime64("1500-03-01")


# Written dates


@pytest.mark.parametrize(
    ("text", "iso"),
    [
        ("4 Mar 2026", "2026-03-04"),
        ("March 4, 2026", "2026-03-04"),
        ("04-MAR-2026", "2026-03-04"),
        ("2026/03/04", "2026-03-04"),
        ("2026.3.4", "2026-03-04"),
        ("04Mar2026", "2026-03-04"),
        ("2026-Mar-04", "2026-03-04"),
        ("Wed, 4 March 2026", "2026-03-04"),
        ("Mar. 4th 2026", "2026-03-04"),
        ("4th of March, 2026", "2026-03-04"),
        ("2026年3月4日", "2026-03-04"),
        ("２０２６／３／４", "2026-03-04"),
        ("24/03/2026", "2026-03-24"),
        ("3/24/2026 12:05 AM", "2026-03-24 00:05"),
        ("03.03.2026", "2026-03-03"),
        ("24 Mar 2026 14:30", "2026-03-24 14:30"),
        ("Sept 24, 2026 at 2 pm", "2026-09-24 14:00"),
        ("2026-03-24 12:30 p.m.", "2026-03-24 12:30"),
        ("24 Mar 2026 14:30:15.5 +0100", "2026-03-24 13:30:15.5"),
    ],
)
def test_a_date_with_one_reading_is_read(text, iso):
    assert cells([text]).kind() == "date"
    assert cells([text]).dates() == pytest.approx(days(iso), abs=1e-10, rel=0)
    assert Range(text, "2027-01-01").numbers()[0] == cells([text]).dates()[0]


@pytest.mark.parametrize(
    "column",
    [
        ["01/03/2026", "02/03/2026"],
        ["24/03/2026", "03/25/2026"],
        ["01/03/2026", "24.03.2026"],
        ["01/03/2026", "24 Mar 2026"],
        [datetime.datetime(2026, 1, 3), "24/03/2026"],
        ["24-Mar-26", "25-Mar-26"],
        ["Mar 2026", "Apr 2026"],
        ["30 Feb 2026", "1 Mar 2026"],
        ["24 Mar 2026 14:30 CST", "25 Mar 2026 14:30 CST"],
        ["24 Mar 2026 14:30 am", "25 Mar 2026"],
    ],
    ids=str,
)
def test_a_date_in_doubt_is_refused(column):
    assert cells(column).kind() == "date"
    for read in (cells(column).dates, lambda: SequentialDesign({"day": tuple(column)})):
        with pytest.raises(ValueError, match=r"date for certain\. Write it as 2026-03-01"):
            read()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M"])
def test_one_cell_settles_the_order_of_day_and_month_even_if_its_row_is_left_out(form):
    times = pd.to_datetime(["2026-03-01", "2026-04-02", "2026-03-24"])
    table = Table({"day": list(times.strftime(form))})
    table.keep(np.array([True, True, False]))
    assert table["day"].dates().tolist() == days(*times[:2])


def test_a_design_takes_written_dates():
    design = SequentialDesign({"day": Range("01/03/2026", "24/03/2026", step=1), "x": (0, 1)})
    assert design.ask(1, fixed={"day": "March 4, 2026"}).day[0] == pd.Timestamp("2026-03-04")


@pytest.mark.parametrize(
    ("values", "message"), [([np.nan, np.nan], "is missing"), ([np.nan, 3.0], "read as a date")]
)
def test_floats_in_place_of_dates_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        Column("a", "date").read(Table(pd.DataFrame({"a": values, "b": 1, "c": 2}))["a"])


# Unicode


@pytest.mark.parametrize(
    ("usual", "variant"),
    [
        ("ethanol", "ｅｔｈａｎｏｌ"),
        ("lot 12", "ｌｏｔ　１２"),
        ("micro µm", "micro \u03bcm"),
        ("fine", "ﬁne"),
        ("area m2", "area m²"),
        ("temp °C", "temp ℃"),
        ("ethanol", "etha\xadnol"),
        ("café", "cafe\u0301"),
    ],
)
def test_unicode_variants_are_one_label_and_one_name(usual, variant):
    assert infer_column(cells([usual, usual, variant, "zinc"])).labels == (usual, "zinc")
    assert Table({variant: [1.0]}).find(usual) == variant


def test_declared_variants_stay_apart(tmp_path):
    labels = ["m²", "m2", "ｍ2", "µ", "\u03bc"]
    runs = pd.DataFrame({"unit": pd.Categorical(labels), "x²": range(5), "x2": [3, 1, 4, 1, 5]})
    model = HomGP(runs.assign(y=[1.0, 3, 2, 5, 4]), "y")
    model.save(tmp_path / "model")
    schema = load(tmp_path / "model").training_data.schema
    assert schema.to_frame(schema.read(Table(runs))).to_dict("list") == runs.to_dict("list")
    design = SequentialDesign({"unit": Choice(labels), "x": (0, 1)}, seed=0)
    assert design.ask(1, fixed={"unit": "ｍ2"}).unit[0] == "ｍ2"


def test_full_width_digits_are_numbers_and_superscripts_are_not():
    assert cells(["－１２．５", "３"]).numbers().tolist() == [-12.5, 3]
    with pytest.raises(ValueError, match=r"'10²' in row 1 .* is not a number"):
        cells(["5", "10²", "7"]).numbers()
    labels = ["10²", "102", "10₂", "10⁻²", "10-2", "²", "2", "10² cells", "102 cells"]
    assert len(set(map(canonical_name, labels))) == len(labels)


def test_a_dict_of_series_with_other_row_labels_is_refused():
    column = pd.Series([1.0, 2.0])
    with pytest.raises(ValueError, match="different row labels"):
        Table({"a": column, "b": column[::-1]})


def test_series_with_no_row_in_common_go_by_position():
    table = Table({"a": pd.Series([1, 2], index=[0.1, 0.9]), "b": pd.Series([3, 4])})
    assert table["b"].exact() == [3, 4]
    column = pd.Series([3, 4])
    with pytest.raises(ValueError, match="different row labels"):
        Table({"a": pd.Series([1, 2], index=[0.1, 0.9]), "b": column, "c": column[::-1]})


@pytest.mark.parametrize(
    "text", ["Tue Mar 24 09:00:00 2026", "20260324T090000", "24. 03. 2026 09:00"]
)
def test_dates_as_programs_write_them_are_read(text):
    expected = Table({"t": [datetime.datetime(2026, 3, 24, 9)]})["t"].dates()
    assert Table({"t": [text]})["t"].dates().tolist() == expected.tolist()


def test_labels_that_start_like_a_month_are_no_dates():
    assert Table({"kind": ["Marlex 5502", "Decane 99"]})["kind"].kind() == "category"


def test_close_time_stamps_stay_apart_or_bring_a_warning():
    stamps = pd.DataFrame({"t": 2**52 + 3 * np.arange(12), "y": np.arange(12.0)})
    assert HomGP(stamps, "y", robust=False).replicates.num_sites == 12
    with pytest.warns(UserWarning, match="too close together"):
        HomGP(stamps.assign(t=pd.date_range("2026", periods=12, freq="1ms")), "y", robust=False)
