"""Branches of cycles, contours of their period, and the curves of their bifurcations."""

import dataclasses
from typing import Any

import numpy as np

from .._model.component import changed
from .._solvers.chart import Chart
from .._solvers.shooting import CriticalShooting
from . import programs
from .box import Box
from .curve import Curve, Event, Point, states
from .locate import RESOLVED, changes, invasion, locate
from .mesh import better_mesh, count_segments, remeshed, with_mesh
from .programs import cycle_of

_PERIOD_WEIGHT = 0.3
# A cycle is homoclinic once doubling its period moves the parameter by less than this share of its size.
HOMOCLINIC = 1e-8


class PeriodicCurve(Curve):
    """A curve whose z starts with the nodes of a cycle and the logarithm of its period.

    With `halves` the cycle is a doubled one, and both its halves are cut alike so that they can be compared.
    """

    periodic = True
    longest_step = 0.06
    tolerance = 1e-7
    noise = 2e-7
    # The sizes at which a cycle is born from a Hopf point, and a doubled one from its parent.
    smallest, least_split = 1e-3, 2e-4

    def __init__(self, box: Box, chart: Chart, held: tuple[int, ...], halves: bool) -> None:
        super().__init__(box, chart, held)
        self.halves, self.segments = halves, count_segments(self.n)
        self.size = self.segments * self.n

    def nodes(self, z: np.ndarray) -> np.ndarray:
        return z[: self.size].reshape(self.segments, self.n)

    def unknowns(self, point: Point) -> np.ndarray:
        return point.z[: self.size + 1]

    def weigh(self, z: np.ndarray) -> np.ndarray:
        weights, nodes = np.zeros(len(z)), self.nodes(z)
        sizes = np.where(self.log, nodes, np.abs(nodes).max(axis=0))
        weights[: self.size] = self.coordinate_weights(sizes).ravel() / np.sqrt(self.segments)
        weights[self.size], weights[-2:] = _PERIOD_WEIGHT, 1.0
        return weights

    def find_exponents(self, point: Point) -> np.ndarray:
        return np.log(np.where(point.stability == 0, 1e-300, point.stability).astype(complex))

    def margins(self, point: Point) -> np.ndarray:
        return np.tanh(self.exponents(point).real / 2)

    def key(self, point: Point) -> np.ndarray:
        if self.box.forced and cycle_of(point.system).repeats == 1:
            return np.concatenate([point.position, 0.2 * np.arcsinh(point.z[: self.n])])
        size = np.log(float(cycle_of(point.system).repeats)) if self.box.forced else point.z[self.size]
        return np.concatenate([point.position, [_PERIOD_WEIGHT * size], np.zeros(self.n - 1)])

    def summary(self, point: Point) -> tuple[np.ndarray, float, int]:
        """The cycle's (minimum, maximum, mean), its period and its number of loops."""
        if "summary" not in point.memo:
            args = (cycle_of(point.system), self.box.frame, point.position, self.unknowns(point))
            levels, period, loops = programs.cycle_summary(*args)
            point.memo["summary"] = np.asarray(levels), float(period), int(loops)
        return point.memo["summary"]

    def centre(self, point: Point) -> np.ndarray:
        return self.summary(point)[0][2]

    def collapses(self, point: Point) -> dict[str, tuple[float, float, float]]:
        """For each way in which the cycle can shrink away: its size, how fast that changes, and the least."""
        found = {}
        weights, both = self.nodes(point.weights), np.stack([self.nodes(point.z), self.nodes(point.tangent)])
        parts = {} if self.box.forced else {"hopf": (both - both.mean(axis=1, keepdims=True), self.smallest)}
        if self.halves:
            parts["period_doubling"] = (
                (both - np.roll(both, self.segments // 2, axis=1)) / 2,
                self.least_split,
            )
        for name, (part, least) in parts.items():
            offset, move = (weights * part).reshape(2, -1)
            size = float(np.sqrt(offset @ offset)) + 1e-300
            found[name] = (size, float(offset @ move) / size, least)
        return found

    def room(self, point: Point) -> float:
        # Past size 0 the branch would run back along itself.
        limits = [
            (size - 0.8 * least) / -speed
            for size, speed, least in self.collapses(point).values()
            if speed < 0 < size - least
        ]
        return min([self.longest_step, *(0.75 * limit for limit in limits)])

    def slowest(self, point: Point) -> tuple[float, np.ndarray]:
        """The least speed along the cycle, as a share of its size in a period, and the state there."""
        ys = states(self, self.nodes(point.z))
        gaps = np.abs(np.roll(ys, -1, axis=0) - ys) / (np.ptp(ys, axis=0) + 1e-9 * np.abs(self.scale))
        speeds = gaps.max(axis=1) / np.asarray(cycle_of(point.system).fractions)
        return float(speeds.min()), ys[np.argmin(speeds)]

    def creep(self, point: Point) -> float:
        """How far the parameters move, as a share of their size, as the period grows by a factor e."""
        growth = point.tangent[self.size]
        return float(np.abs(point.tangent[-2:] / self.box.unit).max() / growth) if growth > 0 else np.inf

    def end(self, before: Point, point: Point) -> str | None:
        for name, (size, speed, least) in self.collapses(point).items():
            if speed < 0 and size < 2 * least:
                return name
        nodes, moves = self.nodes(point.z), self.nodes(point.tangent)
        if self.vanishing(point, nodes.max(axis=0), moves.max(axis=0)).any():
            return "edge" if self.box.on_edge(point.position, 1e-5) else "extinction"
        if self.is_unbounded(nodes):
            return "unbounded"
        if np.any(self.log & (nodes < -460)):
            return "underflow"
        creeps = self.creep(before), self.creep(point)
        if max(creeps) < 1e-5 and self.slowest(point)[0] < 0.05:
            # Near a saddle the parameter converges exponentially, and near a saddle-node as 1/period².
            power = np.log(creeps[0] / (creeps[1] + 1e-300) + 1e-300) / (
                point.z[self.size] - before.z[self.size]
            )
            if max(creeps) < HOMOCLINIC or abs(power - 2) < 0.02:
                point.memo["beyond"] = point.tangent[-2:] / point.tangent[self.size] / max(power, 2)
                return "homoclinic"
        return "long_period" if point.z[self.size] > np.log(1e6) else None

    def stall(self, point: Point) -> str:
        return "homoclinic" if self.creep(point) < 1e-6 and self.slowest(point)[0] < 0.05 else "stalled"

    def adapt(self, point: Point) -> Point:
        cycle = cycle_of(point.system)
        fractions = better_mesh(np.asarray(cycle.fractions), point.steps, self.halves)
        if fractions is None:
            return point
        size, nudge = self.size + 1, 1e-5
        here, ahead = (
            np.append(remeshed(self.box, cycle, z[:size], z[-2:], fractions), z[-2:])
            for z in (point.z, point.z + nudge * point.tangent)
        )
        moved = self.reposed(point, with_mesh(cycle, fractions), here, (ahead - here) * self.weigh(here) ** 2)
        return moved or point

    def reposed(self, point: Point, cycle: Any, z: np.ndarray, row: np.ndarray) -> Point | None:
        """A point again, from its cycle on another mesh. z and `row` cover only that and the position."""
        return self.solve(cycle, z, row)

    def blocks(self, point: Point) -> np.ndarray:
        return cycle_of(point.system).blocks(point.jacobian)


class Cycles(PeriodicCurve):
    """Cycles along one axis of the box. `periods` are those at which to mark where a contour passes."""

    kind = "cycle"

    def __init__(
        self, box: Box, chart: Chart, axis: int, periods: tuple[float, ...], halves: bool, doublings: int
    ) -> None:
        super().__init__(box, chart, (-1 - axis,), halves)
        self.axis, self.periods, self.doublings = axis, periods, doublings

    def events(self, a: Point, b: Point) -> list[Event]:
        found = []
        turns = a.tangent[-2:] @ b.tangent[-2:] < 0
        for mode, point in changes(self, a, b):
            if mode != "real":
                found.append(Event("torus" if mode == "pair" else "period_doubling", self, point))
            elif (invaders := self._invasion(point)) is not None:
                found.append(Event("branch_point", self, point, invaders))
            elif turns:
                found.append(Event("cycle_fold", self, point))
            elif np.abs(point.stability - 1).min() < RESOLVED and self.creep(point) > HOMOCLINIC:
                found.append(Event("branch_point", self, dataclasses.replace(point, tangent=a.tangent)))
        for period in self.periods:
            level = np.log(period * self.rate)
            if (a.z[self.size] > level) != (b.z[self.size] > level):
                point = locate(self, a, b, lambda point, level=level: point.z[self.size] - level, near=1e-7)
                found.append(Event("period", self, point))
        return found

    def _invasion(self, point: Point) -> np.ndarray | None:
        """At each node, the mode of the extinct states that neither grows nor fades over a period."""
        if not self.pinned.any():
            return None
        blocks = self.blocks(point) * np.outer(self.pinned, self.pinned)
        if (mode := invasion(np.linalg.multi_dot(blocks[::-1]), self.pinned, 1.0)) is None:
            return None
        modes = [mode]
        for block in blocks[:-1]:
            modes.append(np.where(mode > 0, np.abs(block @ modes[-1]) + 1e-300, 0.0))
        return np.array(modes)


class Contour(PeriodicCurve):
    """The cycles that have one period."""

    kind = "period_contour"

    def __init__(self, box: Box, chart: Chart, halves: bool) -> None:
        super().__init__(box, chart, (-3,), halves)

    def margins(self, point: Point) -> np.ndarray:
        return np.zeros(0)


class CriticalCycles(PeriodicCurve):
    """Folds of cycles, or period doublings."""

    # Near a Bautin point this system is nearly singular.
    smallest, least_split = 4e-3, 2e-3

    def __init__(self, box: Box, chart: Chart, kind: str, halves: bool) -> None:
        super().__init__(box, chart, (), halves)
        self.kind, self.sign = kind, np.float64(1.0 if kind == "cycle_fold" else -1.0)

    def _posed(self, cycle: Any, z: np.ndarray, jacobian: np.ndarray) -> tuple[CriticalShooting, np.ndarray]:
        v = np.asarray(programs.critical_mode(cycle, z[:-2], jacobian, self.sign))
        return CriticalShooting(cycle, v, self.sign), np.concatenate([z[:-2], v, z[-2:]])

    def through(self, point: Point) -> Point | None:
        """The curve's point near a cycle that has the critical multiplier."""
        return self.nearest(*self._posed(point.system, point.z, point.jacobian))

    def reposed(self, point: Point, cycle: Any, z: np.ndarray, row: np.ndarray) -> Point | None:
        jacobian = Contour(self.box, self.chart, self.halves).evaluate(cycle, z, row, 1)[0].jacobian
        row = np.concatenate([row[:-2], np.zeros(self.size + 1), row[-2:]])
        return self.solve(*self._posed(cycle, z, jacobian), row)

    def adapt(self, point: Point) -> Point:
        point, part = super().adapt(point), slice(self.size + 1, -2)
        length = np.linalg.norm(point.z[part])
        if length < 1.05:
            return point
        z, tangent = point.z.copy(), point.tangent.copy()
        z[part] /= length
        tangent[part] = (tangent[part] - z[part] * (z[part] @ tangent[part])) / length
        return dataclasses.replace(
            point, system=changed(point.system, reference=z[part]), z=z, tangent=tangent
        )

    def find_exponents(self, point: Point) -> np.ndarray:
        return np.delete(super().find_exponents(point), np.argmin(np.abs(point.stability - self.sign)))

    def margins(self, point: Point) -> np.ndarray:
        return np.zeros(0)
