"""Read the labels of series and variables."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from .cells import is_blank
from .names import clean, fold
from .table import Row, Table, quote


def read_labels(table: Table, rows: Sequence[Row], column: int) -> list[Hashable]:
    """One label for each row. In a text file, labels that are all whole numbers become integers."""
    first_rows: dict[Any, Row] = {}
    for row in rows:
        if is_blank(row.cells[column]):
            raise ValueError(
                f"{table.place(row, column)} has no label; fill it in, or leave the row out with "
                f"skip=[{row.number}]"
            )
        first_rows.setdefault(row.cells[column], row)
    labels = {cell: _normal(cell) for cell in first_rows}
    typed_as_text = table.separator is None and all(isinstance(cell, str) for cell in labels)
    if not typed_as_text and all(
        re.fullmatch(r"0|-?[1-9]\d{0,17}", str(label), re.ASCII) for label in labels.values()
    ):
        labels = {cell: int(label) for cell, label in labels.items()}

    spellings: dict[str, Any] = {}
    for cell, label in labels.items():
        other = spellings.setdefault(fold(str(label)).rstrip("."), label)
        if other != label:
            table.notes.append(
                f"{table.describe(first_rows[cell], column)} is kept apart from {quote(other)}; "
                "if they are the same, spell them alike"
            )
    return [labels[row.cells[column]] for row in rows]


def _normal(cell: object) -> Any:
    if isinstance(cell, str):
        return re.sub(r"^(\d+)\.0$", r"\1", clean(cell))
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
