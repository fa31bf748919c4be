"""The cycle of a column of 201 states with no guess, beside SciPy running onto it."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import solve_ivp

import jaxplankton as jp

from .harness import Disagreement, Row, agree, measure, once
from .stiff import column_rates

MIXING, ACCURACY = 0.15, 1e-6


def _run_onto(layers: int) -> float:
    """The period, once the state at one peak of the phytoplankton repeats at the next."""

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        return column_rates(np, y, MIXING)

    def rise(t: float, y: np.ndarray) -> float:
        return rates(t, y)[layers : 2 * layers].sum()

    rise.direction = -1  # pyright: ignore[reportFunctionMemberAccess]
    y = np.repeat([7.0, 2.0, 1.0], layers)
    for _ in range(200):
        run = solve_ivp(rates, (0, 300), y, "DOP853", events=rise, rtol=1e-8, atol=1e-30)
        (times,), (peaks,), y = run.t_events, run.y_events, run.y[:, -1]
        if np.max(np.abs(peaks[-1] / peaks[-2] - 1)) < ACCURACY:
            return times[-1] - times[-2]
    raise Disagreement("SciPy's run does not repeat")


def rows(small: bool) -> Iterator[Row]:
    layers = 30 if small else 67
    model = jp.models.WaterColumn(n=layers, kv=MIXING)
    ours, theirs = (
        measure(lambda: float(jp.cycle(model, progress=False).period)),
        once(lambda: _run_onto(layers)),
    )
    note = f"periods agree to {agree('period', ours.result, theirs.result, 1e-4):.0e}"
    yield Row(
        f"cycle of {3 * layers} states, no guess", ours, "SciPy's DOP853, running onto it", theirs, 1, note
    )
