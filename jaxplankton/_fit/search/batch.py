"""Running jobs on every core, until a time limit."""

import math
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from ..._io.progress import progress_bar
from ..._numerics.backend import cores
from ..._programs.digest import thread_pool
from ..posing.settings import as_number

Job = TypeVar("Job")
Answer = TypeVar("Answer")


class Clock:
    """The time that a fit has left. `stop` ends it early, and with it every share taken from it."""

    def __init__(self, limit: float | None = None, parent: "Clock | None" = None) -> None:
        self.limit = math.inf if limit in (None, math.inf) else as_number(limit, "time_limit=", 0)
        self._end, self._parent, self._stopped = time.monotonic() + self.limit, parent, False

    @property
    def stopped(self) -> bool:
        return self._stopped or (self._parent is not None and self._parent.stopped)

    def stop(self) -> None:
        self._stopped = True

    def left(self) -> float:
        return 0.0 if self.stopped else max(self._end - time.monotonic(), 0.0)

    def share(self, fraction: float) -> "Clock":
        """A clock that has this fraction of what is left."""
        return Clock(max(fraction * self.left(), 1e-9), self)


def run_batch(
    work: Callable[[Job], Answer], jobs: Iterable[Job], title: str, progress: bool | None
) -> list[Answer]:
    """Do jobs on every core. Unlike lanes of a `vmap`, none waits for a slow or failing neighbour."""
    jobs = list(jobs)
    pool, answers = thread_pool(cores()), []
    try:
        with progress_bar(title, len(jobs), progress) as advance:
            for answer in pool.map(work, jobs):
                answers.append(answer)
                advance()
    finally:
        pool.shutdown(cancel_futures=True)
    return answers
