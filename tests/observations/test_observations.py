"""Files as people save them, and what is said when one cannot be read."""

import io
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from jaxplankton._observations import read_observations
from jaxplankton._observations.table import MAX_BYTES, MAX_CELLS

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = sorted(path for path in (Path(__file__).parent / "samples").iterdir() if path.name[0] != ".")
OPTIONS = {"time": "day", "columns": {"P": "algae", "Z": "rotifers"}}
ROWS = [[0, 1.5, 20], [1.5, 2.25, 31], [4, 1250.5, 7.5]]
EXPECTED = [
    [0, time, name, value] for time, *values in ROWS for name, value in zip("PZ", values, strict=True)
]


def read(text, **options):
    return read_observations(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_every_sample_gives_the_clean_result(path):
    frame = read_observations(path, **OPTIONS)
    assert list(frame) == ["series", "time", "variable", "value"]
    assert frame.to_numpy().tolist() == EXPECTED
    unguided = read_observations(str(path))
    assert sorted(unguided.value) == sorted(frame.value)
    assert set(unguided.variable.str.lower()) == {"algae", "rotifers"}


@pytest.mark.parametrize(
    ("text", "message", "cure", "values"),
    [
        (
            't,P\n0,"1,234"\n1,5',
            r"line 2, column 'P': '1,234' may be 1234 or 1\.234",
            {"decimal": "."},
            [1234, 5],
        ),
        ("t;P\n0;1.234\n1;5", "pass decimal=", {"decimal": ","}, [1234, 5]),
        ('t,P\n0,"1,234"\n1,5.5', "pass decimal=", {"decimal": ","}, [1.234, 5.5]),
        ("t,P\n0,<DL\n1,5\n2,6", r"line 2, column 'P'.*missing=\['<DL'\]", {"missing": "<DL"}, [5, 6]),
        ("t,P\n0,10³\n1,5\n2,6", "not a number", {"skip": 2}, [5, 6]),
        ("t,P\n0,1e999\n1,5", "not finite", {"missing": "1e999"}, [5]),
        ("t,P\n0,1\n1,2,5\n2,3", r"line 3 has 3 cells.*skip=\[3\]", {"skip": [3]}, [1, 3]),
        ("t,P\n0,1\n,2\n2,3", "line 3, column 'P': '2' has no time", {"skip": [3]}, [1, 3]),
        ("t P Z\n0 1 2\n1 3\n2 4 5", "line 3 has 2 cells for 3 names", {"skip": [3]}, [1, 2, 4, 5]),
        (
            "day,week,P\n0,0,1\n7,1,2",
            "time=; the candidates are 'day', 'week'",
            {"time": 1, "columns": "P"},
            [1, 2],
        ),
        ("0,1\n1,2", "header=False", {"header": False, "time": 1, "columns": {"P": 2}}, [1, 2]),
        ("t,P,P\n0,1,2", "several columns are named 'P'", {"columns": {"P": 3}}, [2]),
        ("t,P\n0,1\n1,2\n0,3\n1,4", "line 4.*line 2.*series=", {"replicates": True}, [1, 3, 2, 4]),
        ("t\t\tP\tZ\n0\t1\t2", "runs of tabs", {"separator": " "}, [1, 2]),
        ("t:P\n0:1\n1:2", "separator=", {"separator": ":"}, [1, 2]),
    ],
)
def test_the_option_that_a_refusal_names_settles_it(text, message, cure, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **cure).value.tolist() == values


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("t,P\n0,#DIV/0!\n1,#N/A\n2,3", r"line 2, column 'P'.*spreadsheet error.*1 more", [3]),
        ('t,P\n0,0.5\n1,"0,25"\n2,3.5', "line 3.*other decimal mark", [0.5, 0.25, 3.5]),
        ("t,P\n0,-999\n1,2", "missing=", [-999, 2]),
        ("t,P\n0,1\n1,2\nTotal,3", "line 4.*sums up", [1, 2]),
        ("t,P\n0,1\npump failed\n1,2", "line 3.*no numbers", [1, 2]),
        ("t,P\n0,1\n#1,9\n2,2", "line 3 is commented out", [1, 2]),
        ("t,P,Z\n0,1,2\n1,3", "line 3.*ends early", [1, 2, 3]),
        ("t,P,Z\n0,1,\n1,3,NA", "'Z' has no values", [1, 3]),
        ("t,P,note\n0,1,fine\n1,3,cloudy", "left out.*'note'", [1, 3]),
        ("t,P\n0,1\n1,2\n1,3", "line 4.*repeats the time of line 3", [1, 2, 3]),
        ("series,t,P\nwarm,0,1\nWarm,1,2", "'Warm' is kept apart from 'warm'", [1, 2]),
        ("series,t,P\nSüd,0,1".encode("cp1252"), "'Süd' is read as Windows-1252.*encoding=", [1]),
        ("date,P\n44256,1\n44257,2", "a number, not a date", [1, 2]),
    ],
)
def test_nothing_is_dropped_or_assumed_in_silence(text, message, values):
    with pytest.warns(UserWarning, match=message):
        assert read(text).value.tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,P,Z\n0,1,2\nt,Z,P\n1,2,1", {}, "line 3 starts another table"),
        ("t,P\n", {}, "no rows of numbers"),
        ("t,Hare\n0,1", {"columns": {"P": "Hair"}}, "no column 'Hair' for columns= among 't', 'Hare'"),
        ("t,Hare\n0,1", {"columns": {"P": "Hares"}}, "did you mean 'Hare'"),
        ("t,P (mg/l)\n0,1", {"columns": {"P": "P (g/l)"}}, "no column"),
        ("t,P\n0,1", {"time": 0}, "count from 1"),
        ("t,P\n0,1", {"time": 1.5}, "time= takes"),
        ("t,P\n0,1", {"columns": {}}, "columns= must"),
        ("t,P\n0,1", {"decimal": ";"}, "decimal= must"),
        ("t,P\n0,1", {"encoding": "klingon"}, "not a known text encoding"),
        ("t,P\n0,1", {"origin": "2020-01-01"}, "origin= is for dates"),
        ("t,P\n0,1\n1,\x1b[31m2", {}, r"'\\x1b\[31m2'"),
        (b"\xd0\xcf\x11\xe0....", {}, "old or password-protected Excel"),
        (b"PK\x03\x04....", {}, "damaged"),
        (bytes(range(32)) * 9, {}, "not text"),
    ],
)
def test_bad_input_gets_one_printable_line(text, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(text, **options)
    assert str(caught.value).isprintable()


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.csv.*cannot read"):
        read_observations(tmp_path / "absent.csv")


def test_size_limits():
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read(b"0" * (MAX_BYTES + 1))
    with pytest.raises(ValueError, match="limit of 2,000,000 cells"):
        read(b"," * (MAX_CELLS + 1))


def test_other_cells_settle_an_ambiguous_number():
    assert read("t;P\n0;1,234\n1;0,5").value.tolist() == [1.234, 0.5]
    assert read('t,P\n0,"1,234"\n1,"2,345.5"').value.tolist() == [1234, 2345.5]
    assert read("t,P\n0,1.234\n1,2").value.tolist() == [1.234, 2]


@pytest.mark.parametrize(("name", "encoding"), [("Räuber", "mac_roman"), ("Коловратки", "cp1251")])
def test_the_names_asked_for_reveal_the_code_page(name, encoding):
    assert read(f"t,{name}\n0,7".encode(encoding), columns={"Z": name}).value.tolist() == [7]


def test_gaps_in_aligned_text_are_placed_by_position():
    frame = read("day  green algae  rotifers\n  0          1.5        20\n  1                     31\n")
    assert frame[["variable", "value"]].to_numpy().tolist() == [
        ["green algae", 1.5],
        ["rotifers", 20],
        ["rotifers", 31],
    ]


def test_a_quoted_note_may_span_lines_but_a_stray_quote_hides_none():
    assert read('t,P,note\n0,1,"two\nlines"\n1,2,', columns="P").value.tolist() == [1, 2]
    assert read('t,P,note\n0,1,"net\n1,2,\n2,3,5"\n3,4,', columns="P").value.tolist() == [1, 2, 3, 4]
    assert read('t,P,note\n0,1,"net\n1,2,5"\n3,4,', columns="P").value.tolist() == [1, 2, 4]


def test_a_workbook_gives_the_clean_result():
    content = workbook(
        about=[["Counts from 2020"]], counts=[["Title"], [], ["Day", "Algae", "Rotifers"], *ROWS]
    )
    assert read(content, **OPTIONS).to_numpy().tolist() == EXPECTED


def test_several_fitting_sheets_need_a_choice():
    content = workbook(warm=[["t", "P"], [0, 1]], cold=[["t", "P"], [0, 2]])
    with pytest.raises(ValueError, match="'warm', 'cold'; pass one as sheet="):
        read(content)
    assert read(content, sheet="Cold").value.tolist() == [2]


def test_an_uncalculated_formula_is_not_taken_for_a_gap():
    with pytest.raises(ValueError, match="row 3, column 'P'.*formula with no stored result"):
        read(workbook(data=[["t", "P"], [0, 1], [1, "=B2*2"]]))


def test_the_missing_extra_is_named(monkeypatch):
    content = workbook(data=[["t", "P"], [0, 1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"\.\[excel\]"):
        read(content)


def test_other_objects_are_refused():
    with pytest.raises(ValueError, match="not Series"):
        read_observations(pd.Series([1.0]))  # pyright: ignore[reportArgumentType]
