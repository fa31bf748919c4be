"""Handing out a scan in pieces, and regrouping the lanes that need a larger budget or the stiff method."""

import math
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from .points import Points
from .program import Blocking
from .trace import Retry, Stage, Traced
from .workers import Timed, Workers

# A store writes a chunk only when all its lanes are decided. These bound how long undecided lanes wait for
# company, and so what a kill can lose and how many chunks stay in memory.
_PATIENCE_SECONDS = 30.0
_PATIENCE_BYTES = 2**27
# A piece grows by at most this factor on the evidence of one. The last shrink by no more than the second,
# since each call has a cost of its own.
_MOST_GROWTH, _MOST_SHRINKING = 8.0, 16


class _Queue:
    """The points that wait for one stage, and the size of piece that suits their cost."""

    def __init__(self, stage: Stage, blocking: Blocking) -> None:
        self.stage, self.smallest, self.largest = stage, blocking.smallest, blocking.largest
        self.piece = self.smallest
        self.parts: deque[range | np.ndarray] = deque()
        self.size = 0
        self.since = 0.0

    def add(self, numbers: range | np.ndarray) -> None:
        if not self.size:
            self.since = time.monotonic()
        self.parts.append(numbers)
        self.size += len(numbers)

    def take(self, count: int) -> np.ndarray:
        taken = []
        while count and self.parts:
            part = self.parts.popleft()
            if len(part) > count:
                self.parts.appendleft(part[count:])
                part = part[:count]
            taken.append(np.arange(part.start, part.stop) if isinstance(part, range) else part)
            count -= len(part)
            self.size -= len(part)
        self.since = time.monotonic()
        return np.concatenate(taken)


def compute(
    traced: Traced, points: Points, missing: list[range], workers: Workers
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yields the numbers of finished points with their arrays, in any order, until none is missing."""
    queues = [_Queue(stage, workers.blockings[stage]) for stage in traced.stages]
    for numbers in missing:
        queues[0].add(numbers)
    lag = _PATIENCE_BYTES // max(1, sum(output.nbytes for output in traced.outputs))
    running: dict[Future[Timed], tuple[int, np.ndarray]] = {}
    while True:
        count = workers.count()
        # Each worker has a piece in hand while this thread stores the last one.
        while len(running) < 2 * count:
            busy = [level for level, _ in running.values()]
            if (level := _next_level(queues, busy, lag)) is None:
                break
            queue = queues[level]
            # Pieces shrink towards the end, so that the workers finish together.
            wanted = min(queue.piece, max(queue.size // (2 * count), queue.piece // _MOST_SHRINKING))
            numbers = queue.take(max(1, wanted // queue.smallest) * queue.smallest)
            running[workers.submit(points.at(numbers), queue.stage)] = level, numbers
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            level, numbers = running.pop(future)
            arrays, seconds = future.result()
            suited = len(numbers) * workers.seconds / max(seconds, workers.seconds / _MOST_GROWTH)
            queues[level].piece = min(queues[level].largest, math.ceil(suited))
            if level + 1 < len(queues) and (retry := arrays[-1]).any():
                following = {Retry.with_larger_budget: level + 1, Retry.as_stiff: len(traced.budgets)}
                for reason, later in following.items():
                    if (retry == reason).any():
                        queues[later].add(numbers[retry == reason])
                done = retry == Retry.no
                numbers, arrays = numbers[done], [array[done] for array in arrays]
            yield numbers, arrays


def _next_level(queues: list[_Queue], busy: list[int], lag: int) -> int | None:
    """The latest stage that is worth running now. A part-filled tile waits while more lanes may join it."""
    front = queues[0].parts[0][0] if queues[0].size else 0
    for level, queue in reversed(list(enumerate(queues))):
        if not queue.size:
            continue
        may_grow = any(earlier.size for earlier in queues[:level]) or any(other < level for other in busy)
        overdue = time.monotonic() - queue.since > _PATIENCE_SECONDS or front - queue.parts[0][0] > lag
        if queue.size >= queue.smallest or overdue or not may_grow:
            return level
    return None
