"""What every source becomes: named columns of raw cells that know where they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

MAX_BYTES = 20_000_000
MAX_UNZIPPED_BYTES = 100_000_000
MAX_CELLS = 2_000_000


class Row(NamedTuple):
    number: int  # As the user's editor or spreadsheet shows it.
    cells: Sequence[Any]


@dataclass
class Table:
    names: list[str]
    rows: list[Row]  # Each has one cell for each name.
    row_word: str = "line"
    separator: str | None = None
    encoding_assumed: bool = False
    # For a Dataset: the dimensions of each data variable and coordinate.
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coordinates: frozenset[str] = frozenset()
    bare_dimensions: frozenset[str] = frozenset()  # Their columns only count 0, 1, 2...
    # Below a row of groups, each name with its group's: "south N".
    full_names: list[str] = field(default_factory=list)
    used: set[int] = field(default_factory=set)  # Columns that are read for another purpose than values.
    # Warnings wait here, so that a read that fails says one thing only.
    notes: list[str] = field(default_factory=list)

    def add_column(self, name: str, cells: Mapping[int, object]) -> int:
        """Append a column, given by row number, and return its place."""
        self.names.append(name)
        self.rows = [Row(row.number, [*row.cells, cells.get(row.number)]) for row in self.rows]
        return len(self.names) - 1

    def title(self, column: int) -> str:
        name = self.names[column]
        return quote(name) if name else str(column + 1)

    def option(self, column: int) -> str | int:
        """What to pass in an option to get this column."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else column + 1

    def place(self, row: Row, column: int) -> str:
        return f"{self.row_word} {row.number}, column {self.title(column)}"

    def describe(self, row: Row, column: int) -> str:
        return f"{self.place(row, column)}: {quote(row.cells[column])}"


def quote(cell: object) -> str:
    """The user's text, short and safe to print."""
    text = "" if cell is None else str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[Any]) -> str:
    shown = ", ".join(quote(item) for item in items[:15])
    return shown + (f" and {len(items) - 15} more" if len(items) > 15 else "")


def and_more(cases: Sequence[Any]) -> str:
    return f" (and {len(cases) - 1} more)" if len(cases) > 1 else ""


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"the table is over the limit of {MAX_CELLS:,} cells; pass only the part to fit")
