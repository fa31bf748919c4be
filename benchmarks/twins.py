"""Twin experiments: data simulated by SciPy from known values, for a fit to recover."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from jaxplankton import closures, models

TRUTH = {"d": 0.35, "m": 1.4, "y0.N": 0.4, "y0.P": 0.1, "y0.Z": 0.05}
FREE = {"d": (0.01, 5.0), "m": (0.5, 3.0)}
FAR_START = models.NPZ(closure=closures.Power(d=2.0, m=2.5))
TIMES = np.linspace(0, 150, 51)
NOISE = 0.1


def _rates(t: float, y: np.ndarray, d: float, m: float) -> tuple[float, float, float]:
    """The NPZ model with a power closure, in plain floats, which is the fastest form for SciPy."""
    N, P, Z = y.tolist()
    uptake = 0.2 * N * P / ((0.03 + N) * (0.2 + 0.4 * P))
    grazing = 0.6 * P * P / (0.035**2 + P * P) * Z
    predation = d * max(Z, 0.0) ** m
    return (
        -uptake + 0.15 * P + 0.33 * grazing + 0.5 * predation + 0.05 * (0.6 - N),
        uptake - 0.24 * P - grazing,
        0.25 * grazing - predation,
    )


def log_plankton(values: np.ndarray, rtol: float) -> np.ndarray:
    """ln P, then ln Z, at `TIMES`, for values in the order of `TRUTH`. NaN if the run fails."""
    d, m, *y0 = np.asarray(values).tolist()
    run = solve_ivp(_rates, TIMES[[0, -1]], y0, "LSODA", TIMES, args=(d, m), rtol=rtol, atol=1e-4 * rtol)
    return np.log(np.maximum(run.y[1:], 1e-12)).ravel() if run.success else np.full(2 * len(TIMES), np.nan)


def observations(seed: int) -> pd.DataFrame:
    """P and Z with lognormal noise. N is not observed."""
    exact = log_plankton(np.array(list(TRUTH.values())), 1e-11)
    value = np.exp(exact + NOISE * np.random.default_rng(seed).standard_normal(len(exact)))
    variable = np.repeat(["P", "Z"], len(TIMES))
    return pd.DataFrame({"series": 0, "time": np.tile(TIMES, 2), "variable": variable, "value": value})
