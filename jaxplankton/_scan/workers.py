"""Who computes the pieces of a scan: by default, a thread for each core of this machine."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import jax
import numpy as np

from .._numerics.backend import cores
from .program import Blocking, Programs
from .trace import Stage, Traced

Timed = tuple[list[np.ndarray], float]


class Workers(Protocol):
    """A piece fits the blocking for its stage, and should take about `seconds`."""

    blockings: dict[Stage, Blocking]
    seconds: float

    def count(self) -> int:
        """How many pieces can be computed at once."""
        ...

    def submit(self, values: np.ndarray, stage: Stage) -> Future[Timed]: ...

    def close(self) -> None: ...


def timed(programs: Programs, values: np.ndarray, stage: Stage) -> Timed:
    program, start = programs[stage], time.perf_counter()
    return program(values, stage.budget), time.perf_counter() - start


class Threads:
    """XLA runs a loop over tiles on one core, and releases the GIL meanwhile."""

    seconds = 0.1

    def __init__(self, traced: Traced, tile: int | None, threads: int | None) -> None:
        self._programs = Programs(traced, tile)
        self.blockings = self._programs.blockings
        # Compiling now keeps the wait out of the progress bar.
        blocking = self._programs[traced.stages[0]].blocking
        usual = -(-cores() // blocking.devices) if jax.default_backend() == "cpu" else 2
        self._threads = threads or usual
        self._pool = ThreadPoolExecutor(self._threads, "jaxplankton-scan")

    def count(self) -> int:
        return self._threads

    def submit(self, values: np.ndarray, stage: Stage) -> Future[Timed]:
        return self._pool.submit(timed, self._programs, values, stage)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
