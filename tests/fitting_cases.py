"""Models with closed forms, and their data. Tables of one shape share a compiled fit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxplankton as jp

TIMES = np.array([0.0, 0.4, 1.0, 1.5, 2.7, 3.0, 4.1, 5.0, 5.5, 6.8, 7.2, 8.0])


class Decay(jp.Model):
    """ln P is a straight line in time, so a fit is a linear regression. It cannot run with k above `most`."""

    states = ("P",)
    y0 = (1.0,)
    k: float = 1.0
    factor: float = 1.0
    unused: float = 1.0
    most: float = 1e9

    def rates(self, t, y):
        return -self.k * self.factor * y + 0 * jnp.sqrt(self.most - self.k)


def table(times, series=0, **values):
    frames = [
        pd.DataFrame({"series": series, "time": times, "variable": name, "value": value})
        for name, value in values.items()
    ]
    return pd.concat(frames, ignore_index=True)


def noise(seed, size=0.1, count=TIMES.size):
    return np.exp(size * np.random.default_rng(seed).standard_normal(count))


def decay_data(k=0.3, start=5.0, seed=0, series=0):
    return table(TIMES, series, P=start * np.exp(-k * TIMES) * noise(seed))


def integrate(rates, times, y0):
    return solve_ivp(rates, (times[0], times[-1]), y0, "DOP853", times, rtol=1e-12, atol=1e-14).y
