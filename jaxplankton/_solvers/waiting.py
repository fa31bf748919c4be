"""Showing that a long search is alive. It is one compiled call, so another thread keeps the time."""

import contextlib
import threading
import time
from collections.abc import Iterator

import jax

from .._io.progress import progress_bar
from .._numerics.tracing import is_traced

# In seconds. The first call for a small model, which compiles, is over by then.
_PATIENCE, _TICK = 10.0, 1.0


@contextlib.contextmanager
def waiting_for(solver: str, show: bool | None, *inputs: object) -> Iterator[None]:
    """A block that shows how long it has lasted, once that is long. It is silent under a transformation."""
    if show is False or is_traced((inputs, jax.lax.neg(0.0))):
        yield
        return
    done, start = threading.Event(), time.monotonic()

    def keep_time() -> None:
        if not show and done.wait(_PATIENCE):
            return
        with progress_bar(f"jp.{solver}", total=None, show=True) as advance:
            shown = 0
            while True:
                seconds = round(time.monotonic() - start)
                advance(seconds - shown, "seconds spent compiling and searching")
                shown = seconds
                if done.wait(_TICK):
                    return

    clock = threading.Thread(target=keep_time, name="jaxplankton-progress", daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
