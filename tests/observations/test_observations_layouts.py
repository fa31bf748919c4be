"""Layouts, times, and sources that are already in memory."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxplankton._observations import read_observations

pytestmark = pytest.mark.filterwarnings("error")


def read(text, **options):
    return read_observations(io.StringIO(text), **options)


def rows(frame):
    return frame.to_numpy().tolist()


def dated(*dates):
    return "date;P\n" + "\n".join(f"{date};1" for date in dates)


@pytest.mark.parametrize("series", [["b", "a", "a"], [2, 1, 1]])
@pytest.mark.parametrize("weights", [{}, {"weight": [1.0, 0.0, 2.5]}])
def test_a_tidy_table_passes_through(series, weights):
    columns = {"series": series, "time": [3.0, 1, 1], "variable": list("ZPP"), "value": [1.234, 0, 1 / 3]}
    frame = pd.DataFrame(columns | weights)
    pd.testing.assert_frame_equal(read_observations(frame), frame)
    pd.testing.assert_frame_equal(read(frame.to_csv()), frame)


def test_a_result_reads_as_itself():
    frame = read(dated("2020-01-01", "2020-01-03"))
    again = read_observations(frame)
    pd.testing.assert_frame_equal(again, frame)
    assert again.attrs == {"origin": "2020-01-01T00:00:00", "time_unit": "day"}


def test_a_long_layout_with_other_names():
    text = "day,taxon,count\n0,Chlorella,5\n0,Brachionus,2\n1,Chlorella,6"
    with pytest.raises(ValueError, match="variable='taxon' and value="):
        read(text, columns={"P": "chlorella"})
    frame = read(text, columns={"P": "chlorella"}, variable="taxon", value="count")
    assert rows(frame) == [[0, 0, "P", 5], [0, 1, "P", 6]]


def test_stacked_series_name_their_column():
    text = "tank,day,P\n#1,0,1\n#1,1,2\n#2,0,3\n#2,1,4"
    with pytest.raises(ValueError, match="series='tank'"):
        read(text, columns="P")
    frame = read(text, series="tank")
    assert rows(frame) == [["#1", 0, "P", 1], ["#1", 1, "P", 2], ["#2", 0, "P", 3], ["#2", 1, "P", 4]]


def test_a_value_needs_its_series():
    with pytest.raises(ValueError, match="line 3, column 'tank' has no label"):
        read("tank,day,P\na,0,1\n,1,2", series="tank")


@pytest.mark.parametrize(
    "header", ["prey_time,prey,pred_time,pred", "time1,prey,time2,pred", "time,prey,time,pred"]
)
def test_each_variable_keeps_its_own_times(header):
    text, columns = header + "\n0,1,0.5,2\n1,3,,", {"P": "prey", "Z": "pred"}
    with pytest.raises(ValueError, match="own times.*time={'P'"):
        read(text, time=1, columns=columns)
    frame = read(text, time={"P": 1, "Z": 3}, columns=columns)
    assert rows(frame) == [[0, 0, "P", 1], [0, 0.5, "Z", 2], [0, 1, "P", 3]]


def test_weights_for_one_variable():
    assert read("t,P,w,Z\n0,1,4,2", weight={"P": "w"}).weight.tolist() == [4, 1]
    with pytest.raises(ValueError, match="line 2, column 'w'.*no weight"):
        read("t,P,w\n0,1,-4", weight="w")


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-02-27", "2020-03-01"),
        ("27.2.2020", "1.3.2020"),
        ("2/27/2020", "3/1/2020"),
        ("27/02/96", "01/03/96"),
        ("27-Feb-20", "1-Mar-20"),
        ("February 27, 2020", "March 1, 2020"),
        ("20200227", "20200301"),
        ("2/27/2020 1:00 PM", "3/1/2020 13:00"),
        ("2020-02-27T12:00:00+01:00", "2020-03-01T11:00:00Z"),
    ],
)
def test_dates_become_days(dates):
    assert read(dated(*dates)).time.tolist() == [0, 3]


def test_the_order_of_day_and_month_is_never_guessed():
    text = dated("01/02/2021", "01/03/2021")
    with pytest.raises(ValueError, match=r"line 2, column 'date'.*2021-02-01 \(pass dayfirst=True\)"):
        read(text)
    assert read(text, dayfirst=True).time.tolist() == [0, 28]
    assert read(text, dayfirst=False, origin="2021-01-01").time.tolist() == [1, 2]
    assert read(dated("21/02/01", "21/03/01"), date_format="%y/%m/%d").time.tolist() == [0, 28]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (("13/02/2021", "02/13/2021"), "line 3.*not a date in the column's order"),
        (("2021-02-28", "2021-02-30"), "line 3.*not a date"),
        (("31/12/68", "13/01/69"), "two-digit years"),
        (("2021-02-01 10:00Z", "2021-02-02 10:00"), "time zone"),
        (("1", "2", "2021-02-01"), "line 4.*not a time"),
    ],
)
def test_inconsistent_dates_are_refused(dates, message):
    with pytest.raises(ValueError, match=message):
        read(dated(*dates))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, 1, 2.5], name="Day"),
        pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 24, 60], unit="h"),
        pd.to_timedelta([0, 24, 60], unit="h"),
    ],
)
def test_a_frame_with_time_as_its_index(index):
    frame = pd.DataFrame({"P": pd.array([1, None, 3], dtype="Int64")}, index=index)
    assert rows(read_observations(frame)) == [[0, 0, "P", 1], [0, 2.5, "P", 3]]


def test_the_other_dimensions_of_a_dataset_are_series():
    dataset = xr.Dataset(
        {"algae": (("tank", "time"), [[1, 2], [3, np.nan]])}, coords={"tank": ["a", "b"], "time": [0, 7]}
    )
    assert rows(read_observations(dataset, columns={"P": "algae"})) == [
        ["a", 0, "P", 1],
        ["a", 7, "P", 2],
        ["b", 0, "P", 3],
    ]


def test_dataset_variables_on_their_own_times_are_not_broadcast():
    dataset = xr.Dataset({"P": ("P_time", [1, 2]), "Z": ("Z_time", [3])}, {"P_time": [0, 1], "Z_time": [0.5]})
    assert rows(read_observations(dataset)) == [[0, 0, "P", 1], [0, 0.5, "Z", 3], [0, 1, "P", 2]]


def test_a_dataset_dimension_without_times_is_refused():
    with pytest.raises(ValueError, match="no coordinate"):
        read_observations(xr.Dataset({"P": ("time", [1, 2])}))
