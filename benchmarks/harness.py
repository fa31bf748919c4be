"""What every benchmark shares: timing, the check that answers agree, and the table.

A job is a module of this package that is named in `JOBS` and has `rows(small: bool)`, which yields `Row`s.
With `small`, it does the same at a tiny size.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

JOBS = (
    "runs",
    "stiff",
    "gradients",
    "equilibria",
    "hopf_points",
    "cycles",
    "regimes",
    "diagrams",
    "hard_diagrams",
    "uncertain",
    "command",
    "growth",
    "columns",
    "column_cycle",
    "large_models",
)
# These take minutes each, and run only when named.
MORE_JOBS = ("first_calls", "forced_diagrams", "fit_speed", "fit_long")
_REPEATS, _ENOUGH_SECONDS = 5, 2.0


class Timing(NamedTuple):
    """`seconds` is the wall time of the best warm call, and `cpu` its time summed over cores."""

    seconds: float
    cpu: float
    compile: float | None = None
    result: Any = None

    def per_core(self) -> "Timing":
        """On an accelerator the host's time says nothing, so the wall time stands."""
        return self._replace(seconds=self.cpu) if jax.default_backend() == "cpu" else self

    def scaled(self, factor: float) -> "Timing":
        return self._replace(seconds=factor * self.seconds, cpu=factor * self.cpu)


class Row(NamedTuple):
    """One comparison. `reach` is the least speed-up, the peer's time over ours, that meets the target."""

    job: str
    ours: Timing
    peer: str = ""
    theirs: Timing | None = None
    reach: float | None = None
    note: str = ""


class Disagreement(Exception):
    """Two answers differ, so their times cannot be compared."""


def once(call: Callable[[], Any]) -> Timing:
    """Time one call. It must return only when its work is done."""
    wall, used = time.perf_counter(), time.process_time()
    result = call()
    return Timing(time.perf_counter() - wall, time.process_time() - used, None, result)


def measure(call: Callable[[], Any]) -> Timing:
    """Time a call. Its compile time is what the first call takes beyond a warm one."""
    first, warm = once(call), [once(call)]
    while len(warm) < _REPEATS and sum(timing.seconds for timing in warm) < _ENOUGH_SECONDS:
        warm.append(once(call)._replace(result=None))
    seconds = min(timing.seconds for timing in warm)
    return Timing(seconds, min(t.cpu for t in warm), max(0.0, first.seconds - seconds), warm[0].result)


def agree(what: str, ours: Any, theirs: Any, rtol: float) -> float:
    """The largest relative difference of two answers, which must be within `rtol`."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    if ours.shape != theirs.shape or not ours.size:
        raise Disagreement(f"{what}: the answers have shapes {ours.shape} and {theirs.shape}")
    difference = float(np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-300)))
    if not difference <= rtol:
        raise Disagreement(f"{what}: the answers differ by {difference:.1e}, more than {rtol:.0e}")
    return difference


def installed(peer: str) -> bool:
    """Whether a Python package or a program is here."""
    return importlib.util.find_spec(peer) is not None or shutil.which(peer) is not None


def own_cache(folder: str) -> dict[str, str]:
    """The environment of a user whose cache is in this folder, and who has chosen only the device."""
    kept = {k: v for k, v in os.environ.items() if k == "JAX_PLATFORMS" or not k.startswith(("JAX_", "XLA_"))}
    return kept | {"XDG_CACHE_HOME": folder, "MPLBACKEND": "Agg"}


def python_output(arguments: Iterable[str], environment: dict[str, str]) -> str:
    """What a new Python process prints."""
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def allowed(seconds: float) -> Timing:
    """A target in seconds, in the place of a peer's time."""
    return Timing(seconds, seconds)


def skipped(job: str, ours: Timing, peer: str) -> Row:
    return Row(job, ours, peer, note=f"skipped: {peer} is not installed")


def _seconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _ratio(ratio: float) -> str:
    return f"{ratio:.2g} ×" if ratio < 9.95 else f"{ratio:.0f} ×"


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


_COLUMNS = ("job", "ours", "compile", "peer", "its time", "compile", "speed-up", "target", "note")
HEADER = f"{_line(_COLUMNS)}\n|{'---|' * len(_COLUMNS)}"


def markdown(row: Row) -> str:
    ours, theirs, target = row.ours, row.theirs, "" if row.reach is None else _ratio(row.reach)
    compared = ("", "", "", target)
    if theirs is not None:
        ratio = theirs.seconds / ours.seconds
        compared = (_seconds(theirs.seconds), _seconds(theirs.compile), _ratio(ratio), target)
    return _line((row.job, _seconds(ours.seconds), _seconds(ours.compile), row.peer, *compared, row.note))
