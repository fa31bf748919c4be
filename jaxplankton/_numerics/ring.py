"""The linear equations of a ring of segments, solved in a time that is linear in their number.

The equations are x[j+1] = blocks[j] @ x[j] + columns[j] @ c, where the last segment ends on x[0] and c holds
the unknowns that all segments share. Orthogonal elimination stays stable however much the blocks stretch or
shrink (Wright 1992, SIAM J. Sci. Stat. Comput. 13, 742).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .linalg import generic, solve, times

# The largest block for which Householder steps in a loop beat a call to LAPACK.
_LOOPED = 12
# Keeps an exactly singular ring solvable.
_NUDGE = 1e-13


class Condensed(NamedTuple):
    """With v = (x[0], c), node j is `nodes[j] @ v`, and the ring closes where `closure @ v` is 0."""

    nodes: Float[Array, "segments d d+k"]
    closure: Float[Array, "d d+k"]


def condense(blocks: Float[Array, "segments d d"], columns: Float[Array, "segments d k"]) -> Condensed:
    """Eliminate every node but the first."""
    d = blocks.shape[1]
    identity, zeros = np.eye(d), np.zeros((d, d))

    # The carried equations join x[j] to v. Segment j joins x[j] to x[j+1], so x[j] can go.
    def eliminate(carried: Array, segment: Array) -> tuple[Array, Array]:
        table = jnp.block(
            [[carried[:, :d], zeros, carried[:, d:]], [segment[:, :d], -identity, zeros, segment[:, d:]]]
        )
        table = _triangular(table, d)
        return table[d:, d:], table[:d]

    segments = jnp.concatenate([blocks, columns], axis=2)
    last, pivots = jax.lax.scan(eliminate, jnp.concatenate([-identity, segments[0]], axis=1), segments[1:])
    first = jnp.eye(d, segments.shape[2])

    def substitute(following: Array, rows: Array) -> tuple[Array, Array]:
        node = _back_substituted(rows[:, :d], -times(rows[:, d : 2 * d], following) - rows[:, 2 * d :])
        return node, node

    others = jax.lax.scan(substitute, first, pivots, reverse=True)[1]
    return Condensed(jnp.concatenate([first[None], others]), last[:, d:] + times(last[:, :d], first))


def null_mode(
    blocks: Float[Array, "segments d d"], drift: Float[Array, "segments d"]
) -> tuple[Float[Array, "segments d"], Float[Array, ""]]:
    """The x and β, of unit norm, that come nearest to solving x[j+1] = blocks[j] @ x[j] + β drift[j].

    x is at right angles to the drift, where `drift[j]` belongs to node j + 1. With no drift β is 0. This is
    one step of inverse iteration from a generic forcing.
    """
    count, d = drift.shape
    forcing = (generic(count * d) - 1).reshape(count, d)
    nodes, closure = condense(blocks, jnp.stack([drift, forcing], axis=2))
    across = jnp.sum(jnp.roll(drift, 1, axis=0)[:, :, None] * nodes, axis=(0, 1))
    across = jnp.where(jnp.any(drift != 0), across / jnp.max(jnp.abs(across)), np.eye(d + 2)[d])
    table = jnp.concatenate([closure, across[None]])
    free = solve(table[:, :-1] + _NUDGE * np.eye(d + 1), -table[:, -1])
    mode = jnp.sum(nodes * jnp.append(free, 1.0)[None, None], axis=2)
    size = jnp.sqrt(jnp.sum(mode**2) / count + free[-1] ** 2)
    return mode / size, free[-1] / size


def _triangular(table: Array, d: int) -> Array:
    """The table after the Householder reflections that make its first d columns triangular."""
    if d > _LOOPED:
        return jnp.linalg.qr(table[:, :d], mode="complete")[0].T @ table
    rows = np.arange(len(table))

    def reflect(i: Array, table: Array) -> Array:
        v = jnp.where(rows >= i, table[:, i], 0.0)
        v += jnp.where(rows == i, jnp.copysign(jnp.sqrt(jnp.sum(v * v)), v[i]), 0.0)
        return table - (2 * v / jnp.sum(v * v))[:, None] * jnp.sum(v[:, None] * table, axis=0)[None]

    return jax.lax.fori_loop(0, d, reflect, table)


def _back_substituted(upper: Array, right: Array) -> Array:
    d = len(upper)
    if d > _LOOPED:
        return jax.scipy.linalg.solve_triangular(upper, right)

    def clear(step: Array, right: Array) -> Array:
        i, rows = d - 1 - step, np.arange(d)[:, None]
        row = right[i][None] / upper[i, i]
        return jnp.where(rows == i, row, right - jnp.where(rows < i, upper[:, i, None], 0.0) * row)

    return jax.lax.fori_loop(0, d, clear, right)
