"""First points of the branches that are born at special points. Each points away from its birth."""

import numpy as np

from .curve import Curve, Point, coordinates, states
from .mesh import divided, starts_of
from .periodic import PeriodicCurve, joined
from .steady_curves import SteadyCurve

# Invaders start this rare, as a share of their usual size.
_RARE = 1e-4


def _off(curve: Curve, z: np.ndarray, direction: np.ndarray, size: float) -> Point | None:
    """The point of a curve that lies `size` from z in a direction, or another distance if that fails."""
    weights = curve.weigh(z)
    direction = np.pad(direction.ravel(), (0, len(z) - direction.size))
    direction /= np.linalg.norm(weights * direction)
    for distance in (size, 4 * size, 20 * size, 0.1 * size):
        if point := curve.solve(curve.system, z + distance * direction, weights**2 * direction, 15):
            return point
    return None


def small_cycle(curve: PeriodicCurve, parent: SteadyCurve, hopf: Point) -> Point | None:
    """The cycle beside a Hopf point."""
    omega, y, count = parent.frequency(hopf), parent.centre(hopf), curve.segments
    values, vectors = np.linalg.eig(hopf.stability)
    slopes = [np.where(chart.log, y, chart.scale) for chart in (parent, curve)]
    mode = vectors[:, np.argmin(np.abs(values - 1j * omega))] * ~curve.pinned * slopes[0] / slopes[1]
    nodes = np.tile(coordinates(curve, y), count)
    z = joined(nodes, np.log(2 * np.pi / omega), np.full(count, 1 / count), hopf.position)
    return _off(
        curve, z, (np.exp(2j * np.pi * np.arange(count) / count)[:, None] * mode).real, curve.smallest
    )


def doubled_cycle(curve: PeriodicCurve, parent: Point) -> Point | None:
    """The cycle of twice the period beside a period doubling."""
    nodes, mode = curve.nodes(parent.z)[::2], curve.nodes(curve.mode(parent, -1.0))[::2]
    fractions = np.tile(curve.fractions(parent.z).reshape(-1, 2).sum(axis=1), 2) / 2
    log_period = 0.0 if curve.box.forced else parent.z[curve.size] + np.log(2)
    z = joined(np.tile(nodes.ravel(), 2), log_period, fractions, parent.position)
    return _off(curve, z, np.stack([mode, -mode]), curve.least_split)


def halved_cycle(curve: PeriodicCurve, doubled: Point) -> np.ndarray:
    """z for the parent that a doubled cycle has all but met."""
    fractions = divided(curve.fractions(doubled.z), doubled.steps, 2 * curve.segments)[: curve.segments]
    fractions /= fractions.sum()
    nodes = curve.nodes_at(doubled.z, starts_of(fractions)[:-1] / 2)
    return joined(
        nodes, 0.0 if curve.box.forced else doubled.z[curve.size] - np.log(2), fractions, doubled.position
    )


def invaded(curve: Curve, parent: Curve, point: Point, mode: np.ndarray) -> Point | None:
    """The equilibrium or cycle of `curve`, whose face holds the invaders, beside a branch point."""
    size = mode.size
    ys = states(parent, point.z[:size].reshape(mode.shape))
    x = coordinates(curve, np.where(mode > 0, _RARE * curve.scale * mode / mode.max(), ys))
    z, row = np.append(x, point.z[size:]), np.append(mode > 0, np.zeros(len(point.z) - size))
    return curve.solve(curve.system, z, row, 30)


def crossing(curve: Curve, point: Point) -> list[Point | None]:
    """Points of the other branch through a crossing, one on each side."""
    weights = point.weights
    plane = np.linalg.svd(point.jacobian[:-1] / weights)[2][-2:]
    along = plane @ (weights * point.tangent)
    direction = np.array([-along[1], along[0]]) @ plane / weights
    return [_off(curve, point.z, sign * direction, 2e-3) for sign in (1, -1)]
