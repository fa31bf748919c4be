"""Twin experiments: data simulated by SciPy from known values, for a fit to recover.

`python -m benchmarks.twins` writes the sample file that ships with the package.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from jaxplankton import closures, models

TRUTH = {"d": 0.35, "m": 1.4, "y0.N": 0.4, "y0.P": 0.1, "y0.Z": 0.05}
FREE = {"d": (0.01, 5.0), "m": (0.5, 3.0)}
FAR_START = models.NPZ(closure=closures.Power(d=2.0, m=2.5))
TIMES = np.linspace(0, 150, 51)
NOISE = 0.1
TANKS = {"low": 0.4, "middle": 0.7, "high": 1.0}


def _rates(t: float, y: np.ndarray, d: float, m: float, N0: float) -> tuple[float, float, float]:
    """The NPZ model with a power closure, in plain floats, which is the fastest form for SciPy."""
    N, P, Z = y.tolist()
    uptake = 0.2 * N * P / ((0.03 + N) * (0.2 + 0.4 * P))
    grazing = 0.6 * P * P / (0.035**2 + P * P) * Z
    predation = d * max(Z, 0.0) ** m
    return (
        -uptake + 0.15 * P + 0.33 * grazing + 0.5 * predation + 0.05 * (N0 - N),
        uptake - 0.24 * P - grazing,
        0.25 * grazing - predation,
    )


def log_plankton(values: np.ndarray, rtol: float, N0: float = 0.6) -> np.ndarray:
    """ln P, then ln Z, at `TIMES`, for values in the order of `TRUTH`. NaN if the run fails."""
    d, m, *y0 = np.asarray(values).tolist()
    run = solve_ivp(_rates, TIMES[[0, -1]], y0, "LSODA", TIMES, args=(d, m, N0), rtol=rtol, atol=1e-4 * rtol)
    return np.log(np.maximum(run.y[1:], 1e-12)).ravel() if run.success else np.full(2 * len(TIMES), np.nan)


def observations(
    seed: int, noise: tuple[float, float] = (NOISE, NOISE), correlation: float = 0.0
) -> pd.DataFrame:
    """P and Z with lognormal noise of these sizes and this lag-one correlation. N is not observed."""
    exact = log_plankton(np.array(list(TRUTH.values())), 1e-11)
    errors = np.random.default_rng(seed).standard_normal((2, len(TIMES)))
    for i in range(1, len(TIMES)):
        errors[:, i] = correlation * errors[:, i - 1] + np.sqrt(1 - correlation**2) * errors[:, i]
    value = np.exp(exact + (np.array(noise)[:, None] * errors).ravel())
    variable = np.repeat(["P", "Z"], len(TIMES))
    return pd.DataFrame({"series": 0, "time": np.tile(TIMES, 2), "variable": variable, "value": value})


def tanks() -> pd.DataFrame:
    """The first 90 days of three tanks with their own N0, with 20% noise on P and 5% on Z."""
    random, frames = np.random.default_rng(0), []
    for tank, N0 in TANKS.items():
        exact = log_plankton(np.array(list(TRUTH.values())), 1e-11, N0).reshape(2, -1)
        P, Z = np.exp(exact + random.normal(0, [[0.2], [0.05]], exact.shape))
        frames.append(pd.DataFrame({"tank": tank, "day": TIMES, "P": P, "Z": Z}).query("day <= 90"))
    return pd.concat(frames)


if __name__ == "__main__":
    with open(Path(__file__).parents[1] / "jaxplankton" / "examples" / "tanks.csv", "w") as file:
        file.write("# Made-up data: the NPZ model with the closure 0.35 Z^1.4 and lognormal noise.\n")
        file.write(f"# N0 is {', '.join(f'{N0} in {tank}' for tank, N0 in TANKS.items())}.\n")
        tanks().to_csv(file, index=False, float_format="%.3g")
