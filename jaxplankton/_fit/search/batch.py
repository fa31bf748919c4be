"""Running jobs on every core."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from ..._io.progress import progress_bar
from ..._numerics.backend import cores
from ..._programs.digest import thread_pool

Job = TypeVar("Job")
Answer = TypeVar("Answer")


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
