"""Recognise the row of units that archives and instruments put below the names."""

import re

from .cells import is_blank, is_datum
from .names import MAX_NAME_LENGTH
from .table import Row

_LOOKS_LIKE_A_UNIT = re.compile(
    r"[(\[].*[)\]]|.*(?:[/%°⁻]|-1\b).*|units?|[-#]|[dhs]|days|hours|years|yr|min|sec|seconds|minutes"
    r"|utc|gmt|deg(?:rees?)?(?:[ _].*|[cnesw])?|celsius|kelvin|[rn]?fu|[nf]tu|psu|pp[tmb]|a\.?u\.?|dbar"
    r"|unitless|dimensionless|(?:days|hours|seconds) since .*|(?:(?:yy|mm|dd|hh|ss)[-:. ]?){2,}",
    re.IGNORECASE,
)
# One factor of a unit such as "mmol N m-3".
_FACTOR = re.compile(
    r"(?:(?:[kcdmµμun]|milli|micro|nano)?(?:[gml]|mol(?:es?)?|met(?:er|re)s?|lit(?:er|re)s?)|cells|ind)"
    r"(?:\^?-?[123]|[²³])?",
    re.IGNORECASE,
)
_SUBSTANCE = re.compile(r"[CNP]|Si|Fe|O2|chl-?a?|DW|WW|per|10\^?\d+", re.IGNORECASE)
_NAME_WITH_UNIT = re.compile(r"\w[^(\[]*[(\[].*[)\]]$")


def _is_unit(text: str) -> bool:
    if len(text) > MAX_NAME_LENGTH or _NAME_WITH_UNIT.match(text):
        return False
    factors = [word for word in re.split(r"[ _.·*]+", text) if not _SUBSTANCE.fullmatch(word)]
    return bool(_LOOKS_LIKE_A_UNIT.fullmatch(text) or (factors and all(map(_FACTOR.fullmatch, factors))))


def is_units(row: Row) -> bool:
    """Whether most cells are units, and none is a value. "1" is the unit of a pure number."""
    cells = [cell for cell in row.cells if not is_blank(cell)]
    if any(is_datum(cell) and cell != "1" for cell in cells) or cells[:1] == ["1"]:
        return False
    units = [cell for cell in cells if _is_unit(str(cell))]
    # Beside a 1, a dash or a letter is more likely a missing value or a label in a row of data.
    if "1" in cells and all(len(str(unit)) == 1 or unit.lower() == "n/a" for unit in units):
        return False
    return len(units) > (len(cells) - cells.count("1")) / 2
