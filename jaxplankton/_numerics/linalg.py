"""Dense linear algebra that keeps LAPACK out of batched loops when the matrices are tiny."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

# The largest sizes at which written-out code, and then a loop, beats a call to LAPACK.
_UNROLLED, _LOOPED = 4, 18


@functools.lru_cache(maxsize=64)
def generic(n: int, seed: int = 0) -> np.ndarray:
    """A fixed positive vector that no model has a reason to be orthogonal to."""
    vector = np.random.default_rng(seed).uniform(0.5, 1.5, n)
    vector.flags.writeable = False
    return vector


def times(matrix: Array, other: Array) -> Array:
    """A matrix product that fuses with its neighbours when it is tiny."""
    if matrix.shape[1] > _UNROLLED or matrix.shape[1] == 0:
        return matrix @ other
    if other.ndim == 1:
        return jnp.asarray(sum(matrix[:, i] * other[i] for i in range(matrix.shape[1])))
    return jnp.asarray(sum(matrix[:, i, None] * other[None, i] for i in range(matrix.shape[1])))


def solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gaussian elimination with partial pivoting. A singular matrix gives NaN or inf."""
    n = len(vector)
    if n > _LOOPED:
        return jnp.linalg.solve(matrix, vector)
    if n > _UNROLLED:
        return jax.lax.fori_loop(0, n, _eliminate, jnp.concatenate([matrix, vector[:, None]], axis=1))[:, -1]
    rows = [[matrix[i, j] for j in range(n)] + [vector[i]] for i in range(n)]
    for k in range(n):
        for i in range(k + 1, n):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            pairs = list(zip(rows[k], rows[i], strict=True))
            rows[k] = [jnp.where(swap, low, high) for high, low in pairs]
            rows[i] = [jnp.where(swap, high, low) for high, low in pairs]
        for i in range(k + 1, n):
            ratio = rows[i][k] / rows[k][k]
            rows[i] = [low - ratio * high for high, low in zip(rows[k], rows[i], strict=True)]
    solution: dict[int, Array] = {}
    for k in reversed(range(n)):
        solution[k] = (rows[k][n] - sum(rows[k][j] * x for j, x in solution.items())) / rows[k][k]
    return jnp.stack([solution[k] for k in range(n)])


def solve_many(matrix: Float[Array, "n n"], columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`solve` for several right-hand sides. The rows are scaled first, so their sizes do not matter."""
    n = len(matrix)
    table = jnp.concatenate([matrix, columns], axis=1) / jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    if n > _LOOPED:
        return jnp.linalg.solve(table[:, :n], table[:, n:])
    return jax.lax.fori_loop(0, n, _eliminate, table)[:, n:]


def differentiable_solve(matrix: Inexact[Array, "n n"], vector: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """`solve`, with derivatives and a transpose that are solves too, and not those of its steps."""
    if len(vector) > _LOOPED:
        return jnp.linalg.solve(matrix, vector)
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: times(matrix, x),
        vector,
        solve=lambda _, right: solve_many(fixed, right[:, None])[:, 0],
        transpose_solve=lambda _, right: solve_many(fixed.T, right[:, None])[:, 0],
    )


def solve_by_blocks(table: Float[Array, "n n+k batch"], size: int) -> Float[Array, "n k batch"]:
    """Solve a batch of augmented systems whose diagonal blocks of some size stay regular, as pivots do."""
    n, rows = len(table), np.arange(size)[:, None]
    if size > 2 * _UNROLLED:
        table = jnp.moveaxis(table, -1, 0)
        return jnp.moveaxis(jnp.linalg.solve(table[..., :n], table[..., n:]), 0, -1)

    def eliminate_block(step: Array, table: Array) -> Array:
        def clear(i: Array, block: Array) -> Array:
            column = size * step + i
            best = jnp.argmax(jnp.where(rows >= i, jnp.abs(block[:, column]), -1.0), axis=0)
            chosen = (rows == best[None])[:, None]
            pivot = jnp.sum(jnp.where(chosen, block, 0.0), axis=0)
            block, pivot = jnp.where(chosen, block[i][None], block), (pivot / pivot[column][None])[None]
            return jnp.where((rows == i)[:, None], pivot, block - block[:, column][:, None] * pivot)

        block = jax.lax.fori_loop(0, size, clear, jax.lax.dynamic_slice_in_dim(table, size * step, size))
        factors = jax.lax.dynamic_slice_in_dim(table, size * step, size, axis=1)
        table -= sum(factors[:, i, None] * block[None, i] for i in range(size))
        return jax.lax.dynamic_update_slice_in_dim(table, block, size * step, axis=0)

    return jax.lax.fori_loop(0, n // size, eliminate_block, table)[:, n:]


def _eliminate(k: Array, table: Array) -> Array:
    """Clear column k of an augmented matrix but for a 1 on the diagonal."""
    rows = np.arange(len(table))[:, None]
    pivot = jnp.argmax(jnp.where(rows[:, 0] >= k, jnp.abs(table[:, k]), -1.0))
    row = table[pivot] / table[pivot, k]
    table = jnp.where(rows == pivot, table[k][None], table)
    return jnp.where(rows == k, row[None], table - table[:, k, None] * row[None])


def qr(matrix: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Float[Array, "k k"]]:
    """The thin QR factors, with a positive diagonal in R."""
    k = matrix.shape[1]
    if k > _UNROLLED:
        q, r = jnp.linalg.qr(matrix)
        signs = jnp.where(jnp.diagonal(r) < 0, -1.0, 1.0)
        return q * signs[None], r * signs[:, None]
    columns: list[Array] = []
    for column in matrix.T:
        for done in columns * 2:  # Twice, or a nearly dependent column stays oblique.
            column = column - jnp.sum(done * column) * done
        columns.append(column / jnp.sqrt(jnp.sum(column**2) + 1e-300))
    q = jnp.stack(columns, axis=1)
    return q, jnp.triu(times(q.T, matrix))


def complement(rows: Float[Array, "k n"]) -> Float[Array, "n n-k"]:
    """An orthonormal basis of the vectors orthogonal to `rows`, by Householder reflections."""
    basis = jnp.eye(rows.shape[1])
    for row in rows:
        v = times(basis.T, row)
        v = v / jnp.max(jnp.abs(v))
        v = v.at[0].add(jnp.where(v[0] < 0, -1.0, 1.0) * jnp.sqrt(jnp.sum(v**2)))
        basis = (basis - 2 * jnp.outer(times(basis, v), v) / jnp.sum(v**2))[:, 1:]
    return basis


def null_vectors(matrix: Array) -> tuple[Array, Array]:
    """The right and left null vectors of a nearly singular matrix, from one bordered with generic vectors.

    Unlike eigenvectors from `eig`, they are smooth functions of the matrix.
    """
    n = len(matrix)
    bordered = jnp.block([[matrix, generic(n, 1)[:, None]], [generic(n, 2)[None], np.zeros((1, 1))]])
    last = jnp.zeros(n + 1, bordered.dtype).at[n].set(1)
    right, left = (differentiable_solve(each, last)[:n] for each in (bordered, bordered.T))
    return right / jnp.linalg.norm(right), left / jnp.linalg.norm(left)


def spread(count: int, dimension: int) -> np.ndarray:
    """Fixed, evenly spread points in [-1, 1]^dimension, the first at the centre (a Kronecker sequence)."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    strides = root ** -np.arange(1.0, dimension + 1) if dimension < 6 else generic(dimension)
    return 2 * ((0.5 + np.arange(count)[:, None] * strides[None]) % 1) - 1
