"""The compiled loop over tiles of points, on every local device."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import PyTree

from .._programs.compiler import compile_program, may_optimise
from .._programs.executables import executable
from .._programs.jaxprs import equations_in
from .._programs.primitive import is_current
from .._programs.release import settings
from .._programs.spelling import calls_out, digest
from .._programs.tiles import CPU_TILE, Vectoriser, trace_with_lanes
from .trace import Stage, Traced

# An accelerator needs many lanes.
_ACCELERATOR_TILE = 16_384
# The inputs and outputs of one call.
_CPU_BLOCK_BYTES, _ACCELERATOR_BLOCK_BYTES = 2**20, 2**28
# Searches that outlast this many budgets are too few, and too unlike, to fill a tile.
_SHORT_BUDGETS = 3
# JAX reads an array that is aligned to so many bytes without copying it.
_ALIGNMENT = 64


class Blocking(NamedTuple):
    """One call does up to `tiles` tiles of `tile` points on each of the `devices`."""

    devices: int
    tiles: int
    tile: int

    @property
    def smallest(self) -> int:
        return self.devices * self.tile

    @property
    def largest(self) -> int:
        return self.smallest * self.tiles


def blocking_for(traced: Traced, tile: int | None, budget: int) -> Blocking:
    """The shape of a call. It does not depend on the number of points, so that no grid recompiles."""
    point_bytes = traced.base.nbytes + sum(output.nbytes for output in traced.outputs)
    devices = jax.local_device_count()
    if jax.default_backend() == "cpu":
        tile = tile or (CPU_TILE if traced.lockstep and budget not in traced.budgets[_SHORT_BUDGETS:] else 1)
        return Blocking(devices, max(1, _CPU_BLOCK_BYTES // (point_bytes * tile)), tile)
    fitting = 2 ** int(math.log2(max(1, _ACCELERATOR_BLOCK_BYTES // point_bytes)))
    return Blocking(devices, 1, tile or min(_ACCELERATOR_TILE, fitting))


class Program:
    """A traced function, compiled. Several threads may call it at once."""

    def __init__(self, traced: Traced, blocking: Blocking) -> None:
        mesh = Mesh(np.array(jax.local_devices()), ("devices",))
        self.traced, self.blocking = traced, blocking
        self._shared = jax.device_put(traced.shared, NamedSharding(mesh, PartitionSpec()))
        self._scratch = threading.local()
        self._compiled = _executable(traced, mesh, [*self._shared, np.int64(0), np.int64(0), self._block()])

    def _block(self) -> np.ndarray:
        """This thread's input, by device, tile, parameter and lane. Only varied rows are rewritten."""
        if not hasattr(self._scratch, "block"):
            devices, tiles, tile = self.blocking
            shape = (devices, tiles, len(self.traced.base), tile)
            memory = np.empty(math.prod(shape) + _ALIGNMENT)
            skip = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
            self._scratch.block = memory[skip : skip + math.prod(shape)].reshape(shape)
            self._scratch.block[:] = self.traced.base[:, None]
        return self._scratch.block

    def __call__(self, values: np.ndarray, budget: int) -> list[np.ndarray]:
        """The outputs, points first, for values that have a row for each varied name."""
        count, (devices, _, tile) = values.shape[1], self.blocking
        if count > (most := self.blocking.largest):
            parts = [self(values[:, i : i + most], budget) for i in range(0, count, most)]
            return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
        tiles = -(-count // self.blocking.smallest)
        lanes = devices * tiles * tile
        if lanes > count:
            values = np.pad(values, ((0, 0), (0, lanes - count)), mode="edge")
        block = self._block()
        for row, column in zip(self.traced.rows, values, strict=True):
            block[:, :tiles, row] = column.reshape(devices, tiles, tile)
        arrays = map(np.asarray, self._compiled(*self._shared, np.int64(budget), np.int64(tiles), block))
        return [array[:, :tiles].reshape(lanes, *array.shape[3:])[:count] for array in arrays]


class Programs:
    """A traced function's program for each stage, compiled when it is first needed."""

    def __init__(self, traced: Traced, tile: int | None) -> None:
        self.blockings = {stage: blocking_for(traced, tile, stage.budget) for stage in traced.stages}
        self._with = functools.cache(
            lambda stiff, blocking: Program(traced.as_stiff if stiff else traced, blocking)
        )

    def __getitem__(self, stage: Stage) -> Program:
        return self._with(stage.stiff, self.blockings[stage])


def _executable(traced: Traced, mesh: Mesh, inputs: list[Any]) -> Compiled:
    """The compiled loop over tiles, which takes the shared arrays, a budget, a count of tiles and a block."""
    optimise = may_optimise()
    found = digest(traced.jaxpr, inputs[-1].shape, settings(), optimise)

    def build(suffix: str) -> tuple[Compiled, bool]:
        closed = trace_with_lanes(
            functools.partial(over_devices, traced, mesh), inputs, jax.default_backend()
        )
        compiled = compile_program(closed, inputs, optimise=optimise, name=f"scan{suffix}")
        return compiled, not any(map(calls_out, equations_in(closed.jaxpr))) and is_current(traced.jaxpr)

    return executable(
        found,
        build,
        inputs=len(inputs),
        outputs=len(traced.jaxpr.outvars),
        devices=list(mesh.devices),
    )


def over_devices(traced: Traced, mesh: Mesh, vectorise: Vectoriser) -> Callable[..., list[jax.Array]]:
    """The function from the shared arrays, a budget, a count of tiles and a block to the outputs."""
    jaxpr = traced.written_out
    results: list[Any] = [variable.aval for variable in jaxpr.outvars]

    def over_tiles(*inputs: PyTree) -> list[Any]:
        *shared, budget, used, block = inputs

        def do_tile(i: object, arrays: list[Any]) -> list[Any]:
            found = vectorise(jaxpr, [*shared, budget, *block[0, i]])
            return [
                jax.lax.dynamic_update_index_in_dim(array, part[None], i, 1)
                for array, part in zip(arrays, found, strict=True)
            ]

        _, tiles, _, tile = block.shape
        blank = [jnp.zeros((1, tiles, tile, *result.shape), result.dtype) for result in results]
        # The number of tiles is data, so cheap and costly functions get calls of the length that suits them.
        return jax.lax.fori_loop(0, used, do_tile, blank)

    if mesh.size == 1:
        return over_tiles
    whole, split = PartitionSpec(), PartitionSpec("devices")
    specs = (*[whole] * (len(traced.shared) + 2), split)
    return jax.shard_map(over_tiles, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
