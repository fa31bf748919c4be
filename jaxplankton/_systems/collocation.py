"""Segments that are polynomials, which solve the equations at Gauss points (de Boor & Swartz 1973)."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Legendre

from .._numerics.linalg import solve_by_blocks
from .._numerics.newton import linearise
from .chart import STEEPEST, Chart
from .segments import AbstractSegments, Blocks, Dynamics, Ring
from .system import End, first_end

# Extremes lie between the nodes, where the order is only one more than this. With six points they are good
# to 1e-7 on a third of the segments that four would need.
DEGREE = 6
# The highest Chebyshev coefficient that a segment may have on an even mesh, as a share of the change over it.
# The error is far smaller. A slow passage by a saddle needs this relative measure, between these changes.
_LAST_TERM, _CHANGES = 1e-4, (1e-5, 0.1)
# One segment may cost this many times that much before its point is refused.
_UNEVEN = 1.8
# The share of a mesh that is spread evenly in time, so that no stretch is left without a node.
_EVEN_SHARE = 0.1
# Gauss's method keeps a very fast mode all but unchanged. It must lose at least this many factors e.
_LEAST_DAMPING = 25.0


class Tableau(NamedTuple):
    """Linear maps from a segment's points, on a segment of length 1."""

    abscissae: np.ndarray
    # To the polynomial's coefficients in 2θ - 1, by rising power.
    coefficients: np.ndarray
    # To its slope at each point, and then at the end.
    slopes: np.ndarray
    # To its value at the end.
    end: np.ndarray
    # From the points after the node to an integral.
    quadrature: np.ndarray


@functools.cache
def _tableau(radau: bool) -> Tableau:
    stages = np.real((Legendre.basis(DEGREE) - float(radau) * Legendre.basis(DEGREE - 1)).roots())
    u, powers = np.append(-1.0, stages), np.arange(DEGREE + 1)
    coefficients = np.linalg.inv(u[:, None] ** powers)
    slopes = 2 * powers * np.append(u, 1.0)[:, None] ** np.maximum(powers - 1, 0) @ coefficients
    moments = (powers[:-1] % 2 == 0) / (powers[:-1] + 1)
    quadrature = np.linalg.solve(stages[None] ** powers[:-1, None], moments)
    return Tableau((u + 1) / 2, coefficients, slopes, coefficients.sum(axis=0), quadrature)


def _apply(matrix: np.ndarray, points: Float[Array, "segments points d"]) -> Float[Array, "segments k d"]:
    return jnp.sum(matrix[None, :, :, None] * points[:, None], axis=2)


class Collocation(AbstractSegments):
    """With `radau` the points are Radau's, which damp a mode that is fast all round the cycle."""

    radau: bool = eqx.field(static=True, default=False)

    knows_volume: ClassVar[bool] = True

    @property
    def tableau(self) -> Tableau:
        return _tableau(self.radau)

    @property
    def abscissae(self) -> np.ndarray:
        return self.tableau.abscissae

    def blocks(self, dynamics: Dynamics, ring: Ring) -> Blocks:
        tableau, d, n = self.tableau, ring.points.shape[2], len(dynamics.chart.scale)
        shares, rises = ring.shares[:, None, None], ring.points - ring.nodes[:, None]
        wanted, jacobians = _linearised(dynamics, ring, self.phases(ring.edges)[:, 1:])
        wanted, jacobians = shares * wanted, shares[..., None] * jacobians
        slopes = _apply(tableau.slopes, rises)
        defects = wanted - slopes[:, 1:-1]

        interior = _interior(tableau, jacobians, defects)
        ends = jnp.sum(tableau.end[None, 1:, None, None] * interior, axis=1)

        # At a node the slopes of the two polynomials that meet there differ by their error.
        slopes /= shares
        at_nodes = (slopes[:, 0] + jnp.roll(slopes[:, -1], 1, axis=0).at[0].set(slopes[0, 0])) / 2
        diagonals = jnp.diagonal(jacobians[:, :, :n, :n], axis1=2, axis2=3)
        return Blocks(
            ends=ring.nodes + _apply(tableau.end[None], rises)[:, 0] + ends[..., -1],
            jacobians=ends[..., :-1] + tableau.end[0] * np.eye(d, ends.shape[2] - 1)[None],
            interior=interior,
            defect=jnp.max(jnp.abs(defects) / (1 + jnp.max(jnp.abs(jacobians[..., :d]), axis=3))),
            slopes=slopes[:, :-1].at[:, 0].set(at_nodes),
            expansion=_apply(tableau.quadrature[None], diagonals)[:, 0],
            steps=jnp.zeros(self.count),
        )

    def cost(self, chart: Chart, ring: Ring, blocks: Blocks) -> Array:
        """How many segments each one would have to become for its last term to be as large as it may."""
        x = ring.nodes[:, : len(chart.scale)]
        rises = ring.points[..., : len(chart.scale)] - x[:, None]
        sizes = jnp.where(chart.log, 1.0, 1 + jnp.max(jnp.abs(x), axis=0))
        last = _apply(self.tableau.coefficients[-1:], rises)[:, 0] / 2 ** (DEGREE - 1)
        change = jnp.clip(jnp.max(jnp.abs(rises) / sizes[None, None], axis=(1, 2)), *_CHANGES)
        cost = (jnp.max(jnp.abs(last) / sizes[None], axis=1) / (_LAST_TERM * change)) ** (1 / DEGREE)
        # One coefficient may be 0 by chance, and a mesh should not change abruptly.
        cost = jnp.maximum(cost, (jnp.roll(cost, 1) + cost + jnp.roll(cost, -1)) / 3)
        # A cycle that hardly moves has last terms of rounding error, which must not shape its mesh.
        return cost + _EVEN_SHARE * ring.shares * jnp.maximum(jnp.sum(cost), self.count)

    def sample(self, dynamics: Dynamics, ring: Ring, phases: Array) -> Array:
        segment = ring.segment_of(phases)
        u = 2 * (phases - ring.edges[segment]) / ring.shares[segment] - 1
        coefficients = _apply(self.tableau.coefficients, ring.points - ring.nodes[:, None])[segment]
        value = coefficients[:, -1]
        for power in reversed(range(DEGREE)):
            value = coefficients[:, power] + u[:, None] * value
        return ring.nodes[segment] + value

    def verdict(self, cost: Array, expansion: Array) -> tuple[Array, Array]:
        contraction = -jnp.sum(expansion, axis=1)
        # Gauss's factor for a mode that should shrink by exp(-c) tends to exp(-2 s (s + 1) / c).
        damping = jnp.sum(2 * DEGREE * (DEGREE + 1) / contraction)
        swamped = jnp.all(contraction > 2 * DEGREE) & (damping < _LEAST_DAMPING) & (not self.radau)
        end = first_end((swamped, End.stiff), (jnp.mean(cost) > 1, End.coarse))
        return jnp.max(cost) < _UNEVEN, end

    def is_uneven(self, cost: Array) -> bool:
        return True


def _interior(tableau: Tableau, jacobians: Array, defects: Array) -> Float[Array, "segments points d k"]:
    """Each segment's own points, as linear functions of its node, of the scalars and of 1."""
    count, _, d, _ = jacobians.shape
    # With the segments on the last axis, one elimination serves them all.
    jacobians, defects = jnp.moveaxis(jacobians, 0, -1), jnp.moveaxis(defects, 0, -1)
    on_points = np.eye(DEGREE)[:, None, :, None, None] * jacobians[:, :, None, :d]
    slopes = np.kron(tableau.slopes[1:-1], np.eye(d)).reshape(DEGREE, d, -1, 1)
    columns = [
        slopes[:, :, d:] - on_points.reshape(DEGREE, d, -1, count),
        np.broadcast_to(-slopes[:, :, :d], (DEGREE, d, d, count)),
        jacobians[:, :, d:],
        defects[:, :, None],
    ]
    table = jnp.concatenate(columns, axis=2).reshape(DEGREE * d, -1, count)
    return jnp.moveaxis(solve_by_blocks(table, d), -1, 0).reshape(count, DEGREE, d, -1)


def _linearised(dynamics: Dynamics, ring: Ring, phases: Array) -> tuple[Array, Array]:
    """The slope wanted at each point after the nodes, and its Jacobian in the point and the scalars."""
    count, _, d = ring.points.shape

    def at(point: Array, phase: Array) -> tuple[Array, Array]:
        unknowns = jnp.append(point, ring.scalars)
        return linearise(lambda u: (dynamics.slope(u[:d], phase, u[d:]), None), unknowns)[:2]

    wanted, jacobians = jax.vmap(at, in_axes=(1, 0), out_axes=-1)(
        ring.points[:, 1:].reshape(-1, d).T, phases.ravel()
    )
    # Extinct states stay at 0 and touch no resident, but their own growth rates count for stability.
    pinned = jnp.tile(dynamics.chart.pinned, d // len(dynamics.chart.pinned))
    columns = jnp.pad(pinned, (0, len(ring.scalars)))
    steepest = STEEPEST * jnp.where(pinned, jnp.exp(ring.scalars[0]), jnp.inf)[:, None, None]
    jacobians = jnp.where((pinned[:, None] == columns[None])[..., None], jacobians, 0.0)
    jacobians = jnp.moveaxis(jnp.clip(jacobians, -steepest, steepest), -1, 0)
    wanted = jnp.where(pinned[:, None], 0.0, wanted).T
    return wanted.reshape(count, DEGREE, d), jacobians.reshape(count, DEGREE, d, -1)
