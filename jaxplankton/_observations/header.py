"""Find the header among rows of cells, and the data below it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import dropwhile, zip_longest
from typing import NamedTuple

from .cells import is_blank, is_datum, is_spreadsheet_error, is_text
from .names import clean, fold, matches
from .table import Row, Table, and_more, check_cell_count, quote
from .units import is_units

_MAX_PREAMBLE_ROWS = 2000
_SUMMARY = re.compile(r"(?:(?:grand )?totals?|sum|mean|average|median|min|max|sd|stdev):?", re.IGNORECASE)


class Header(NamedTuple):
    """The row of names, the row of groups above it if any, the rows below, and notes on what was left out."""

    names: Row
    groups: Row | None
    body: list[Row]
    notes: list[str]


def _filled(row: Row) -> list[object]:
    return [cell for cell in row.cells if not is_blank(cell)]


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and first.startswith(("#", "%", "//")) and not is_spreadsheet_error(first)


def _uncommented(row: Row, spaced: bool) -> Row:
    if not _is_comment(row):
        return row
    first = row.cells[0].lstrip("#%/ ")
    return Row(row.number, row.cells[1:] if spaced and not first else [first, *row.cells[1:]])


def _is_names(row: Row) -> bool:
    return len(_filled(row)) >= 2 and not any(map(is_datum, row.cells))


def without_empty(rows: Sequence[Row], skip: Collection[int]) -> list[Row]:
    return [row for row in rows if row.number not in skip and _filled(row)]


def count_names(row: Row, wanted: Sequence[str]) -> int:
    names = [str(cell).lstrip("#% ") for cell in _filled(row)[:500]]
    return sum(bool(matches(name, names)) for name in wanted) if len(names) >= 2 else 0


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> int | None:
    """The header's position: the row of names nearest above the data, or one with more names asked for."""
    start = first_data_row(rows)
    if start is None:
        return None
    above = list(range(start - 1, -1, -1))
    counts = {i: count_names(rows[i], wanted) for i in above}
    if (best := max(counts.values(), default=0)) >= 2:
        return min((i for i in above if counts[i] == best), key=lambda i: _is_comment(rows[i]))
    width = len(_filled(rows[start]))
    candidates = [
        i
        for i in above
        if (_is_names(rows[i]) or (counts[i] and i == start - 1)) and len(_filled(rows[i])) >= width / 2
    ]
    if not candidates:
        return None
    nearest = candidates[0]
    uncommented = [i for i in candidates if not _is_comment(rows[i])]
    if uncommented and len(rows[uncommented[0]].cells) == len(rows[start].cells):
        nearest = uncommented[0]
    if nearest - 1 not in candidates:
        return nearest
    upper, lower = rows[nearest - 1], rows[nearest]
    # Units that we do not know still lie below a full row of different names, of which one was asked for.
    is_named = counts[nearest - 1] > counts[nearest] and len(set(_filled(upper))) >= len(lower.cells)
    return nearest - 1 if is_units(lower) or (is_named and not _is_comment(upper)) else nearest


def first_data_row(rows: Sequence[Row]) -> int | None:
    """The first row with data where the rows at the end have theirs, which a preamble's numbers are not."""
    tail = [row for row in rows[-200:] if sum(map(is_datum, row.cells)) >= 2 and not _is_comment(row)][-50:]
    tail = tail[len(tail) // 2 :] or [row for row in rows[-200:] if any(map(is_datum, row.cells))]
    counts = Counter(i for row in tail for i, cell in enumerate(row.cells) if is_datum(cell))
    numeric = [i for i, count in counts.items() if count > len(tail) / 2]
    fallback = None
    for index, row in enumerate(rows[:_MAX_PREAMBLE_ROWS]):
        cells = [row.cells[i] for i in numeric if i < len(row.cells)]
        if index and any(map(is_datum, cells)) and (not _is_comment(row) or row in tail):
            if len(cells) == len(numeric) and not any(map(is_text, cells)):
                return index
            fallback = fallback or index
    return fallback


def choose_header(
    rows: list[Row], wanted: Sequence[str], header: int | bool | None, row_word: str, spaced: bool = False
) -> Header:
    if not rows:
        raise ValueError("the file is empty")
    groups = None
    if header is False:
        data = [row for row in rows if _is_data(row) and not _is_comment(row)]
        body = list(dropwhile(_is_comment, rows)) if data else rows
        widths = [len(row.cells) for row in data or filter(_is_data, rows)]
        names = Row(0, [""] * max(widths, default=len(rows[-1].cells)))
    else:
        numbers = [row.number for row in rows]
        if header is not None and header not in numbers:
            raise ValueError(f"header={header} names an empty {row_word}; they count from 1")
        index = find_header(rows, wanted) if header is None else numbers.index(header)
        if index is None and not any(is_datum(cell) for row in rows for cell in row.cells):
            raise ValueError("the file has no rows of numbers; if it should, pass separator= or encoding=")
        if index is None:
            raise ValueError(
                f"found no {row_word} of column names above the data; pass its number as header=, "
                "or header=False and give columns by number"
            )
        names, body = _uncommented(rows[index], spaced), rows[index + 1 :]
        if index and rows[index - 1].number == names.number - 1 and _is_groups(rows[index - 1], names):
            groups = rows[index - 1]
        if body and is_units(body[0]):
            body = body[1:]
    # Labels such as #1 and #2 in the first column start every row.
    if all(_is_comment(row) for row in body if _is_data(row)):
        return Header(names, groups, [row for row in body if _is_data(row) or not _is_comment(row)], [])
    hidden = [
        row for row in body if _is_comment(row) and len(row.cells) == len(names.cells) and _is_data(row)
    ]
    notes = [f"{row_word} {row.number} is commented out{and_more(hidden)}" for row in hidden[:1]]
    return Header(names, groups, [row for row in body if not _is_comment(row)], notes)


def _is_groups(row: Row, names: Row) -> bool:
    """Whether a row may head blocks of columns. A title has its first cell only."""
    return (
        not _is_comment(row) and len(row.cells) <= len(names.cells) and not all(map(is_blank, row.cells[1:]))
    )


def _with_groups(names: list[str], groups: Row) -> tuple[list[str], list[str]]:
    """The names, and each after its group's. A group that spans columns may stand over the first alone."""
    own, full, group = [], [], ""
    for name, cell in zip_longest(names, groups.cells):
        above = "" if is_blank(cell) else clean(str(cell))
        group = (above or group) if name else ""
        own.append(name or (above if len(groups.cells) >= len(names) - 1 and is_text(above) else ""))
        full.append(f"{group} {own[-1]}".strip())
    return own, full


def _is_data(row: Row) -> bool:
    return any(map(is_datum, row.cells[1:]))


def _split_off_summary(body: list[Row]) -> tuple[list[Row], list[Row]]:
    """Closing rows such as Total. A word that labels several rows is a series or a variable instead."""
    labels = Counter(str(_filled(row)[0]) for row in body)
    end = len(body)
    while end and _SUMMARY.fullmatch(label := str(_filled(body[end - 1])[0])) and labels[label] == 1:
        end -= 1
    return body[:end], body[end:]


def _reorders(row: Row, names: list[str]) -> bool:
    """Whether a row of text puts one of the header's names over another column."""
    known = {fold(name) for name in names if name}
    cells = [fold(str(cell)) for cell in row.cells]
    moved = any(cell in known and cell != fold(name) for cell, name in zip(cells, names, strict=False))
    return moved and len(known.intersection(cells)) >= 2


def build_table(found: Header, row_word: str, separator: str | None = None) -> Table:
    header, groups, body, notes = found
    names, full_names = ["" if cell is None else clean(str(cell)) for cell in header.cells], []
    if groups is not None and len(groups.cells) <= len(names):
        names, full_names = _with_groups(names, groups)
    width = len(names)
    named_width = max((i + 1 for i, name in enumerate(names) if name), default=width)
    check_cell_count(width * len(body))
    body, summary = _split_off_summary(body)
    rows, text_only, short, unnamed = [], [], [], []
    for row in body:
        repeats_header = row.cells == header.cells and any(map(is_text, row.cells))
        if repeats_header or not any(is_datum(c) or re.match(r"\d+:\d", str(c)) for c in row.cells):
            if _reorders(row, names):
                raise ValueError(
                    f"{row_word} {row.number} starts another table with other columns; "
                    "keep one table in a file, or leave the other's rows out with skip="
                )
            text_only += [row] if any(map(is_text, row.cells)) else []
            continue
        if not all(map(is_blank, row.cells[width:])):
            raise ValueError(
                f"{row_word} {row.number} has {len(row.cells)} cells but the header "
                f"({row_word} {header.number}) has {width}; quote any cell that holds the separator, "
                f"or pass separator=, header= or skip=[{row.number}]"
            )
        short += [row] if len(row.cells) < named_width else []
        unnamed += [row] if any(map(is_datum, row.cells[named_width:])) else []
        rows.append(Row(row.number, [*row.cells[:width], *[None] * (width - len(row.cells))]))
    if short and separator == "\t" and not all(names[1:named_width]):
        raise ValueError(
            f"line {short[0].number} does not line up with the header, which has gaps; "
            "if runs of tabs only align the columns, pass separator=' '"
        )
    table = Table(names, rows, row_word, separator, full_names=full_names)
    for cases, remark in (
        (text_only, "has no numbers and is left out"),
        (summary, "sums up the table and is left out"),
        (short, "ends early, so its last cells are taken as missing"),
        (unnamed, "has a number to the right of the named columns; check that its cells have not shifted"),
    ):
        if cases:
            start = quote(_filled(cases[0])[0])
            table.notes.append(f"{row_word} {cases[0].number} ({start}...) {remark}{and_more(cases)}")
    table.notes += notes
    return table
