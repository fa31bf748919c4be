"""The linear systems (I - γ h J) x = b of a Rosenbrock step.

States may differ by hundreds of orders of magnitude, and an absent one must stay exactly zero. So no row is
exchanged for another merely because its numbers are larger.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.banded import Band
from .piece import first_row

# The largest sizes at which written-out code, and then a loop, beats a call to LAPACK.
_UNROLLED, _LOOPED = 5, 16
# No state counts as smaller than this share of the largest, so that its row can be scaled without overflow.
_LEAST_SHARE = 1e-150

Linear = Callable[[Array], Array]


class Resolvent(NamedTuple):
    """The inverse of I - γ h J for the first row of a state, as functions of rows of right-hand sides."""

    inverse: Linear
    transposed_inverse: Linear
    integrals: int

    @classmethod
    def of(cls, rise: Linear, state: Array, gamma: float, integrals: int, band: Band | None) -> "Resolvent":
        """`rise(y)` is h times the field of the first row."""
        y, n = first_row(state), state.shape[-1]
        if n <= _LOOPED:
            inverse = _invert(jnp.eye(n, dtype=y.dtype) - gamma * _jacobian(rise, y))
            return cls(lambda b: _apply(inverse, b), lambda b: _apply(inverse.T, b), integrals)
        # Pivots are chosen in units of each state's own size.
        size = jax.lax.stop_gradient(jnp.abs(y) + jnp.abs(rise(y)))
        size = size / jnp.maximum(jnp.max(size), jnp.finfo(y.dtype).tiny) + _LEAST_SHARE

        def scaled(x: Array) -> Array:
            return gamma * rise(y + size * x) / size

        forward, backward = _dense(scaled, y) if band is None else _banded(scaled, y, band)

        def on_rows(solve: Linear, unit: Array) -> Linear:
            return lambda b: (solve((b.reshape(-1, n) / unit[None]).T).T * unit[None]).reshape(b.shape)

        return cls(on_rows(forward, size), on_rows(backward, 1 / size), integrals)

    def solve(self, operator: Linear, b: Array) -> Array:
        """The x with `operator(x) = b`, where the operator is I - γ h J of the whole stack.

        That is block triangular, with the first row's matrix in each diagonal block. So one correction for
        each level of tangents makes the answer exact. Derivatives come from the operator alone.
        """

        def corrected(inverse: Linear) -> Callable[[Linear, Array], Array]:
            def by_blocks(b: Array) -> Array:
                if not self.integrals:
                    return inverse(b)
                return jnp.concatenate([inverse(b[: -self.integrals]), b[-self.integrals :]])

            def solve(operator: Linear, b: Array) -> Array:
                x = by_blocks(b)
                for _ in range(b.ndim - 1):
                    x = x + by_blocks(b - operator(x))
                return x

            return solve

        return jax.lax.custom_linear_solve(
            operator, b, corrected(self.inverse), corrected(self.transposed_inverse)
        )


def _jacobian(function: Linear, y: Array) -> Float[Array, "n n"]:
    return jax.lax.stop_gradient(jax.jacfwd(function)(y))


def _dense(function: Linear, like: Array) -> tuple[Linear, Linear]:
    """Solvers for columns of I minus the function's Jacobian at 0, and of its transpose."""
    matrix = np.eye(len(like), dtype=like.dtype) - _jacobian(function, jnp.zeros_like(like))
    factors, _, order = jax.lax.linalg.lu(matrix)

    def triangular(columns: Array, lower: bool, transposed: bool = False) -> Array:
        return jax.lax.linalg.triangular_solve(
            factors, columns, left_side=True, lower=lower, transpose_a=transposed, unit_diagonal=lower
        )

    def backward(columns: Array) -> Array:
        return jnp.zeros_like(columns).at[order].set(triangular(triangular(columns, False, True), True, True))

    return lambda columns: triangular(triangular(columns[order], True), False), backward


def _banded(function: Linear, like: Array, band: Band) -> tuple[Linear, Linear]:
    """As `_dense`, where the Jacobian lies within a band."""
    blocks = jax.lax.stop_gradient(band.jacobian(function, jnp.zeros_like(like)))
    forward = functools.partial(band.solve, band.factor(blocks, 1.0))
    return forward, lambda columns: jax.vjp(forward, columns)[1](columns)[0]


def _apply(matrix: Float[Array, "n n"], rows: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """The matrix times each row, in a form that fuses with its neighbours."""
    columns = jnp.expand_dims(matrix.T, range(1, rows.ndim))
    return jnp.asarray(sum(column * rows[..., i : i + 1] for i, column in enumerate(columns)))


def _invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination on the diagonal.

    A pivot vanishes only if the step is too long for a growing mode, and then the step is rejected.
    """
    n = len(matrix)

    def eliminate(k: Array | int, table: Array) -> Array:
        here = np.arange(n) == k if isinstance(k, int) else jnp.arange(n) == k
        row = jnp.where(here, 1.0, table[k]) / table[k, k]
        others = jnp.where(here[None], 0.0, table) - table[:, k][:, None] * row[None]
        return jnp.where(here[:, None], row[None], others)

    if n > _UNROLLED:
        return jax.lax.fori_loop(0, n, eliminate, matrix)
    for k in range(n):
        matrix = eliminate(k, matrix)
    return matrix
