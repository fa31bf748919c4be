"""A time limit, which Ctrl-C can bring forward."""

import contextlib
import math
import numbers
import signal
import threading
import time
from collections.abc import Iterator


class Clock:
    """The time that a job has left. `stop` ends it early, and with it every share taken from it."""

    def __init__(self, limit: float | None = None, parent: "Clock | None" = None) -> None:
        if limit is not None and (
            isinstance(limit, bool) or not isinstance(limit, numbers.Real) or not limit > 0
        ):
            raise ValueError(f"time_limit= must be a number of seconds above 0, not {limit!r}")
        self.limit = math.inf if limit is None else float(limit)
        self._end, self._parent, self._stopped = time.monotonic() + self.limit, parent, False

    @property
    def stopped(self) -> bool:
        return self._stopped or (self._parent is not None and self._parent.stopped)

    @property
    def expired(self) -> bool:
        return self.left() == 0

    def stop(self) -> None:
        self._stopped = True

    def left(self) -> float:
        return 0.0 if self.stopped else max(self._end - time.monotonic(), 0.0)

    def share(self, fraction: float) -> "Clock":
        """A clock that has this fraction of what is left."""
        return Clock(max(fraction * self.left(), 1e-9), self)

    @contextlib.contextmanager
    def stopped_by_interrupt(self) -> Iterator[None]:
        """Make the first Ctrl-C stop the clock, so that the work so far is kept. A second is as usual."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def stop(*_: object) -> None:
            signal.signal(signal.SIGINT, before)
            self.stop()

        before = signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)
