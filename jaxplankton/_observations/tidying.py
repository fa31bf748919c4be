"""Gather the observations into the tidy table."""

from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from .cells import is_blank, is_missing
from .labels import read_labels
from .layout import TIDY_COLUMNS, Layout, Variable
from .numbers import NumberReader
from .table import Row, Table, and_more, quote
from .times import Times

ONLY_SERIES = 0
# Below this share, repeated times are samples counted twice; above it, series that nothing tells apart.
_STACKED_SHARE = 0.2
_MARKS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Observation(NamedTuple):
    row: Row
    time: float
    variable: str
    value: float
    weight: float
    censored: bool
    well: str | None


def tidy(
    table: Table, layout: Layout, times: dict[int, Times], numbers: NumberReader, replicates: bool
) -> pd.DataFrame:
    observations = []
    for variable in layout.variables:
        found = list(_observe(table, variable, times[variable.time], numbers))
        if not found:
            table.notes.append(
                f"{quote(variable.name)} has no values in column {table.title(variable.value)}"
            )
        observations += found
    if not observations:
        raise ValueError("there are no observations: the chosen columns hold no values")
    observations.sort(key=lambda observation: observation.row.number)
    series = _series_labels(table, observations, layout.series)
    if not (replicates or layout.is_tidy):
        _check_repeats(table, layout, observations, series)

    records = [
        (label, o.time, o.variable, o.value, o.weight, o.censored)
        for label, o in zip(series, observations, strict=True)
    ]
    if not layout.is_tidy:
        series_order = {label: i for i, label in enumerate(dict.fromkeys(series))}
        variable_order: dict[Hashable, int] = {
            variable.name: i for i, variable in enumerate(layout.variables)
        }
        records.sort(key=lambda record: (series_order[record[0]], record[1], variable_order[record[2]]))
    _note_assumed_encoding(table, {label for record in records for label in (record[0], record[2])})
    frame = pd.DataFrame(records, columns=[*TIDY_COLUMNS, "weight", "censored"])
    weighted = any(variable.weight is not None for variable in layout.variables)
    return frame.drop(
        columns=["weight"] * (not weighted) + ["censored"] * (not any(o.censored for o in observations))
    )


def _observe(table: Table, variable: Variable, times: Times, numbers: NumberReader) -> Iterator[Observation]:
    for row in variable.rows:
        value = numbers.read(row, variable.value, or_limit=True)
        if value is None:
            continue
        if row.number not in times:
            raise ValueError(
                f"{table.describe(row, variable.value)} has no time in column {table.title(variable.time)}; "
                f"fill it in, name another in time=, or leave the row out with skip=[{row.number}]"
            )
        weight = 1.0
        if variable.weight is not None:
            weight = numbers.read(row, variable.weight)
            if weight is None or weight < 0:
                raise ValueError(
                    f"{table.describe(row, variable.weight)} is no weight of zero or more; correct it, "
                    f"or leave the row out with skip=[{row.number}]"
                )
        yield Observation(
            row=row,
            time=times[row.number],
            variable=variable.name,
            value=value,
            weight=weight,
            censored=numbers.is_limit(row, variable.value) or _is_marked(table, row, variable.censored),
            well=variable.well,
        )


def _is_marked(table: Table, row: Row, column: int | None) -> bool:
    if column is None or is_missing(row.cells[column]):
        return False
    mark = str(row.cells[column]).lower().removesuffix(".0")
    if mark not in _MARKS:
        raise ValueError(
            f"{table.describe(row, column)} must be True, where the value is a detection limit, or False"
        )
    return _MARKS[mark]


def _series_labels(table: Table, observations: list[Observation], columns: list[int]) -> list[Hashable]:
    rows = [observation.row for observation in observations]
    parts = [read_labels(table, rows, column) for column in columns]
    if observations[0].well is not None:
        parts.append([observation.well for observation in observations])
    if not parts:
        return [ONLY_SERIES] * len(rows)
    return (
        parts[0] if len(parts) == 1 else ["/".join(map(str, labels)) for labels in zip(*parts, strict=True)]
    )


def _check_repeats(
    table: Table, layout: Layout, observations: list[Observation], series: list[Hashable]
) -> None:
    keys = [(label, o.time, o.variable) for label, o in zip(series, observations, strict=True)]
    first: dict[Hashable, Row] = {}
    repeats = [
        o for key, o in zip(keys, observations, strict=True) if first.setdefault(key, o.row) is not o.row
    ]
    if not repeats:
        return
    repeat = repeats[0]
    earlier = first[keys[observations.index(repeat)]]
    column = next(variable.time for variable in layout.variables if variable.name == repeat.variable)
    rows = {observation.row.number for observation in repeats}
    cause = f"{table.describe(repeat.row, column)} repeats the time of {table.row_word} {earlier.number}"
    cause += and_more(list(rows))
    if len(rows) == 1 or len(repeats) < _STACKED_SHARE * len(observations):
        table.notes.append(f"{cause}; all are kept. Pass replicates=True if that is meant, or else series=")
        return
    names = [table.option(i) for i in layout.series + _separating_columns(table, layout, observations, keys)]
    example = "" if len(names) == len(layout.series) else repr(names[0] if len(names) == 1 else names)
    raise ValueError(
        f"{cause}, as when several series are stacked; name what tells them apart with series={example}, "
        "or pass replicates=True if they are samples of one series"
    )


def _separating_columns(
    table: Table, layout: Layout, observations: list[Observation], keys: list[tuple[Hashable, float, str]]
) -> list[int]:
    """The one or two columns with fewest labels that would leave almost no time repeated."""
    rows = [observation.row for observation in observations[:20_000]]
    most = 2 * max(Counter(keys).values())
    sizes = {
        i: len({str(row.cells[i]) for row in rows})
        for i in range(min(len(table.names), 100))
        if i not in layout.roles and not any(is_blank(row.cells[i]) for row in rows)
    }
    candidates = sorted((i for i, size in sizes.items() if 1 < size <= most), key=sizes.__getitem__)[:8]
    for group in (*combinations(candidates, 1), *combinations(candidates, 2)):
        distinct = {(key, *(str(row.cells[i]) for i in group)) for key, row in zip(keys, rows, strict=False)}
        if len(distinct) > 0.98 * len(rows):
            return sorted(group)
    return []


def _note_assumed_encoding(table: Table, labels: set[Hashable]) -> None:
    if table.encoding_assumed and (doubtful := sorted(str(x) for x in labels if not str(x).isascii())):
        table.notes.append(
            f"the file is not UTF-8, and {quote(doubtful[0])} is read as Windows-1252; "
            "if that is misspelt, pass encoding="
        )
