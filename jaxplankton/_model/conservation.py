"""Finding the linear totals that sampled rates conserve, and the states at which to put them to the test."""

from typing import Any

import numpy as np
import scipy.linalg

# Rates cancel to rounding in a true total: a hundred times that leaves room for long sums.
_RANK_TOLERANCE = 1e-12
# A total is broken where it changes by this share of the rates that make it up.
LEAK_TOLERANCE = 1e-9
# A state that no total limits is tried up to this many times its start.
_UNLIMITED = 1e6
# Where all rates are far below their usual size their rounding errors need not be, so this share is added.
LEAST_TURNOVER = 1e-3
# In a corner the other states together hold this share of a total.
_CORNER_REST = 1e-3
# The logarithms of random shares scatter by from the first to the second.
_EVEN, _UNEVEN = 0.3, 10.0


def null_weights(rates: np.ndarray) -> np.ndarray | None:
    """Rows w with w . f = 0 for every sampled rate f, or None if too few samples are finite."""
    rates, n = rates[np.isfinite(rates).all(axis=1) & rates.any(axis=1)], rates.shape[1]
    if len(rates) < n + 2:
        return None
    sizes = np.abs(rates).max(axis=0)
    sizes[sizes == 0] = 1
    rates = rates / sizes
    factors: Any = scipy.linalg.qr(rates / np.abs(rates).max(axis=1, keepdims=True), mode="r", pivoting=True)
    upper, order = factors
    rank = int(np.sum(np.abs(np.diagonal(upper)) >= _RANK_TOLERANCE * abs(upper[0, 0])))
    weights = np.zeros((n - rank, n))
    weights[:, order[:rank]] = -scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:]).T
    weights[:, order[rank:]] = np.eye(n - rank)
    return _reduced(weights) / sizes


def _reduced(weights: np.ndarray) -> np.ndarray:
    """The same totals, each with a state of its own, and with exact zeros for states that they leave out."""
    if not len(weights):
        return weights
    factors: Any = scipy.linalg.qr(weights, mode="r", pivoting=True)
    weights = np.linalg.solve(weights[:, factors[1][: len(weights)]], weights)
    return np.where(np.abs(weights) < 10 * _RANK_TOLERANCE, 0, weights)


def still_conserved(weights: np.ndarray, rates: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The combinations of totals that further sampled rates keep too. `usual` is each rate's usual size."""
    if not len(weights):
        return weights
    usual = np.where(usual > 0, usual, 1.0)
    rates = rates[np.isfinite(rates).all(axis=1)] / usual
    scaled = weights * usual / (np.abs(weights) @ usual)[:, None]
    turnover = np.max(np.abs(rates) @ np.abs(scaled).T, axis=1, keepdims=True) + LEAST_TURNOVER
    leaks = rates @ scaled.T / turnover
    if not (np.abs(leaks) > LEAK_TOLERANCE).any():
        return weights
    _, singular, directions = np.linalg.svd(leaks, full_matrices=False)
    return _reduced(directions[singular < LEAK_TOLERANCE] @ scaled) / usual


def trial_states(xp: Any, weights: Any, start: Any, corners: int, count: int) -> Any:
    """`count` states of every size that the totals allow. `xp` is NumPy or its JAX counterpart.

    In each of the first `corners`, one state holds nearly all of its total. In the rest the totals are shared
    out at random, from evenly to very unevenly, and states outside them range over twelve powers of ten.
    """
    n, random = len(start), np.random.default_rng(0)
    logs = random.normal(size=(count, n)) * np.geomspace(_EVEN, _UNEVEN, count)[:, None]
    logs[:corners] = np.log(_CORNER_REST / n)
    logs[np.arange(corners), np.linspace(0, n - 1, corners).round().astype(int)] = 0
    shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    free = _UNLIMITED ** random.uniform(-1, 1, (count, n))

    limiting = (xp.all(weights >= 0, axis=1) | xp.all(weights <= 0, axis=1))[:, None] & (weights != 0)
    weights, start = xp.abs(weights), xp.abs(start)
    ceilings = xp.where(limiting, (weights @ start)[:, None] / xp.where(limiting, weights, 1.0), np.inf)
    ceiling = xp.min(ceilings, axis=0)
    limited = xp.isfinite(ceiling)[None]
    shares = shares / xp.maximum(xp.sum(xp.where(limited, shares, 0.0), axis=1, keepdims=True), 1e-300)
    size = xp.where(start > 0, start, 1.0)[None]
    return xp.where(limited, shares * xp.where(limited, ceiling[None], 0.0), free * size)
