"""The annual cycle of a column of 201 states with no guess, beside SciPy running onto it."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxplankton as jp

from .harness import Disagreement, Row, agree, measure, once
from .stiff import Column, column_rates

YEAR, ACCURACY = 365.0, 1e-6


def _seasonal(xp: Any, t: Any, y: Any, kv: Any) -> Any:
    return column_rates(xp, y, kv * (1 + 0.9 * xp.cos(2 * np.pi * t / YEAR)))


class Seasonal(Column):
    """Mixing that is strong in winter and weak in summer."""

    forcing_period = YEAR

    def rates(self, t: Any, y: Any) -> Any:
        return _seasonal(jnp, t, y, self.kv)


def _run_onto(model: Seasonal) -> np.ndarray:
    """The state at new year, once it repeats."""
    y, kv = np.asarray(model.y0), float(model.kv)
    for _ in range(100):
        year = solve_ivp(lambda t, y: _seasonal(np, t, y, kv), (0, YEAR), y, "LSODA", rtol=1e-8, atol=1e-14)
        before, y = y, year.y[:, -1]
        if np.max(np.abs(y / before - 1)) < ACCURACY:
            return y
    raise Disagreement("SciPy's run does not repeat")


def rows(small: bool) -> Iterator[Row]:
    model = Seasonal(layers=15 if small else 67)
    ours = measure(lambda: np.asarray(jp.cycle(model, progress=False).ys[0]))
    theirs = once(lambda: _run_onto(model))
    job = f"annual cycle of {len(ours.result)} states, with its multipliers"
    note = f"agree to {agree(job, ours.result, theirs.result, 1e-4):.0e}"
    yield Row(job, ours, "SciPy's LSODA, running onto it", theirs, 1, note)
