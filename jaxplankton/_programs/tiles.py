"""A batch as a loop over tiles of lanes, which a CPU runs several times faster than `jax.vmap`'s one array.

A tile stays in cache, and a slow lane holds up only its own tile.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import PyTree

from .jaxprs import expanded, trace_as_call
from .lanes import across_lanes

# Enough lanes to fill the vector unit several times, and few enough for a step to stay in the first cache.
CPU_TILE = 32
# From a program and its inputs, of which some have lanes on their last axis, to its outputs with lanes first.
Vectoriser = Callable[[Jaxpr, Sequence[Any]], list[Any]]


def with_vmap(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    variables: list[Any] = jaxpr.invars
    axes = [-1 if jnp.ndim(x) > v.aval.ndim else None for x, v in zip(inputs, variables, strict=True)]
    return jax.vmap(lambda *given: jax.core.eval_jaxpr(jaxpr, (), *given), axes)(*inputs)


def trace_with_lanes(
    function_with: Callable[[Vectoriser], Callable[..., Sequence[Any]]], inputs: Sequence[Any], platform: str
) -> ClosedJaxpr:
    """Trace a function that vectorises a program: with its lanes last if possible, and else by `vmap`."""
    try:
        return trace_as_call(function_with(lambda jaxpr, given: across_lanes(jaxpr, given, platform)), inputs)
    except Exception as error:
        # Some operations refuse lanes that `vmap` would not give them, and a new JAX may describe one in a
        # new way. A real fault is raised again here.
        closed = trace_as_call(function_with(with_vmap), inputs)
        cause = str(error).partition("\n")[0]
        warnings.warn(
            f"this batch runs by jax.vmap, with the same results but up to twice as slowly, because "
            f"its lanes could not be put last ({type(error).__name__}: {cause})",
            stacklevel=2,
        )
        return closed


def in_tiles(
    closed: ClosedJaxpr, inputs: Sequence[Any], axes: Sequence[int | None], found_axes: Sequence[int | None]
) -> ClosedJaxpr:
    """What `jax.vmap` with these axes makes of a program. An output's axis is 0 or None."""
    jaxpr = expanded(closed).jaxpr
    batched = {place: axis for place, axis in enumerate(axes) if axis is not None}
    [size] = {inputs[place].shape[axis] for place, axis in batched.items()}
    count = -(-size // CPU_TILE)

    def tiled(array: jax.Array, axis: int) -> jax.Array:
        array = jnp.moveaxis(array, axis, 0)
        array = jnp.concatenate([array, jnp.repeat(array[-1:], count * CPU_TILE - size, axis=0)])
        return jnp.moveaxis(array.reshape(count, CPU_TILE, *array.shape[1:]), 1, -1)

    def function_with(vectorise: Vectoriser) -> Callable[..., list[Any]]:
        def over_tiles(*arrays: PyTree) -> list[Any]:
            tiles = {place: tiled(arrays[place], axis) for place, axis in batched.items()}
            found = jax.lax.map(
                lambda tile: vectorise(jaxpr, [*(dict(enumerate(arrays)) | tile).values()]), tiles
            )
            return [
                array[0, 0] if axis is None else array.reshape(count * CPU_TILE, *array.shape[2:])[:size]
                for array, axis in zip(found, found_axes, strict=True)
            ]

        return over_tiles

    return trace_with_lanes(function_with, inputs, "cpu")
