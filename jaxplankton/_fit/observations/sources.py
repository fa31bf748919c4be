"""Turn each kind of source into a Table."""

import os
from collections.abc import Collection, Sequence
from typing import IO, Any

import pandas as pd
import xarray as xr

from .decoding import decode, read_bytes, split_lines
from .header import build_table, choose_header, without_empty
from .names import clean
from .splitting import SPACES, align, blank_out_markup, find_separator, split
from .table import Row, Table, check_cell_count
from .workbook import is_workbook, read_sheet


def from_file(
    source: str | os.PathLike[str] | IO[Any],
    wanted: Sequence[str],
    *,
    sheet: str | None,
    header: int | bool | None,
    skip: Collection[int],
    separator: str | None,
    encoding: str | None,
) -> Table:
    content = read_bytes(source)
    if isinstance(content, bytes) and is_workbook(content):
        rows = without_empty(read_sheet(content, sheet, wanted), skip)
        names, body, notes = choose_header(rows, wanted, header, "row")
        table = build_table(names, body, "row")
    else:
        if sheet is not None:
            raise ValueError("sheet= is for .xlsx workbooks, and this file is text")
        text, assumed = (content, False) if isinstance(content, str) else decode(content, encoding, wanted)
        lines = split_lines(text)
        check_cell_count(len(lines) + _count_separators(text, lines))
        lines, declared = blank_out_markup(lines)
        separator = separator or declared or find_separator(lines)
        rows = without_empty(list(split(lines, separator)), skip)
        names, body, notes = choose_header(rows, wanted, header, "line", spaced=separator == SPACES)
        if separator == SPACES:
            names, body = align(names, body, lines)
        table = build_table(names, body, "line", separator)
        table.encoding_assumed = assumed
    table.notes += notes
    return table


def _count_separators(text: str, lines: list[str]) -> int:
    """Enough to refuse a huge table before splitting it. Runs of spaces are counted as they are split."""
    separator = find_separator(lines[-200:])
    return 0 if separator == SPACES else text.count(separator)


def from_frame(frame: pd.DataFrame, skip: Collection[int]) -> Table:
    check_cell_count(frame.size)
    index = frame.index
    if index.names == [None] and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = index.rename("time")
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    columns = [(level.name, level) for level in levels if level.name is not None and level.name not in frame]
    columns += list(frame.items())
    names = [clean(" ".join(map(str, name)) if isinstance(name, tuple) else str(name)) for name, _ in columns]
    cells = [
        [None if absent else cell for cell, absent in zip(column.tolist(), column.isna(), strict=True)]
        for _, column in columns
    ]
    rows = [Row(number, row) for number, row in enumerate(zip(*cells, strict=True), start=1)]
    return Table(names, [row for row in rows if row.number not in skip], "row")


def from_dataset(dataset: xr.Dataset, skip: Collection[int]) -> Table:
    # Variables on different dimensions are stacked, since broadcasting them would repeat their values.
    groups: dict[frozenset[Any], list[Any]] = {}
    for name, array in dataset.data_vars.items():
        if array.dims:
            groups.setdefault(frozenset(array.dims), []).append(name)
    if not groups:
        raise ValueError("the Dataset has no variable with a dimension")
    check_cell_count(sum(array.size for array in dataset.data_vars.values()))
    frames = [dataset[names].to_dataframe().reset_index() for names in groups.values()]
    table = from_frame(pd.concat([frame.astype(object) for frame in frames], ignore_index=True), skip)
    table.dimensions = {clean(str(name)): (clean(str(name)),) for name in dataset.dims}
    for name, array in dataset.variables.items():
        table.dimensions[clean(str(name))] = tuple(clean(str(dimension)) for dimension in array.dims)
    table.coordinates = frozenset(clean(str(name)) for name in (*dataset.coords, *dataset.dims))
    table.bare_dimensions = frozenset(clean(str(name)) for name in dataset.dims if name not in dataset.coords)
    return table
