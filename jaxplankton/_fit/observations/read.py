"""The public entry point: check the options, then run the steps of reading in order."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import IO, Any

import pandas as pd
import xarray as xr

from .layout import TIDY_COLUMNS, PerVariable, find_layout
from .names import Column
from .numbers import NumberReader
from .sources import from_dataset, from_file, from_frame
from .table import quote
from .tidying import tidy
from .times import read_times

Source = str | os.PathLike[str] | IO[Any] | pd.DataFrame | xr.Dataset


def read_observations(
    path: Source,
    time: PerVariable | None = None,
    columns: Mapping[str, Column] | Sequence[str] | None = None,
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
        time: The time column, or one for each variable: ``{"P": "prey_time", "Z": "pred_time"}``.
        columns: The model's names to the file's: ``{"P": "Hare"}``. By default, every variable.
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
        are weights. Dates become times since ``attrs["origin"]``. A tidy table passes through.

    Raises:
        ValueError: If the source is unreadable or ambiguous. The message names the place and the cure.
    """
    renames = _as_renames(columns)
    series_columns = None if series is None else _as_list(series)
    skipped = _as_list(skip)
    asked = _check_columns(
        time=time, columns=renames, series=series_columns, variable=variable, value=value, weight=weight
    )
    _check_options(decimal, separator, header, skipped, dayfirst)
    _check_texts(sheet=sheet, encoding=encoding, date_format=date_format)
    is_path = isinstance(path, str | os.PathLike)
    prefix = f"{os.fspath(path)!r}: " if isinstance(path, str | os.PathLike) else ""
    try:
        if isinstance(path, pd.DataFrame):
            table = from_frame(path, set(skipped))
        elif isinstance(path, xr.Dataset):
            table = from_dataset(path, set(skipped))
        elif is_path or hasattr(path, "read"):
            table = from_file(
                path,
                asked or TIDY_COLUMNS,
                sheet=sheet,
                header=header,
                skip=set(skipped),
                separator=separator,
                encoding=encoding,
            )
        else:
            raise ValueError(
                f"observations must be a file, a DataFrame or a Dataset, not {type(path).__name__}"
            )
        if not table.rows:
            raise ValueError("there are no rows of data")
        layout = find_layout(
            table,
            time=time,
            columns=renames,
            series=series_columns,
            variable=variable,
            value=value,
            weight=weight,
        )
        numbers = NumberReader(table, decimal, _as_list(missing))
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
        frame = tidy(table, layout, times, numbers, replicates)
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from error.__cause__
    if attrs:
        frame.attrs.update(attrs)
    elif isinstance(path, pd.DataFrame) and layout.is_tidy:
        frame.attrs.update(path.attrs)
    for note in table.notes + numbers.notes():
        warnings.warn(prefix + note, stacklevel=2)
    return frame


def _as_list(option: Any) -> list[Any]:
    return list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]


def _as_renames(columns: Mapping[str, Column] | Sequence[str] | None) -> dict[str, Column] | None:
    if columns is None:
        return None
    pairs = list(columns.items()) if isinstance(columns, Mapping) else [(c, c) for c in _as_list(columns)]
    if not pairs or not all(isinstance(name, str) for name, _ in pairs):
        raise ValueError(
            f"columns= must map variable names to columns, like {{'P': 'Hare'}}, not {quote(columns)}"
        )
    return dict(pairs)


def _check_columns(**options: Any) -> list[str]:
    """The names asked for, which help to find the header."""
    names = []
    for option, given in options.items():
        if given is None:
            continue
        if isinstance(given, Mapping) and option in ("time", "columns", "weight"):
            wanted = list(given.values())
        else:
            wanted = given if option == "series" else [given]
        for column in wanted:
            if isinstance(column, bool) or not isinstance(column, str | int):
                raise ValueError(f"{option}= takes a column's name or number, not {quote(column)}")
        names += [column for column in wanted if isinstance(column, str)]
    return list(dict.fromkeys(names))


def _check_texts(**options: Any) -> None:
    for option, given in options.items():
        if not isinstance(given, str | None):
            raise ValueError(f"{option}= takes a string, not {given!r}")


def _check_options(decimal: Any, separator: Any, header: Any, skip: list[Any], dayfirst: Any) -> None:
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
