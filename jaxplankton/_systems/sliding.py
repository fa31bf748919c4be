"""Letting a ring's mesh move with its cycle.

On a fixed mesh a sharp peak can move by only about its own width in one step, so a relaxation cycle would
take thousands. Here the part of a change that only slides points along the orbit retimes the segments.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .segments import Ring

# Nodes count as at least this far apart in their coordinates, so that a small, round cycle keeps its mesh.
_LEAST_CHORD = 0.05


def stretch_weight(x: Float[Array, "segments n"], weights: Float[Array, "segments n"]) -> Float[Array, ""]:
    """Stretching a segment by a factor e is as long in arclength as the mean distance between nodes."""
    squares = jnp.sum((weights * (jnp.roll(x, 1, axis=0) - x)) ** 2) / len(x)
    return jnp.sqrt(squares + jnp.mean(weights**2) * _LEAST_CHORD**2)


def slid(
    changes: Ring, ring: Ring, slopes: Array, weights: Float[Array, "segments n"], abscissae: np.ndarray
) -> Ring:
    """Equivalent changes of the least arclength. Each field of `changes` has a last axis that lists them."""
    n, shares = weights.shape[1], ring.shares
    along = weights * slopes[:, 0, :n]
    speed = jnp.sum(along**2, axis=1)
    stiffness = (stretch_weight(ring.nodes[:, :n], weights) / shares) ** 2
    pull = jnp.sum((weights * along)[..., None] * changes.points[:, 0, :n], axis=1)
    slides = _solve_cyclic(speed + stiffness + jnp.roll(stiffness, 1), -stiffness, pull)
    spread = jnp.roll(slides, -1, axis=0) - slides
    within = slides[:, None] + abscissae[None, :, None] * spread[:, None]
    return changes._replace(
        points=changes.points - slopes[..., None] * within[:, :, None], log_shares=-spread / shares[:, None]
    )


def _solve_cyclic(diagonal: Array, links: Array, sides: Float[Array, "m k"]) -> Float[Array, "m k"]:
    """A symmetric tridiagonal system round a ring, in which `links[j]` joins j to the next."""
    border = jnp.zeros(len(links) - 1).at[0].add(links[0]).at[-1].add(links[-1])
    inner = jax.lax.linalg.tridiagonal_solve(
        links[:-1].at[0].set(0.0),
        diagonal[1:],
        links[1:].at[-1].set(0.0),
        jnp.concatenate([sides[1:], border[:, None]], axis=1),
    )
    reduced = jnp.sum(border[:, None] * inner, axis=0)
    first = (sides[0] - reduced[:-1]) / (diagonal[0] - reduced[-1])
    return jnp.concatenate([first[None], inner[:, :-1] - inner[:, -1:] * first[None]])
