"""Keeping LAPACK's batches small on a CPU.

jaxlib shares a large batch among XLA's threads, and waits for it on one of them. Once every thread waits so,
as happens with one such call for each core, nothing moves again. A small batch is computed on the spot.
"""

import math

import jax
from jax.extend.core import JaxprEqn

from .jaxprs import bind, replaced

# Each takes matrices, and perhaps vectors, with the same axes before them.
ROUTINES = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal tridiagonal_solve".split()
)
# jaxlib shares from 200,000 operations, and the dearest routine takes some tens for each unit of n³.
_MOST_CUBES = 4096


def in_small_batches(equation: JaxprEqn) -> JaxprEqn:
    """A call of a LAPACK routine that works on a few matrices at a time."""
    shapes: list[tuple[int, ...]] = [variable.aval.shape for variable in equation.invars]  # pyright: ignore
    batch = max(shapes, key=len)[:-2]
    count, cubes = math.prod(batch), max(1, *(side for shape in shapes for side in shape[len(batch) :])) ** 3
    most = max(1, _MOST_CUBES // cubes)
    if count <= most:
        return equation
    size = max(size for size in range(1, most + 1) if count % size == 0)

    def piecemeal(arrays: list[jax.Array]) -> list[jax.Array]:
        parts = [array.reshape(count // size, size, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(lambda part: bind(equation, part), parts)
        return [result.reshape(*batch, *result.shape[2:]) for result in results]

    return replaced(equation, piecemeal)
