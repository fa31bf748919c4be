"""The kinds of curve in a diagram, and the records of what was found on one."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._numerics.arrays import Numbers
from .._systems.chart import DEEPEST, Chart
from .._systems.hopf import HopfPoints
from .._systems.periodic import AbstractPeriodic
from .._systems.system import AbstractSystem, End
from .._tracer.course import FIRST_TEST, SECOND_TEST, TURN, Course, Point
from .._tracer.loop import Start
from . import programs
from .box import Box, Line
from .extents import Profiles

# How much the states, and the logarithm of a period, count in a key beside the box.
_KEY_STATES, _KEY_TIMING = 0.2, 0.3


class _Pace(NamedTuple):
    """The longest step, the angle to turn by in one, and how many times the box counts in arclength."""

    step: float
    turn: float
    box: float = 1.0


# Curves that are drawn take steps fine enough for straight lines, or a spline if they are costly.
_PACES = {
    "equilibrium": _Pace(0.04, 0.1, 2),
    "cycle": _Pace(0.055, 0.2, 2),
    **dict.fromkeys(("hopf", "fold", "branch_point"), _Pace(0.03, 0.07)),
    **dict.fromkeys(
        ("period_contour", "cycle_fold", "period_doubling", "torus", "homoclinic"), _Pace(0.05, 0.14)
    ),
}
_SEARCHING = _Pace(0.14, 0.3)
# The tests whose zeros are special points, besides the growth rates. Other curves have no special points.
_WATCHED = {
    "equilibrium": [TURN],
    "cycle": [FIRST_TEST, TURN],
    "hopf": [FIRST_TEST, SECOND_TEST],
    "fold": [TURN],
}


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """The roots of a system in the box, or along a `line`. A contour holds its cycles' `period`."""

    kind: str
    box: Box
    system: AbstractSystem
    line: Line | None = None
    period: float | None = None
    # How many more times in a row its period doublings are switched at.
    doublings: int = 0

    @functools.cached_property
    def chart(self) -> Chart:
        return self.system.chart

    @property
    def periodic(self) -> bool:
        return isinstance(self.system, AbstractPeriodic)

    @property
    def listed(self) -> bool:
        """Whether it can be a branch of the diagram, and is not only traced to find the starts of others."""
        return self.line is None or (len(self.box.names) == 1 and not self.line.outside)

    @functools.cached_property
    def identity(self) -> tuple:
        """Two curves can be the same only if this is."""
        line = self.line and (self.line.axis, self.line.through, np.asarray(self.line.window.low).tobytes())
        face = np.where(self.chart.pinned, 0, np.sign(self.chart.scale)).tobytes()
        return self.kind, line, self.period, face, float(getattr(self.system, "repeats", 1))

    def course(self, system: AbstractSystem, size: int) -> Course:
        pace, window = _PACES[self.kind] if self.listed else _SEARCHING, (self.line or self.box).window
        held = [] if self.line is None else [size - 1 - self.line.axis]
        if self.kind in ("period_contour", "homoclinic"):
            held = [size - 3]
        watched = np.arange(system.n + 3) < system.n * (self.kind in _WATCHED)
        watched[_WATCHED.get(self.kind, [])] = True
        return Course(
            window=window._replace(span=window.span / pace.box),
            held=(np.arange(size)[None] == np.array(held, int)[:, None]).astype(float),
            watched=watched,
            longest_step=np.float64(pace.step),
            turn=np.float64(pace.turn),
        )

    def keys(self, values: np.ndarray, levels: np.ndarray, timing: np.ndarray | float = 0.0) -> np.ndarray:
        """Numbers that place points on the curve, and do not depend on how they were found.

        `levels` are coordinates of states, and `timing` is the logarithm of a period or frequency.
        """
        timing = np.broadcast_to(timing, values.shape[:-1])[..., None]
        parts = [self.box.coordinates(values), _KEY_STATES * np.arcsinh(levels), _KEY_TIMING * timing]
        return np.concatenate(parts, axis=-1)

    def steady_keys(self, z: np.ndarray) -> np.ndarray:
        # Two Hopf curves that cross differ only in their frequency.
        timing = np.cbrt(z[..., -3]) if isinstance(self.system, HopfPoints) else 0.0
        return self.keys(z[..., -2:], z[..., : len(self.chart.scale)], timing)

    def run(self, system: AbstractSystem, start: Start) -> "Stretch":
        """One call of the tracer."""
        found, extents = jax.tree.map(
            np.asarray, programs.traced(system, self.course(system, np.size(start.z)), start)
        )
        rows, n = np.argsort(found.place[: found.count], kind="stable"), system.n
        points, z = found.points, found.points.z[rows]
        if isinstance(system, AbstractPeriodic):
            if extents is not None or not len(rows):
                extents = np.zeros((0, 3, n)) if extents is None else extents[rows]
            else:
                extents = Profiles(system, z).extents(lambda _, x: states(self.chart, x[..., :n]))
            period = np.exp(z[:, -3 - system.own_scalars]) / self.chart.rate
            # A trough may be too deep for a number.
            levels = np.maximum(coordinates(self.chart, extents[:, :, :n]), DEEPEST).reshape(len(rows), 3 * n)
            keys = self.keys(z[:, -2:], levels, np.log(period))
            if self.kind == "homoclinic":
                # Its period, and so its mean, is only a device.
                keys[:, -n - 1 :] = 0
        else:
            extents, period, keys = np.zeros((len(rows), 0)), np.full(len(rows), np.nan), self.steady_keys(z)
        path = Path(
            source=np.full(len(rows), _Source(system, points)),
            row=rows,
            values=z[:, -2:],
            keys=keys,
            exponents=points.findings.exponents[rows],
            tests=points.tests[rows],
            sure=points.sure[rows],
            zeros=found.zeros[rows],
            period=period,
            extents=extents,
        )
        return Stretch(path, End(int(found.end)), found.onward)


class _Source:
    """What one call of the tracer found."""

    def __init__(self, system: AbstractSystem, points: Point) -> None:
        self.system, self.points = system, points
        self.arrays, self.structure = jax.tree.flatten(points)


@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """Points in order along a curve, as arrays with a row for each. `zeros` marks the located tests."""

    source: np.ndarray
    row: np.ndarray
    values: np.ndarray
    keys: np.ndarray
    exponents: np.ndarray
    tests: np.ndarray
    sure: np.ndarray
    zeros: np.ndarray
    period: np.ndarray
    extents: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> "Path":
        return Path(**{name: array[rows] for name, array in vars(self).items()})

    def __add__(self, other: "Path") -> "Path":
        return Path(
            **{name: np.concatenate([array, vars(other)[name]]) for name, array in vars(self).items()}
        )

    @property
    def located(self) -> np.ndarray:
        return np.count_nonzero(self.zeros, axis=1) > 0

    @property
    def growth(self) -> np.ndarray:
        return np.real(self.exponents)

    def index(self, point: "Path") -> int:
        """The row of one of its points."""
        return int(np.argmax((self.source == point.source[0]) & (self.row == point.row[0])))

    def system(self, i: int) -> AbstractSystem:
        return self.source[i].system

    def by_system(self) -> list[tuple[AbstractSystem, np.ndarray]]:
        """The rows that each system found. A branch of cycles has one for each mesh."""
        systems = np.array([id(source.system) for source in self.source])
        groups = [np.flatnonzero(systems == each) for each in np.unique(systems)]
        return [(self.system(rows[0]), rows) for rows in groups]

    def z(self, i: int) -> np.ndarray:
        return self.source[i].points.z[self.row[i]]

    def moved_to(self, z: np.ndarray, keys: np.ndarray) -> "Path":
        """A path of one point, with a more exact z."""
        source = self.source[0]
        zs = source.points.z.copy()
        zs[self.row[0]] = z
        source.points, source.arrays[0] = source.points._replace(z=zs), zs
        return dataclasses.replace(self, values=z[None, -2:], keys=keys)

    def point(self, i: int) -> Point:
        """All that the tracer knows of a point. Its tangent points the way that it was traced."""
        source, row = self.source[i], self.row[i]
        return source.structure.unflatten([rows[row] for rows in source.arrays])


class Stretch(NamedTuple):
    """Points that the tracer found, why it stopped, and where to go on from."""

    path: Path
    end: End
    onward: Start


@dataclasses.dataclass(eq=False)
class Special:
    """A special point. `path` has the one row of it, and `mode` is its critical exponent.

    At an invasion, `invaders` are the shares in which extinct species start to grow.
    """

    kind: str
    curve: Curve
    path: Path
    mode: complex = 0j
    invaders: np.ndarray | None = None
    # A regular point beside it on the same curve.
    neighbour: Path | None = None

    @property
    def values(self) -> np.ndarray:
        return self.path.values[0]

    @property
    def period(self) -> float:
        """A cycle's period, or that of an equilibrium's critical oscillation."""
        if self.curve.periodic:
            return float(self.path.period[0])
        return 2 * np.pi / (abs(self.mode.imag) * float(self.curve.chart.rate) or np.nan)


@dataclasses.dataclass(eq=False)
class Branch:
    """A traced curve. A cap is the special point of another curve on which it ends."""

    curve: Curve
    path: Path
    ends: list[str]
    specials: list[Special] = dataclasses.field(default_factory=list)
    caps: list[Special | None] = dataclasses.field(default_factory=lambda: [None, None])


class Seed(NamedTuple):
    """A guess at a point of a curve, and the directions in which to try to set out from it.

    A curve that is `born` at a special point is followed only away from it. If no `key` is given, the guess
    is corrected before it is looked for among the known curves.
    """

    curve: Curve
    z: Numbers
    directions: list[np.ndarray]
    key: np.ndarray | None = None
    born: Special | None = None
    step: float = 0.02


def coordinates(chart: Chart, y: np.ndarray) -> np.ndarray:
    """`Chart.coordinates` with no call to JAX."""
    ratio = y / chart.scale
    return np.where(chart.log, np.log(np.where(chart.log, ratio, 1.0)), ratio)


def states(chart: Chart, x: Numbers) -> np.ndarray:
    """`Chart.state` with no call to JAX."""
    return np.where(
        chart.pinned, 0.0, chart.scale * np.where(chart.log, np.exp(np.where(chart.log, x, 0)), x)
    )


def unit_row(size: int, index: int) -> np.ndarray:
    row = np.zeros(size)
    row[index] = 1
    return row


def start_at(
    system: AbstractSystem, z: Numbers, direction: Numbers, step: float = 0.0, most: int = 1
) -> Start:
    """A start for the tracer, by default to correct one point and no more."""
    return Start(z, direction, np.float64(step), signs=np.zeros(system.n + 3), most=np.int32(most))
