"""Match the names a user asks for to those in a table, without case, padding or units."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from .table import Table, listing, quote

Column = str | int
MAX_NAME_LENGTH = 200

_UNIT = re.compile(r"\s*[(\[{（［].*[)\]}）］]$|(?:,\s*|\s+/\s+|\s+in\s+)\S.*$|\s+\S+/\S+$")


def clean(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def without_unit(name: str) -> str:
    # The pattern takes quadratic time, and a cell this long is prose.
    return name if len(name) > MAX_NAME_LENGTH else _UNIT.sub("", name, count=1) or name


def stem(name: str) -> str:
    return without_unit(fold(name))


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", stem(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Positions of the closest kind of match. A unit that is asked for must be the unit found."""
    forms: list[tuple[Callable[[str], str], str]] = [
        (clean, clean(wanted)),
        (lambda name: fold(name).replace(" ", ""), fold(wanted).replace(" ", "")),
        (lambda name: without_unit(clean(name)), clean(wanted)),
        (stem, fold(wanted)),
    ]
    for form, target in forms:
        if found := [i for i, name in enumerate(names) if name and form(name) == target]:
            return found
    return []


def suggestion(wanted: str, names: Sequence[str]) -> str:
    by_stem = {stem(name): name for name in names if name}
    close = difflib.get_close_matches(stem(wanted), by_stem, n=1)
    return f"; did you mean {quote(by_stem[close[0]])}?" if close else ""


def find_column(table: Table, wanted: Column, option: str) -> int:
    if isinstance(wanted, int):
        if not 1 <= wanted <= len(table.names):
            raise ValueError(f"{option}= asks for column {wanted}; they count from 1 to {len(table.names)}")
        return wanted - 1
    found = matches(wanted, table.names) or matches(wanted, table.full_names)
    if len(found) > 1:
        full = dict(enumerate(table.full_names))
        positions = ", ".join(f"{i + 1} ({quote(full.get(i, table.names[i]))})" for i in found[:6])
        raise ValueError(f"{quote(wanted)} fits columns {positions}; give one by its number in {option}=")
    if not found:
        named = [name for name in dict.fromkeys(table.names + table.full_names) if name]
        advice = suggestion(wanted, named) or _advice(table, wanted)
        raise ValueError(f"no column {quote(wanted)} for {option}= among {listing(named)}{advice}")
    return found[0]


def _advice(table: Table, wanted: str) -> str:
    for row in table.rows[:1000]:
        if found := matches(wanted, [cell if isinstance(cell, str) else "" for cell in row.cells]):
            return (
                f"; it is in {table.place(row, found[0])}, so for a long layout pass "
                f"variable={table.option(found[0])!r} and value=, or else header={row.number}"
            )
    if table.encoding_assumed and not wanted.isascii():
        return "; the file is not UTF-8, so pass its encoding="
    return "; if those are not the names, pass header= or separator=" if table.separator else ""
