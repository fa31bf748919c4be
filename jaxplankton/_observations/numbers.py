"""Read cells as numbers, taking the decimal mark from what the table itself shows."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Real

from .cells import is_missing, is_spreadsheet_error, plain, readings, without_below
from .table import Row, Table, and_more, quote

_OTHER_MARK = {".": ",", ",": "."}
_NINES = re.compile(r"9+(?:\.9+)?")
_LEAST_POSITIVE_CODE = 999
_FILL_VALUE = 1e30  # NetCDF and ocean archives fill gaps with numbers such as 9.97e36 and -1e34.


class NumberReader:
    def __init__(self, table: Table, decimal: str | None, missing: Sequence[str | float]) -> None:
        self._table = table
        self._decimal = decimal
        self._missing_texts = {plain(str(code)).casefold() for code in missing}
        self._missing_numbers = {readings(text).get(".") for text in self._missing_texts}
        self._errors: dict[tuple[int, int], str] = {}
        self._read: dict[int, list[tuple[Row, float]]] = {}
        self._marked: dict[str, list[tuple[Row, int]]] = {".": [], ",": []}

    def is_absent(self, row: Row, column: int) -> bool:
        cell = row.cells[column]
        if is_spreadsheet_error(cell):
            self._errors[row.number, column] = self._table.describe(row, column)
            return True
        return is_missing(cell) or (isinstance(cell, str) and plain(cell).casefold() in self._missing_texts)

    def is_limit(self, row: Row, column: int) -> bool:
        """Whether the cell gives a detection limit that the value lay below, as "<0.05" does."""
        cell = row.cells[column]
        return isinstance(cell, str) and without_below(plain(cell)) != plain(cell)

    def read(self, row: Row, column: int, *, or_limit: bool = False) -> float | None:
        """The cell's number, or None where it is missing. With `or_limit`, "<0.05" gives 0.05."""
        if self.is_absent(row, column):
            return None
        cell = row.cells[column]
        if self.is_limit(row, column) and not or_limit:
            raise self._not_a_number(row, column)
        if isinstance(cell, str):
            number = self._read_text(row, column)
        elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            number = float(cell)
        else:
            raise self._not_a_number(row, column)
        if number in self._missing_numbers and not self.is_limit(row, column):
            return None
        if not math.isfinite(number):
            raise ValueError(
                f"{self._table.describe(row, column)} is not finite; leave it out with "
                f"missing=[{quote(cell)}]"
            )
        self._read.setdefault(column, []).append((row, number))
        return number

    def notes(self) -> list[str]:
        notes = []
        if errors := list(self._errors.values()):
            notes.append(f"{errors[0]} is a spreadsheet error, taken as missing{and_more(errors)}")
        codes = [(row, column) for column, read in self._read.items() for row in _likely_codes(read)]
        if codes:
            notes.append(
                f"{self._table.describe(*codes[0])} is kept as a number{and_more(codes)}; "
                "if it marks a gap, list it in missing="
            )
        if rarer := min(self._marked.values(), key=len):
            notes.append(
                f"{self._table.describe(*rarer[0])} has the other decimal mark than most cells, "
                f"and is read as a decimal{and_more(rarer)}"
            )
        return notes

    def _read_text(self, row: Row, column: int) -> float:
        text = without_below(plain(row.cells[column]))
        found = readings(text)
        if not found:
            raise self._not_a_number(row, column)
        if len(found) == 1:
            [(mark, number)] = found.items()
            if mark in text:
                self._marked[mark].append((row, column))
            return number
        if found["."] == found[","]:
            return found["."]
        mark = self._decimal or self._decimal_mark_given("." if "." in text else ",")
        if mark is None:
            raise ValueError(
                f"{self._table.describe(row, column)} may be {found['.']:g} or {found[',']:g}; "
                "pass decimal='.' for the first or decimal=',' for the second"
            )
        return found[mark]

    def _decimal_mark_given(self, written: str) -> str | None:
        """The decimal mark for a cell like 1,234 or 1.234, if the other cells settle it."""
        decimals, groups = self._evidence
        other = _OTHER_MARK[written]
        if groups[written]:
            return None if decimals[written] else other
        if decimals[written] > decimals[other] or (groups[other] and not decimals[other]):
            return written
        # Semicolons are what spreadsheets write where the point groups thousands.
        if written == "." and not decimals[","] and self._table.separator != ";":
            return "."
        return None

    @cached_property
    def _evidence(self) -> tuple[Counter[str], Counter[str]]:
        """How often each mark can only be a decimal mark, and how often only a thousands mark."""
        decimals, groups = Counter(), Counter()
        for row in self._table.rows:
            for cell in row.cells:
                if isinstance(cell, str) and len(found := readings(without_below(plain(cell)))) == 1:
                    [mark] = found
                    decimals[mark] += mark in cell
                    groups[_OTHER_MARK[mark]] += _OTHER_MARK[mark] in cell
        return decimals, groups

    def _not_a_number(self, row: Row, column: int) -> ValueError:
        cell = row.cells[column]
        if str(cell).startswith("="):
            advice = "is a formula with no stored result; open the file in a spreadsheet and save it again"
        else:
            advice = f"is not a number; correct it, or leave it out with missing=[{quote(cell)}]"
            if not isinstance(cell, str):
                advice = f"is not a number; correct it, or leave the row out with skip=[{row.number}]"
        return ValueError(f"{self._table.describe(row, column)} {advice}")


def _likely_codes(read: list[tuple[Row, float]]) -> list[Row]:
    """The rows of a column that hold a usual mark for a gap: a fill value, or nines that stand out."""
    suspects = {x for _, x in read if abs(x) >= _FILL_VALUE or _NINES.fullmatch(f"{abs(x):.12g}")}
    others = [x for _, x in read if x not in suspects]
    least, most = min(others, default=0.0), max(others, default=0.0)
    codes = {
        x for x in suspects if x <= -99 or x < 0 <= least or (x >= _LEAST_POSITIVE_CODE and x > 10 * most)
    }
    return [row for row, x in read if x in codes]
