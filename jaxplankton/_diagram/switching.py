"""Seeds for the curves that are born at special points, or that pass through them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._model.component import changed
from .._systems.critical_cycles import AbstractCritical, CriticalCycles, Tori
from .._systems.hopf import HopfPoints
from .._systems.periodic import AbstractPeriodic
from .._systems.singular import Folds
from .._systems.system import End
from .._tracer.steps import LEAST_CLEARANCE
from . import meshes, programs
from .curve import Curve, Path, Seed, Special, coordinates, states, unit_row
from .faces import Faces
from .seeds import cycle_directions, cycles_on, directions, equilibrium_seed
from .special import crossing_system

# A new branch starts this far from its parent in arclength, or at the next of these if that fails.
_OFFSETS = 1.5 * LEAST_CLEARANCE * np.array([1, 8, 1 / 8, 40])
# Invaders start this rare, as a share of their usual size.
_RARE = (1e-4, 1e-7)
# A factor e in a state is this long in arclength.
_STATE_WEIGHT = 0.2
# The frequency, in units of the chart's rate, with which a Hopf curve is sought at a Bogdanov-Takens point.
_SLOW_TURNING = 1e-4
# The critical mode is preferred to a parameter's direction by this factor.
_PREFERENCE = 5
# A contour's guess moves at most this far along the tangent, and is interpolated only between periods whose
# logarithms differ by the second.
_LONGEST_SLIDE, _DISTINCT_PERIODS = 0.1, 1e-6


def _off(
    curve: Curve,
    z: np.ndarray,
    direction: np.ndarray,
    size: float,
    born: Special,
    offsets: np.ndarray = _OFFSETS,
) -> Iterator[Seed]:
    """Seeds beside z. `size` is the root mean square of the direction in the coordinates."""
    for offset in offsets:
        guess = z + offset / (_STATE_WEIGHT * size) * direction
        yield Seed(curve, guess, [direction], born=born, step=offset)


def small_cycles(hopf: Special, curve: Curve) -> Iterator[Seed]:
    """The cycle beside a Hopf point, for a curve of any periodic system on the right chart."""
    parent, system, n = hopf.curve.chart, curve.system, curve.system.n
    assert isinstance(system, AbstractPeriodic)
    y, omega = states(parent, hopf.path.z(0)[:n]), abs(hopf.mode.imag)
    values, vectors = np.linalg.eig(hopf.path.point(0).findings.details)
    slopes = [np.where(chart.log, y, chart.scale) for chart in (parent, system.chart)]
    mode = vectors[:, np.argmin(np.abs(values - 1j * omega))] * ~parent.pinned * slopes[0] / slopes[1]
    x = coordinates(system.chart, y)
    size = np.linalg.norm(
        mode / np.where(system.chart.log, 1 + 0.1 * np.minimum(x**2, 20 * abs(x)), 1 + abs(x))
    )
    edges = np.linspace(0, 1, system.segments.count + 1)
    log_period = np.log(2 * np.pi / omega if curve.period is None else curve.period * system.chart.rate)
    scalars = np.concatenate([[log_period], np.zeros(system.own_scalars), hopf.values])

    def wave(phases: np.ndarray) -> np.ndarray:
        return np.sqrt(2) * (np.exp(2j * np.pi * phases)[..., None] * mode).real

    # At a Bautin point the perturbation that comes back unchanged is the wave itself.
    def profile(phases: np.ndarray, swell: float) -> np.ndarray:
        parts = [x + swell * wave(phases), *[wave(phases) / np.linalg.norm(mode)] * system.perturbations]
        return np.concatenate(parts, axis=-1)

    z, swollen = (
        meshes.laid(system, edges, lambda phases, s=s: profile(phases, s), scalars) for s in (0.0, 1.0)
    )
    return _off(
        curve, z, swollen - z, float(size), hopf, _OFFSETS[1::2] if system.perturbations else _OFFSETS
    )


def cycle_system(faces: Faces, hopf: Special) -> AbstractPeriodic | None:
    """That of the cycles born at a Hopf point, or None if it has a negative concentration."""
    chart = hopf.curve.chart
    if faces.nonnegative and np.any(states(chart, hopf.path.z(0)[: len(chart.scale)]) < 0):
        return None
    return cycles_on(faces.box, faces.on(np.asarray(chart.pinned), positive=True))


def critical_system(system: AbstractPeriodic, kind: str) -> AbstractCritical:
    shared = (system.chart, system.family, system.segments, system.repeats, system.forced)
    return (
        Tori(*shared)
        if kind == "torus"
        else CriticalCycles(*shared, np.float64(-1 if kind == "period_doubling" else 1))
    )


def _with_mode(special: Special, kind: str) -> tuple[AbstractCritical, np.ndarray]:
    """A critical system at a special point of cycles, and its unknowns."""
    plain, point = special.path.system(0), special.path.point(0)
    assert isinstance(plain, AbstractPeriodic)
    system, angle = critical_system(plain, kind), np.float64(special.mode.imag * (kind == "torus"))
    return system, np.asarray(
        programs.near(system, plain.ring(point.z), point.findings.details.blocks, angle)
    )


def doubled_cycles(doubling: Special) -> Iterator[Seed]:
    """The cycle of twice the period beside a period doubling."""
    (lifted, z) = _with_mode(doubling, "period_doubling")
    parent = doubling.path.system(0)
    n = doubling.curve.system.n
    assert isinstance(parent, AbstractPeriodic)
    system = changed(parent, repeats=parent.repeats * (2 if parent.forced else 1))
    cost = doubling.path.point(0).findings.details.cost
    if 2 * cost.mean() > 1:
        system = meshes.better(system, End.coarse) or system
    once = meshes.edges_of(lifted.ring(z))
    edges = meshes.divided(np.append(once[:-1], 1 + once) / 2, system.segments.count)
    scalars = np.append(lifted.ring(z).scalars[0] + np.log(2), doubling.values)
    twice = meshes.laid(system, edges, lambda phases: meshes.sample(lifted, z, 2 * phases)[..., :n], scalars)

    def split(phases: np.ndarray) -> np.ndarray:
        return meshes.sample(lifted, z, 2 * phases)[..., n:] * np.where(2 * phases < 1, 1, -1)[..., None]

    direction = meshes.laid(system, edges, split, 0 * scalars)
    system.ring(direction).log_shares[:] = 0
    curve = dataclasses.replace(doubling.curve, system=system, doublings=doubling.curve.doublings - 1)
    return _off(curve, twice, direction, 1.0, doubling)


def halved_cycle(curve: Curve, last: Path) -> Seed:
    """The parent that a doubled cycle has all but met."""
    doubled, z = last.system(0), last.z(0)
    assert isinstance(doubled, AbstractPeriodic) and curve.line is not None
    system, ring = changed(doubled, repeats=doubled.repeats / (2 if doubled.forced else 1)), doubled.ring(z)
    edges = meshes.edges_of(ring)
    edges = meshes.divided(2 * np.append(edges[edges < 0.5 - 1e-9], 0.5), system.segments.count)
    half = meshes.laid(
        system, edges, lambda phases: meshes.sample(doubled, z, phases / 2), ring.scalars - np.log([2, 1, 1])
    )
    return Seed(
        dataclasses.replace(curve, system=system), half, cycle_directions(system, half, curve.line.axis)
    )


def invaded(faces: Faces, invasion: Special, sign: float) -> Iterator[Seed]:
    """The equilibrium or cycle that holds the invaders, beside a branch point."""
    parent, old, mode = invasion.curve, invasion.path.system(0), invasion.invaders
    assert mode is not None
    invaders, z = mode > 0, invasion.path.z(0)
    signs = np.where(invaders, sign, np.sign(parent.chart.scale))
    chart = faces.on(parent.chart.pinned & ~invaders, signs, positive=parent.periodic)
    chart = changed(chart, log=chart.log & (parent.chart.log | invaders))
    curve = dataclasses.replace(parent, system=changed(old, chart=chart))
    for rare in _RARE:
        guess, direction = z.copy(), np.zeros(len(z))
        level = np.log(rare * np.where(invaders, mode, 1) / mode.max())
        if isinstance(old, AbstractPeriodic):
            # The invader rises and falls with its growth rate along the cycle.
            gains = invasion.path.point(0).findings.details.expansion
            before = np.cumsum(gains, axis=0) - gains
            course = before[:, None] + old.segments.abscissae[:, None] * gains[:, None]
            old.ring(guess).points[..., invaders] = (level + course - course.max(axis=(0, 1)))[..., invaders]
            old.ring(direction).points[..., invaders] = 1
            yield Seed(curve, guess, [direction])
        else:
            guess[:-2][invaders], direction[:-2][invaders] = level[invaders], 1
            yield Seed(curve, guess, [direction], curve.steady_keys(guess))


def without_dying(faces: Faces, curve: Curve, last: Path, inwards: np.ndarray) -> Seed:
    """The equilibrium or cycle on which a branch ends as species die out, at the values `inwards`."""
    system, point = last.system(0), last.point(0)
    assert curve.line is not None
    z, decline = np.append(point.z[:-2], inwards), point.findings.decline
    x = system.ring(z).points if isinstance(system, AbstractPeriodic) else z[:-2]
    change = system.ring(point.tangent).points if isinstance(system, AbstractPeriodic) else point.tangent[:-2]
    peak, falls = (a.reshape(-1, system.n).max(axis=0) for a in (x, change))
    dying = system.dying(*map(np.asarray, (peak, falls, decline)))
    x[..., dying] = 0
    chart = faces.on(system.chart.pinned | dying, np.sign(system.chart.scale), positive=curve.periodic)
    if not isinstance(system, AbstractPeriodic):
        return equilibrium_seed(curve.box, curve.line, chart, z, exact=True)
    smaller = changed(system, chart=changed(chart, log=chart.log & system.chart.log))
    return Seed(dataclasses.replace(curve, system=smaller), z, cycle_directions(smaller, z, curve.line.axis))


def crossing_branch(crossing: Special, sign: float) -> Iterator[Seed]:
    """The other branch through a branch point, on one side of it."""
    curve, system, z = crossing.curve, crossing.path.system(0), crossing.path.z(0)
    assert crossing.neighbour is not None
    direction, n = np.zeros(len(z)), system.n
    if isinstance(system, AbstractPeriodic):
        lifted, unknowns = _with_mode(crossing, "cycle_fold")
        system.ring(direction).points[:] = lifted.ring(unknowns).points[..., n:]
        direction[-3] = lifted.ring(unknowns).scalars[1]
    else:
        direction[:n] = np.linalg.svd(crossing.path.point(0).findings.details)[2][-1]
    curve, row = dataclasses.replace(curve, system=system), direction
    if not curve.periodic:
        # The corrector must not be able to fall back onto the known branch.
        along = crossing.neighbour.point(0).tangent
        weights = np.append(
            _STATE_WEIGHT / (1 + np.abs(z[:n])), curve.course(system, len(z)).window.weights(z[-2:])
        )
        assert curve.line is not None
        candidates = [
            v - along * (v * weights**2 @ along) / (along * weights**2 @ along)
            for v in (direction, unit_row(len(z), curve.line.axis - 2) / weights)
        ]
        row = max(
            candidates,
            key=lambda v: float(np.linalg.norm(weights * v)) * (_PREFERENCE if v is candidates[0] else 1),
        )
        row = row * _STATE_WEIGHT / np.linalg.norm(weights * row)
    return _off(curve, z, sign * row, 1.0, crossing, 3 * _OFFSETS)


def _heading(special: Special, z: np.ndarray) -> list[np.ndarray]:
    """Directions for a curve in the plane through a special point: across its line, or along its curve."""
    if (line := special.curve.line) is not None:
        return directions(z, 1 - line.axis, special.curve.system.n, both=True)
    along = np.pad(special.path.point(0).tangent[-2:], (len(z) - 2, 0))
    return [along, *directions(z, 0, special.curve.system.n, both=True)]


def steady_curve(special: Special, kind: str) -> Seed:
    """The curve of Hopf points, folds or branch points through a special point."""
    box, chart, z = special.curve.box, special.curve.chart, special.path.z(0)
    z = np.append(z[: len(chart.scale)], z[-2:])
    if kind == "branch_point" and special.invaders is None:
        curve, z = crossing_system(special.curve, z)
    elif kind == "hopf":
        modes = special.path.exponents[0]
        other = modes[np.argmin(np.where(modes.imag > 0, np.abs(modes.real), np.inf))]
        omega = other.imag if special.kind == "double_hopf" else abs(special.mode.imag) or _SLOW_TURNING
        curve = Curve(kind, box, HopfPoints(chart, box.family))
        z = np.asarray(programs.near(curve.system, z, np.float64(omega)))
    else:
        curve = Curve(kind, box, Folds(chart, box.family))
        z = np.asarray(programs.near(curve.system, z))
    return Seed(curve, z, _heading(special, z), curve.steady_keys(z))


def critical_curve(special: Special) -> Seed:
    """The curve of folds, doublings or tori through one of them."""
    system, z = _with_mode(special, special.kind)
    assert special.curve.line is not None
    heading = cycle_directions(system, z, 1 - special.curve.line.axis, both=True)
    return Seed(Curve(special.kind, special.curve.box, system), z, heading, special.path.keys[0])


def homoclinic_curve(end: Special) -> Seed:
    """The curve of homoclinic orbits through the end of a line's cycles."""
    system, z = end.path.system(0), end.path.z(0)
    assert isinstance(system, AbstractPeriodic) and end.curve.line is not None
    return Seed(
        Curve("homoclinic", end.curve.box, system),
        z,
        cycle_directions(system, z, 1 - end.curve.line.axis, both=True),
    )


def passages(levels: np.ndarray, level: float) -> Iterator[tuple[int, float]]:
    """Each step in which a quantity passes a level, and the share of the step at which it does."""
    for i in np.flatnonzero((levels[:-1] > level) != (levels[1:] > level)).tolist():
        yield i, float((level - levels[i]) / (levels[i + 1] - levels[i]))


def contour(curve: Curve, path: Path, i: int, share: float, period: float) -> Seed:
    """The contour of a period that a line's cycles pass within step i."""
    assert curve.line is not None
    system, point = path.system(row := i + round(share)), path.point(row)
    assert isinstance(system, AbstractPeriodic)
    level = np.log(period * system.chart.rate)
    z = (
        point.z
        + np.clip((level - point.z[-3]) / point.tangent[-3], -_LONGEST_SLIDE, _LONGEST_SLIDE) * point.tangent
    )
    z[-3] = level
    near = slice(max(i - 1, 0), i + 3)
    logs = np.log(path.period[near] / period)
    key = path.keys[i] + share * (path.keys[i + 1] - path.keys[i])
    if np.abs(np.diff(logs)).min() > _DISTINCT_PERIODS and abs(np.sign(np.diff(logs)).sum()) == len(logs) - 1:
        key = np.linalg.solve(np.vander(logs), path.keys[near])[-1]
    heading = cycle_directions(system, z, 1 - curve.line.axis, both=True)
    return Seed(Curve("period_contour", curve.box, system, period=period), z, heading, key)
