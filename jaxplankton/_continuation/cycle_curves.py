"""Branches of cycles, contours of their period, and the curves of their bifurcations."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._systems.shooting import CriticalShooting
from .box import Box
from .curve import Event, Point
from .locate import changes, invasion
from .periodic import HOMOCLINIC, Pedigree, PeriodicCurve


class Cycles(PeriodicCurve):
    """Cycles along one axis of the box. `periods` are those at which to mark where a contour passes."""

    kind = "cycle"

    def __init__(
        self, box: Box, pedigree: Pedigree, axis: int, periods: tuple[float, ...], doublings: int
    ) -> None:
        super().__init__(box, pedigree, (-1 - axis,))
        self.axis, self.periods, self.doublings = axis, periods, doublings

    def room(self, point: Point) -> float:
        # The extremes bend more than the nodes do, and are drawn unless this is only a line of a plane.
        stride = 0.025 / (abs(point.tangent[-2]) + 1e-9) if len(self.box.names) == 1 else np.inf
        return min(super().room(point), stride)

    def margins(self, point: Point) -> np.ndarray:
        return np.tanh(self.exponents(point).real / 2)

    def events(self, a: Point, b: Point) -> list[Event]:
        found, at_rest = [], self.creep(a) < 0.1 * HOMOCLINIC and self.slowest(a)[0] < 1e-4
        speeds = a.tangent[self.axis - 2], b.tangent[self.axis - 2]
        for mode, point in () if at_rest else changes(self, a, b):
            if mode != "real":
                found.append(Event("torus" if mode == "pair" else "period_doubling", self, point))
            elif (invaders := self._invasion(point)) is not None:
                found.append(Event("branch_point", self, point, invaders))
            elif (
                self.pedigree.doubled
                and self.collapses(point)["period_doubling"].size < 10 * self.least_split
            ):
                continue  # The multiplier of 1 that every doubled cycle has at its birth.
            elif speeds[0] * speeds[1] < 0 or min(np.abs(speeds)) < 1e-7 * self.box.unit[self.axis]:
                found.append(Event("cycle_fold", self, point))
            else:
                found.append(Event("branch_point", self, dataclasses.replace(point, tangent=a.tangent)))
        for period in self.periods:
            level = np.log(period * self.rate)
            if (a.z[self.size] > level) != (b.z[self.size] > level):
                found.append(Event("period", self, a, passage=(b, level)))
        return found

    def _invasion(self, point: Point) -> np.ndarray | None:
        """At each node, the mode of the extinct states that neither grows nor fades over a period."""
        if not self.pinned.any():
            return None
        jacobian: Any = point.jacobian
        blocks: Any = self.cycle.blocks(jacobian) * np.outer(self.pinned, self.pinned)
        if (mode := invasion(np.linalg.multi_dot(blocks[::-1]), self.pinned, 1.0)) is None:
            return None
        modes = [mode]
        for block in blocks[:-1]:
            modes.append(np.where(mode > 0, np.abs(block @ modes[-1]) + 1e-300, 0.0))
        return np.array(modes)


class Contour(PeriodicCurve):
    """The cycles that have one period."""

    kind = "period_contour"
    longest_step, turn = 0.04, 0.12

    def __init__(self, box: Box, pedigree: Pedigree) -> None:
        super().__init__(box, pedigree, ())
        self.held = (self.size,)


class CriticalCycles(PeriodicCurve):
    """Folds of cycles, or period doublings."""

    # Near a Bautin point this system is nearly singular.
    smallest, least_split = 4e-3, 2e-3
    longest_step, turn = 0.04, 0.12

    def __init__(self, box: Box, pedigree: Pedigree, kind: str) -> None:
        super().__init__(box, pedigree, ())
        self.kind, self.sign = kind, 1.0 if kind == "cycle_fold" else -1.0
        parts: Any = jax.device_put((np.zeros(self.size + 1), np.float64(self.sign)))
        self.system = CriticalShooting(self.cycle, *parts)

    def _with_mode(self, point: Point) -> np.ndarray:
        return np.insert(point.z, self.size + 1, self.mode(point, self.sign))

    def through(self, point: Point) -> Point | None:
        """The curve's point near a plain cycle that has the critical multiplier."""
        return self.nearest(self.system, self._with_mode(point))

    def resolved(self, z: np.ndarray, row: np.ndarray) -> Point | None:
        plain = Contour(self.box, self.pedigree).evaluate(self.cycle, z, row, 1)[0]
        row = np.insert(row, self.size + 1, np.zeros(self.size + 1))
        return self.solve(self.system, self._with_mode(plain), row)

    def find_exponents(self, point: Point) -> np.ndarray:
        return np.delete(super().find_exponents(point), np.argmin(np.abs(point.stability - self.sign)))

    def multipliers(self, point: Point) -> np.ndarray:
        """NaN where they change so fast along the cycles that the critical one is lost in rounding."""
        return point.stability * (1.0 if np.abs(point.stability - self.sign).min() < 0.01 else np.nan)

    def end(self, before: Point, point: Point) -> str | None:
        if np.isnan(self.multipliers(point)[0]) and max(map(self.creep, (before, point))) < 1e-3:
            return "homoclinic" if self.slowest(point)[0] < 0.3 else "long_period"
        return super().end(before, point)

    def stall(self, point: Point) -> str:
        # By a saddle, this system loses its accuracy long before a plain cycle's does.
        return (
            "homoclinic"
            if self.slowest(point)[0] < 1e-3 and point.z[: self.size].min() > -20
            else super().stall(point)
        )
