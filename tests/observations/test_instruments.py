"""The layouts of instruments and archives. The numbers are made up, and the expected values read off them."""

import io
from datetime import datetime, time

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxplankton import read_observations

pytestmark = pytest.mark.filterwarnings("error")


def read(text, **options):
    return read_observations(io.StringIO(text), **options)


def read_book(sheets, **options):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return read_observations(io.BytesIO(content.getvalue()), **options)


@pytest.mark.parametrize("separator", [None, " "])
@pytest.mark.parametrize("end", ["", "\n"])
def test_numbered_columns_below_a_preamble(separator, end):
    text = "% Tows\n%   1\t2\t\t3\n101\t20010130\t4.2\n102\t20010202\t3.1\n104\t20020115\t2.5" + end
    frame = read(text, time=2, columns={"Z": 3}, header=False, date_format="%Y%m%d", separator=separator)
    assert frame[["time", "value"]].to_numpy().tolist() == [[0, 4.2], [3, 3.1], [350, 2.5]]


@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 8), min_size=1, max_size=5),
    st.sampled_from([",", "\t", " ", "   "]),
    st.sampled_from(["", "# 1 2 3 4\n", "% counts\n% 1\t2\n"]),
    st.sampled_from(["", "\n"]),
)
def test_a_file_with_no_header_loses_no_row(values, separator, preamble, end):
    text = preamble + "\n".join(f"{t}{separator}{value}" for t, value in enumerate(values)) + end
    frame = read(text, time=1, columns={"P": 2}, header=False, separator=separator[0])
    assert frame.value.tolist() == values


@pytest.mark.parametrize(
    "units", ["UTC,degrees_north,mg m-3", "d,m,mmol N m-3", "d,PSU,RFU", "day,µM,µg Chl L⁻¹", "UTC,1,ug.l-1"]
)
@pytest.mark.parametrize("columns", [None, {"chlorophyll": "chlorophyll"}])
def test_a_row_of_units(units, columns):
    text = f"time,x,chlorophyll\n{units}\n2020-01-16T00:00:00Z,40,0.21\n2020-03-16T00:00:00Z,40,0.55"
    frame = read(text, columns=columns).query("variable == 'chlorophyll'")
    assert frame[["time", "value"]].to_numpy().tolist() == [[0, 0.21], [60, 0.55]]


def test_unknown_units_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="line 2.*no numbers"):
        assert read("time,algae\nsols,blobs\n0,1\n1,2", columns={"P": "algae"}).value.tolist() == [1, 2]


PLATE = "Reader,Model X\n\n,Time,T 600,A1,A2\n,0:10:00,25,0.08,0.09\n,24:10:00,25,0.55,0.57"


def test_a_plate_has_a_series_for_each_well():
    frame = read(PLATE, time="Time", columns={"P": ["A1", "A2"]}, time_unit="hour")
    assert frame.series.tolist() == ["A1", "A1", "A2", "A2"] and frame.attrs == {"time_unit": "hour"}
    assert_allclose(frame.time, [1 / 6, 24 + 1 / 6] * 2)
    assert frame.value.tolist() == [0.08, 0.55, 0.09, 0.57]
    paired = read("t,P1,Z1,P2,Z2\n0,1,2,3,4", columns={"P": ["P1", "P2"], "Z": ["Z1", "Z2"]})
    assert paired.to_numpy().tolist()[2:] == [["P2", 0, "P", 3], ["P2", 0, "Z", 4]]
    with pytest.raises(ValueError, match="as many columns"):
        read(PLATE, time="Time", columns={"P": ["A1", "A2"], "Z": "T 600"})


@pytest.mark.parametrize("late", ["26:30:00", "1.02:30:00", "1 days 02:30:00", "1 day, 2:30:00.0"])
def test_elapsed_times(late):
    assert read(f"time;P\n0:15:00;1\n{late};2", time_unit="h").time.tolist() == [0.25, 26.5]


def test_elapsed_times_in_a_workbook():
    rows = [["time", "P"], [time(0, 15), 1], [datetime(1900, 1, 1, 2, 30), 2]]
    assert read_book({"plate": rows}, time_unit="h").time.tolist() == [0.25, 26.5]


def test_times_of_day_do_not_pass_for_elapsed_times():
    with pytest.raises(ValueError, match=r"time=\['Date', 'Time'\]"):
        read("Date,Time,P\n2020-01-01,20:00,5\n2020-01-02,08:00,7", time="Time", columns="P")
    with pytest.warns(UserWarning, match="line 3.*earlier than the first"):
        read("Time,P\n20:00:00,5\n08:00:00,7")
    with pytest.warns(UserWarning, match="hours and minutes"):
        read("Time,P\n0:30,5\n1:30,7")


@pytest.mark.parametrize(
    ("names", "first", "second", "options"),
    [
        ("Date,Time", "2020-02-28,08:00", "2020-03-01,20:00", {}),
        ("Time,Date", "8:00 AM,28.2.2020", "8:00 PM,1.3.2020", {}),
        ("Date,Time", "20200228,0800", "20200301,2000", {}),
        ("Date,Time", "022820,08:00", "030120,20:00", {"date_format": "%m%d%y"}),
        ("Date,Time", "022820,08h00", "030120,20h00", {"date_format": "%m%d%y %Hh%M"}),
        ("Date,Hour", "2020-02-28,8", "2020-03-01,20", {}),
        ("Day,Month,Year,Hour,Min", "28,Feb,2020,8,30", "1,Mar,2020,20,30", {}),
        ("a,b,c,e", "2020,2,28,8", "2020,3,1,20", {}),
        ("Year,Day of year", "2020,59", "2020,61.5", {}),
        ("Day,Clock", "0,00:00", "2,12:00", {}),
    ],
)
def test_a_time_split_over_columns(names, first, second, options):
    frame = read(f"{names},P\n{first},5\n{second},6", time=names.split(","), **options)
    assert frame[["time", "variable", "value"]].to_numpy().tolist() == [[0, "P", 5], [2.5, "P", 6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Year,Month,Day,P\n2021,2,30,1", "line 2.*from 1 to 28"),
        ("Date,Time,P\n2021-02-01,8,1", "which part.*'Time'"),
        ("Month,Day,P\n2,3,1", "do not make up one date"),
        ("Date,Time,P\n2021-02-01,8:00,1\n2021-02-02,,2", "line 3.*has no time"),
    ],
)
def test_parts_that_make_no_time_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text, time=text.partition(",P")[0].split(","))


def test_steady_states_need_no_time():
    frame = read("tank,P\na,1\na,2\nb,3", time=False, series="tank")
    assert frame.to_numpy().tolist() == [["a", 0, "P", 1], ["a", 0, "P", 2], ["b", 0, "P", 3]]


def test_values_below_a_detection_limit():
    frame = read("day;N\n0;4,5\n1;<0,05\n2;< 0,02\n3;≤1")
    assert frame.value.tolist() == [4.5, 0.05, 0.02, 1] and frame.censored.tolist() == [False] + [True] * 3
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame)
    pd.testing.assert_frame_equal(read_observations(frame), frame)
    with pytest.raises(ValueError, match="line 2, column 'day'.*not a number"):
        read("day,N\n<1,4\n2,3")


@pytest.mark.parametrize(
    "groups", [",north,north,south,south\n,", ",north,,south,\nday,", "day,north,,south,\n,"]
)
def test_two_rows_of_names(groups):
    text = groups + "N,Chla,N,Chla\n0,5.1,0.2,11.5,\n1,7.2,0.3,12.1,0.18"
    assert read(text, time=1, columns={"N": "south N"}).value.tolist() == [11.5, 12.1]
    assert read(text, time=1, columns={"P": "south Chla"}).value.tolist() == [0.18]
    assert set(read(text, time=1).variable) == {"north N", "north Chla", "south N", "south Chla"}
    with pytest.raises(ValueError, match="'north N'.*'south N'"):
        read(text, time=1, columns="N")


@pytest.mark.parametrize(
    "names",
    ["  Id  ,\tdecy ,\t Depth,   Chl ,", "Id;decy;Depth;Chl", "Id, decy, Depth, Chl", "Id decy Depth Chl"],
)
@pytest.mark.parametrize("gap", ["\t", "  "])
def test_names_with_another_separator_than_the_data(names, gap):
    text = f"/Variables\n{names}\n" + "101|1990.1| 5.0|0.11\n102|1990.2| 5.0|0.21".replace("|", gap)
    frame = read(text, time="decy", columns={"P": "Chl"})
    assert frame[["time", "value"]].to_numpy().tolist() == [[1990.1, 0.11], [1990.2, 0.21]]


@pytest.mark.parametrize("code", ["-9", "-9.99", "-999", "9999", "-1e34"])
def test_a_code_for_a_gap_is_remarked_on(code):
    text = f"crn, date, chl\n#, mmddyy, ng/l\n1, 103001, 50\n2, 010802, {code}\n3, 022602, 70"
    options = {"time": "date", "columns": {"P": "chl"}, "date_format": "%m%d%y"}
    with pytest.warns(UserWarning, match=f"line 4.*'{code}'.*missing="):
        read(text, **options)
    assert read(text, missing=float(code), **options).value.tolist() == [50, 70]


def test_nines_among_like_numbers_are_values():
    assert read("t,T,P\n0,-9,999\n1,-4,800").value.tolist() == [-9, 999, -4, 800]


@pytest.mark.parametrize(
    "rows", [[["t", "algae"], [0, "many"], [1, 2]], [["t", "cells"], [0, 1]], [["notes"]]]
)
def test_an_error_about_a_workbook_names_its_sheets(rows):
    with pytest.raises(ValueError, match="sheet 'counts'.*other sheets.*'about', 'old'"):
        read_book({"about": [["x"]], "counts": rows, "old": []}, columns={"P": "algae"}, sheet="counts")
