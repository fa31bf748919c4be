"""What a paper states, beside what is computed."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np


class Claim(NamedTuple):
    """`criterion` says what counts as agreement, and `note` explains a known disagreement."""

    claim: str
    printed: str
    computed: float | str
    agrees: bool
    criterion: str
    note: str = ""


def number(claim: str, printed: str, computed: Any, *, within: float | None = None, why: str = "") -> Claim:
    """A number agrees if it rounds to the printed one or, given `within`, differs by less than that share."""
    value, target = float(computed), Decimal(printed)
    if within is None:
        slack, criterion = 0.5 * 10.0 ** int(target.as_tuple().exponent), "printed digits"
    else:
        slack, criterion = within * abs(float(target)), f"within {within:.0%}"
    return _judged(claim, printed, value, abs(value - float(target)) <= slack, criterion, why)


def between(claim: str, computed: Any, low: float = -np.inf, high: float = np.inf, *, why: str = "") -> Claim:
    """A number of which the paper gives only bounds, or a sign."""
    value = float(computed)
    printed = f"< {high:g}" if low == -np.inf else f"> {low:g}" if high == np.inf else f"{low:g} to {high:g}"
    return _judged(claim, printed, value, low < value < high, "bounds", why)


def statement(claim: str, printed: object, computed: object, *, why: str = "") -> Claim:
    """A word, a count, a truth or a list of names, which must be the same."""
    printed, computed = _words(printed), _words(computed)
    return _judged(claim, printed, computed, printed == computed, "same", why)


def _judged(claim: str, printed: str, computed: float | str, agrees: bool, criterion: str, why: str) -> Claim:
    return Claim(claim, printed, computed, agrees, criterion, "" if agrees else why or "unexplained")


def _words(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ", ".join(map(str, value)) or "none"
    return str(value)
