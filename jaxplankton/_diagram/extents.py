"""The minimum, maximum and mean of states and outputs on cycles of polynomials, which need no compiling."""

from collections.abc import Callable

import numpy as np

from .._systems.collocation import Collocation
from .._systems.periodic import AbstractPeriodic

# From phases and coordinates, each with a row for every cycle, to the values of some quantities.
Observe = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The samples in each segment, at Gauss points, which also give the mean.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# A parabola through three samples moves onto an extreme, with a spacing of these shares of its segment.
_ZOOMS = (1 / 8, 1 / 100)
_SIGNS = np.array([-1.0, 1.0])[:, None]


class Profiles:
    """Some cycles of one system, as functions of the phase."""

    def __init__(self, system: AbstractPeriodic, zs: np.ndarray) -> None:
        segments = system.segments
        assert isinstance(segments, Collocation)
        count, size = segments.count, system.ring(zs[0]).points.size
        points = zs[:, :size].reshape(len(zs), count, len(segments.abscissae), -1)
        self._nodes = points[:, :, 0]
        self._coefficients = segments.tableau.coefficients @ (points - points[:, :, :1])
        shares = np.exp(zs[:, size : size + count])
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        self._starts = np.cumsum(self._shares, axis=1) - self._shares

    def at(self, phases: np.ndarray) -> np.ndarray:
        """The points at some phases, which have a row for each cycle."""
        cycles, flat = np.arange(len(phases))[:, None], phases.reshape(len(phases), -1) % 1
        # Cycle i's phases are searched for as i + phase, so that one search serves all.
        found = np.searchsorted((self._starts + cycles).ravel(), flat + cycles, side="right") - 1
        where = cycles, np.minimum(found - cycles * self._starts.shape[1], self._starts.shape[1] - 1)
        u = 2 * (flat - self._starts[where]) / self._shares[where] - 1
        powers = np.vander(u.ravel(), self._coefficients.shape[2], increasing=True).reshape(*u.shape, 1, -1)
        return (self._nodes[where] + (powers @ self._coefficients[where])[:, :, 0]).reshape(*phases.shape, -1)

    def extents(self, observe: Observe) -> np.ndarray:
        """For each cycle, the (minimum, maximum, mean) of each quantity."""
        cycles = len(self._shares)
        phases = (self._starts[..., None] + self._shares[..., None] * (1 + _NODES) / 2).reshape(cycles, -1)
        points = (
            self._nodes[:, :, None]
            + np.vander(_NODES, self._coefficients.shape[2], increasing=True) @ self._coefficients
        )
        values = observe(phases, points.reshape(*phases.shape, -1))
        mean = (self._shares[..., None] * _WEIGHTS / 2).reshape(cycles, 1, -1) @ values
        best = np.stack([values.argmin(axis=1), values.argmax(axis=1)], axis=1)
        rows = np.arange(cycles)[:, None, None]
        centres, shares = phases[rows, best], self._shares[rows, best // len(_NODES)]
        bounds = _SIGNS * np.take_along_axis(values, best, axis=1)
        for zoom in _ZOOMS:
            trials = centres[:, None] + np.array([-1.0, 0.0, 1.0])[:, None, None] * zoom * shares[:, None]
            seen = observe(trials.reshape(cycles, -1), self.at(trials.reshape(cycles, -1)))
            heights = _SIGNS * np.diagonal(seen.reshape(*trials.shape, -1), axis1=3, axis2=4)
            left, middle, right = heights.swapaxes(0, 1)
            shift = np.clip(np.nan_to_num((right - left) / (2 * (2 * middle - left - right))), -1, 1)
            centres, top = centres + shift * zoom * shares, middle + shift * (right - left) / 4
        return np.concatenate([_SIGNS * np.maximum(bounds, top), mean], axis=1)
