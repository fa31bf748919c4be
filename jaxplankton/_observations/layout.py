"""Decide which columns hold the times, the values and the labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from .cells import is_datum, is_missing, is_text
from .labels import read_labels
from .names import Column, find_column, matches, stem, suggestion, without_unit, words
from .table import Row, Table, listing, quote

TIME_WORDS = frozenset(
    ["t", "time", "times", "day", "days", "date", "datetime", "timestamp", "year", "years"]
    + ["hour", "hours", "week", "weeks", "month", "months"]
)
TIDY_COLUMNS = ("series", "time", "variable", "value")

PerVariable = Column | Mapping[str, Column]


@dataclass
class Variable:
    name: str
    rows: list[Row]
    value: int
    time: int
    weight: int | None
    censored: int | None = None  # The column that marks values as detection limits.
    well: str | None = None  # The series, where each has its own column.


@dataclass
class Layout:
    variables: list[Variable]
    series: list[int]
    roles: set[int]  # Every column in use.
    is_tidy: bool


def find_layout(
    table: Table,
    *,
    time: PerVariable | None,
    columns: Mapping[str, Column | list[Column]] | None,
    series: Sequence[Column] | None,
    variable: Column | None,
    value: Column | None,
    weight: PerVariable | None,
) -> Layout:
    """Where `columns` lists several for a variable, each is a series, named after the first variable's."""
    options = {"time": time, "series": series, "variable": variable, "value": value, "weight": weight}
    lists = {name: c if isinstance(c, list) else [c] for name, c in (columns or {}).items()}
    if len({len(listed) for listed in lists.values()}) > 1:
        raise ValueError("columns= must list as many columns, one for each series, for every variable")
    choices = [dict(zip(lists, chosen, strict=True)) for chosen in zip(*lists.values(), strict=True)]
    layouts = [_single_layout(table, columns=chosen, **options) for chosen in choices or [None]]
    if len(layouts) == 1:
        return layouts[0]
    wells = [_well_name(table, next(iter(chosen.values()))) for chosen in choices]
    if len(set(wells)) < len(wells):
        raise ValueError(f"columns= lists a column twice among {listing(wells)}")
    return Layout(
        variables=[replace(v, well=w) for w, one in zip(wells, layouts, strict=True) for v in one.variables],
        series=layouts[0].series,
        roles=set().union(*(layout.roles for layout in layouts)),
        is_tidy=False,
    )


def _well_name(table: Table, column: Column) -> str:
    return column if isinstance(column, str) else str(table.option(column - 1))


def _single_layout(
    table: Table,
    *,
    time: PerVariable | None,
    columns: Mapping[str, Column] | None,
    series: Sequence[Column] | None,
    variable: Column | None,
    value: Column | None,
    weight: PerVariable | None,
) -> Layout:
    present = {name for name in (*TIDY_COLUMNS, "weight") if matches(name, table.names)}
    is_long = variable is not None or value is not None or {"variable", "value"} <= present
    is_tidy = present >= set(TIDY_COLUMNS) and all(o is None for o in (columns, series, variable, value))
    if series is None:
        series = ["series"] if "series" in present else []
    series_columns = [find_column(table, name, "series") for name in series]
    roles = set(series_columns) | table.used
    censored = None

    if is_long:
        label_column = find_column(table, "variable" if variable is None else variable, "variable")
        value_column = find_column(table, "value" if value is None else value, "value")
        roles.add(label_column)
        rows = _rows_by_variable(table, label_column, value_column, columns)
        values = dict.fromkeys(rows, value_column)
        if weight is None and present >= {"time", "variable", "value", "weight"}:
            weight = "weight"
        if "censored" in table.names and {"variable", "value"} <= present:
            censored = table.names.index("censored")
    else:
        if columns is None:
            values = _numeric_columns(table, roles | _named(table, weight, "weight"), time)
        else:
            values = {name: find_column(table, column, "columns") for name, column in columns.items()}
        rows = dict.fromkeys(values, table.rows)

    times = _time_columns(table, time, values)
    weights = {} if weight is None else _per_variable(table, weight, list(values), "weight")
    if table.dimensions and not series:
        series_columns = _other_dimensions(table, values, times, roles)
    roles |= {*values.values(), *times.values(), *weights.values(), *series_columns}
    variables = [
        Variable(
            name, rows[name], value=column, time=times[name], weight=weights.get(name), censored=censored
        )
        for name, column in values.items()
    ]
    return Layout(variables=variables, series=series_columns, roles=roles, is_tidy=is_tidy)


def _rows_by_variable(
    table: Table, label_column: int, value_column: int, columns: Mapping[str, Column] | None
) -> dict[str, list[Row]]:
    rows = [
        r for r in table.rows if not (is_missing(r.cells[value_column]) and is_missing(r.cells[label_column]))
    ]
    groups: dict[str, list[Row]] = {}
    for row, label in zip(rows, read_labels(table, rows, label_column), strict=True):
        groups.setdefault(str(label), []).append(row)
    if columns is None:
        return groups
    labels, chosen = list(groups), {}
    for name, wanted in columns.items():
        found = matches(str(wanted), labels)
        if len(found) != 1:
            raise ValueError(
                f"{quote(wanted)} in columns= must be one of the variables in column "
                f"{table.title(label_column)}: {listing(labels)}{suggestion(str(wanted), labels)}"
            )
        chosen[name] = groups[labels[found[0]]]
    return chosen


def _named(table: Table, option: PerVariable | None, name: str) -> set[int]:
    wanted = [] if option is None else option.values() if isinstance(option, Mapping) else [option]
    return {find_column(table, column, name) for column in wanted}


def _numeric_columns(table: Table, taken: set[int], time: PerVariable | None) -> dict[str, int]:
    """With no columns= given, every named column of numbers is a variable."""
    own_times = {own for i in range(len(table.names)) if (own := _own_time(table, i)) is not None}
    taken = taken | own_times | _named(table, time, "time")
    if time is None and not own_times:
        taken.add(_only_time_column(table))
    kept, left_out = [], []
    for i, name in enumerate(table.names):
        cells = [row.cells[i] for row in table.rows]
        if i in taken or name in table.coordinates or (not name and all(map(is_missing, cells))):
            continue
        is_numeric = sum(map(is_datum, cells)) >= sum(map(is_text, cells))
        (kept if name and is_numeric and not _is_time_name(name) else left_out).append(i)
    if not kept:
        raise ValueError(f"found no variables among {listing(table.names)}; name them in columns=")
    if left_out:
        table.notes.append(
            f"left out as text, times or unnamed: column {', '.join(map(table.title, left_out[:15]))}; "
            "choose with columns= and series="
        )
    names = [_variable_name(table.names[i]) for i in kept]
    names = [name if names.count(name) == 1 else table.names[i] for name, i in zip(names, kept, strict=True)]
    full = dict(enumerate(table.full_names))
    names = [
        name if names.count(name) == 1 else full.get(i, name) for name, i in zip(names, kept, strict=True)
    ]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"several columns are named {quote(repeated[0])}; give them by number in columns=")
    return dict(zip(names, kept, strict=True))


def _variable_name(name: str) -> str:
    """The name without its unit. The brackets in P[3] hold no unit, but pick an element of an array."""
    element = re.match(r"\w+\[\d+(?:, ?\d+)*\]", name)
    return element[0] if element and without_unit(name) in element[0] else without_unit(name)


def has_time(frame: pd.DataFrame) -> bool:
    """Whether a table has a column or an index that looks like times."""
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return dated or any(_is_time_name(str(name)) for name in (*frame.columns, *frame.index.names))


def _is_time_name(name: str) -> bool:
    parts = [word for word in words(name) if word not in ("number", "no", "nr") and not word.isdigit()]
    # T is temperature as often as t is time.
    return bool(parts) and TIME_WORDS.issuperset(parts) and without_unit(name) != "T"


def _only_time_column(table: Table) -> int:
    found = [i for i, name in enumerate(table.names) if _is_time_name(name)]
    if len(found) != 1:
        names = [table.names[i] for i in found] or [name for name in table.names if name]
        split = "; list several if the time is split over them" if found else ""
        raise ValueError(
            f"say which column is the time with time=; the candidates are {listing(names)}{split}"
        )
    return found[0]


def _own_time(table: Table, column: int) -> int | None:
    """The time column that is named after this one, as prey_time is after prey_pop."""
    own = set(words(table.names[column]))
    if own & TIME_WORDS:
        return None
    for i, name in enumerate(table.names):
        if i not in table.used and any(
            word in name.casefold() for word in ("time", "day", "date", "t_", "_t")
        ):
            parts = set(words(name))
            if parts & TIME_WORDS and (rest := parts - TIME_WORDS) and rest <= own:
                return i
    return None


def _nearer_time(table: Table, time: int, column: int) -> int | None:
    """A repeat of the time column that heads this column's block, as in time1, prey, time2, predator."""
    letters = [[word for word in words(name) if not word.isdigit()] for name in table.names[: column + 1]]
    for i in range(column - 1, time + 1, -1):
        if letters[i] and letters[i] == letters[time] and stem(table.names[i]) != stem(table.names[column]):
            return i
    return None


def _per_variable(table: Table, option: PerVariable, variables: list[str], name: str) -> dict[str, int]:
    if not isinstance(option, Mapping):
        return dict.fromkeys(variables, find_column(table, option, name))
    if unknown := [key for key in option if key not in variables]:
        raise ValueError(f"{name}= names {quote(unknown[0])}, but the variables are {listing(variables)}")
    return {variable: find_column(table, column, name) for variable, column in option.items()}


def _time_columns(table: Table, time: PerVariable | None, values: dict[str, int]) -> dict[str, int]:
    if isinstance(time, Mapping):
        if lacking := [name for name in values if name not in time]:
            raise ValueError(f"time= has no column for {listing(lacking)}; add it, or choose with columns=")
        return _per_variable(table, time, list(values), "time")
    own = {name: i for name, column in values.items() if (i := _own_time(table, column)) is not None}
    if time is None and own:
        if lacking := [name for name in values if name not in own]:
            raise ValueError(
                f"{listing(list(own))} have their own time columns, but not {listing(lacking)}; "
                "choose with columns=, or give time= a column for each variable"
            )
        return own
    if time is None and (named := matches("time", table.names)) and len(named) == 1:
        shared = named[0] if not matches("date", table.names) else _only_time_column(table)
    else:
        shared = _only_time_column(table) if time is None else find_column(table, time, "time")
    better = {name: own.get(name, _nearer_time(table, shared, values[name])) for name in values}
    better = {name: shared if column is None else column for name, column in better.items()}
    for name, column in better.items():
        if any(row.cells[column] != row.cells[shared] for row in table.rows):
            advice = {variable: table.option(i) for variable, i in better.items()}
            raise ValueError(
                f"column {table.title(values[name])} seems to have its own times, in column "
                f"{table.title(column)}; give each variable its column, as in time={advice!r}"
            )
    return dict.fromkeys(values, shared)


def _other_dimensions(
    table: Table, values: dict[str, int], times: dict[str, int], taken: set[int]
) -> list[int]:
    """In a Dataset, the dimensions that the time does not run along tell series apart."""
    others = [
        table.names.index(dimension)
        for name, column in values.items()
        for dimension in table.dimensions[table.names[column]]
        if dimension not in table.dimensions[table.names[times[name]]]
    ]
    return [column for column in dict.fromkeys(others) if column not in taken]
