"""Rows of cells from an .xlsx workbook. Formulas are never evaluated."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

from .header import count_names, find_header, without_empty
from .names import matches
from .table import MAX_UNZIPPED_BYTES, Row, check_cell_count, listing, quote


class Sheet(NamedTuple):
    title: str
    rows: list[Row]
    others: list[str]  # The titles of the workbook's other sheets.


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def read_sheet(content: bytes, sheet: str | None, wanted: Sequence[str]) -> Sheet:
    """The sheet that is named, or else the only one whose header fits the names asked for."""
    sheets, titles = _read_sheets(content, sheet)
    title = next(iter(sheets)) if len(sheets) == 1 else _fitting_title(sheets, wanted)
    return Sheet(title=title, rows=sheets[title], others=[other for other in titles if other != title])


def _fitting_title(sheets: dict[str, list[Row]], wanted: Sequence[str]) -> str:
    scores = {}
    for title, rows in sheets.items():
        if (index := find_header(rows, wanted)) is not None:
            scores[title] = count_names(rows[index], wanted)
    fitting = [title for title, score in scores.items() if score == max(scores.values())]
    if len(fitting) != 1:
        others = [title for title in sheets if fitting and title not in fitting]
        raise ValueError(
            f"the data may be in sheets {listing(fitting or list(sheets))}; pass one as sheet="
            + f" (the others are {listing(others)})" * bool(others)
        )
    return fitting[0]


def _read_sheets(content: bytes, sheet: str | None) -> tuple[dict[str, list[Row]], list[str]]:
    _check_archive(content)
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "reading .xlsx needs the excel extra: pip install '.[excel]' in a checkout"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which we do not read.
            values, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=stored, keep_links=False
                )
                for stored in (True, False)
            )
            titles = [worksheet.title for worksheet in values.worksheets]
            chosen = titles if sheet is None else [titles[i] for i in matches(sheet, titles)]
            sheets = {title: _read_rows(values[title], formulas[title]) for title in chosen}
    except Exception as error:  # A damaged part can raise nearly anything in openpyxl.
        if "over the limit" in str(error):
            raise
        raise ValueError(f"the workbook is damaged ({quote(error)}); save it again, or as CSV") from error
    if not sheets:
        raise ValueError(f"no sheet {quote(sheet)} for sheet= among {listing(titles)}")
    return sheets, titles


def _check_archive(content: bytes) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError):
        raise ValueError("the workbook is damaged or cut short; save it again, or as CSV") from None
    if not any(part.filename.startswith("xl/") for part in parts):
        raise ValueError("the file is an archive but no .xlsx workbook; save the table as .xlsx or CSV")
    if sum(part.file_size for part in parts) > MAX_UNZIPPED_BYTES:
        raise ValueError(
            f"the workbook is over the limit of {MAX_UNZIPPED_BYTES // 10**6} MB unpacked; "
            "pass only the part to fit"
        )


def _read_rows(values: Any, formulas: Any) -> list[Row]:
    # Some programs record a wrong extent, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, cell_count = [], 0
    for number, (stored, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        cell_count += max(len(stored), 1)
        check_cell_count(cell_count)
        rows.append(Row(number, [_content(*pair) for pair in zip(stored, typed, strict=True)]))
    rows = without_empty(rows, ())
    width = max((len(row.cells) for row in rows), default=0)
    check_cell_count(width * len(rows))
    return [Row(row.number, [*row.cells, *[None] * (width - len(row.cells))]) for row in rows]


def _content(stored: Any, typed: Any) -> Any:
    if stored.value is None and stored.data_type == "n" and typed.data_type == "f":
        # Never calculated. As a blank, it would pass for a missing value.
        return typed.value if isinstance(typed.value, str) else "="
    return stored.value.strip() if isinstance(stored.value, str) else stored.value
