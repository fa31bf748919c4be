"""Who computes the pieces of a scan: by default, a thread for each core of this machine."""

import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import jax
import numpy as np

from .program import Program
from .trace import Traced

Timed = tuple[list[np.ndarray], float]


class Workers(Protocol):
    """A piece holds between `smallest` and `largest` points, and should take about `seconds`."""

    smallest: int
    largest: int
    seconds: float

    def count(self) -> int:
        """How many pieces can be computed at once."""
        ...

    def submit(self, values: np.ndarray, budget: int) -> Future[Timed]: ...

    def close(self) -> None: ...


def timed(program: Program, values: np.ndarray, budget: int) -> Timed:
    start = time.perf_counter()
    return program(values, budget), time.perf_counter() - start


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """XLA runs a loop over tiles on one core, and releases the GIL meanwhile."""

    seconds = 0.1

    def __init__(self, traced: Traced, tile: int | None, threads: int | None) -> None:
        self._program = Program(traced, tile)
        blocking = self._program.blocking
        self.smallest, self.largest = blocking.smallest, blocking.largest
        usual = -(-_cores() // blocking.devices) if jax.default_backend() == "cpu" else 2
        self._threads = threads or usual
        self._pool = ThreadPoolExecutor(self._threads, "jaxplankton-scan")

    def count(self) -> int:
        return self._threads

    def submit(self, values: np.ndarray, budget: int) -> Future[Timed]:
        return self._pool.submit(timed, self._program, values, budget)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
