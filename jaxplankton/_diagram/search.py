"""Finding the first branches of a diagram: by searches, by runs, and from the user's starts."""

import jax
import numpy as np

from .._numerics.status import Status
from .._solvers.settle import Kind
from . import programs
from .box import Box, Line
from .curve import Branch
from .explorer import Explorer
from .given import GivenStart, values_of
from .matching import SAME_VALUES
from .seeds import SAMPLES, equilibrium_seed, orbit_seeds, run, turn_stiff
from .successors import spread
from .switching import passages

# How many places, from edge to edge, are searched on the line of a diagram, and on each line of a plane.
_PLACES_ALONE, _PLACES_IN_PLANE = 8, 4
_LINES = 5
# More lines pass this share of the parameters' size from the end of a homoclinic curve.
_BESIDE_END = 0.04
# A forced model is run on this many faces, those with the most species first.
_FORCED_FACES = 8
# A first look at a run lasts this many of the model's time scales, at this error, within this many steps.
_LOOK, _LOOK_RTOL, _LOOK_STEPS = 2000.0, 1e-6, 20_000
# In the last tenth of it a run is at rest if it moves less than this, and on a known cycle if its extremes
# are that cycle's to within the second share of their range.
_AT_REST, _ON_CYCLE = 1e-4, 3e-2
# A state below this share of its usual size at the end of a run may be dying out.
_FADING = 1e-4
# A line within this share of an axis from the model's own would only repeat it.
_BESIDE_OWN = 0.05
# A short run is looked at from this share of its length on.
_LATE = 0.9


def search(explorer: Explorer) -> None:
    """Trace all that is found along the diagram's line, or along a grid of lines across its plane."""
    box = explorer.box
    if len(box.names) == 1:
        lines = [(explorer.line(0, box.own), True)]
    else:
        lines = [
            (explorer.line(axis, np.full(2, value)), np.isclose(value, box.inner[:, 1 - axis], atol=0).any())
            for axis in (0, 1)
            for value in _spaced(box, 1 - axis)
        ]
    for line, on_edge in lines:
        if on_edge and explorer.request.cycles and not box.forced:
            explorer.extended.append((line, [box.beyond(line, side) for side in (0, 1)]))
        search_line(explorer, line)
    for line in _beside_saddle_nodes(explorer):
        search_line(explorer, line)


def _beside_saddle_nodes(explorer: Explorer) -> list[Line]:
    """Lines on each side of where homoclinic curves end on a fold, since others leave the fold near by."""
    box, lines = explorer.box, []
    curves = (branch for branch in explorer.branches if branch.curve.kind == "homoclinic")
    for end in (b.path.values[-side] for b in curves for side in (0, 1) if b.ends[side] == "fold"):
        gap = _BESIDE_END * np.minimum(box.width, box.window.sizes(end))
        places = (place for place in (end - gap, end + gap) if not box.on_edge(place))
        lines += [explorer.line(axis, place) for place in places for axis in (0, 1)]
    return lines


def _spaced(box: Box, axis: int) -> list[float]:
    """The values at which lines cross an axis, without an inner one that lies by the model's own."""
    places = box.places(axis, _LINES)
    scale = box.coordinates(np.array([places, places]).T)[:, axis]
    beside = (np.abs(scale - scale[0]) < _BESIDE_OWN * np.ptp(scale)) & (places[0] == box.own[axis])
    return [
        v for i, v in enumerate(places) if not (i and beside[i]) or np.isclose(v, box.inner[:, axis]).any()
    ]


def search_line(explorer: Explorer, line: Line) -> None:
    box, faces = explorer.box, explorer.faces
    values = box.places(line.axis, _PLACES_ALONE if len(box.names) == 1 else _PLACES_IN_PLANE)
    places = np.array([line.at(value) for value in values])
    if explorer.request.uninvadable and not box.forced:
        _search_communities(explorer, line, places)
    elif not box.forced:
        # In a plane a line gives only starts, and one state alone can give none of oscillations.
        fewest = 0 if len(box.names) == 1 or explorer.request.kinds & {"fold", "branch_point"} else 2
        for chart in (chart for chart in faces.charts() if np.count_nonzero(~chart.pinned) >= fewest):
            for z in faces.equilibria(chart, places):
                explorer.add([equilibrium_seed(box, line, chart, z, exact=True)])
        spread(explorer)
    outcomes: dict[bytes, Branch | bool] = {}
    for place in places:
        own = np.array_equal(place, box.own)
        # Where nothing known is stable, runs must go somewhere else.
        if own or (explorer.request.cycles and (box.forced or not _stable_at(explorer, line, place))):
            _run_from_start(explorer, line, place, outcomes)


def _run_from_start(
    explorer: Explorer, line: Line, place: np.ndarray, outcomes: dict[bytes, Branch | bool]
) -> None:
    """Follow what `y0` leads to. A forced model has no equilibria to search, so its faces are run too.

    `outcomes` keeps what the last run on each face led to.
    """
    box = explorer.box
    y0 = np.asarray(programs.start_and_period(box.family, place)[0])
    count = _FORCED_FACES if box.forced and not explorer.request.uninvadable else 1
    for mask in explorer.faces.masks[:count]:
        here, last = [branch for branch, _ in _crossing(explorer, line, place)], outcomes.get(mask.tobytes())
        # A run that lost more species would do so again, if nothing happens on the branch that it ended on.
        known = any(
            np.array_equal(b.curve.chart.pinned, mask) or (b is last and not b.specials) for b in here
        )
        if not mask.any() or not known:
            outcomes[mask.tobytes()] = add_run(explorer, line, place, np.where(mask, 0.0, y0))
            spread(explorer)


def _search_communities(explorer: Explorer, line: Line, places: np.ndarray) -> None:
    """Trace the uninvadable equilibria from some places, and then from each stretch that still has none.

    Where one species replaces another at a single value, no branch leads on from the last.
    """

    def add_community(values: np.ndarray) -> None:
        y, found = map(np.asarray, programs.community(explorer.box.family, values))
        if found:
            add_state(explorer, line, values, y)
        spread(explorer)

    for place in places:
        if not _crossing(explorer, line, place):
            add_community(place)
    tried: set[tuple[float, float]] = set()
    while gap := next((gap for gap in _gaps(explorer, line) if gap not in tried), None):
        tried.add(gap)
        add_community(line.at(sum(gap) / 2))
    for low, high in _gaps(explorer, line):
        explorer.lose(
            f"no uninvadable equilibrium was found in a stretch {high - low:.3g} long", line, line.at(low)
        )


def _gaps(explorer: Explorer, line: Line) -> list[tuple[float, float]]:
    """The stretches of a line that no branch of equilibria covers."""
    box, axis, gaps = explorer.box, line.axis, []
    steady = (
        b.path.values[:, axis] for b in explorer.branches if b.curve.line is line and not b.curve.periodic
    )
    reached, top = box.inner[:, axis]
    for low, high in [*sorted((values.min(), values.max()) for values in steady), (top, top)]:
        if low - reached > SAME_VALUES * box.window.sizes(line.at(low))[axis]:
            gaps.append((float(reached), float(low)))
        reached = max(reached, high)
    return gaps


def _crossing(explorer: Explorer, line: Line, values: np.ndarray) -> list[tuple[Branch, tuple[int, float]]]:
    """Each passage of a branch of a line through some values: its step, and the share of that."""
    branches = (branch for branch in explorer.branches if branch.curve.line is line)
    value = np.clip(values, *explorer.box.inner)[line.axis]
    return [(b, at) for b in branches for at in passages(b.path.values[:, line.axis], value)]


def _stable_at(explorer: Explorer, line: Line, values: np.ndarray) -> list[tuple[Branch, tuple[int, float]]]:
    found = _crossing(explorer, line, values)
    return [(b, (i, share)) for b, (i, share) in found if b.path.growth[i : i + 2, 0].sum() < 0]


def add_state(explorer: Explorer, line: Line, values: np.ndarray, y: np.ndarray) -> Branch | bool:
    """Follow the equilibrium near y."""
    chart, x = explorer.faces.place(y)
    return explorer.add([equilibrium_seed(explorer.box, line, chart, np.append(x, values), exact=False)])


def _add_rest(explorer: Explorer, line: Line, values: np.ndarray, y: np.ndarray) -> Branch | bool:
    """Follow the equilibrium that a run has come near, first without the species that are fading."""
    faded = explorer.faces.nonnegative & (np.abs(y) < _FADING * explorer.faces.chart.scale)
    without = faded.any() and add_state(explorer, line, values, np.where(faded, 0.0, y))
    return without or add_state(explorer, line, values, y)


def _look(explorer: Explorer, line: Line, values: np.ndarray, y: np.ndarray) -> Branch | bool | None:
    """What a short run from y shows, or None if it shows nothing for sure."""
    scale, cycles = explorer.faces.chart.scale, explorer.request.cycles
    ts = np.append(0, np.linspace(_LATE, 1, SAMPLES)) * _LOOK / explorer.faces.chart.rate
    ys = run(explorer.faces, values, y, ts, _LOOK_RTOL, _LOOK_STEPS)
    at_rest = np.all(np.ptp(ys, axis=0) < _AT_REST * np.maximum(np.abs(ys[-1]), scale))
    if at_rest or not cycles:
        if not np.isfinite(ys).all():
            return False
        found = _add_rest(explorer, line, values, ys[-1])
        if not cycles or (found and _stable_at(explorer, line, values)):
            return found
    for branch, (i, share) in _stable_at(explorer, line, values):
        if branch.curve.periodic:
            bounds = np.tensordot([1 - share, share], branch.path.extents[i : i + 2, :2, : len(y)], 1)
            allowed = _ON_CYCLE * np.ptp(bounds, axis=0) + _AT_REST * scale
            if np.all(np.abs(bounds - [ys.min(axis=0), ys.max(axis=0)]) <= allowed):
                return branch
    return None


def add_run(explorer: Explorer, line: Line, values: np.ndarray, y: np.ndarray) -> Branch | bool:
    """Follow what the run from y ends on."""
    box, faces, doublings = explorer.box, explorer.faces, explorer.request.doublings
    # Most runs soon show where they are going, and the search that makes sure takes long to compile.
    if not box.forced and (seen := _look(explorer, line, values, y)) is not None:
        return seen
    end = jax.device_get(programs.settled(box.stepped, values, y))
    if end.status == Status.stiff and turn_stiff(box):
        return add_run(explorer, line, values, y)
    if end.kind == Kind.cycle:
        seeds = orbit_seeds(faces, line, values, end.orbit.nodes[0], float(end.period), end.orbit, doublings)
        if not (found := explorer.add(seeds)):
            explorer.lose("the cycle that a run ends on could not be followed", line, values)
        return found
    if not np.isfinite(end.y).all():
        return False
    if not box.forced:
        return _add_rest(explorer, line, values, end.y)
    # A forced run that ends on no cycle may be near an unstable one.
    on_face = faces.nonnegative and np.any(y == 0)
    return not on_face and explorer.add(orbit_seeds(faces, line, values, end.y, 0.0, None, doublings))


def add_given(explorer: Explorer, start: GivenStart) -> None:
    """Trace the branch through a start, and all that is born from it."""
    box, guess, y = explorer.box, start.guess, np.asarray(start.guess.y)
    values = values_of(start, box)
    # A start that was found along a parameter is a special point of that parameter's line.
    axis = next((i for i, parameter in enumerate(box.parameters) if parameter.name in start.values), 0)
    line = explorer.line(axis, values)
    if guess.period is not None:
        period, orbit = float(np.asarray(guess.period)), jax.device_get(guess.orbit)
        seeds = orbit_seeds(explorer.faces, line, values, y, period, orbit, explorer.request.doublings)
        found = [explorer.add(seeds)]
    else:
        found = [] if box.forced else [add_state(explorer, line, values, y)]
        if not start.exact and explorer.request.cycles:
            found.append(add_run(explorer, line, values, y))
    if not any(found):
        explorer.losses.append(f"no equilibrium or cycle was found from the start at {box.describe(values)}")
    if len(box.names) == 2:
        # If the start is a special point, only the curves through it are wanted.
        margin = 10 * SAME_VALUES * box.window.sizes(values)
        specials = (special for special in explorer.specials if special.curve.line is line)
        if here := [special for special in specials if np.all(np.abs(special.values - values) < margin)]:
            explorer.pending = [*here]
    spread(explorer)
