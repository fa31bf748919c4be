"""What the tracer needs to know about a kind of curve."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .._systems.chart import Chart
from . import programs
from .box import Box

Spectrum = NDArray[np.complex128]


@dataclasses.dataclass(eq=False)
class Point:
    """A solution. z holds the system's unknowns, then the position. `weights` scale it for arclength."""

    system: Any
    z: np.ndarray
    tangent: np.ndarray
    weights: np.ndarray
    jacobian: np.ndarray
    # The stability matrix of an equilibrium, or the multipliers of a cycle.
    stability: np.ndarray
    iterations: int
    # The time steps in each segment of a cycle.
    steps: np.ndarray
    memo: dict[str, Any] = dataclasses.field(default_factory=dict)
    # What a cycle's curve has worked out from the tangent, which a copy does not inherit.
    collapses: Any = dataclasses.field(default=None, init=False)

    @property
    def position(self) -> np.ndarray:
        return self.z[-2:]

    def length(self, move: np.ndarray) -> float:
        move = self.weights * move
        return float(np.sqrt(move @ move))

    def reversed(self) -> "Point":
        return dataclasses.replace(self, tangent=-self.tangent)


@dataclasses.dataclass(eq=False)
class Event:
    """A special point, and the curve it was found on. `invasion` is how extinct species start to grow."""

    kind: str
    curve: "Curve"
    point: Point
    invasion: np.ndarray | None = None
    # For a passage through a period that is not yet located: the next point, and z's entry for the period.
    passage: tuple[Point, float] | None = None


class Curve(abc.ABC):
    """The roots of a defining system in the box. `held` lists the entries of z that keep their value."""

    kind: str
    # The defining system, where one serves the whole curve.
    system: Any
    periodic: ClassVar[bool]
    longest_step: float
    # How near an edge is near enough, where the model is singular on it.
    edge_gap: ClassVar[float]
    # The angle by which the curve should turn in a step.
    turn: float = 0.2
    tolerance: ClassVar[float]
    # A growth rate that stays smaller than this has no sign.
    noise: ClassVar[float]
    # The kind of special point past which the curve means nothing.
    ends_at: ClassVar[str | None] = None

    def __init__(self, box: Box, chart: Chart, held: tuple[int, ...] = ()) -> None:
        self.box, self.chart, self.held, self.n = box, chart, held, len(chart.scale)
        self.scale, self.log, self.pinned = (np.asarray(a) for a in (chart.scale, chart.log, chart.pinned))
        self.rate = float(chart.rate)
        # The most time steps that a segment of a cycle may take.
        self.ration = 0
        # How many it has taken in all.
        self.work = 0.0

    def evaluate(
        self, system: Any, guess: np.ndarray, row: np.ndarray, iterations: int
    ) -> tuple[Point, bool]:
        """Newton's method from a guess, at right angles to `row`, and whether it converged."""
        inputs = np.zeros((3 + len(self.held), len(guess)))
        inputs[0, :3], inputs[1], inputs[-1] = (self.tolerance, iterations, self.ration), guess, row
        for i, index in enumerate(self.held):
            inputs[2 + i, index] = 1
        outputs = programs.corrected(system, self.box.frame, inputs)
        report, (z, tangent), jacobian, stability = (np.asarray(output) for output in outputs)
        point = Point(system, z, tangent, self.weigh(z), jacobian, stability, int(report[1]), report[2:])
        self.work += point.iterations * point.steps.max(initial=0)
        good = bool(report[0] and np.isfinite(tangent).all() and np.isfinite(stability).all())
        if good:
            point.tangent = tangent / point.length(tangent)
        return point, good

    def solve(self, system: Any, guess: np.ndarray, row: np.ndarray, iterations: int = 8) -> Point | None:
        point, good = self.evaluate(system, guess, row, iterations)
        return point if good else None

    def nearest(self, system: Any, guess: np.ndarray) -> Point | None:
        """The point of the curve nearest a guess, whichever way the curve runs there."""
        jacobian = self.evaluate(system, guess, unit_row(len(guess), -1), 1)[0].jacobian[:-1]
        if not np.isfinite(jacobian).all():
            return None
        sizes = np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-300)
        along = np.linalg.svd(jacobian / sizes)[2][-1]
        return self.solve(system, guess, self.weigh(guess) ** 2 * along, 30)

    def coordinate_weights(self, x: np.ndarray) -> np.ndarray:
        """Steps lengthen far from the usual sizes, so that a branch reaches zero or infinity in few."""
        size = np.abs(x)
        return 0.2 / (1 + np.where(self.log, size * np.minimum(0.1 * size, 2), size))

    def same_face(self, other: "Curve") -> bool:
        return bool(np.all(self.pinned == other.pinned) and np.all(self.scale * other.scale > 0))

    def exponents(self, point: Point) -> Spectrum:
        """Growth rates of perturbations by descending real part, without those that the curve holds at 0."""
        if "exponents" not in point.memo:
            values: Spectrum = self.find_exponents(point).astype(complex)
            point.memo["exponents"] = values[np.argsort(-values.real, kind="stable")]
        return point.memo["exponents"]

    def vanishing(self, point: Point, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        """Which states have all but died out, given their coordinates and how these move."""
        falling = self.log & (x < -12) & (dx < 0)
        if falling.any() and (np.abs(point.tangent[-2:]).max() < -1e-7 * dx[falling].min() or x.min() < -500):
            return self.log & (x < -6) & (dx < 0.01 * dx.min() / -x.min())
        return np.zeros(self.n, bool)

    def is_unbounded(self, x: np.ndarray) -> bool:
        return bool(np.any(np.where(self.log, x > 20, np.abs(x) > 1e7)))

    @abc.abstractmethod
    def weigh(self, z: np.ndarray) -> np.ndarray:
        """How much each unknown counts in arclength."""

    @abc.abstractmethod
    def find_exponents(self, point: Point) -> np.ndarray: ...

    @abc.abstractmethod
    def key(self, point: Point) -> np.ndarray:
        """A few numbers that place a point on the curve, and do not depend on how it was found."""

    @abc.abstractmethod
    def centre(self, point: Point) -> np.ndarray:
        """The equilibrium, or the cycle's mean."""

    @abc.abstractmethod
    def end(self, before: Point, point: Point) -> str | None:
        """Why the curve ends at this point, if it does."""

    def levels(self, point: Point) -> np.ndarray:
        """What tells two solutions at one position apart."""
        return self.centre(point)

    def events(self, a: Point, b: Point) -> list[Event]:
        """The special points between two neighbours."""
        return []

    def margins(self, point: Point) -> np.ndarray:
        """Numbers that are 0 at special points. Steps shorten as one nears 0, lest they pass two."""
        return self.exponents(point).real

    def room(self, point: Point) -> float:
        """The longest step from a point."""
        return self.longest_step

    def runs_through(self, a: Point, b: Point, point: Point) -> bool:
        """Whether a point is so close to the cubic from a to b that it needs no solve to be on the curve."""
        return False

    def continues(self, a: Point, b: Point) -> bool:
        """Whether a step has stayed on the branch, and not run through its end."""
        return True

    def adapt(self, point: Point) -> Point:
        """The same point, in the system that suits the next step."""
        return point

    def stall(self, point: Point) -> str:
        """Why no step can be taken from this point."""
        return "stalled"


def reaches_edge(point: Point, within: float) -> bool:
    """Whether a point is at an edge of the box and moving out."""
    pairs = zip(point.position.tolist(), point.tangent[-2:].tolist(), strict=True)
    return any(abs(place - 0.5) > 0.5 - within and (place - 0.5) * speed > 0 for place, speed in pairs)


def cubic(a: Point, b: Point, share: Any) -> np.ndarray:
    """z at a share of the way from a to b, on the cubic that has their tangents."""
    chord = b.z - a.z
    length = a.length(chord)
    bend = (1 - share) * (length * a.tangent - chord) - share * (length * b.tangent - chord)
    return a.z + share * (chord + (1 - share) * bend)


def distance_to(path: np.ndarray, spot: np.ndarray) -> float:
    """The distance from a spot to the line that joins the rows of `path`."""
    chords, offsets = np.diff(path, axis=0), spot - path[:-1]
    shares = np.clip((chords * offsets).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
    return float(np.sqrt(((offsets - shares[:, None] * chords) ** 2).sum(axis=1).min()))


def coordinates(chart: Any, y: np.ndarray) -> np.ndarray:
    """`Chart.coordinates` with no call to JAX."""
    ratio, log = y / np.asarray(chart.scale), np.asarray(chart.log)
    return np.where(log, np.log(np.where(log, ratio, 1.0)), ratio)


def states(chart: Any, x: np.ndarray) -> np.ndarray:
    """`Chart.state` with no call to JAX."""
    pinned, log, scale = (np.asarray(part) for part in (chart.pinned, chart.log, chart.scale))
    return np.where(pinned, 0.0, scale * np.where(log, np.exp(np.where(log, x, 0)), x))


def unit_row(size: int, index: int) -> np.ndarray:
    row = np.zeros(size)
    row[index] = 1
    return row
