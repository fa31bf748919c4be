"""What every curve of cycles shares: its unknowns, its mesh, and the ways in which it ends."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._systems.chart import Chart
from .._systems.shooting import SEGMENT_STEPS, Shooting
from . import programs
from .box import Box
from .curve import Curve, Point, reaches_edge, states
from .mesh import better_mesh, count_segments, starts_of
from .sliding import Rationed

_PERIOD_WEIGHT, _SHARE_WEIGHT = 0.3, 0.02
_NUDGE = 1e-5
# The most time steps in an average segment.
_STIFF = 4000
# A cycle is homoclinic once doubling its period moves the parameter by less than this share of its size.
HOMOCLINIC = 1e-8


class Pedigree(NamedTuple):
    """What the cycles of a branch have in common."""

    chart: Chart
    # Whether they may be doubled ones, and so end where their halves become the same.
    doubled: bool = False
    # How many forcing periods a forced response lasts.
    repeats: float = 1.0


class Collapse(NamedTuple):
    """How far a cycle is from a smaller thing, how fast that changes, and the least that is traced."""

    offset: np.ndarray
    size: float
    speed: float
    least: float

    @classmethod
    def of(cls, offset: np.ndarray, move: np.ndarray, least: float) -> "Collapse":
        size = float(np.linalg.norm(offset)) + 1e-300
        return cls(offset.ravel(), size, float(offset.ravel() @ move.ravel()) / size, least)


class PeriodicCurve(Curve):
    """z holds a cycle's nodes and the logarithm of its period, and ends with its shares and the position."""

    periodic = True
    longest_step = 0.06
    edge_gap = 1e-3
    tolerance = 1e-7
    noise = 2e-7
    # The sizes at which a cycle is born from a Hopf point, and a doubled one from its parent.
    smallest, least_split = 1e-3, 2e-4

    def __init__(self, box: Box, pedigree: Pedigree, held: tuple[int, ...]) -> None:
        super().__init__(box, pedigree.chart, held)
        self.pedigree, self.segments = pedigree, count_segments(self.n)
        self.size = self.segments * self.n
        # The programs take the nodes and shares from z, so these only give their shapes.
        blank, repeats = np.zeros((self.segments, self.n)), np.float64(pedigree.repeats)
        parts: Any = (
            blank[:, 0],
            blank,
            blank,
            repeats,
            np.float64(programs.RTOL),
            np.float64(SEGMENT_STEPS),
        )
        self.cycle: Shooting = jax.device_put(Rationed(self.chart, *parts))
        self.system: Any = self.cycle

    def evaluate(
        self, system: Any, guess: np.ndarray, row: np.ndarray, iterations: int
    ) -> tuple[Point, bool]:
        if not self.ration:
            self.ration = SEGMENT_STEPS
            self._ration_for(super().evaluate(system, guess, row, 1)[0])
        return super().evaluate(system, guess, row, iterations)

    def _ration_for(self, point: Point) -> None:
        self.ration = min(4 * int(point.steps.max()) + 200, SEGMENT_STEPS)

    def nodes(self, z: np.ndarray) -> np.ndarray:
        return z[: self.size].reshape(self.segments, self.n)

    def fractions(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z[-2 - self.segments : -2])

    def plain(self, z: np.ndarray) -> np.ndarray:
        """z with nothing but the cycle, its shares and the position."""
        return np.append(z[: self.size + 1], z[-2 - self.segments :])

    def nodes_at(self, z: np.ndarray, phases: np.ndarray) -> np.ndarray:
        return np.asarray(programs.nodes_at(self.cycle, self.box.frame, self.plain(z), phases))

    def remeshed(self, z: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """The plain z of the same cycle on another mesh."""
        return joined(self.nodes_at(z, starts_of(fractions)[:-1]), z[self.size], fractions, z[-2:])

    def weigh(self, z: np.ndarray) -> np.ndarray:
        weights, nodes = np.zeros(len(z)), self.nodes(z)
        sizes = np.where(self.log, nodes, np.abs(nodes).max(axis=0))
        weights[: self.size], weights[-2 - self.segments :] = (
            self.coordinate_weights(sizes).ravel(),
            _SHARE_WEIGHT,
        )
        weights /= np.sqrt(self.segments)
        weights[self.size], weights[-2:] = _PERIOD_WEIGHT, 1.0
        return weights

    def find_exponents(self, point: Point) -> np.ndarray:
        return np.log(np.where(point.stability == 0, 1e-300, point.stability).astype(complex))

    def multipliers(self, point: Point) -> np.ndarray:
        return point.stability

    def margins(self, point: Point) -> np.ndarray:
        return np.zeros(0)

    def key(self, point: Point) -> np.ndarray:
        key = np.append(point.position, np.zeros(self.n))
        if not self.box.forced:
            key[2] = _PERIOD_WEIGHT * point.z[self.size]
        else:
            # A subharmonic may start in any of its forcing periods.
            key[2:] = (
                0.2 * np.arcsinh(point.z[: self.n]) if self.pedigree.repeats == 1 else self.pedigree.repeats
            )
        return key

    def summary(self, point: Point) -> tuple[np.ndarray, float, int]:
        """The cycle's (minimum, maximum, mean), its period and its number of loops."""
        if "summary" not in point.memo:
            levels, period, loops = programs.cycle_summary(self.cycle, self.box.frame, self.plain(point.z))
            point.memo["summary"] = np.asarray(levels), float(period), int(loops)
        return point.memo["summary"]

    def centre(self, point: Point) -> np.ndarray:
        return self.summary(point)[0][2]

    def levels(self, point: Point) -> np.ndarray:
        return self.summary(point)[0]

    def _split(self, z: np.ndarray) -> np.ndarray:
        """How far each node is from the middle of itself and the state half a period later."""
        return (self.nodes(z) - self.nodes_at(z, starts_of(self.fractions(z))[:-1] + 0.5)) / 2

    def collapses(self, point: Point) -> dict[str, Collapse]:
        """The ways in which the cycle can shrink away, by the special point at which it would."""
        if point.collapses is None:
            point.collapses, weights = {}, self.nodes(point.weights)
            if not self.box.forced:
                offset, move = (
                    weights * (n - n.mean(axis=0)) for n in map(self.nodes, (point.z, point.tangent))
                )
                point.collapses["hopf"] = Collapse.of(offset, move, self.smallest)
            if self.pedigree.doubled:
                here, ahead = (weights * self._split(z) for z in (point.z, point.z + _NUDGE * point.tangent))
                point.collapses["period_doubling"] = Collapse.of(
                    here, (ahead - here) / _NUDGE, self.least_split
                )
        return point.collapses

    def is_tiny(self, point: Point, times: float) -> bool:
        """Whether the cycle, or the gap between its halves, is within some times its size at birth."""
        return any(collapse.size < times * collapse.least for collapse in self.collapses(point).values())

    def continues(self, a: Point, b: Point) -> bool:
        pairs = zip(self.collapses(a).values(), self.collapses(b).values(), strict=True)
        return all(before.offset @ after.offset > 0 for before, after in pairs)

    def room(self, point: Point) -> float:
        # Past size 0 the branch would run back along itself.
        shrinking = [c for c in self.collapses(point).values() if c.speed < 0 < c.size - 0.8 * c.least]
        return min([self.longest_step, *(0.75 * (c.size - 0.8 * c.least) / -c.speed for c in shrinking)])

    def _shrunk(self, point: Point, times: float) -> str | None:
        found = (
            name for name, c in self.collapses(point).items() if c.speed < 0 and c.size < times * c.least
        )
        return next(found, None)

    def slowest(self, point: Point) -> tuple[float, np.ndarray]:
        """The least speed along the cycle, as a share of its size in a period, and the state there."""
        ys = states(self, self.nodes(point.z))
        gaps = np.abs(np.roll(ys, -1, axis=0) - ys) / (np.ptp(ys, axis=0) + 1e-9 * np.abs(self.scale))
        speeds = gaps.max(axis=1) / self.fractions(point.z)
        return float(speeds.min()), ys[np.argmin(speeds)]

    def creep(self, point: Point) -> float:
        """How far the parameters move, as a share of their size, as the period grows by a factor e."""
        growth = point.tangent[self.size]
        return float(np.abs(point.tangent[-2:] / self.box.unit).max() / growth) if growth > 1e-9 else np.inf

    def dying(self, point: Point) -> np.ndarray:
        return self.vanishing(point, self.nodes(point.z).max(axis=0), self.nodes(point.tangent).max(axis=0))

    def end(self, before: Point, point: Point) -> str | None:
        if name := self._shrunk(point, 2):
            return name
        nodes = self.nodes(point.z)
        if self.dying(point).any():
            return "edge" if self.box.on_edge(point.position, 1e-5) else "extinction"
        if self._is_held_off(before, point):
            return "edge"
        if point.steps.mean() > _STIFF:
            return "stiff"
        if self.is_unbounded(nodes):
            return "unbounded"
        if np.any(self.log & (nodes < -460)):
            return "underflow"
        if self._is_homoclinic(before, point):
            return "homoclinic"
        return "long_period" if point.z[self.size] > np.log(1e6) else None

    def _is_held_off(self, before: Point, point: Point) -> bool:
        """Whether an edge is singular, as a half-saturation of 0 is: steps creep, or grow ever stiffer."""
        if not reaches_edge(point, 5 * self.edge_gap):
            return False
        gaps = [0.5 - np.abs(p.position - 0.5).max() for p in (before, point)]
        stiffens = point.steps.sum() / before.steps.sum() > (gaps[0] / gaps[1]) ** 0.25
        return gaps[1] < gaps[0] < self.edge_gap or (stiffens and point.steps.max() > _STIFF / 10)

    def _is_homoclinic(self, before: Point, point: Point) -> bool:
        """Near a saddle the parameter converges exponentially, and near a saddle-node as 1/period²."""
        creeps = self.creep(before), self.creep(point)
        if max(creeps) > 1e-6:
            return False
        power = np.log(creeps[0] / (creeps[1] + 1e-300) + 1e-300) / (point.z - before.z)[self.size]
        point.memo["saddle_node"] = abs(power - 2) < 0.02 and self.slowest(point)[0] < 0.01
        if point.memo["saddle_node"] and before.memo.get("saddle_node"):
            point.memo["beyond"] = point.tangent[-2:] / point.tangent[self.size] / 2
            return True
        # A canard stalls the parameter too, so go on until the cycle is all but at rest.
        return max(creeps) < HOMOCLINIC and self.slowest(point)[0] < 1e-9

    def stall(self, point: Point) -> str:
        homoclinic = self.creep(point) < 1e-6 and self.slowest(point)[0] < 0.05
        return self._shrunk(point, 20) or ("homoclinic" if homoclinic else "stalled")

    def adapt(self, point: Point) -> Point:
        self._ration_for(point)
        if (fractions := better_mesh(self.fractions(point.z), point.steps)) is None:
            return point
        here, ahead = (self.remeshed(z, fractions) for z in (point.z, point.z + _NUDGE * point.tangent))
        # Only the move across the flow says which way is forward.
        flow = self.nodes_at(point.z, starts_of(fractions)[:-1] + 1e-7) - self.nodes(here)
        row = (ahead - here) * self.weigh(here) ** 2
        along = (self.nodes(row) * flow).sum(axis=1) / ((flow**2).sum(axis=1) + 1e-300)
        row[: self.size] -= 0 if self.box.forced else (along[:, None] * flow).ravel()
        return self.resolved(here, row) or point

    def resolved(self, z: np.ndarray, row: np.ndarray) -> Point | None:
        """`solve`, for a plain z and row."""
        return self.solve(self.system, z, row)

    def mode(self, point: Point, sign: float) -> np.ndarray:
        """The perturbation of a plain cycle's nodes and period that comes back multiplied by `sign`."""
        u, jacobian = point.z[: self.size + 1], point.jacobian[: self.size + 1, : self.size + 1]
        return np.asarray(programs.critical_mode(self.cycle, u, jacobian, np.float64(sign)))


def joined(nodes: np.ndarray, log_period: float, fractions: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The plain z of a cycle."""
    return np.concatenate([np.ravel(nodes), [log_period], np.log(fractions), position])
