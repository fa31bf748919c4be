"""Split lines of text into cells."""

import csv
import re
from collections.abc import Iterator, Sequence

from .cells import is_datum
from .header import count_names, first_data_row
from .table import Row, check_cell_count

SPACES = " "
# Of those that fit, the first wins: commas and spaces also occur within cells.
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_MAX_LINES_IN_A_CELL = 20
# Quoted text, a date with its time of day, or a word with the unit in brackets that follows it.
_WORD = re.compile(
    r'"[^"]*"|\d+[-/.]\d+[-/.]\d+ \d+:[^ \t]+'
    r"|(?:[(\[][^()\[\]]{0,60}[)\]]|[^ \t])+(?: [(\[][^()\[\]]{0,60}[)\]])?"
)


def blank_out_markup(lines: list[str]) -> tuple[list[str], str | None]:
    """Empty the lines that only mark up the table. Also gives the separator, if one is declared."""
    kept, declared, in_block = [], None, False
    last_close = max((index for index, line in enumerate(lines) if "*/" in line), default=-1)
    for index, line in enumerate(lines):
        text = line.strip()
        in_block = in_block or (text.startswith("/*") and index <= last_close)
        declaration = re.fullmatch(r'"?sep=(.)"?', line.strip(" "), re.IGNORECASE)
        declared = declared or (declaration[1] if declaration else None)
        is_rule = re.fullmatch(r"[-=+|:_ ]+", text) and re.search("---|===|___", text)
        kept.append("" if in_block or declaration or is_rule or text.startswith("```") else line)
        in_block = in_block and "*/" not in text
    return kept, declared


def find_separator(lines: Sequence[str]) -> str:
    # The end of a file is data, however long its preamble.
    sample = [line[:2000] for line in lines if re.search(r"\d", line) and not line.startswith("# ")][-200:]
    counts = {
        separator: sum(_is_data(row.cells, separator) for row in split(sample, separator))
        for separator in _SEPARATORS
    }
    if best := max(counts.values()):
        return next(separator for separator, count in counts.items() if count > best / 3)
    return next((s for s in _SEPARATORS if any(s in line for line in sample[-1:] or lines)), ",")


def _is_data(cells: Sequence[str], separator: str) -> bool:
    if separator == "," and any(re.fullmatch(r"\d+ +-?\d+", cell) for cell in cells):
        return False  # Decimal commas between spaces.
    data = sum(map(is_datum, cells))
    return data >= 2 and (separator != SPACES or data > len(cells) / 4)


def split(lines: Sequence[str], separator: str) -> Iterator[Row]:
    index = cell_count = 0
    while index < len(lines):
        line, used = lines[index], 1
        if separator == SPACES:
            cells = [word.strip('"') for word in _WORD.findall(line)]
        elif '"' in line and not line.startswith("#"):
            cells, used = _split_quoted(lines[index : index + _MAX_LINES_IN_A_CELL], separator)
        else:
            cells = line.split(separator)
        cell_count += len(cells)
        check_cell_count(cell_count)
        if line.strip():
            yield Row(index + 1, [cell.strip() for cell in cells])
        index += used


def _split_quoted(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """One record and the number of lines it takes. A stray quote never swallows the lines below."""
    for candidate, strict in ((lines, True), (lines[:1], False)):
        texts = (line.rstrip(" ") + "\n" for line in candidate)
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=strict)
        try:
            cells = next(reader)
        except csv.Error:
            continue
        if not any(_is_data(line.split(separator), separator) for line in lines[1 : reader.line_num]):
            return cells, reader.line_num
    return lines[0].split(separator), 1


def resplit_names(rows: list[Row], lines: Sequence[str], wanted: Sequence[str]) -> list[Row]:
    """Where the line of names, or of units, has another separator than the data, split it by its own."""
    start = first_data_row(rows)
    if start is None:
        return rows
    width, rows = len(rows[start].cells), list(rows)
    for i in reversed(range(max(start - 2, 0), start)):
        row = rows[i]
        fits = len(row.cells) == width
        if fits and not all(cell.endswith((",", ";")) for cell in row.cells[:-1]):
            break
        for separator in _SEPARATORS:
            for other in split([lines[row.number - 1].rstrip().rstrip(separator)], separator):
                is_new = len(other.cells) == width and not any(c.endswith((",", ";")) for c in other.cells)
                # Any title has spaces, so they count only between names that were asked for.
                if is_new and rows[i] is row and (separator != SPACES or count_names(other, wanted)):
                    rows[i] = Row(row.number, other.cells)
    return rows


def align(header: Row, body: list[Row], lines: Sequence[str]) -> tuple[Row, list[Row]]:
    """In space-aligned text, use positions to settle names with spaces and rows with gaps."""
    data = [row for row in body if sum(map(is_datum, row.cells)) >= 1]
    width = max((len(row.cells) for row in data), default=0)
    has_names = header.number > 0
    if has_names and len(header.cells) > width:
        spaced = re.split(r" {2,}|\t+", lines[header.number - 1].strip().lstrip("#").strip())
        if len(spaced) >= width:
            header = Row(header.number, spaced)
    width = len(header.cells)
    short = {row.number for row in data if len(row.cells) < width}
    if not short:
        return header, body
    written = [header, *data] if has_names else data
    full = [spans for row in written if len(spans := _spans(lines[row.number - 1])) == width]
    # With single spaces throughout, positions mean nothing.
    padded = any("  " in lines[row.number - 1].rstrip() for row in written)
    edges = [{edge for spans in full for edge in _edges(spans[i])} for i in range(width) if padded]
    return header, [
        _place_cells(row, lines[row.number - 1], edges, width) if row.number in short else row for row in body
    ]


def _spans(line: str) -> list[tuple[int, int]]:
    return [match.span() for match in _WORD.finditer(line.expandtabs())]


def _edges(span: tuple[int, int]) -> set[tuple[str, int]]:
    return {("start", span[0]), ("end", span[1])}


def _place_cells(row: Row, line: str, edges: list[set[tuple[str, int]]], width: int) -> Row:
    cells = [""] * width
    for cell, span in zip(row.cells, _spans(line), strict=False):
        columns = [i for i, known in enumerate(edges) if known & _edges(span)]
        if len(columns) != 1 or cells[columns[0]]:
            raise ValueError(
                f"line {row.number} has {len(row.cells)} cells for {width} names and does not line up with "
                f"them; write NA in its gaps, or leave it out with skip=[{row.number}]"
            )
        cells[columns[0]] = cell
    return Row(row.number, cells)
