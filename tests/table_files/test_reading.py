"""A file gives the same table however it was saved, or an error that names the option."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_het import DataWarning, read_table
from gpytorch_het.table_files import reading, rows
from gpytorch_het.table_files.reading import read_file
from gpytorch_het.table_files.writing import write_table

NAMES = ["run", "temp (°C)", "dose", "solvent", "day"]
ROWS = [
    [1, 20.5, 1250.0, "éthanol", datetime.date(2026, 3, 1)],
    [2, 31.125, 2000.75, "None", datetime.date(2026, 3, 24)],
    [3, -4.0, None, "acétone, sec", datetime.date(2026, 4, 2)],
]
EXPECTED = pd.DataFrame(ROWS, columns=NAMES).astype({"day": "datetime64[ms]"})
PLAIN = """run,temp (°C),dose,solvent,day
1,20.5,1250,éthanol,2026-03-01
2,31.125,2000.75,None,2026-03-24
3,-4,,"acétone, sec",2026-04-02
"""
EUROPEAN = """run;temp (°C);dose;solvent;day
1;20,5;1.250;éthanol;01.03.2026
2;31,125;2.000,75;None;24.03.2026
3;−4;n/a;acétone, sec;02.04.2026
""".replace("−", "-")
HEADER, BODY = PLAIN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, saved_as="utf-8", **options):
        (tmp_path / "runs.csv").write_bytes(content.encode(saved_as))
        return read_table(tmp_path / "runs.csv", **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, content in sheets.items():
        sheet = book.create_sheet(title)
        for row in content:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", [PLAIN, EUROPEAN, EUROPEAN.replace(";", "\t")], ids=",;t")
def test_encodings_and_separators(read, text, encoding):
    pd.testing.assert_frame_equal(read(text, encoding), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\r\n" + EUROPEAN,
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\n\n  \n") + ",,,,,\n",
        PLAIN.replace(",", ", ").replace(",  sec", ", sec"),
        "Plate 3, Monday\n# Exported: 2026-01-05\nOperator:;AB\n\n" + EUROPEAN,
        ",Inputs,Inputs,Inputs,\n" + PLAIN,
        f"{HEADER}\n-,°C,(mg/100 mL),,\n{BODY}",
        PLAIN.replace("3,-4", f"{HEADER}\n3,-4"),
        PLAIN.replace("é", "e\u0301").replace("20.5", "２０.５"),
    ],
)
def test_layouts(read, text):
    pd.testing.assert_frame_equal(read(text), EXPECTED)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("растворитель", "cp1251"),
        ("rozpouštědlo výtěžek", "cp1250"),
        ("エタノール溶媒", "cp932"),
        ("temp (°C) or dose (µM)", "cp1252"),
        ("résine séchée", "mac-roman"),
    ],
)
def test_other_code_pages(read, word, encoding):
    assert read(f"x,{word}\n1,2\n", encoding).columns[1] == word


def test_a_close_guess_at_the_encoding_is_reported_and_can_be_overruled(read, monkeypatch):
    guesses = [{"encoding": name, "confidence": 0.1} for name in ("cp1251", "cp1253")]
    monkeypatch.setattr("chardet.detect_all", lambda *_, **__: guesses)
    with pytest.warns(DataWarning, match="cp1251.*encoding="):
        read("x,νερό\n1,2\n", "cp1253")
    assert read("x,νερό\n1,2\n", "cp1253", encoding="cp1253").columns[1] == "νερό"


def test_a_workbook_with_notes_a_title_units_and_numbers_as_text(tmp_path):
    table = [
        NAMES,
        [None, "°C", "mg"],
        ROWS[0],
        [],
        [2, "31,125", "2 000,75", *ROWS[1][3:]],
        ROWS[2],
    ]
    table[-1] = [3, "-4,0", *ROWS[2][2:]]
    shifted = [["Plate 3"], [], *([None, *row] for row in table)]
    path = workbook(tmp_path / "runs.XLSX", notes=[["Made by", "AB"], ["Plate", 3]], data=shifted)
    frame, row_numbers = read_file(path)
    pd.testing.assert_frame_equal(frame, EXPECTED)
    assert row_numbers == [5, 7, 8]


def test_two_worksheets_need_a_choice_unless_one_has_the_expected_column(tmp_path):
    path = workbook(tmp_path / "runs.xlsx", old=[["x", "y"], [1, 2], [3, 4]], new=[NAMES, *ROWS])
    with pytest.raises(ValueError, match=r"runs.xlsx.*\['old', 'new'\].*sheet="):
        read_table(path)
    with pytest.raises(ValueError, match="no worksheet 'third'"):
        read_table(path, sheet="third")
    pd.testing.assert_frame_equal(read_table(path, sheet="New"), EXPECTED)
    pd.testing.assert_frame_equal(read_file(path, "Dose").frame, EXPECTED)


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        (
            'x,y\n1,"1,250"\n2,950\n',
            "'1,250' in row 2 of column 'y'",
            {"decimal": "."},
            [1250, 950],
        ),
        ("x;y\n1;1.250\n2;950\n", "decimal=", {"decimal": ","}, [1250, 950]),
        ("x\ty\n1,5\t1.250\n2\t950\n", "decimal=", {"decimal": "."}, [1.25, 950]),
        ("y\n1,5\n2,5\n", "Row 2 has 2 cells.*sep=", {"sep": ";"}, [1.5, 2.5]),
        ("1,2\n3,4\n", "No row has names.*header_row=1", {"header_row": 1}, [4]),
        (
            "id,450\n1,7\n2,8\nlast,lost\n",
            "row 1 or in row 4",
            {"header_row": 1},
            ["7", "8", "lost"],
        ),
    ],
)
def test_what_is_ambiguous_names_its_option(read, text, message, option, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **option).iloc[:, -1].tolist() == expected


def test_other_columns_settle_a_mark(read):
    assert read("x\ty\n1,5\t1,250\n").y.tolist() == [1.25]
    assert read('x,y\n"1,234.5","1,250"\n').y.tolist() == [1250]


def test_dates_in_doubt_stay_text(read):
    assert read("day,y\n01/03/2026,1\n").day.tolist() == ["01/03/2026"]
    for dayfirst, month in ((True, 3), (False, 1)):
        assert read("day,y\n01/03/2026,1\n", dayfirst=dayfirst).day[0].month == month


@pytest.mark.parametrize("first", ["water,failed", "oil,about 3", "oil,n/a", "oil,12 h"])
def test_a_first_run_with_no_number_is_not_taken_for_units(read, first):
    assert len(read(f"solvent,y\n{first}\nwater,1\nwax,2\n")) == 3


def test_details_above_a_narrow_table(read):
    frame = read("Operator,AB\nExported,2026-01-05\n\nx,y\n1,2\n3,4\n")
    assert frame.to_dict("list") == {"x": [1, 3], "y": [2, 4]}


def test_labels_and_long_integers_keep_their_form(read):
    frame = read("id,code,additive,ok\n9007199254740993,007,NA,TRUE\n2,12,None,false\n")
    assert frame.values.tolist() == [[2**53 + 1, "007", "NA", True], [2, "12", "None", False]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"x,x\n1,2\n", "two columns named 'x'"),
        (b'x,y\n1,"2\n3,4\n', "Row 2 has a quotation mark"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\xff", "cannot be read as text"),
    ],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "runs.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"runs.csv: .*{message}"):
        read_table(tmp_path / "runs.csv")


def test_the_mark_of_a_csv_file_is_removed_after_saving_it_as_a_workbook(tmp_path):
    path = workbook(tmp_path / "runs.xlsx", data=[["run", "base"], [1, "'=KOH"], [2, "'tis"]])
    assert read_table(path).base.tolist() == ["=KOH", "'tis"]


def test_a_formula_needs_its_result(tmp_path):
    path = workbook(tmp_path / "runs.xlsx", data=[["x", "y"], [1, 2], [3, "=A3*2"]])
    with pytest.raises(ValueError, match=r"cell B3 .* never been computed"):
        read_table(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, content.replace(b"<v></v>", b"<v>6</v>"))
    assert read_table(tmp_path / "saved.xlsx").y.tolist() == [2, 6]


def test_large_files_are_refused_before_they_are_parsed(tmp_path, read, monkeypatch):
    path = workbook(tmp_path / "runs.xlsx", data=[NAMES, *ROWS])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(11_000_000))
    with monkeypatch.context() as patch:
        patch.delattr(openpyxl, "load_workbook")
        with pytest.raises(ValueError, match=r"would unpack .* to 11 MB"):
            read_table(path)
        patch.setattr(reading, "_MAX_FILE_BYTES", len(PLAIN))
        with pytest.raises(ValueError, match="larger than the limit"):
            read(PLAIN + "\n")
    monkeypatch.setattr(rows, "MAX_CELLS", 10_000)
    with pytest.raises(ValueError, match="stray cells"):
        read_table(workbook(path, data=[NAMES, *ROWS, {"XFD": 1}]))


TEXTS = ["=1+1", "+", "-OH", "@x", "007", "1e5", "1,5", "TRUE", "2026-03-01", "'=x", "'tis", "'"]
TEXTS += [" padded ", "a\r\nb", "\x1b[0m", "#N/A", "None", 'say "hi"; ok', "\t=1", "e\u0301"]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_text_is_written_as_text_and_reads_back(tmp_path, suffix):
    frame = pd.DataFrame({"=name": TEXTS, "x": np.arange(len(TEXTS)) * 1e-7 / 3, "id": 2**60 + 1})
    frame["digits"], frame["day"] = "12", np.datetime64("2026-03-01T14:30", "ms")
    write_table(frame, path := tmp_path / f"sheet.{suffix}")
    pd.testing.assert_frame_equal(read_table(path), frame.astype({"id": str}), rtol=1e-15, atol=0)
    if suffix == "xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}
    else:
        cells = pd.read_csv(
            path, sep={"csv": ",", "tsv": "\t"}[suffix], header=None, na_filter=False
        )
        assert not cells[0].str.lstrip().str.match("[=+@-]").any()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@given(st.lists(st.text("='+-01.,;e \n\"a", min_size=1, max_size=5), min_size=1, max_size=6))
def test_any_text_reads_back(tmp_path_factory, suffix, texts):
    path = tmp_path_factory.mktemp("sheets") / f"sheet.{suffix}"
    write_table(pd.DataFrame({"run": range(len(texts)), "note": texts}), path)
    assert read_table(path).note.tolist() == texts
