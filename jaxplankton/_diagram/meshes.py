"""Which segments a diagram's cycles get, and moving a cycle from one mesh to another."""

from collections.abc import Callable

import jax
import numpy as np

from .._model.component import changed
from .._model.corners import has_corners
from .._model.family import Family
from .._model.model import Model
from .._model.scales import method_is_open, stiffened
from .._model.states import state_count
from .._numerics.arrays import Numbers
from .._systems.collocation import Collocation
from .._systems.periodic import AbstractPeriodic
from .._systems.segments import AbstractSegments, Ring, Runs
from .._systems.system import End
from . import programs
from .extents import Profiles

# Each size is compiled when it is first needed, so there are few.
_SIZES = (24, 72, 216, 648)
# Eliminating a segment's points costs the cube of the states, and beyond this many a run is cheaper.
_MOST_COLLOCATED = 12
_PHASES = 512
# The step along a tangent by which it is carried to another mesh.
_NUDGE = 1e-6
# This share of a first mesh's cost is spread evenly in time.
_EVEN_SHARE = 0.2
# The segments of multiple shooting, by the most states. Each costs the square of those.
_RUNS = {8: 32, 24: 16, np.inf: 8}


def first_segments(model: Model) -> AbstractSegments:
    """Collocation, unless the rates have corners or jumps, at which a polynomial loses its order."""
    n = state_count(model)
    if n <= _MOST_COLLOCATED and not has_corners(model):
        return Collocation(_SIZES[0])
    return Runs(next(count for most, count in _RUNS.items() if n <= most))


def stiff_family(family: Family) -> Family | None:
    """The family stepped by the stiff method, if that is for us to choose."""
    if not method_is_open(family.blank):
        return None
    return changed(family, tree=jax.tree.structure(stiffened(family.blank)))


def better(system: AbstractPeriodic, end: int) -> AbstractPeriodic | None:
    """The system with the segments that an end asks for, if there are any."""
    segments = system.segments
    if not isinstance(segments, Collocation):
        return system.of(stiff) if end == End.stiff and (stiff := stiff_family(system.family)) else None
    if end == End.stiff:
        return changed(system, segments=Collocation(segments.count, radau=True))
    larger = [size for size in _SIZES if size > segments.count]
    return changed(system, segments=Collocation(larger[0], segments.radau)) if larger else None


def edges_of(ring: Ring) -> np.ndarray:
    shares = np.exp(ring.log_shares - ring.log_shares.max())
    return np.append(0, np.cumsum(shares)) / shares.sum()


def divided(edges: np.ndarray, count: int, costs: np.ndarray | None = None) -> np.ndarray:
    """The edges of `count` segments that share evenly what those of a mesh cost, by default 1 each."""
    total = np.append(0, np.cumsum(np.ones(len(edges) - 1) if costs is None else costs))
    return np.interp(np.linspace(0, total[-1], count + 1), total, edges)


def sample(system: AbstractPeriodic, z: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """A cycle's points at any phases."""
    if isinstance(system.segments, Collocation):
        return Profiles(system, z[None]).at(phases[None])[0]
    points = programs.in_batches(
        lambda part, _: programs.sampled(system, z, part), _PHASES, phases.ravel() % 1
    )
    return points.reshape(*phases.shape, -1)


def laid(
    system: AbstractPeriodic,
    edges: np.ndarray,
    profile: Callable[[np.ndarray], np.ndarray],
    scalars: Numbers,
) -> np.ndarray:
    """A system's z on a mesh, where `profile` gives the points at any phases."""
    phases = edges[:-1, None] + np.diff(edges)[:, None] * system.segments.abscissae
    return np.concatenate([profile(phases).ravel(), np.log(np.diff(edges)), scalars])


def moved(
    old: AbstractPeriodic, new: AbstractPeriodic, z: np.ndarray, tangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A cycle and its tangent in other segments."""

    def carried(z: np.ndarray) -> np.ndarray:
        ring = old.ring(z)
        edges = divided(edges_of(ring), new.segments.count)
        return laid(new, edges, lambda phases: sample(old, z, phases), ring.scalars)

    here = carried(z)
    return here, (carried(z + _NUDGE * tangent) - here) / _NUDGE


def through(system: AbstractPeriodic, phases: np.ndarray, x: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """A system's z for a cycle that is known as many samples, from phase 0 to 1."""
    from scipy.interpolate import CubicSpline

    steps = np.diff(phases)
    slopes = np.diff(x, axis=0) / steps[:, None] / np.where(system.chart.log, 1, 1 + np.abs(x).max(axis=0))
    # Straight lines between nodes would have the same error everywhere on this mesh.
    bends = np.sqrt(np.abs(np.roll(slopes, -1, axis=0) - np.roll(slopes, 1, axis=0)).max(axis=1) * steps)
    edges = divided(phases, system.segments.count, bends + _EVEN_SHARE * steps * (bends.sum() + 1e-9))
    return laid(system, edges, CubicSpline(phases, x), scalars)
