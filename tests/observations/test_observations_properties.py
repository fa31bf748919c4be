"""Any table survives any way of saving it, and any damage gets a ValueError at worst."""

import io
from datetime import date, timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxplankton._observations import read_observations

SAMPLES = [path.read_bytes() for path in sorted((Path(__file__).parent / "samples").glob("*-*"))]
quick = settings(derandomize=True, deadline=None, database=None, max_examples=150)
values = st.floats(0, 1e12, allow_subnormal=False)


@quick
@given(
    table=st.lists(st.tuples(values, st.none() | values), min_size=1, max_size=6),
    separator=st.sampled_from([",", ", ", ";", "\t", "|", " ", "   "]),
    decimal=st.sampled_from(".,"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac_roman"]),
    preamble=st.sampled_from([[], ["Étude 2, tank 3", ""], ["# 12 May 2020; 4,5 l"]]),
)
@pytest.mark.filterwarnings("ignore:.*has no values")
def test_saving_and_reading_gives_the_table_back(table, separator, decimal, line_end, encoding, preamble):
    def cell(value):
        text = "NA" if value is None else repr(value).replace(".", decimal)
        return f'"{text}"' if decimal in separator else text

    body = [separator.join([str(day), *map(cell, row)]) for day, row in enumerate(table)]
    text = line_end.join([*preamble, separator.join(["Day", "P(µg/l)", "Z"]), *body])
    frame = read_observations(io.BytesIO(text.encode(encoding)), "day", ["P", "Z"], decimal=decimal)
    assert frame.to_numpy().tolist() == [
        [0, day, name, value]
        for day, row in enumerate(table)
        for name, value in zip("PZ", row, strict=True)
        if value is not None
    ]


@quick
@given(
    start=st.dates(date(1970, 1, 1), date(2060, 1, 1)),
    days=st.sets(st.integers(1, 900), max_size=4),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d"]),
)
def test_dates_are_read_rightly_or_refused(start, days, form):
    days = [0, *sorted(days)]
    text = "date,P\n" + "\n".join(f"{start + timedelta(day):{form}},1" for day in days)
    try:
        frame = read_observations(io.StringIO(text))
    except ValueError as error:
        assert "dayfirst=" in str(error)
        frame = read_observations(io.StringIO(text), date_format=form)
    assert frame.time.tolist() == days
    assert frame.attrs["origin"].startswith(start.isoformat())


@settings(quick, max_examples=400)
@given(
    sample=st.sampled_from(SAMPLES),
    edits=st.lists(
        st.tuples(
            st.integers(0, 120),
            st.integers(0, 12),
            st.binary(max_size=3) | st.text(',;\t\n "#.-/:019e(', max_size=5).map(str.encode),
        ),
        min_size=1,
        max_size=4,
    ),
    options=st.sampled_from([{}, {"time": "day", "columns": ["algae"]}, {"header": False, "time": 1}]),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_damaged_file_is_read_or_refused_in_one_line(sample, edits, options):
    for start, length, insert in edits:
        sample = sample[:start] + insert + sample[start + length :]
    try:
        frame = read_observations(io.BytesIO(sample), **options)
    except ValueError as error:
        assert str(error).isprintable()
    else:
        assert len(frame) and frame.notna().to_numpy().all()
