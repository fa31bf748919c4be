"""The errors of the observations: how large each variable's are, and how they persist in time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded

from ..objective.likelihood import Filter, kalman_update


class Noise(NamedTuple):
    """The errors that a fit assumes, on the scale of its residuals.

    Attributes:
        sd: The standard deviation of an observation of weight 1, by variable.
        autocorrelation: The correlation of persistent errors that are `interval` apart. It decays
            exponentially with time.
        interval: The median time between observations.
        nugget: The share of the variance by which replicates at one time differ.
    """

    sd: dict[str, float]
    autocorrelation: float = 0.0
    interval: float = 1.0
    nugget: float = 0.0


class Tracks:
    """The observations in `order`: by series, then by variable, then in time.

    Each `follows` the one before it after `lags` intervals, or else begins a track. A censored observation
    says too little about its error to be part of one.
    """

    def __init__(self, table: pd.DataFrame, censored: np.ndarray) -> None:
        self.variable, names = pd.factorize(table["variable"])
        self.names = [str(name) for name in names]
        time = table["time"].to_numpy(float)
        track = self.variable + len(names) * pd.factorize(table["series"])[0]
        track = np.where(censored, -1 - np.arange(len(track)), track)
        self.order = np.lexsort((time, track))
        self.follows = np.append(False, np.diff(track[self.order]) == 0)
        gaps = np.where(self.follows, np.diff(time[self.order], prepend=0), 0.0)
        self.interval = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        self.lags = gaps / self.interval
        self.has_replicates = bool(np.any(self.follows & (gaps == 0)))

    def weighting(self, noise: Noise) -> tuple[np.ndarray, Filter]:
        """A factor for each observation, and the filter of what persists.

        Their determinant is 1, so that sums of squares under different noises compare as likelihoods do.
        """
        persists = noise.autocorrelation > 0 or noise.nugget > 0
        carry = np.where(self.follows & persists, noise.autocorrelation**self.lags, 0.0)
        doubt, gains, spreads = 0.0, [], []
        for each in carry.tolist():
            doubt, gain, spread = kalman_update(doubt, each, noise.nugget)
            gains.append(gain)
            spreads.append(spread)
        logs = np.log([noise.sd[name] for name in self.names])
        logs = (logs - logs[0])[self.variable]
        factor = np.exp(logs.mean() + np.log(spreads).mean() - logs)
        return factor, Filter(order=self.order, carry=carry, gain=np.array(gains), spread=np.array(spreads))

    def colour(self, noise: Noise, rows: np.ndarray) -> np.ndarray:
        """The rows from which the compiled objective made these by weighting them."""
        factor, memory = self.weighting(noise)
        carry, gain, spread = (np.asarray(x)[:, None] for x in (memory.carry, memory.gain, memory.spread))
        surprises = spread * rows[self.order]
        estimates = _recurrence(carry, gain * surprises)
        return (surprises + carry * np.roll(estimates, 1, axis=0))[np.argsort(self.order)] / factor[:, None]

    def whiten(self, noise: Noise, rows: np.ndarray) -> np.ndarray:
        """Rows, one for each observation, as the compiled objective weights them, but in `order`."""
        factor, memory = self.weighting(noise)
        carry, gain, spread = (np.asarray(x)[:, None] for x in (memory.carry, memory.gain, memory.spread))
        rows = (factor[:, None] * rows)[self.order]
        estimates = _recurrence((1 - gain) * carry, gain * rows)
        return (rows - carry * np.roll(estimates, 1, axis=0)) / spread


def _recurrence(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """x[i] = factors[i] x[i - 1] + terms[i], solved as a bidiagonal system."""
    bands = np.vstack([np.ones(len(terms)), -np.roll(factors, -1, axis=0).T])
    return solve_banded((1, 0), bands, terms, check_finite=False)
