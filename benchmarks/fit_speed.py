"""A 32-start fit beside SciPy's `least_squares` over `solve_ivp`. Run `python -m benchmarks.fit_speed`."""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxplankton as jp
from jaxplankton._fit.fitting import STARTS
from jaxplankton._fit.posing.arguments import pose
from jaxplankton._fit.search.stages import Search

from .harness import HEADER, Disagreement, Row, agree, markdown, measure, once
from .twins import FAR_START, FREE, log_plankton, observations

_PEER = "SciPy `least_squares`, LSODA"
_RTOL = 1e-8


def _our_starts(data: pd.DataFrame, count: int) -> np.ndarray:
    """The parameters and initial values from which `jp.fit` sets out."""
    problem = pose(FAR_START, data, FREE)
    search = Search(problem)
    return np.array(
        [problem.coordinates.to_values(search.start(i, 0)[0])[problem.fitted] for i in range(count)]
    )


def _scipy_fits(data: pd.DataFrame, starts: np.ndarray) -> list[np.ndarray]:
    target = np.log(data["value"].to_numpy())
    bounds = np.log([*FREE.values(), *[(1e-8, 1e3)] * 3]).T

    def residuals(u: np.ndarray) -> np.ndarray:
        return np.nan_to_num(log_plankton(np.exp(u), _RTOL) - target, nan=30.0)

    # Differences need a step well above the integrator's error.
    return [
        np.exp(least_squares(residuals, np.clip(u, *bounds), bounds=bounds, diff_step=_RTOL**0.5).x)
        for u in np.log(starts)
    ]


def rows(small: bool) -> Iterator[Row]:
    count, data = 2 if small else STARTS, observations(0)
    ours = measure(lambda: jp.fit(FAR_START, data, FREE, starts=count, progress=False))
    starts = _our_starts(data, count)
    theirs = once(lambda: _scipy_fits(data, starts))

    def sse(values: np.ndarray) -> float:
        return float(np.sum((log_plankton(values, 1e-11) - np.log(data["value"].to_numpy())) ** 2))

    agree("the sum of squares", ours.result.sse, sse(ours.result.estimates["estimate"].to_numpy()), 1e-6)
    best = np.nanmin([sse(values) for values in theirs.result])
    if not ours.result.sse <= best * (1 + 1e-6):
        raise Disagreement(f"our sum of squares, {ours.result.sse:.8g}, is above SciPy's, {best:.8g}")
    job, note = f"NPZ fit, {count} starts", f"sse {ours.result.sse:.7g}, SciPy's {best:.7g}"
    yield Row(job, ours, _PEER, theirs, 20, note)
    yield Row(f"{job}, CPU time", ours.per_core(), _PEER, theirs.per_core())


if __name__ == "__main__":
    print(HEADER, *map(markdown, rows("--small" in sys.argv[1:])), sep="\n")
