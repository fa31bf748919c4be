"""The linear systems (I - γ h J) x = b of a Rosenbrock step.

States may differ by hundreds of orders of magnitude, and an absent one must stay exactly zero. So no row is
exchanged for another merely because its numbers are larger.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
    def of(cls, rise: Linear, state: Array, gamma: float, integrals: int) -> "Resolvent":
        """`rise(y)` is h times the field of the first row."""
        y, n = first_row(state), state.shape[-1]
        value, jacobian = jax.lax.stop_gradient(
            jax.vmap(lambda v: jax.jvp(rise, (y,), (v,)), out_axes=(None, 1))(np.eye(n, dtype=y.dtype))
        )
        matrix = np.eye(n, dtype=y.dtype) - gamma * jacobian
        if n <= _LOOPED:
            inverse = _invert(matrix)
            return cls(lambda b: _apply(inverse, b), lambda b: _apply(inverse.T, b), integrals)
        size = jnp.abs(jax.lax.stop_gradient(y)) + jnp.abs(value) / (1 + jnp.abs(jnp.diagonal(jacobian)))
        size = size / jnp.maximum(jnp.max(size), jnp.finfo(y.dtype).tiny) + _LEAST_SHARE
        lower_upper, _, order = jax.lax.linalg.lu(matrix / size[:, None])

        def triangular(rows: Array, lower: bool, transposed: bool) -> Array:
            return jax.lax.linalg.triangular_solve(
                lower_upper, rows.T, left_side=True, lower=lower, transpose_a=transposed, unit_diagonal=lower
            ).T

        def solve(b: Array) -> Array:
            rows = (b.reshape(-1, n) / size[None])[:, order]
            return triangular(triangular(rows, True, False), False, False).reshape(b.shape)

        def solve_transposed(b: Array) -> Array:
            rows = triangular(triangular(b.reshape(-1, n), False, True), True, True)
            return (jnp.zeros_like(rows).at[:, order].set(rows) / size[None]).reshape(b.shape)

        return cls(solve, solve_transposed, integrals)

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
