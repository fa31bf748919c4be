"""The public entry point: check the options, then run the steps of reading in order."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import IO, Any, Literal

import pandas as pd
import xarray as xr

from .decoding import read_bytes
from .layout import TIDY_COLUMNS, PerVariable, find_layout
from .names import Column, find_column
from .numbers import NumberReader
from .sources import from_dataset, from_frame, from_sheet, from_text
from .split_times import join_times
from .table import Table, listing, quote
from .tidying import tidy
from .times import read_times
from .workbook import is_workbook, read_sheet

TimeColumns = Column | Sequence[Column] | Mapping[str, Column | Sequence[Column]] | Literal[False]
Source = str | os.PathLike[str] | IO[Any] | pd.DataFrame | xr.Dataset


def read_observations(
    path: Source,
    time: TimeColumns | None = None,
    columns: Mapping[str, Column | Sequence[Column]] | Sequence[str] | None = None,
    *,
    series: Column | Sequence[Column] | None = None,
    variable: Column | None = None,
    value: Column | None = None,
    weight: PerVariable | None = None,
    replicates: bool = False,
    missing: str | float | Iterable[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    origin: str | date | None = None,
    time_unit: str = "day",
    sheet: str | None = None,
    header: int | bool | None = None,
    skip: int | Iterable[int] = (),
    separator: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read observations into a tidy table.

    Columns go by name (without case, padding or units) or by number. Columns and lines count from 1.

    Args:
        path: A text file, an .xlsx workbook, an open file, a DataFrame or a Dataset.
        time: The time column, or one for each variable: ``{"P": "prey_time", "Z": "pred_time"}``. A list
            joins a time that is split over columns: ``["Date", "Time"]``. False, for steady states, puts
            every value at time 0.
        columns: The model's names to the file's: ``{"P": "Hare"}``. By default, every variable. A list
            gives a series for each column: ``{"P": ["A1", "A2"]}``.
        series: The column or columns that tell tanks or replicates apart.
        variable: In a long layout, the column of variable names.
        value: In a long layout, the column of values.
        weight: A column of weights, or one for each variable.
        replicates: Whether repeated times are samples of the same series.
        missing: Further marks for a missing value, such as ``[-999, "n.d."]``.
        decimal: ``"."`` or ``","``, for cells like 1,234 that can be read both ways.
        dayfirst: Whether 01/02/2020 is the first of February.
        date_format: A ``strptime`` format, for dates in another form.
        origin: The date that is time zero. By default, the earliest.
        time_unit: The unit in which to count dates and durations, such as ``"hour"``.
        sheet: The name of the workbook's sheet.
        header: The number of the line of names, or False if there is none.
        skip: The numbers of lines to leave out.
        separator: The character between cells; ``" "`` for any run of spaces and tabs.
        encoding: The text encoding.

    Returns:
        A row for each value observed: ``series``, ``time``, ``variable``, ``value``, and ``weight`` if there
        are weights. If there are cells like "<0.05", ``censored`` marks them and ``value`` is their limit.
        Dates become times since ``attrs["origin"]``. A tidy table passes through.

    Raises:
        ValueError: If the source is unreadable or ambiguous. The message names the place and the cure.

    Examples:
        >>> import io
        >>> jp.read_observations(io.StringIO("day,algae\\n0,1.5\\n2,4"), columns={"P": "algae"})
           series  time variable  value
        0       0   0.0        P    1.5
        1       0   2.0        P    4.0
    """
    renames = _as_renames(columns)
    series_columns = None if series is None else _as_list(series)
    skipped = _as_list(skip)
    asked = _check_columns(
        time=None if time is False else time,
        columns=renames,
        series=series_columns,
        variable=variable,
        value=value,
        weight=weight,
    )
    _check_options(decimal, separator, header, skipped, dayfirst)
    _check_texts(sheet=sheet, encoding=encoding, date_format=date_format)
    is_path = isinstance(path, str | os.PathLike)
    prefix, suffix = f"{os.fspath(path)!r}: " if is_path else "", ""
    wanted = asked or TIDY_COLUMNS
    try:
        if isinstance(path, pd.DataFrame):
            table = from_frame(path, set(skipped))
        elif isinstance(path, xr.Dataset):
            table = from_dataset(path, set(skipped))
        elif not (is_path or hasattr(path, "read")):
            raise ValueError(
                f"observations must be a file, a DataFrame or a Dataset, not {type(path).__name__}"
            )
        elif isinstance(content := read_bytes(path), bytes) and is_workbook(content):
            chosen = read_sheet(content, sheet, wanted)
            prefix += f"sheet {quote(chosen.title)}: "
            if chosen.others:
                suffix = f" (the other sheets, for sheet=, are {listing(chosen.others)})"
            table = from_sheet(chosen.rows, wanted, header=header, skip=set(skipped))
        elif sheet is not None:
            raise ValueError("sheet= is for .xlsx workbooks, and this file is text")
        else:
            table = from_text(
                content, wanted, header=header, skip=set(skipped), separator=separator, encoding=encoding
            )
        if not table.rows:
            raise ValueError("there are no rows of data")
        numbers = NumberReader(table, decimal, _as_list(missing))
        layout = find_layout(
            table,
            time=_single_times(table, time, numbers, dayfirst, date_format),
            columns=renames,
            series=series_columns,
            variable=variable,
            value=value,
            weight=weight,
        )
        time_columns = [variable.time for variable in layout.variables]
        times, attrs = read_times(
            table,
            time_columns,
            numbers,
            dayfirst=dayfirst,
            date_format=date_format,
            origin=origin,
            time_unit=time_unit,
        )
        frame = tidy(table, layout, times, numbers, replicates or time is False)
    except ValueError as error:
        raise ValueError(f"{prefix}{error}{suffix}") from error.__cause__
    if attrs:
        frame.attrs.update(attrs)
    elif isinstance(path, pd.DataFrame) and layout.is_tidy:
        frame.attrs.update(path.attrs)
    for note in table.notes + numbers.notes():
        warnings.warn(prefix + note, stacklevel=2)
    return frame


def _single_times(
    table: Table,
    time: TimeColumns | None,
    numbers: NumberReader,
    dayfirst: bool | None,
    date_format: str | None,
) -> PerVariable | None:
    """`time` with one column for each variable. Those that the table lacks are added to it."""

    def single(given: Column | Sequence[Column]) -> Column:
        parts = _as_list(given)
        if len(parts) == 1:
            return parts[0]
        places = [find_column(table, part, "time") for part in parts]
        return 1 + join_times(table, places, numbers, dayfirst=dayfirst, date_format=date_format)

    if time is False:
        return 1 + table.add_column("", {row.number: 0.0 for row in table.rows})
    if isinstance(time, Mapping):
        return {name: single(given) for name, given in time.items()}
    return None if time is None else single(time)


def _as_list(option: object) -> list[Any]:
    return list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]


def _as_renames(columns: object) -> dict[str, Column | list[Column]] | None:
    if columns is None:
        return None
    pairs = list(columns.items()) if isinstance(columns, Mapping) else [(c, c) for c in _as_list(columns)]
    if not pairs or not all(isinstance(name, str) for name, _ in pairs):
        raise ValueError(
            f"columns= must map variable names to columns, like {{'P': 'Hare'}}, not {quote(columns)}"
        )
    return {name: given if isinstance(given, str | int) else _as_list(given) for name, given in pairs}


def _check_columns(**options: object) -> list[str]:
    """The names asked for, which help to find the header."""
    names = []
    for option, given in options.items():
        if given is None:
            continue
        if isinstance(given, Mapping) and option in ("time", "columns", "weight"):
            wanted = list(given.values())
        else:
            wanted = _as_list(given) if option == "series" else [given]
        if option in ("time", "columns"):
            wanted = [column for listed in wanted for column in _as_list(listed) or [listed]]
        for column in wanted:
            if isinstance(column, bool) or not isinstance(column, str | int):
                raise ValueError(f"{option}= takes a column's name or number, not {quote(column)}")
        names += [column for column in wanted if isinstance(column, str)]
    return list(dict.fromkeys(names))


def _check_texts(**options: object) -> None:
    for option, given in options.items():
        if not isinstance(given, str | None):
            raise ValueError(f"{option}= takes a string, not {given!r}")


def _check_options(
    decimal: object, separator: object, header: object, skip: list[Any], dayfirst: object
) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal= must be '.' or ',', not {decimal!r}")
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
        raise ValueError(f"separator= must be one character (' ' for any run of spaces), not {separator!r}")
    if header is True or not isinstance(header, int | None):
        raise ValueError(f"header= must be a line number or False, not {header!r}")
    if not all(isinstance(number, int) and number >= 1 for number in skip):
        raise ValueError(f"skip= takes line numbers, which count from 1, not {quote(skip)}")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst= must be True or False, not {dayfirst!r}")
