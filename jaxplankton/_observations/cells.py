"""What one cell looks like: blank, missing, a number, a date or text."""

import re
import unicodedata
from datetime import time, timedelta

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "<na>", "missing", "-", "--", "–", "—", ".", "?"]
)
_SPREADSHEET_ERROR = re.compile(
    r"#(?:N/A|NV|N/D|(?:DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|ERROR|WERT|BEZUG|ZAHL|VALEUR|NOM)[!?])"
    r"|Err:\d{3}",
    re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(?P<date>\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{4}}-\d\d"
    rf"|\d{{1,4}}[-/. ]+{_MONTH}[-/, ]+\d{{1,4}}|{_MONTH} \d{{1,2}},? \d{{4}}|{_MONTH}[- ]\d{{4}})"
    r"(?:(?:T|,? +)(?P<clock>\d{1,2}:\d\d.*))?",
    re.IGNORECASE | re.ASCII,
)
# As 26:10:00, or with the days apart: 1.02:10:00, "1 day, 2:10:00".
DURATION = re.compile(
    r"(?:(?P<days>\d{1,5})(?:\.| ?d(?:ays?)?,? ?))?(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?",
    re.ASCII,
)
_BELOW = re.compile(r"^(?:<=?|≤) ?")


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eEdD][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def plain(text: str) -> str:
    """Full-width digits, no-break spaces and the typographic minus, in ASCII."""
    if not text.isascii():
        # Superscripts stay, or 10³ would become 103.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        ).replace("\u2212", "-")
    return text.strip()


def readings(text: str) -> dict[str, float]:
    """The number that plain text spells, under each decimal mark that it allows."""
    found = {}
    for mark, pattern in _NUMBER.items():
        if match := pattern.fullmatch(text):
            digits = text.replace(match["group"], "") if match["group"] else text
            found[mark] = float(digits.replace(",", ".").lower().replace("d", "e"))
    return found


def without_below(text: str) -> str:
    """The limit in a text such as "<0.05". Any other text stays as it is."""
    return _BELOW.sub("", text)


def as_duration(cell: object) -> timedelta | None:
    """The time that has elapsed, if the cell reads like a clock."""
    if isinstance(cell, timedelta):
        return cell
    if isinstance(cell, str | time) and (match := DURATION.fullmatch(plain(str(cell)))):
        return timedelta(**{k: float(text.replace(",", ".")) for k, text in match.groupdict("0").items()})
    return None


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_spreadsheet_error(cell: object) -> bool:
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell.strip()) is not None


def is_missing(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in _MISSING)


def is_datum(cell: object) -> bool:
    """Whether the cell is a number, a detection limit, a date or a duration."""
    if not isinstance(cell, str):
        return cell is not None
    text = without_below(plain(cell))
    return any(pattern.fullmatch(text) for pattern in (*_NUMBER.values(), DATE, DURATION))


def is_text(cell: object) -> bool:
    return not (is_missing(cell) or is_datum(cell) or is_spreadsheet_error(cell))
