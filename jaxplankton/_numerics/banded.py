"""Jacobians that are banded in some order of the unknowns, in time and memory linear in their number."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


class Blocks(NamedTuple):
    """The three diagonals of a block tridiagonal matrix. Entry i of each is in block row i."""

    lower: Float[Array, "blocks width width"]
    diagonal: Float[Array, "blocks width width"]
    upper: Float[Array, "blocks width width"]


@dataclasses.dataclass(frozen=True)
class Band:
    """In this `order` no unknown is coupled to one more than `width` places away.

    Cut into blocks of that width the matrix is block tridiagonal, and the block Thomas algorithm solves it.
    Pivots are chosen within blocks only, which suits diffusion and any matrix with a strong diagonal.
    """

    order: tuple[int, ...]
    width: int

    def jacobian(self, function: Callable[[Array], Array], y: Float[Array, " n"]) -> Blocks:
        """From 3 × `width` directional derivatives, since blocks three apart can share one."""
        colours = np.argsort(self.order) % (3 * self.width)
        seeds = jax.nn.one_hot(colours, 3 * self.width, dtype=y.dtype)
        products = jax.vmap(lambda seed: jax.jvp(function, (y,), (seed,))[1], in_axes=1, out_axes=1)(seeds)
        products = self._blocked(products).reshape(-1, self.width, 3, self.width)
        rows = np.arange(len(products))
        return Blocks(*(products[rows, :, (rows + offset) % 3] for offset in (-1, 0, 1)))

    def factor(self, jacobian: Blocks, shift: ArrayLike) -> Blocks:
        """diag(shift) - jacobian as its lower blocks, the pivots' inverses, and the eliminated rest."""
        # The unknowns that pad the last block get a 1 on the diagonal.
        shifts = self._blocked(jnp.broadcast_to(shift, (len(self.order),)), padding=1.0)
        diagonal = shifts[:, :, None] * np.eye(self.width)[None] - jacobian.diagonal

        def eliminate(above: Array, row: Blocks) -> tuple[Array, tuple[Array, Array]]:
            inverse = _inverse(row.diagonal - _product(row.lower, above))
            upper = _product(inverse, row.upper)
            return upper, (inverse, upper)

        rows = Blocks(lower=-jacobian.lower, diagonal=diagonal, upper=-jacobian.upper)
        inverses, uppers = jax.lax.scan(eliminate, jnp.zeros_like(diagonal[0]), rows)[1]
        return Blocks(lower=rows.lower, diagonal=inverses, upper=uppers)

    def solve(self, factors: Blocks, right: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """The solution for one right-hand side, or for each column of several."""
        blocked = self._blocked(right.reshape(len(right), -1))

        def forward(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            lower, inverse, value = row
            solved = _product(inverse, value - _product(lower, before))
            return solved, solved

        def backward(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            upper, value = row
            solved = value - _product(upper, after)
            return solved, solved

        nothing = jnp.zeros_like(blocked[0])
        partial = jax.lax.scan(forward, nothing, (factors.lower, factors.diagonal, blocked))[1]
        solution = jax.lax.scan(backward, nothing, (factors.upper, partial), reverse=True)[1]
        return solution.reshape(-1, blocked.shape[-1])[np.argsort(self.order)].reshape(right.shape)

    def _blocked(self, rows: Array, padding: float = 0.0) -> Array:
        """Rows in the band's order, padded and cut into blocks."""
        widths = [(0, -len(rows) % self.width)] + [(0, 0)] * (rows.ndim - 1)
        padded = jnp.pad(rows[np.array(self.order)], widths, constant_values=padding)
        return padded.reshape(-1, self.width, *rows.shape[1:])


def _product(left: Array, right: Array) -> Array:
    """A product of small matrices that fuses with its neighbours."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _inverse(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Gauss-Jordan elimination with partial pivoting. A call to LAPACK would cost more than the work."""
    k = len(matrix)
    rows = np.arange(k)[:, None]

    def clear(column: Array, table: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows[:, 0] >= column, jnp.abs(table[:, column]), -1.0))
        row = table[pivot] / table[pivot, column]
        table = jnp.where(rows == pivot, table[column][None], table)
        return jnp.where(rows == column, row[None], table - table[:, column, None] * row[None])

    return jax.lax.fori_loop(0, k, clear, jnp.concatenate([matrix, np.eye(k)], axis=1))[:, k:]
