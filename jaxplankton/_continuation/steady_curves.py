"""Branches of equilibria, and the curves of their bifurcations."""

import dataclasses
from typing import Any

import numpy as np

from .._model.component import changed
from .._solvers.critical import Crossing, Oscillating, Singular
from .._solvers.steady import Steady
from .._systems.chart import Chart
from . import programs
from .box import ON_EDGE, Box
from .curve import Curve, Event, Point, cubic, distance_to, states, unit_row
from .locate import changes, invasion, locate


class SteadyCurve(Curve):
    """A curve whose z starts with the coordinates of an equilibrium."""

    periodic = False
    longest_step = 0.04
    edge_gap = 1e-6
    tolerance = 1e-9
    noise = 1e-9

    def weigh(self, z: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(z))
        weights[: self.n], weights[-2:] = self.coordinate_weights(z[: self.n]), 1.0
        return weights

    def find_exponents(self, point: Point) -> np.ndarray:
        return np.linalg.eigvals(point.stability)

    def key(self, point: Point) -> np.ndarray:
        x = point.z[: self.n]
        return np.concatenate([point.position, 0.2 * np.arcsinh(x)])

    def runs_through(self, a: Point, b: Point, point: Point) -> bool:
        seen = [*range(self.n), -2, -1]
        path = cubic(a, b, np.linspace(0, 1, 17)[:, None])[:, seen]
        return distance_to(path * a.weights[seen], point.z[seen] * a.weights[seen]) < 0.003 * a.length(
            b.z - a.z
        )

    def margins(self, point: Point) -> np.ndarray:
        # As a species fades an eigenvalue falls with it, and never reaches 0.
        fading = np.any(self.log & (point.z[: self.n] < -5) & (point.tangent[: self.n] < 0))
        return self.exponents(point).real * (not fading)

    def centre(self, point: Point) -> np.ndarray:
        return states(self, point.z[: self.n])

    def dying(self, point: Point) -> np.ndarray:
        return self.vanishing(point, point.z[: self.n], point.tangent[: self.n])

    def end(self, before: Point, point: Point) -> str | None:
        if self.dying(point).any():
            return "edge" if self.box.on_edge(point.position, 1e-5) else "extinction"
        if self.is_unbounded(point.z[: self.n]):
            return "edge" if self.box.on_edge(point.position, 1e-5) else "unbounded"
        return None

    def frequency(self, point: Point) -> float:
        """That of the pair of eigenvalues nearest the imaginary axis, in units of the chart's rate."""
        pairs = self.exponents(point)[self.exponents(point).imag > 0]
        return float(pairs[np.argmin(np.abs(pairs.real))].imag) if len(pairs) else np.nan

    def is_invasion(self, point: Point) -> bool:
        """Whether an extinct species has a growth rate of zero."""
        return invasion(point.stability, self.pinned, 0.0) is not None

    def l1(self, point: Point) -> float:
        if "l1" not in point.memo:
            args = (point.position, point.z[: self.n], np.float64(self.frequency(point)))
            point.memo["l1"] = float(programs.lyapunov_coefficient(self.chart, self.box.frame, *args))
        return point.memo["l1"]


class Equilibria(SteadyCurve):
    """Equilibria along one axis of the box."""

    kind = "equilibrium"

    def __init__(self, box: Box, chart: Chart, axis: int) -> None:
        super().__init__(box, chart, held=(-1 - axis,))
        self.axis, self.system = axis, Steady(chart)
        if len(box.names) == 2:  # Only its special points are wanted.
            self.longest_step, self.turn = 0.12, 0.3

    def solved(self, x: np.ndarray, position: np.ndarray) -> Point:
        """A known equilibrium as a bare point, which is enough to tell whether a branch holds it."""
        z, blank = np.concatenate([x, position]), np.zeros(0)
        return Point(self.system, z, blank, blank, blank, blank, 0, blank)

    def at(self, x: np.ndarray, position: np.ndarray) -> Point | None:
        """The equilibrium near x at a position."""
        guess = np.concatenate([x, position])
        return self.solve(self.system, guess, unit_row(len(guess), self.axis - 2), 30)

    def events(self, a: Point, b: Point) -> list[Event]:
        found = []
        for mode, point in changes(self, a, b):
            if self.box.on_edge(point.position, ON_EDGE):
                continue
            if mode == "pair":
                found.append(Event("hopf", self, point))
            elif (invaders := invasion(point.stability, self.pinned, 0.0)) is not None:
                found.append(Event("branch_point", self, point, invaders))
            elif a.tangent[-2:] @ b.tangent[-2:] > 0 and (crossing := self._crossing(point, a)):
                found.append(Event("branch_point", self, crossing))
            else:
                turns = (
                    a.tangent[-2:] @ b.tangent[-2:] < 1e-6 * np.abs([a.tangent[-2:], b.tangent[-2:]]).max()
                )
                found.append(Event("fold" if turns else "branch_point", self, point))
        return found

    def _crossing(self, point: Point, beside: Point) -> Point | None:
        """A crossing of two branches, where this curve's own system is singular, from one that is not."""
        exact = CrossingCurve(self.box, self.chart).beside(point, self.axis)
        if exact is None or np.abs(exact.position - point.position).max() > 1e-3:
            return None
        z = np.concatenate([exact.z[: self.n], exact.position])
        found = self.evaluate(self.system, z, beside.tangent, 1)[0]
        return dataclasses.replace(found, z=z, tangent=beside.tangent)


class CriticalCurve(SteadyCurve):
    """A curve of bifurcations. Its system holds reference vectors, which follow the curve."""

    longest_step, turn = 0.02, 0.08

    def exponents_across(self, matrix: np.ndarray, critical: np.ndarray) -> np.ndarray:
        """The eigenvalues left when the invariant space spanned by the rows of `critical` is factored out."""
        basis = np.linalg.svd(critical)[2][len(critical) :]
        return np.linalg.eigvals(basis @ matrix @ basis.T)

    def vector(self, point: Point) -> np.ndarray:
        return point.z[self.n : 2 * self.n]

    def rescaled(self, point: Point, vector: np.ndarray, **references: np.ndarray) -> Point:
        z, tangent = point.z.copy(), point.tangent.copy()
        z[self.n : 2 * self.n] = vector
        tangent[self.n : 2 * self.n] -= vector * (vector @ tangent[self.n : 2 * self.n])
        return dataclasses.replace(point, system=changed(point.system, **references), z=z, tangent=tangent)


class InvasionCurve(CriticalCurve):
    """Where an extinct species becomes able to grow."""

    kind = "branch_point"

    def through(self, point: Point) -> Point | None:
        """The curve's point near an equilibrium that has a zero eigenvalue."""
        v = np.linalg.svd(point.stability)[2][-1]
        return self.nearest(Singular(self.chart, v), np.concatenate([point.z[: self.n], v, point.position]))

    def find_exponents(self, point: Point) -> np.ndarray:
        return self.exponents_across(point.stability, self.vector(point)[None])

    def margins(self, point: Point) -> np.ndarray:
        return np.zeros(0)

    def adapt(self, point: Point) -> Point:
        v = self.vector(point)
        return (
            point if v @ v < 1.2 else self.rescaled(point, v / np.sqrt(v @ v), reference=v / np.sqrt(v @ v))
        )


class FoldCurve(InvasionCurve):
    kind = "fold"

    def margins(self, point: Point) -> np.ndarray:
        return SteadyCurve.margins(self, point)

    def events(self, a: Point, b: Point) -> list[Event]:
        found = []
        for mode, point in changes(self, a, b):
            if mode == "pair":
                found.append(Event("zero_hopf", self, point))
            elif not self.is_invasion(point):
                found.append(Event("bogdanov_takens", self, point))
        # At a cusp the curve stands still in the parameters, and goes back.
        heading = a.tangent[-2:] / (np.linalg.norm(a.tangent[-2:]) + 1e-300)
        if b.tangent[-2:] @ heading < 0:
            point = locate(self, a, b, lambda point: float(point.tangent[-2:] @ heading))
            if np.linalg.norm(point.tangent[-2:]) < 1e-5 * np.linalg.norm(a.tangent[-2:] - b.tangent[-2:]):
                found.append(Event("cusp", self, point))
        return found


class CrossingCurve(CriticalCurve):
    """Where two branches of equilibria cross, other than by an invasion."""

    kind = "branch_point"

    def beside(self, point: Point, axis: int) -> Point | None:
        """The crossing near an equilibrium, moving only along an axis."""
        across: Any = unit_row(2, axis)
        w = np.linalg.svd(point.jacobian[: self.n, : self.n])[0][:, -1]
        guess = np.concatenate([point.z[: self.n], w, [0.0], point.position])
        found = self.solve(Crossing(self.chart, across), guess, unit_row(len(guess), -1 - axis), 20)
        return found if found is not None and abs(found.z[-3]) < 1e-9 else None

    def find_exponents(self, point: Point) -> np.ndarray:
        values = np.linalg.eigvals(point.stability)
        return np.delete(values, np.argmin(np.abs(values)))

    def margins(self, point: Point) -> np.ndarray:
        return np.zeros(0)

    def adapt(self, point: Point) -> Point:
        across = np.array([-1.0, 1.0]) * (point.tangent[-2:] / self.box.unit)[::-1]
        return self.rescaled(point, self.vector(point), across=across / (np.linalg.norm(across) + 1e-300))


class HopfCurve(CriticalCurve):
    """z ends with ω² and the position. `periods` are those at which to mark where a contour starts."""

    kind = "hopf"
    ends_at = "bogdanov_takens"

    def __init__(self, box: Box, chart: Chart, periods: tuple[float, ...]) -> None:
        super().__init__(box, chart)
        self.periods = periods

    def through(self, point: Point, frequency: float) -> Point | None:
        """The curve's point near an equilibrium that has the eigenvalues ±i frequency."""
        plane: Any = self._plane(point.stability, frequency**2, None)
        guess = np.concatenate([point.z[: self.n], plane[0], [frequency**2], point.position])
        return self.nearest(Oscillating(self.chart, plane), guess)

    def _plane(self, matrix: np.ndarray, square: float, near: np.ndarray | None) -> np.ndarray:
        """Rows that span the oscillation. The first is the one that the matrix moves most."""
        plane = np.linalg.svd(matrix @ matrix + square * np.eye(self.n))[2][-2:]
        plane = np.linalg.svd(matrix @ plane.T)[2] @ plane
        return plane if near is None or plane[0] @ near >= 0 else -plane

    def frequency(self, point: Point) -> float:
        return float(np.sqrt(max(point.z[-3], 0.0)))

    def find_exponents(self, point: Point) -> np.ndarray:
        v = self.vector(point)
        return self.exponents_across(point.stability, np.stack([v, point.stability @ v]))

    def margins(self, point: Point) -> np.ndarray:
        return np.append(super().margins(point), [point.z[-3], self.l1(point)])

    def adapt(self, point: Point) -> Point:
        v, moved = self.vector(point), point.stability @ self.vector(point)
        oblique = (v @ moved) ** 2 > 0.99 * (v @ v) * (moved @ moved)
        inside = np.sum((point.system.plane @ moved) ** 2) > 0.8 * (moved @ moved)
        if v @ v < 1.2 and inside and not oblique:
            return point
        plane = self._plane(point.stability, point.z[-3], v)
        return self.rescaled(point, plane[0], plane=plane)

    def events(self, a: Point, b: Point) -> list[Event]:
        found = []
        if b.z[-3] <= 0:
            b = locate(self, a, b, lambda point: float(point.z[-3]), near=0.0)
            b.memo["l1"] = np.nan
            found.append(Event("bogdanov_takens", self, b))
        crossings = changes(self, a, b)
        found += [Event("double_hopf" if mode == "pair" else "zero_hopf", self, p) for mode, p in crossings]
        poles = [p for mode, p in crossings if mode == "real" and not self.is_invasion(p)]

        def test(point: Point) -> float:
            # l1 also changes sign through infinity, where a real eigenvalue is zero.
            values = self.exponents(point)
            return self.l1(point) * (float(values[np.argmin(np.abs(values))].real) if poles else 1.0)

        if (
            test(a) * test(b) < 0
            and max(abs(self.l1(p)) for p in (a, b)) * np.sum(self.centre(a) ** 2 + self.scale**2) > 1e-9
        ):
            point = locate(self, a, b, test, near=0.0)
            if abs(self.l1(point)) < 1e-4 * max(abs(self.l1(a)), abs(self.l1(b))):
                found.append(Event("bautin", self, point))
        for period in self.periods:
            square = (2 * np.pi / (period * self.rate)) ** 2
            if (a.z[-3] > square) != (b.z[-3] > square):
                found.append(Event("period", self, locate(self, a, b, lambda p, s=square: p.z[-3] / s - 1)))
        return found
