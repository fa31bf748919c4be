"""Read time columns. Numbers stay as they are; dates and durations are counted in a unit."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import pandas as pd

from .cells import DATE, DURATION, as_duration, is_datum, plain
from .names import words
from .numbers import NumberReader
from .table import Row, Table, quote

_UNITS = {
    "second": (timedelta(seconds=1), "s", "sec"),
    "minute": (timedelta(minutes=1), "min"),
    "hour": (timedelta(hours=1), "h", "hr"),
    "day": (timedelta(days=1), "d"),
    "week": (timedelta(weeks=1), "wk"),
    "month": (timedelta(days=365.25 / 12), "mo"),
    "year": (timedelta(days=365.25), "y", "yr"),
}
_SERIAL_DATE_OF_1927 = 10_000  # Spreadsheets store dates as days since 1900.
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_CLOCK = re.compile(
    r"(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?", re.IGNORECASE
)
_ORDER_OPTIONS = {"dmy": "dayfirst=True", "mdy": "dayfirst=False", "ymd": "a date_format= like '%y/%m/%d'"}

Times = dict[int, float]  # By row number. Rows without a time are absent.


def known_unit(text: str) -> str | None:
    """The unit of time that a text such as "h" or "Hours" names, if any."""
    spellings = {word: name for name, (_, *short) in _UNITS.items() for word in (name, *short)}
    word = text.strip().lower()
    return spellings.get(word) or spellings.get(word.removesuffix("s"))


def read_times(
    table: Table,
    columns: Sequence[int],
    numbers: NumberReader,
    *,
    dayfirst: bool | None,
    date_format: str | None,
    origin: str | date | None,
    time_unit: str,
) -> tuple[dict[int, Times], dict[str, str]]:
    """The times of each column, and the `origin` and `time_unit` in which dates or durations were counted."""
    if (unit := known_unit(str(time_unit))) is None:
        raise ValueError(f"time_unit= must be one of {', '.join(_UNITS)}, not {time_unit!r}")
    found = {c: _read_column(table, c, numbers, dayfirst, date_format) for c in dict.fromkeys(columns)}
    moments = [t for times in found.values() for t in times.values() if isinstance(t, datetime)]
    attrs = {}
    if moments:
        if len(moments) < sum(map(len, found.values())):
            raise ValueError(
                "some time columns hold dates and others numbers; name columns of one kind in time="
            )
        start = min(moments) if origin is None else _read_origin(origin)
        attrs["origin"] = start.isoformat()
        found = {c: {n: t - start for n, t in times.items()} for c, times in found.items()}
    elif origin is not None:
        raise ValueError(f"origin= is for dates, but column {table.title(columns[0])} holds none")
    for times in found.values():
        if spans := {n: t / _UNITS[unit][0] for n, t in times.items() if isinstance(t, timedelta)}:
            times.update(spans)
            attrs["time_unit"] = unit
    return found, attrs


def _read_origin(origin: str | date) -> datetime:
    try:
        return _in_utc(datetime.fromisoformat(origin) if isinstance(origin, str) else _as_datetime(origin))
    except (ValueError, TypeError):
        raise ValueError(f"origin={origin!r} is not a date like '2020-10-26'") from None


def _as_datetime(day: date) -> datetime:
    if isinstance(day, pd.Timestamp):
        return day.to_pydatetime(warn=False)
    return day if isinstance(day, datetime) else datetime.combine(day, datetime.min.time())


def _in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _read_column(
    table: Table, column: int, numbers: NumberReader, dayfirst: bool | None, date_format: str | None
) -> dict[int, Any]:
    if table.names[column] in table.bare_dimensions:
        raise ValueError(f"dimension {table.title(column)} has no coordinate; assign one, or pass time=")
    rows = [row for row in table.rows if not numbers.is_absent(row, column)]
    if rows and date_format is None and all(COMPACT_DATE.fullmatch(_text(row, column)) for row in rows):
        if "date" in words(table.names[column]):
            date_format = "%Y%m%d"
        else:
            table.notes.append(
                f"{table.describe(rows[0], column)} is read as a number; for dates pass date_format='%Y%m%d'"
            )
    if any(as_duration(row.cells[column]) is not None for row in rows):
        rows = [_past_a_day(row, column) for row in rows]
    dated = [isinstance(row.cells[column], date) or bool(DATE.fullmatch(_text(row, column))) for row in rows]
    if date_format is not None or sum(dated) > len(rows) / 2:
        return read_dates(table, rows, column, dayfirst, date_format)
    times = {}
    for row, is_date in zip(rows, dated, strict=True):
        cell = row.cells[column]
        if (duration := as_duration(cell)) is not None:
            times[row.number] = duration
        elif is_date or not is_datum(cell):
            raise _not_a_time(table, row, column, "is not a time like the others, or a date in a known form")
        elif (time := numbers.read(row, column)) is not None:
            times[row.number] = time
    if durations := [row for row in rows if isinstance(times.get(row.number), timedelta)]:
        _check_durations(table, durations, column, times)
    elif times and "date" in words(table.names[column]) and min(times.values()) > _SERIAL_DATE_OF_1927:
        table.notes.append(
            f"{table.describe(rows[0], column)} is a number, not a date, so the times are kept as written"
        )
    return times


def _past_a_day(row: Row, column: int) -> Row:
    """Among times of day, a spreadsheet gives 25:00 as one o'clock on 1 January 1900."""
    cell = row.cells[column]
    if not (isinstance(cell, datetime) and cell.year == 1900):
        return row
    return Row(row.number, [*row.cells[:column], cell - datetime(1899, 12, 31), *row.cells[column + 1 :]])


def _check_durations(table: Table, rows: list[Row], column: int, times: dict[int, Any]) -> None:
    """Refuse or remark on cells like 8:30 that may not be the time elapsed."""
    if plain_numbers := [r for r in table.rows if times.get(r.number) and isinstance(times[r.number], float)]:
        raise _not_a_time(table, plain_numbers[0], column, "is a number among durations")
    if all(
        (match := DURATION.fullmatch(_text(row, column))) and not match["seconds"] for row in rows
    ) and not {"h", "hh", "hour", "hours"} & set(re.findall(r"[a-z]+", table.names[column].lower())):
        table.notes.append(f"{table.describe(rows[-1], column)} is read as hours and minutes")
    spans = [times[row.number] for row in rows]
    if max(spans) >= timedelta(days=1) or not any(":" in str(row.cells[column])[:3] for row in rows):
        return
    for other in range(len(table.names)):
        cells = [row.cells[other] for row in rows]
        if all(DATE.fullmatch(plain(str(cell))) for cell in cells) and len(set(cells)) > 1:
            doubt = (
                f"column {table.title(column)} seems to hold times of day; join them to their dates with "
                f"time={[table.option(other), table.option(column)]!r}"
            )
            if spans != sorted(spans):
                raise ValueError(doubt)
            table.notes.append(doubt)
            return
    if min(spans) < spans[0]:
        row = rows[spans.index(min(spans))]
        table.notes.append(
            f"{table.describe(row, column)} is read as earlier than the first row; if it is on a later day, "
            "give time= a column of days too, as in time=['day', 'clock']"
        )


def _text(row: Row, column: int) -> str:
    return plain(str(row.cells[column]))


def _not_a_time(table: Table, row: Row, column: int, cause: str) -> ValueError:
    return ValueError(
        f"{table.describe(row, column)} {cause}; pass date_format=, "
        f"or leave the row out with skip=[{row.number}]"
    )


def read_dates(
    table: Table, rows: list[Row], column: int, dayfirst: bool | None, date_format: str | None
) -> dict[int, datetime]:
    moments = {r.number: _as_datetime(r.cells[column]) for r in rows if isinstance(r.cells[column], date)}
    written = [row for row in rows if row.number not in moments]
    if date_format is None:
        moments |= _read_in_the_only_order(table, written, column, dayfirst)
    else:
        for row in written:
            try:
                moments[row.number] = datetime.strptime(_text(row, column), date_format)
            except (ValueError, re.error):
                raise _not_a_time(table, row, column, f"is not a date like {quote(date_format)}") from None
    zoned = [row for row in rows if moments[row.number].tzinfo]
    if 0 < len(zoned) < len(rows):
        raise ValueError(f"{table.describe(zoned[0], column)} has a time zone and others none; give all one")
    return {number: _in_utc(moment) for number, moment in moments.items()}


def _read_in_the_only_order(
    table: Table, rows: list[Row], column: int, dayfirst: bool | None
) -> dict[int, datetime]:
    orders = list(_ORDER_OPTIONS) if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    possible: dict[str, dict[int, datetime]] = {order: {} for order in orders}
    for row in rows:
        read = {order: _parse_date(_text(row, column), order) for order in possible}
        possible = {order: possible[order] for order, moment in read.items() if moment}
        if not possible:
            order = "" if len(read) > 1 else f" in the column's order ({'/'.join(next(iter(read)))})"
            raise _not_a_time(table, row, column, f"is not a date{order}")
        for order, moment in read.items():
            if moment:
                possible[order][row.number] = moment
    for row in rows:
        if len({moments[row.number] for moments in possible.values()}) > 1:
            choices = " or ".join(
                f"{moments[row.number]:%Y-%m-%d} (pass {_ORDER_OPTIONS[order]})"
                for order, moments in possible.items()
            )
            raise ValueError(f"{table.describe(row, column)} may be {choices}")
    moments = next(iter(possible.values()))
    short = [moments[row.number].year for row in rows if not re.search(r"\d{4}", _text(row, column))]
    if short and max(short) - min(short) > 60:
        raise ValueError(
            f"the two-digit years of column {table.title(column)} would run from "
            f"{min(short)} to {max(short)}; "
            "write them in full, or confirm it with date_format="
        )
    return moments


def _parse_date(text: str, order: str) -> datetime | None:
    match = DATE.fullmatch(text)
    if match is None:
        return None
    parts = re.findall(r"\d+|[a-z]+", match["date"].lower())
    if len(parts) == 2:  # A month stands for its first day.
        parts = [*sorted(parts, key=lambda part: not (part.isdigit() and len(part) == 4)), "1"]
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha():
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4):
        return None
    if len(year) == 2:
        year = ("19" if int(year) >= 69 else "20") + year  # As strptime's %y.
    try:
        number = MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return datetime.fromisoformat(f"{year}-{number:02}-{int(day):02}T{_iso_clock(match['clock'])}")
    except ValueError:
        return None


def at_time_of_day(day: datetime, clock: str) -> datetime:
    """The moment that a clock such as "8:30 PM" or "08:30+01:00" shows on a day."""
    return datetime.fromisoformat(f"{day.date().isoformat()}T{_iso_clock(clock)}")


def _iso_clock(clock: str | None) -> str:
    match = _CLOCK.fullmatch((clock or "0:00").upper())
    if match is None:
        raise ValueError(f"{quote(clock)} is not a time of day")
    hour, rest, half, zone = match.groups("")
    hour = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
    return f"{hour:02}{rest}{'Z' if zone.isalpha() else zone}"
