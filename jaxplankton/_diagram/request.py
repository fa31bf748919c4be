"""What a user asks of a diagram, checked before anything is compiled."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._model.model import Model, is_start, limit_breaches
from .._model.names import find_scalar, suggestion
from .._model.states import flat_start, state_count
from .._model.structure import check_model, is_forced, require_repeating, structure
from .box import Box
from .given import GivenStart, read_starts, values_of, with_values

_CURVES = ("hopf", "fold", "branch_point", "cycle_fold", "period_doubling", "torus", "homoclinic")
_OF_CYCLES = {"cycle", "cycle_fold", "period_doubling", "torus", "homoclinic"}
_DOUBLINGS = 3
# A range narrower than this share of its end is lost in the error of locating a point.
_NARROWEST = 1e-9


class Request(NamedTuple):
    """`doublings` are switched at in a row; with `cascades`, those of unstable cycles too."""

    box: Box
    kinds: frozenset[str]
    cycles: bool
    doublings: int
    cascades: bool
    periods: tuple[float, ...]
    admissible: bool
    uninvadable: bool | None
    starts: list[GivenStart]
    search: bool
    max_steps: int


def read_request(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    *,
    periods: Sequence[float] = (),
    kinds: Collection[str] | None = None,
    doublings: int | None = None,
    admissible: bool = True,
    uninvadable: bool | None = None,
    start: object = None,
    search: bool = True,
    max_steps: int = 1500,
) -> Request:
    """The arguments are those of `diagram`."""
    check_model(model)
    require_repeating(model)
    ranges, starts = _read_ranges(model, ranges), read_starts(model, start)
    model = with_values(model, starts, list(ranges))
    require_finite(model)
    chosen, contours = _read_kinds(kinds, len(ranges)), _read_periods(model, periods, len(ranges))
    depth = _DOUBLINGS * (len(ranges) == 1) if doublings is None else doublings
    _require_count("doublings", depth, 0)
    _require_count("max_steps", max_steps, 1)
    if not search and not starts:
        raise ValueError("with search=False, give a start")
    if uninvadable and not (admissible and model.nonnegative):
        raise ValueError("uninvadable=True needs states that cannot be negative, and admissible=True")
    box = Box(model, ranges)
    for one in starts:
        values_of(one, box)
    can_cycle = is_forced(model) or state_count(model) - structure(model).totals > 1
    return Request(
        box=box,
        kinds=chosen,
        cycles=can_cycle and bool(chosen & _OF_CYCLES or contours),
        doublings=int(depth),
        cascades=doublings is not None,
        periods=contours,
        admissible=admissible,
        uninvadable=uninvadable if admissible else False,
        starts=starts,
        search=search,
        max_steps=int(max_steps),
    )


def _require_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")


def _read_kinds(kinds: Collection[str] | None, varied: int) -> frozenset[str]:
    known = _CURVES if varied == 2 else ("equilibrium", "cycle", *_CURVES)
    chosen = frozenset(known if kinds is None else [kinds] if isinstance(kinds, str) else kinds)
    for kind in chosen - {*known, "period_contour"}:
        raise ValueError(f"no kind {kind!r} to trace; {suggestion(str(kind), known)}")
    return chosen


def _read_periods(model: Model, given: Sequence[float] | None, varied: int) -> tuple[float, ...]:
    try:
        periods = np.unique(np.asarray(() if given is None else given, float))
    except (TypeError, ValueError):
        raise ValueError(f"periods must be numbers, not {given!r}") from None
    if not np.all(np.isfinite(periods) & (periods > 0)):
        raise ValueError(f"periods must be positive and finite, not {periods.tolist()}")
    if len(periods) and varied == 1:
        raise ValueError(
            "contours of the period need two parameters; with one, each cycle branch holds its period"
        )
    if len(periods) and is_forced(model):
        raise ValueError("a forced model's cycles have the period of its forcing, so it has no contours")
    return tuple(periods.tolist())


def _read_ranges(model: Model, ranges: object) -> dict[str, tuple[float, float]]:
    """A user's ranges, checked."""
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise ValueError('a diagram varies one or two parameters, given like {"q": (0.015, 0.15)}')
    read = {}
    for name, span in ranges.items():
        if isinstance(name, str) and is_start(model, name):
            raise ValueError(
                f"{name!r} is a starting value, and a diagram varies parameters; use jp.scan, or make y0 a "
                "property that depends on a parameter"
            )
        find_scalar(model, name)
        try:
            low, high = (float(end) for end in (() if isinstance(span, str) else span))
        except (TypeError, ValueError):
            raise ValueError(f"the range of {name} must be two numbers, (low, high), not {span!r}") from None
        if not np.isfinite(high - low):
            raise ValueError(f"the range of {name} must be finite, not ({low:g}, {high:g})")
        if not high - low > _NARROWEST * abs(high):
            fault = "reversed" if high < low else "empty"
            raise ValueError(f"the range of {name}, ({low:g}, {high:g}), is {fault}; give (low, high)")
        read[name] = (low, high)
    if len({find_scalar(model, name).name for name in read}) < len(read):
        raise ValueError(f"{' and '.join(map(repr, read))} are the same parameter")
    for problem in limit_breaches(model, {name: np.nextafter(s, s[::-1]) for name, s in read.items()}):
        warnings.warn(f"the diagram passes a limit of meaning: {problem}", stacklevel=4)
    return read


def require_finite(model: Model) -> None:
    for name, value in {**model.parameters, "y0": flat_start(model)}.items():
        if not np.isfinite(np.asarray(value, float)).all():
            raise ValueError(f"{name} is not finite; give it a value")
