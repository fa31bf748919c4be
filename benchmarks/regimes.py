"""The README's regime map, beside a numba loop that runs each cell until it rests or repeats."""

from collections.abc import Callable, Iterator

import numpy as np

import jaxplankton as jp
from jaxplankton._scan.coexistence import regime

from . import npz
from .harness import Row, agree, installed, measure, once, skipped
from .regime_map import BOX
from .runs import numba_step, pairs

# The peer's tolerance and patience are those of our search.
_RTOL, _MOST_STEPS = 1e-8, 300_000
# It stops once nothing moves by this share in a day, or a peak of P repeats to this share of its swing.
_SETTLED, _MOST_LOOPS = 1e-6, 16
_EXTINCT = 1e-12
# The peer does every fourth cell along each axis.
_STRIDE = 4
_COARSE = 24


def _numba_periods() -> Callable[[np.ndarray], np.ndarray]:
    """Each cell's period: 0 at an equilibrium, and NaN if the run neither rests nor repeats."""
    import numba

    rates, step = numba_step()
    start, others = npz.START, npz.values_with()[2:]

    @numba.njit(error_model="numpy")
    def period(values: tuple[float, ...]) -> float:
        y, new, slopes = np.array(start), np.empty(3), np.empty((7, 3))
        slopes[0, 0], slopes[0, 1], slopes[0, 2] = rates(y[0], y[1], y[2], values)
        times, peaks = np.zeros(_MOST_LOOPS), np.zeros(_MOST_LOOPS)
        t, h, count, trough = 0.0, 0.1, 0, y[1]
        for _ in range(_MOST_STEPS):
            error = step(y, slopes, new, h, values, _RTOL)
            if error <= 1:
                before, after = slopes[0, 1], slopes[6, 1]
                if before > 0 >= after:
                    # The peak of the cubic through both ends of the step.
                    rise, s = new[1] - y[1], before / (before - after)
                    curve = 6 * (rise / h - (before + after) / 2)
                    s -= curve * s * (1 - s) / (after - before + curve * (1 - 2 * s))
                    bend = (1 - s) * (h * before - rise) - s * (h * after - rise)
                    peak, time = y[1] + s * (rise + (1 - s) * bend), t + s * h
                    for back in range(1, min(count, _MOST_LOOPS) + 1):
                        earlier, swing = (count - back) % _MOST_LOOPS, peak - trough
                        if swing > 1e-3 * peak and abs(peak - peaks[earlier]) < _SETTLED * swing:
                            return time - times[earlier]
                    times[count % _MOST_LOOPS], peaks[count % _MOST_LOOPS] = time, peak
                    count, trough = count + 1, peak
                t, trough, resting = t + h, min(trough, new[1]), True
                for i in range(3):
                    y[i], slopes[0, i] = new[i], slopes[6, i]
                    gone = y[i] < _EXTINCT and slopes[0, i] <= 0
                    resting &= gone or abs(slopes[0, i]) < _SETTLED * y[i]
                if resting:
                    return 0.0
            h *= min(5.0, max(0.2, 0.9 * error**-0.2))
        return np.nan

    @numba.njit
    def periods(points: np.ndarray) -> np.ndarray:
        return np.array([period((points[0, i], points[1, i]) + others) for i in range(points.shape[1])])

    return periods


def _grid(side: int) -> dict[str, np.ndarray]:
    return {name: np.linspace(*span, side) for name, span in BOX.items()}


def rows(small: bool) -> Iterator[Row]:
    side, model = _COARSE if small else 200, jp.models.NPZ()
    grid, job = _grid(side), f"regime map of {side**2:,} points"
    ours = measure(lambda: jp.scan(regime, model, grid, progress=False)).per_core()
    if not installed("numba"):
        yield skipped(f"{job}, per core", ours, "numba")
        return
    peer, points = _numba_periods(), pairs(*(values[::_STRIDE] for values in grid.values()))
    compiled = once(lambda: peer(points[:, :1].copy()))
    theirs = once(lambda: peer(points))._replace(compile=compiled.seconds).per_core().scaled(_STRIDE**2)
    part = ours.result.isel(dict.fromkeys(grid, slice(None, None, _STRIDE)))
    own = np.where(part.kind == jp.Kind.equilibrium, 0.0, part.period).ravel()
    # The peer may take two loops of a cycle for its period, so a few cells differ.
    same = np.isclose(own, theirs.result, rtol=1e-3, atol=0, equal_nan=True).mean()
    agree("the share of cells with the same regime and period", same, 1, 0.05)
    yield Row(f"{job}, per core", ours, "numba, each cell run out", theirs, 5, f"{same:.1%} of cells agree")
