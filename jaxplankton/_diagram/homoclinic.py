"""Curves of homoclinic orbits, followed as cycles that linger by their saddle.

If one spends the time t there, its parameters are within exp(-λ t) of the homoclinic orbit's, where λ
is the saddle's least rate (Kuznetsov, Elements of Applied Bifurcation Theory, ch. 6). So a step holds the
period, and between steps time is put in or taken out at the saddle to keep λ t as it should be.
"""

from typing import NamedTuple

import numpy as np

from .._model.component import changed
from .._systems.periodic import LEAST_RANGE, AbstractPeriodic
from .._tracer.course import Point
from .._tracer.loop import Start
from .._tracer.steps import NEARLY_HOMOCLINIC
from . import meshes, programs
from .curve import Curve, Path, states

# λ t, which leaves an error of 1e-9 beside the orbit's size. Below the second number the end is no saddle's.
_LINGERING, _LEAST_LINGERING = 21.0, 6.0
# A point within this share of the cycle's range of the saddle is by it.
_BY_SADDLE = 0.05
# One step may change the time by the saddle by this factor at most.
_MOST_STRETCH = 2.5
# The saddle is about to meet a node once λ, beside the orbit's size, is down to this share of its greatest.
_AT_FOLD = 1e-2
# Parameters are at their limit if, as the period last grew by this factor, they moved less than this share.
_LAST_GROWTH, _STANDS = 1.3, 3e-4
# A state within this share of its range from a value is at that value.
_AT = 1e-12


class Saddle(NamedTuple):
    """Its state and least rate, which segments of the cycle lie by it, and for how long."""

    y: np.ndarray
    rate: float
    segments: np.ndarray
    time: float

    @property
    def is_hyperbolic(self) -> bool:
        """Whether the cycle lingers as by a saddle. By a saddle-node it does so with no rate to speak of."""
        return self.rate * self.time > _LEAST_LINGERING


def saddle_of(path: Path, row: int) -> Saddle:
    """The equilibrium by which a cycle rests or, if there is none yet, the state at which it is slowest."""
    system = path.system(row)
    assert isinstance(system, AbstractPeriodic)
    ring, chart = system.ring(path.z(row)), system.chart
    ys, shares = states(chart, ring.nodes[:, : system.n]), np.diff(meshes.edges_of(ring))
    ranges = np.ptp(ys, axis=0) + LEAST_RANGE * np.abs(chart.scale)
    y = ys[np.argmin(np.max(np.abs(np.roll(ys, -1, axis=0) - ys) / ranges, axis=1) / shares)]
    # In logarithms a saddle that lacks a species would be at infinity.
    plain = changed(chart, log=np.zeros(system.n, bool))
    exact, eigenvalues = map(np.asarray, programs.equilibrium_near(plain, system.family, path.values[row], y))
    if np.all(np.abs(exact - y) < _BY_SADDLE * ranges):
        y = np.where(np.abs(exact) < _AT * ranges, 0.0, exact)
    near = np.all(np.abs(ys - y) < _BY_SADDLE * ranges, axis=1)
    near &= np.roll(near, -1)
    return Saddle(
        y, float(np.abs(np.real(eigenvalues)).min()), near, float(path.period[row] * shares[near].sum())
    )


def has_converged(point: Point) -> bool:
    """Whether the parameters of ever longer cycles have all but stopped at their limit."""
    return bool(programs.creep(point) < NEARLY_HOMOCLINIC)


def until_homoclinic(curve: Curve, path: Path) -> Path | None:
    """A curve of folds or doublings that was given up, as far as it holds, if it has met a homoclinic curve.

    By a saddle its multiplier is a product of huge and tiny factors, and is lost before the period is long.
    """
    saddle = saddle_of(path, -1)
    if saddle.rate * saddle.time > _LINGERING:
        return path
    shorter = np.flatnonzero(path.period < path.period[-1] / _LAST_GROWTH)
    if not len(shorter) or saddle.time < path.period[-1] - path.period[shorter[-1]]:
        return None
    moved = np.ptp(path.values[shorter[-1] :], axis=0) / curve.box.window.sizes(path.values[-1])
    return path[: shorter[-1] + 1] if moved.max() < _STANDS else None


class Retimer:
    """Keeps one direction of a curve homoclinic."""

    def __init__(self) -> None:
        self._greatest = 0.0

    def __call__(self, path: Path, start: Start) -> Start | None:
        """The start of the next step, or None where the curve ends on one of folds."""
        system, saddle = path.system(-1), saddle_of(path, -1)
        assert isinstance(system, AbstractPeriodic)
        # By a Bogdanov-Takens point λ falls too, but only as the root of the orbit's size.
        strength = saddle.rate / np.sqrt(np.asarray(path.point(-1).findings.clearance)[0])
        self._greatest = max(self._greatest, strength)
        if strength < _AT_FOLD * self._greatest or not saddle.is_hyperbolic:
            return None
        z = np.array(start.z)
        ring = system.ring(z)
        durations = np.diff(meshes.edges_of(ring))
        # The mesh has been adapted since, so the segments by the saddle are found again.
        ys = states(system.chart, ring.nodes)
        gaps = np.max(np.abs(ys - saddle.y) / (np.ptp(ys, axis=0) + 1e-300), axis=1)
        # Time goes in where the cycle is nearest, so that it hardly moves.
        nearness = np.maximum(np.log(_BY_SADDLE / (np.maximum(gaps, np.roll(gaps, -1)) + _AT)), 0) ** 2
        wanted = np.clip(_LINGERING / (saddle.rate * saddle.time), _MOST_STRETCH**-0.25, _MOST_STRETCH)
        extra = (wanted - 1) * saddle.time / path.period[-1] * durations * nearness / (durations @ nearness)
        durations = np.maximum(durations + np.nan_to_num(extra), durations / 4)
        ring.log_shares[:], ring.scalars[0] = np.log(durations), ring.scalars[0] + np.log(durations.sum())
        return start._replace(z=z)
