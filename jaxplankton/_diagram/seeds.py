"""Seeds for the branches of a line: from an equilibrium, a run or an orbit."""

from collections.abc import Iterator

import numpy as np

from .._model.component import changed
from .._numerics.arrays import Numbers
from .._numerics.linalg import generic
from .._systems.chart import Chart
from .._systems.equilibria import Equilibria
from .._systems.periodic import AbstractPeriodic, Cycles
from .._systems.segments import Runs
from .._systems.shooting import Orbit
from .._systems.system import End
from . import meshes, programs
from .box import Box, Line
from .curve import Curve, Seed, coordinates, unit_row
from .faces import Faces

SAMPLES = 512
# The error of a step, and the most steps, in a run that only makes a guess.
_RTOL, _STEPS = 1e-9, 200_000
# An orbit that is known only by one state is run in this many parts.
_PARTS = 8
# A part of an orbit below this share of the period has no length.
_EMPTY = 1e-12


def directions(z: Numbers, first_axis: int, n: int, both: bool = False) -> list[np.ndarray]:
    """Along a parameter, along the other if `both` are free, and last among the states, as at a fold."""
    axes = [first_axis, 1 - first_axis] if both else [first_axis]
    return [*(unit_row(len(z), axis - 2) for axis in axes), np.append(generic(n) - 0.9, np.zeros(len(z) - n))]


def equilibrium_seed(box: Box, line: Line, chart: Chart, z: np.ndarray, exact: bool) -> Seed:
    curve = Curve("equilibrium", box, Equilibria(chart, box.family), line)
    return Seed(curve, z, directions(z, line.axis, len(z) - 2), curve.steady_keys(z) if exact else None)


def cycles_on(box: Box, chart: Chart, repeats: float = 1.0) -> Cycles:
    segments = meshes.first_segments(box.model)
    return Cycles(
        chart,
        box.stepped if isinstance(segments, Runs) else box.family,
        segments,
        np.float64(repeats),
        box.forced,
    )


def cycle_directions(system: AbstractPeriodic, z: Numbers, axis: int, both: bool = False) -> list[np.ndarray]:
    """As `directions`, but last along the cycle's own size."""
    swell, ring = np.zeros(len(z)), system.ring(z)
    system.ring(swell).points[:] = ring.points - (0 if system.forced else ring.points.mean(axis=(0, 1)))
    return [*directions(z, axis, system.n, both)[:-1], swell]


def turn_stiff(box: Box) -> bool:
    """Step by the stiff method from now on, unless that is done already or is not for us to choose."""
    box.stepped = (stiff := meshes.stiff_family(box.stepped)) or box.stepped
    return stiff is not None


def run(
    faces: Faces, values: np.ndarray, y: np.ndarray, ts: np.ndarray, rtol: float = _RTOL, steps: int = _STEPS
) -> np.ndarray:
    """The run from y at `ts[0]`, at `SAMPLES` later times."""
    return np.asarray(
        programs.states_at(faces.chart, faces.box.stepped, values, y, ts, np.float64(rtol), np.int64(steps))
    )


def orbit_seeds(
    faces: Faces,
    line: Line,
    values: np.ndarray,
    y: np.ndarray,
    period: float,
    orbit: Orbit | None,
    doublings: int,
) -> Iterator[Seed]:
    """Seeds, on ever finer meshes, for the cycle through an orbit or else through y."""
    box, repeats = faces.box, 1.0
    if box.forced:
        unit = float(np.asarray(programs.start_and_period(box.family, values)[1]))
        period = (repeats := max(round(period / unit), 1.0)) * unit
    edges = np.linspace(0, 1, _PARTS + 1) if orbit is None else np.append(0, np.cumsum(orbit.fractions))
    phases, ys = [np.zeros(1)], [y[None]]
    for i in np.flatnonzero(np.diff(edges) > _EMPTY):
        part = np.linspace(edges[i], edges[i + 1], SAMPLES + 1)
        start = ys[-1][-1] if orbit is None else np.asarray(orbit.nodes[i])
        ys.append(run(faces, values, start, period * part))
        if not np.isfinite(ys[-1]).all() and turn_stiff(box):
            ys[-1] = run(faces, values, start, period * part)
        phases.append(part[1:])
    phases, ys = np.concatenate(phases), np.concatenate(ys)
    chart = faces.on(np.all(ys == 0, axis=0), positive=True)
    # A state that is 0 on a part of the orbit, until an event brings it in, has no logarithm.
    chart = changed(chart, log=chart.log & np.all(ys > 0, axis=0))
    if not np.isfinite(x := coordinates(chart, ys)).all():
        return
    system: AbstractPeriodic | None = cycles_on(box, chart, repeats)
    while system is not None:
        z = meshes.through(system, phases, x, np.append(np.log(period * chart.rate), values))
        curve = Curve("cycle", box, system, line, doublings=doublings)
        yield Seed(curve, z, cycle_directions(system, z, line.axis))
        system = meshes.better(system, End.coarse)
