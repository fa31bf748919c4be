"""A scan's results, held in memory."""

import contextlib
import os
from pathlib import Path

import numpy as np
import xarray as xr

from .outputs import Output, shared_times
from .points import Points

# The results may fill this share of the memory.
_SHARE_OF_MEMORY = 0.8


def _memory_limit() -> float:
    """The bytes of memory on this machine, or in this container."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


class InMemory:
    def __init__(self, frame: xr.Dataset, points: Points, outputs: list[Output]) -> None:
        self._frame, self._points, self._outputs = frame, points, outputs
        needed, limit = points.size * sum(output.nbytes for output in outputs), _memory_limit()
        too_large = ValueError(
            f"the results at {points.size:,} points need {needed / 1e9:,.1f} GB, too large for this "
            "machine's memory; use fewer points, return fewer values, or pass store='scan.zarr'"
        )
        if needed > _SHARE_OF_MEMORY * limit:
            raise too_large
        try:
            self._arrays = [np.empty((points.size, *output.shape), output.dtype) for output in outputs]
        except (MemoryError, ValueError):
            raise too_large from None

    def missing(self) -> list[range]:
        return [range(self._points.size)]

    def put(self, numbers: np.ndarray, arrays: list[np.ndarray]) -> None:
        place = as_slice(numbers)
        for whole, array in zip(self._arrays, arrays, strict=True):
            whole[place] = array

    def finish(self) -> xr.Dataset:
        dims, shape = self._points.dims, self._points.shape
        dataset = self._frame.assign(
            {
                output.name: (dims + output.dims, array.reshape(shape + output.shape), output.attrs)
                for output, array in zip(self._outputs, self._arrays, strict=True)
            }
        )
        return dataset.assign_coords(shared_times(dataset, len(shape)))


def as_slice(numbers: np.ndarray) -> slice | np.ndarray:
    """Consecutive numbers as a slice, which indexes many times faster."""
    if len(numbers) and (np.diff(numbers) == 1).all():
        return slice(numbers[0], numbers[-1] + 1)
    return numbers
