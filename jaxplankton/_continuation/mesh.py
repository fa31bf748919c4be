"""How a cycle is cut into segments. Each should hold about the same share of the time and of the work."""

import numpy as np

_UNEVEN = 2.0


def count_segments(states: int) -> int:
    return 32 if states <= 8 else 16 if states <= 24 else 8


def starts_of(fractions: np.ndarray) -> np.ndarray:
    """The share of the period at which each segment starts, and then 1."""
    return np.append(0.0, np.cumsum(fractions))


def divided(fractions: np.ndarray, costs: np.ndarray, count: int) -> np.ndarray:
    """`count` fractions of the period that share evenly what these ones cost."""
    return np.diff(np.interp(np.linspace(0, costs.sum(), count + 1), starts_of(costs), starts_of(fractions)))


def better_mesh(fractions: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """Fractions that share the cost evenly, or None if these do."""
    costs = len(steps) * (0.3 * fractions + 0.7 * steps / steps.sum())
    return None if costs.max() < _UNEVEN and costs.min() > 0.2 else divided(fractions, costs, len(costs))
