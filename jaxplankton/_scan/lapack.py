"""Keeping LAPACK's batches small on a CPU.

jaxlib shares a large batch among XLA's threads, and waits for it on one of them. Once every thread waits so,
as happens when each core runs a tile, nothing moves again. A small batch is computed on the spot.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

# Each takes arrays whose last two axes are matrices, with the same axes before them.
ROUTINES = frozenset(("lu", "triangular_solve", "cholesky", "eig", "eigh", "qr", "svd", "schur"))
# jaxlib shares from 200,000 operations, and the dearest routine takes some tens for each unit of n³.
_MOST_CUBES = 4096


def calls_lapack(equation: JaxprEqn) -> bool:
    name, settings = equation.primitive.name, equation.params
    inner = [settings["jaxprs"].solve.jaxpr] if name == "custom_linear_solve" else jaxprs_in_params(settings)
    return name in ROUTINES or any(calls_lapack(each) for jaxpr in inner for each in jaxpr.eqns)


def in_small_batches(routine: Callable[[list[Any]], list[Any]], arrays: list[Any]) -> list[Any]:
    """`routine(arrays)`, a few matrices at a time."""
    batch = arrays[0].shape[:-2]
    count, cubes = math.prod(batch), max(1, *(side for array in arrays for side in array.shape[-2:])) ** 3
    size = max(size for size in range(1, max(1, _MOST_CUBES // cubes) + 1) if count % size == 0)
    if count <= size:
        return routine(arrays)
    parts = [array.reshape(count // size, size, *array.shape[-2:]) for array in arrays]
    return [found.reshape(*batch, *found.shape[2:]) for found in jax.lax.map(routine, parts)]
