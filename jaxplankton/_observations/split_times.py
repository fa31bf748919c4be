"""Join a date or time that is split over columns into one column."""

import calendar
from collections.abc import Sequence
from datetime import date, datetime, timedelta

from .cells import DATE, as_duration, is_blank, plain
from .names import words
from .numbers import NumberReader
from .table import Row, Table, listing
from .times import COMPACT_DATE, MONTHS, at_time_of_day, read_dates

_PARTS = {
    "year": ("year", "years", "yr", "yyyy", "yy", "y"),
    "month": ("month", "mon", "mo"),
    "day": ("day", "days", "dd", "d", "doy", "yday", "yearday", "julian", "jday"),
    "hour": ("hour", "hours", "hr", "hh", "h"),
    "minute": ("minute", "minutes", "min"),
    "second": ("second", "seconds", "sec", "ss", "s"),
}
_LENGTH = {part: timedelta(**{f"{part}s": 1}) for part in ("day", "hour", "minute", "second")}


def join_times(
    table: Table,
    columns: Sequence[int],
    numbers: NumberReader,
    *,
    dayfirst: bool | None,
    date_format: str | None,
) -> int:
    """Add to the table a column of the moments or durations that these columns spell, and give its place."""
    rows = [row for row in table.rows if not any(numbers.is_absent(row, column) for column in columns)]
    name = " + ".join(table.names[column] or str(column + 1) for column in columns)
    table.used.update(columns)
    if date_format is not None and len(date_format.split()) >= len(columns):
        texts = {row.number: " ".join(_text(row, column) for column in columns) for row in rows}
        return table.add_column(name, texts)

    parts = _name_parts(table, rows, columns, date_format)
    dates = {}
    if "date" in parts:
        compact = all(COMPACT_DATE.fullmatch(_text(row, parts["date"])) for row in rows)
        form = date_format or ("%Y%m%d" if compact else None)
        dates = read_dates(table, rows, parts.pop("date"), dayfirst, form)
    joined = {}
    for row in rows:
        try:
            joined[row.number] = _join(row, parts, dates.get(row.number), numbers)
        except (ValueError, OverflowError) as error:
            raise ValueError(
                f"{table.row_word} {row.number}: {listing([row.cells[column] for column in columns])} is no "
                f"date or time ({error}); pass date_format=, or leave the row out with skip=[{row.number}]"
            ) from None
    return table.add_column(name, joined)


def _text(row: Row, column: int) -> str:
    return "" if is_blank(row.cells[column]) else plain(str(row.cells[column]))


def _name_parts(
    table: Table, rows: list[Row], columns: Sequence[int], date_format: str | None
) -> dict[str, int]:
    """Which part each column holds: by its cells, or by its name, or else by following the part before it."""
    parts: dict[str, int] = {}
    order = list(_PARTS)
    for column in columns:
        cells, name = [row.cells[column] for row in rows], words(table.names[column])
        texts = [_text(row, column) for row in rows]
        named = [part for part, spellings in _PARTS.items() if set(name) & set(spellings)]
        if any(isinstance(cell, date) for cell in cells) or any(map(DATE.fullmatch, texts)):
            part = "date"
        elif any(as_duration(cell) is not None or ":" in str(cell) for cell in cells):
            part = "clock"
        elif all(map(COMPACT_DATE.fullmatch, texts)) or (date_format and not parts):
            part = "date"
        elif "hhmm" in name or ("time" in name and not named and any(len(text) == 4 for text in texts)):
            part = "hhmm"
        elif named:
            part = "day" if "day" in named and "hour" not in named else named[-1]  # As in "day of year".
        elif list(parts) == order[: len(parts)] and len(parts) < len(order) and "time" not in name:
            part = order[len(parts)]
        else:
            part = ""
        if not part or part in parts:
            raise ValueError(
                f"cannot tell which part of the time column {table.title(column)} holds; pass a date_format= "
                "with a space between the columns, such as '%Y %m %d %H'"
            )
        parts[part] = column
    calendar_parts = {"year", "month", "day"} & set(parts)
    if ("date" in parts and calendar_parts) or ("month" in parts and "year" not in parts):
        raise ValueError(
            f"columns {', '.join(map(table.title, columns))} do not make up one date; give time= a date and "
            "a time of day, or a year with its month and day"
        )
    return parts


def _join(
    row: Row, parts: dict[str, int], day: datetime | None, numbers: NumberReader
) -> datetime | timedelta:
    def number(part: str) -> float:
        word = _text(row, parts[part]).lower()[:3]
        if part == "month" and word in MONTHS:
            return MONTHS.index(word) + 1
        if (found := numbers.read(row, parts[part])) is None:
            raise ValueError(f"the {part} is missing")
        return found

    found = {part: number(part) for part in parts if part != "clock"}
    if "year" in found:
        day = _calendar_day(found.pop("year"), found.pop("month", None), found.pop("day", 1.0))
    if "hhmm" in found:
        found["hour"], found["minute"] = divmod(found.pop("hhmm"), 100)
        if found["hour"] > 24 or found["minute"] >= 60:
            raise ValueError("the time of day is not like 0830")
    since = sum((count * _LENGTH[part] for part, count in found.items()), timedelta())
    if "clock" in parts:
        clock = row.cells[parts["clock"]]
        if (duration := as_duration(clock)) is not None:
            since += duration
        elif day is not None:
            day = at_time_of_day(day, plain(str(clock)))
        else:
            since += at_time_of_day(datetime.min, plain(str(clock))).replace(tzinfo=None) - datetime.min
    return since if day is None else day + since


def _calendar_day(year: float, month: float | None, day: float) -> datetime:
    """With no month, `day` is the day of the year. Both count from 1."""
    if year < 1000 or year % 1 or (month or 0) % 1:
        raise ValueError("the year must have four digits, and the month must be whole")
    first = datetime(int(year), 1 if month is None else int(month), 1)
    days = (
        365 + calendar.isleap(first.year)
        if month is None
        else calendar.monthrange(first.year, first.month)[1]
    )
    if not 1 <= day < days + 1:
        raise ValueError(f"the day must be from 1 to {days}")
    return first + timedelta(days=day - 1)
