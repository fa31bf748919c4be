"""First points of the branches that are born at special points. Each points away from its birth."""

from typing import Any

import numpy as np

from .._model.component import changed
from .._solvers.chart import Chart
from .._solvers.shooting import Shooting
from . import programs
from .curve import Curve, Point, coordinates, states
from .cycle_curves import PeriodicCurve
from .mesh import remeshed, with_mesh
from .steady_curves import SteadyCurve

# Invaders start this rare, as a share of their usual size.
_RARE = 1e-4


def _off(curve: Curve, system: Any, z: np.ndarray, direction: np.ndarray, size: float) -> Point | None:
    """The point of a curve that lies `size` from z in a direction, or further if that is too close to solve."""
    weights = curve.weigh(z)
    direction = direction / np.linalg.norm(weights * direction)
    for distance in (size, 3 * size, 0.1 * size, 10 * size):
        if point := curve.solve(system, z + distance * direction, weights**2 * direction, 15):
            return point
    return None


def shooting(chart: Chart, fractions: np.ndarray, repeats: float = 1.0) -> Shooting:
    blank = np.zeros(0)
    system = Shooting(chart, fractions, blank, blank, np.float64(repeats), np.float64(programs.RTOL))  # pyright: ignore
    return with_mesh(system, fractions)


def small_cycle(curve: PeriodicCurve, parent: SteadyCurve, hopf: Point) -> Point | None:
    """The cycle beside a Hopf point."""
    omega = parent.frequency(hopf)
    values, vectors = np.linalg.eig(hopf.stability)
    y = parent.centre(hopf)
    slopes = [np.where(chart.log, y, chart.scale) for chart in (parent, curve)]
    mode = vectors[:, np.argmin(np.abs(values - 1j * omega))] * ~curve.pinned * slopes[0] / slopes[1]
    angles = np.linspace(0, 2 * np.pi, curve.segments, endpoint=False)
    z = np.concatenate(
        [np.tile(coordinates(curve, y), curve.segments), [np.log(2 * np.pi / omega)], hopf.position]
    )
    direction = np.append((np.exp(1j * angles)[:, None] * mode).real, np.zeros(3))
    system = shooting(curve.chart, np.full(curve.segments, 1 / curve.segments))
    return _off(curve, system, z, direction, curve.smallest)


def doubled_cycle(curve: PeriodicCurve, parent: Point) -> Point | None:
    """The cycle of twice the period beside a period doubling."""
    cycle, u = parent.system, curve.unknowns(parent)
    mode = curve.nodes(np.asarray(programs.critical_mode(cycle, u, parent.jacobian, np.float64(-1))))[::2]
    fractions = np.tile(cycle.fractions.reshape(-1, 2).sum(axis=1), 2) / 2
    forced = curve.box.forced
    system = shooting(curve.chart, fractions, cycle.repeats * (2 if forced else 1))
    nodes = np.tile(curve.nodes(u)[::2].ravel(), 2)
    z = np.concatenate([nodes, [u[-1] + (0 if forced else np.log(2))], parent.position])
    return _off(
        curve, system, z, np.concatenate([mode.ravel(), -mode.ravel(), np.zeros(3)]), curve.least_split
    )


def halved_cycle(curve: PeriodicCurve, doubled: Point) -> tuple[Shooting, np.ndarray]:
    """The system and z of the parent that a doubled cycle has all but met."""
    cycle, u, forced = doubled.system, curve.unknowns(doubled), curve.box.forced
    fractions = np.repeat(cycle.fractions[: curve.segments // 2], 2)
    u = remeshed(curve.box, cycle, u, doubled.position, fractions / 2)
    u[-1] -= 0 if forced else np.log(2)
    return shooting(curve.chart, fractions, cycle.repeats / (2 if forced else 1)), np.append(
        u, doubled.position
    )


def invaded(curve: Curve, parent: Curve, point: Point, mode: np.ndarray) -> Point | None:
    """The equilibrium or cycle of `curve`, whose face holds the invaders, beside a branch point."""
    size = mode.size
    ys = states(parent, point.z[:size].reshape(mode.shape))
    x = coordinates(curve, np.where(mode > 0, _RARE * curve.scale * mode / mode.max(), ys))
    z, row = np.append(x, point.z[size:]), np.append(mode > 0, np.zeros(len(point.z) - size))
    return curve.solve(changed(point.system, chart=curve.chart), z, row, 30)


def crossing(curve: Curve, point: Point) -> list[Point | None]:
    """Points of the other branch through a crossing, one on each side."""
    weights = point.weights
    plane = np.linalg.svd(point.jacobian[:-1] / weights)[2][-2:]
    along = plane @ (weights * point.tangent)
    direction = np.array([-along[1], along[0]]) @ plane / weights
    return [_off(curve, point.system, point.z, sign * direction, 2e-3) for sign in (1, -1)]
