"""Computing the pieces of a scan on the workers of a Dask cluster."""

import functools
import pickle
import threading
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from .._programs.spelling import digest
from .program import Blocking, Programs
from .shipping import pack
from .trace import Job, Stage, Traced, trace
from .workers import Timed, timed

_preparing = threading.Lock()


def check_client(client: Any) -> None:
    if not all(hasattr(client, method) for method in ("submit", "get_executor", "nthreads")):
        raise ValueError(f"client must be a dask.distributed.Client, such as Client(address), not {client!r}")


class Cluster:
    """Each worker traces and compiles the job once. Dask gives the pieces of a lost worker to the others."""

    seconds = 1.0

    def __init__(self, client: Any, job: Job, traced: Traced) -> None:
        try:
            packed = pack(job)
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(
                f"the function or the model cannot be sent to the workers ({error}); let them refer only to "
                "numbers, arrays, functions and classes"
            ) from error
        self._client, self._expected = client, _digest(traced)
        # A task's result, unlike scattered data, survives the loss of the workers that hold it.
        self._packed = client.submit(bytes, packed, pure=False)
        self.blockings = client.submit(_blockings, self._packed, self._expected, pure=False).result()
        self._executor = client.get_executor(pure=False)

    def count(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, values: np.ndarray, stage: Stage) -> Future[Timed]:
        return self._executor.submit(_compute, self._packed, self._expected, values, stage)

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._packed.release()


def _digest(traced: Traced) -> str:
    return digest(traced.digest(), traced.base, traced.rows).text


@functools.lru_cache(maxsize=4)
def _programs(packed: bytes, expected: str) -> Programs:
    job: Job = pickle.loads(packed)
    if _digest(traced := trace(job)) != expected:
        raise RuntimeError(
            "a worker would compute something other than this process does; install the same releases of "
            f"jaxplankton, JAX (the worker has {jax.__version__}) and the model's own package on both, and "
            "let the function depend on no clock or unseeded random number"
        )
    return Programs(traced, job.tile)


def _blockings(packed: bytes, expected: str) -> dict[Stage, Blocking]:
    with _preparing:
        return _programs(packed, expected).blockings


def _compute(packed: bytes, expected: str, values: np.ndarray, stage: Stage) -> Timed:
    with _preparing:
        programs = _programs(packed, expected)
    return timed(programs, values, stage)
