"""`diagram`."""

import itertools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._io.progress import progress_bar
from .._model.model import Model
from .._model.names import suggestion
from .._model.record import describe_model
from .._model.structure import check_model, is_forced, require_repeating, structure
from . import starts as user
from .box import Box, read_ranges, require_finite
from .curve import Event
from .line import CUTS, MOST_BRANCHES, Line, Wanted
from .plane import Plane
from .result import Diagram
from .survey import Survey
from .tables import branch_dataset, diagram_attrs, points_table
from .tracer import Tracer

_CURVES = ("hopf", "fold", "branch_point", "cycle_fold", "period_doubling")
_OF_CYCLES = {"cycle", "cycle_fold", "period_doubling"}
_TICKS = 25


def diagram(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    *,
    periods: Sequence[float] = (),
    kinds: Collection[str] | None = None,
    doublings: int | None = None,
    admissible: bool = True,
    start: Any = None,
    search: bool = True,
    max_steps: int = 1500,
    progress: bool | None = None,
) -> Diagram:
    """Compute a bifurcation diagram in one parameter or two.

    Args:
        model: The model. A forced one gives a diagram of its periodic responses.
        ranges: The parameters to vary, like `{"q": (0.015, 0.15)}`.
        periods: With two parameters, the periods whose contours to trace.
        kinds: What to trace. With one parameter, "equilibrium" alone leaves out the cycles. With two, any of
            "hopf", "fold", "branch_point", "cycle_fold" and "period_doubling"; by default all.
        doublings: How many times in a row to switch onto a doubled cycle: 3, or with two parameters 0.
        admissible: Whether to keep to non-negative states.
        start: A state, a result or a row of a diagram's points to continue from as well, or a list of them.
        search: Whether to search the box too. If not, only what is joined to `start` is traced.
        max_steps: The most steps in each direction along one branch.
        progress: Whether to show progress. By default it appears once the run has proved long.

    Returns:
        A `Diagram`. A branch that was given up is reported in a warning.

    Equilibria are searched for at several places and with every set of species extinct, followed by
    pseudo-arclength, and switched from at every special point. Cycles are followed by multiple shooting. With
    two parameters, such diagrams along a dozen lines give the starts of the curves.
    """
    check_model(model)
    require_repeating(model)
    ranges, given = read_ranges(model, ranges), user.read_starts(model, start)
    model = user.with_values(model, given, list(ranges))
    require_finite(model)
    kinds = _read_kinds(kinds, len(ranges))
    wanted = _read_wanted(model, len(ranges), kinds, periods, doublings)
    _require_count("max_steps", max_steps, 1)
    if not search and not given:
        raise ValueError("with search=False, give a start")
    box = Box(model, ranges)
    starts = [(one, user.position_of(one, box)) for one in given]

    losses: list[str] = []
    with progress_bar("diagram", None, progress) as advance, np.errstate(all="ignore"):
        tracer = Tracer(max_steps, _ticking(advance), losses)
        advance(0, "compiling")
        survey = Survey(box, np.full(2, CUTS[0]), admissible)
        explore = _along_line if len(ranges) == 1 else _across_plane
        events = explore(survey, tracer, wanted, kinds, starts, search)
        listed = {*kinds, "period_contour"} if len(ranges) == 2 else {"equilibrium", "cycle"}
        branches = [
            branch_dataset(b) for b in tracer.branches if b.curve.kind in listed and len(b.points) > 1
        ]
        points = points_table(box, events)
    if survey.degenerate:
        losses.append("equilibria that are not isolated were left out")
    if len(ranges) == 1 and not branches and not losses:
        losses.append("no equilibrium or cycle was found; if you know of one, pass it as start")
    if losses := list(dict.fromkeys(losses)):
        more = f"; and {len(losses) - 5} more in attrs['warnings']" if len(losses) > 5 else ""
        warnings.warn(f"the diagram may be incomplete: {'; '.join(losses[:5])}{more}", stacklevel=2)
    return Diagram(
        points, branches, {**describe_model(model), **diagram_attrs(box), "warnings": "\n".join(losses)}
    )


def _along_line(
    survey: Survey, tracer: Tracer, wanted: Wanted, kinds: Any, starts: list, search: bool
) -> list[Event]:
    line = Line(survey, tracer, wanted, 0, np.full(2, 0.5))
    if search:
        line.search()
    for start, position in starts:
        user.follow(start, line, position)
    if line.pending:
        tracer.losses.append(f"no more branches were started after the first {MOST_BRANCHES}")
    return line.events


def _across_plane(
    survey: Survey, tracer: Tracer, wanted: Wanted, kinds: Any, starts: list, search: bool
) -> list[Event]:
    plane = Plane(survey, tracer, wanted, kinds)
    if search:
        plane.search()
    for start, position in starts:
        line = plane.line(user.axis_of(start, survey.box), position)
        user.follow(start, line, position)
        plane.add(user.events_at(line, position))
    return [event for event in plane.events if event.curve.kind in kinds]


def _ticking(advance: Callable[..., None]) -> Callable[[str], None]:
    count = itertools.count(1)
    return lambda kind: (
        None if next(count) % _TICKS else advance(_TICKS, f"tracing {kind.replace('_', ' ')} branches")
    )


def _require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")


def _read_kinds(kinds: Collection[str] | None, varied: int) -> set[str]:
    known = _CURVES if varied == 2 else ("equilibrium", "cycle", *_CURVES)
    chosen = set(known if kinds is None else [kinds] if isinstance(kinds, str) else kinds)
    for kind in chosen - {*known, "period_contour"}:
        raise ValueError(f"no kind {kind!r} to trace; {suggestion(str(kind), known)}")
    return chosen


def _read_wanted(model: Model, varied: int, kinds: set[str], periods: Any, doublings: int | None) -> Wanted:
    try:
        periods = np.unique(np.asarray(() if periods is None else periods, float))
    except (TypeError, ValueError):
        raise ValueError(f"periods must be numbers, not {periods!r}") from None
    if not np.all(np.isfinite(periods) & (periods > 0)):
        raise ValueError(f"periods must be positive and finite, not {periods.tolist()}")
    if len(periods) and varied == 1:
        raise ValueError(
            "contours of the period need two parameters; with one, each cycle branch holds its period"
        )
    if len(periods) and is_forced(model):
        raise ValueError("a forced model's cycles have the period of its forcing, so it has no contours")
    doublings = (3 if varied == 1 else 0) if doublings is None else doublings
    _require_count("doublings", doublings, 0)
    can_cycle = is_forced(model) or len(model.states) - structure(model).totals > 1
    cycles = can_cycle and bool(kinds & _OF_CYCLES or len(periods))
    return Wanted(cycles, int(doublings), tuple(periods.tolist()))
