"""Published files, against pandas told each file's quirks."""

import pandas as pd
import pytest
from shared_data import DATA, needs_data

from jaxplankton._observations import read_observations

pytestmark = [
    needs_data,
    pytest.mark.filterwarnings("error"),
]


def reference(name, **options):
    return pd.read_csv(DATA / name, **options)


def assert_holds(frame, variable, times, values, series=0):
    expected = pd.DataFrame({"series": series, "time": times, "value": values}).dropna()
    found = frame.loc[frame.variable == variable, ["series", "time", "value"]]
    assert len(expected) > 0
    found, expected = (part.sort_values(list(part), ignore_index=True) for part in (found, expected))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-12, atol=0)


def test_lynx_hare():
    table = reference("lynx-hare.csv", comment="#", skipinitialspace=True)
    frame = read_observations(DATA / "lynx-hare.csv", time="Year", columns={"P": "Hare", "Z": "Lynx"})
    assert_holds(frame, "P", table.Year, table.Hare)
    assert_holds(frame, "Z", table.Year, table.Lynx)


def test_veilleux():
    table = reference("veilleux.txt", skiprows=5, sep=r"\s+", header=None)
    frame = read_observations(DATA / "veilleux.txt", "time", {"P": "prey", "Z": "predator(#ind/ml)"})
    assert_holds(frame, "P", table[0], table[1])
    assert_holds(frame, "Z", table[0], table[2])


def test_blasius():
    table = reference("blasius-c1.csv", skiprows=1, header=None)
    frame = read_observations(DATA / "blasius-c1.csv")
    for i, name in enumerate(["algae", "rotifers", "egg-ratio", "eggs", "dead animals", "external medium"]):
        assert_holds(frame, name, table[0], table[i + 1])


def test_beninca():
    table = reference("beninca-species.csv", skiprows=7, encoding="mac_roman").iloc[:803, :12]
    table["Protozoa"] = table.Protozoa.str.replace(",", ".").astype(float)
    names = [name.strip() for name in table.columns[2:]]
    with pytest.warns(UserWarning) as caught:
        by_day = read_observations(DATA / "beninca-species.csv", "Day number", names)
        by_date = read_observations(DATA / "beninca-species.csv", "Date", ["Rotifers"])
    assert "'2301' repeats" in str(caught[0].message) and "'0,047'" in str(caught[1].message)
    for name, column in zip(names, table.columns[2:], strict=True):
        assert_holds(by_day, name, table["Day number"], table[column])
    dates = pd.to_datetime(table.Date, format="%d/%m/%y")
    assert_holds(by_date, "Rotifers", (dates - dates[0]).dt.days, table.Rotifers)


def test_luckinbill():
    table, columns = reference("luckinbill.csv"), {"P": "prey_pop", "Z": "pred_pop"}
    with pytest.raises(ValueError, match="time={'P': 'prey_time', 'Z': 'pred_time'}"):
        read_observations(DATA / "luckinbill.csv", "prey_time", columns)
    for time in (None, {"P": "prey_time", "Z": "pred_time"}):
        frame = read_observations(DATA / "luckinbill.csv", time, columns)
        assert_holds(frame, "P", table.prey_time, table.prey_pop)
        assert_holds(frame, "Z", table.pred_time, table.pred_pop)


def test_velthuis():
    table, columns = reference("velthuis.csv"), {"N": "DIN", "P": "chla", "Z": "zooplankton"}
    with pytest.raises(ValueError, match="series='limnotron'"):
        read_observations(DATA / "velthuis.csv", "day", columns)
    frame = read_observations(DATA / "velthuis.csv", "date", columns, series="limnotron")
    dates = pd.to_datetime(table.date, format="%d-%m-%Y")
    for name, column in columns.items():
        assert_holds(frame, name, (dates - dates[0]).dt.days, table[column], table.limnotron)


def test_kneis():
    table = reference("kneis.txt", sep="\t", comment="#")
    with pytest.raises(ValueError, match=r"series=\['experiment', 'replicate_system'\]"):
        read_observations(DATA / "kneis.txt", "day", {"P": "Bs", "Z": "F"})
    frame = read_observations(DATA / "kneis.txt", "day", series=["experiment", "replicate_system"])
    assert len(frame) == 508
    for name, part in table.groupby("variable"):
        assert_holds(frame, name, part.day, part.value, part.experiment + "/" + part.replicate_system)
