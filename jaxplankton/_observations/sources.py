"""Turn each kind of source into a Table."""

from collections.abc import Collection, Hashable, Sequence

import pandas as pd
import xarray as xr

from .decoding import decode, split_lines
from .header import build_table, choose_header, without_empty
from .names import clean
from .splitting import SPACES, align, blank_out_markup, find_separator, resplit_names, split
from .table import Row, Table, check_cell_count


def from_sheet(rows: list[Row], wanted: Sequence[str], *, header: int | None, skip: Collection[int]) -> Table:
    return build_table(choose_header(without_empty(rows, skip), wanted, header, "row"), "row")


def from_text(
    content: str | bytes,
    wanted: Sequence[str],
    *,
    header: int | None,
    skip: Collection[int],
    separator: str | None,
    encoding: str | None,
) -> Table:
    text, assumed = (content, False) if isinstance(content, str) else decode(content, encoding, wanted)
    lines = split_lines(text)
    check_cell_count(len(lines) + _count_separators(text, lines))
    lines, declared = blank_out_markup(lines)
    separator = separator or declared or find_separator(lines)
    rows = without_empty(list(split(lines, separator)), skip)
    if header is not False:
        rows = resplit_names(rows, lines, wanted)
    found = choose_header(rows, wanted, header, "line", spaced=separator == SPACES)
    if separator == SPACES:
        names, body = align(found.names, found.body, lines)
        # Between spaces, only a group for every column can be placed.
        groups = found.groups if found.groups and len(found.groups.cells) == len(names.cells) else None
        found = found._replace(names=names, groups=groups, body=body)
    table = build_table(found, "line", separator)
    table.encoding_assumed = assumed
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
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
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
