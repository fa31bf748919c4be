"""`diagram`."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from .._io.clock import Clock
from .._io.progress import progress_bar
from .._model.model import Model
from .._model.record import describe_model
from .._programs.digest import unchanged
from . import programs
from .curve import start_at
from .excursions import joined
from .explorer import Explorer, OutOfTimeError
from .faces import TOO_MANY, Faces
from .request import Request, read_request
from .result import Diagram
from .search import add_given
from .search import search as search_box
from .seeds import equilibrium_seed
from .tables import branch_dataset, diagram_attrs, point_rows, points_table

_WARNINGS_SHOWN = 5


def diagram(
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
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Diagram:
    """Compute a bifurcation diagram in one parameter or two.

    Args:
        model: The model. A forced one gives a diagram of its periodic responses.
        ranges: The parameters to vary, like `{"q": (0.015, 0.15)}`.
        periods: With two parameters, the periods whose contours to trace.
        kinds: What to trace. With one parameter, "equilibrium" alone leaves out the cycles. With two, any of
            "hopf", "fold", "branch_point", "cycle_fold", "period_doubling", "torus" and "homoclinic"; by
            default all.
        doublings: How many times in a row to switch onto a doubled cycle. By default 3, and only from a
            cycle that is stable until it doubles; with two parameters, 0.
        admissible: Whether to keep to non-negative states.
        uninvadable: Whether to keep to states that no absent species can invade. By default, only where
            there are too many sets of species to search.
        start: A state, a result or a row of a diagram's points to continue from as well, or a list of them.
        search: Whether to search the box too. If not, only what is joined to `start` is traced.
        max_steps: The most steps in each direction along one branch.
        time_limit: Seconds after which to return what has been found, with a warning. Compiling counts, and
            is not cut short.
        progress: Whether to show progress. By default it appears once the run has proved long.

    Returns:
        A `Diagram`. Whatever was given up or is unexplained is reported in a warning.

    Examples:
        >>> line = jp.diagram(jp.models.NPZ(), {"q": (0.015, 0.15)}, kinds=["equilibrium"])
        >>> line.points.q.round(6).tolist()
        [0.084097, 0.129697, 0.148253]

    Equilibria are searched for at several places and with every set of species extinct, followed by
    pseudo-arclength continuation, and switched from at every special point. Cycles are followed by Gauss
    collocation, or by multiple shooting if the rates have corners. With two parameters, such diagrams along a
    dozen lines give the starts of the curves. See Kuznetsov, Elements of Applied Bifurcation Theory, ch. 10.
    """
    clock = Clock(time_limit)
    with unchanged():
        request = read_request(
            model,
            ranges,
            periods=periods,
            kinds=kinds,
            doublings=doublings,
            admissible=admissible,
            uninvadable=uninvadable,
            start=start,
            search=search,
            max_steps=max_steps,
        )
        return computed(request, clock, progress)


@unchanged()
def computed(request: Request, clock: Clock, progress: bool | None = None) -> Diagram:
    """The diagram that is asked for, with its warnings given."""
    with progress_bar("diagram", None, progress) as advance, np.errstate(all="ignore"):
        advance(0, "searching")
        explorer = explored(
            request, clock, lambda kind: advance(1, f"tracing {kind.replace('_', ' ')} branches")
        )
        result = _assembled(explorer)
    if explorer.request.uninvadable and request.uninvadable is None:
        warnings.warn(
            f"{TOO_MANY}, so the diagram holds only states that no absent species can invade; pass "
            "uninvadable=True to ask for that, or False to search some of the others",
            stacklevel=4,
        )
    if losses := result.attrs["warnings"].splitlines():
        more = len(losses) - _WARNINGS_SHOWN
        rest = f"; and {more} more in attrs['warnings']" if more > 0 else ""
        warnings.warn(
            f"the diagram may be incomplete: {'; '.join(losses[:_WARNINGS_SHOWN])}{rest}", stacklevel=4
        )
    return result


def prepare(faces: Faces, request: Request) -> None:
    """Set the programs that every diagram of equilibria needs compiling side by side."""
    box, n = request.box, len(request.box.columns)
    chart = faces.on(np.zeros(n, bool))
    if request.search and not request.uninvadable:
        faces.prepare_search(chart)
    curve, _, direction = equilibrium_seed(box, box.line(0, box.own), chart, np.zeros(n + 2), exact=False)[:3]
    programs.traced.prepare(
        curve.system, curve.course(curve.system, n + 2), start_at(curve.system, direction[0], direction[0])
    )


def explored(request: Request, clock: Clock, report: Callable[[str], None]) -> Explorer:
    """An explorer that has traced all that is asked for, or as much as there was time for."""
    box = request.box
    faces = Faces(box, request.admissible, listed=not request.uninvadable)
    if request.uninvadable is None:
        request = request._replace(uninvadable=faces.too_many and request.search)
    if not box.forced:
        prepare(faces, request)
        given = [np.asarray(one.guess.y) for one in request.starts]
        faces.rescale(given if request.uninvadable or not request.search else faces.states(box.reference))
    explorer = Explorer(faces, request, clock, report)
    if faces.too_many and request.search and not request.uninvadable:
        explorer.losses.append(f"{TOO_MANY}, and those with many both extinct and present were left out")
    try:
        if request.search:
            search_box(explorer)
        for one in request.starts:
            add_given(explorer, one)
    except OutOfTimeError:
        explorer.losses.insert(0, explorer.what_is_left())
    if faces.degenerate:
        explorer.losses.append("equilibria that are not isolated were left out")
    if len(box.names) == 1 and not explorer.branches and not explorer.losses:
        explorer.losses.append("no equilibrium or cycle was found; if you know of one, pass it as start")
    return explorer


def _assembled(explorer: Explorer) -> Diagram:
    box, losses, branches = explorer.box, explorer.losses, {}
    for branch in explorer.listed(explorer.branches):
        if len(branch.path) > 1:
            branches[branch], false = branch_dataset(branch)
            if len(false):
                losses.append(f"points whose rates do not vanish were left out near {box.describe(false[0])}")
    points = points_table(box, point_rows(box, explorer.listed(explorer.specials)))
    attrs = {**describe_model(box.model), **diagram_attrs(box), "warnings": "\n".join(dict.fromkeys(losses))}
    return Diagram(points, joined(branches, explorer.exits, box.fields["point"]), attrs)
