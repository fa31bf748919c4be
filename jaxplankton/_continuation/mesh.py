"""How a cycle is cut into segments. Each should hold about the same share of the time and of the work."""

import numpy as np

from .._model.component import changed
from .._solvers.shooting import Shooting
from . import programs
from .box import Box

_UNEVEN = 2.2


def count_segments(states: int) -> int:
    return 32 if states <= 8 else 16 if states <= 24 else 8


def with_mesh(cycle: Shooting, fractions: np.ndarray) -> Shooting:
    blank = np.zeros((len(fractions), len(cycle.chart.scale)))
    return changed(cycle, fractions=fractions, anchor=blank, along=blank)


def better_mesh(fractions: np.ndarray, steps: np.ndarray, halves: bool) -> np.ndarray | None:
    """Fractions of the period that share the cost evenly, or None if these do. `halves` cuts both alike."""
    count = len(fractions)
    if halves:
        fractions, steps = fractions[: count // 2], steps.reshape(2, -1).max(axis=0)
    costs = 0.4 * fractions / fractions.sum() + 0.6 * steps / steps.sum()
    if costs.max() * len(costs) < _UNEVEN:
        return None
    even = np.linspace(0, 1, len(costs) + 1)
    shares = np.diff(np.interp(even, np.append(0, np.cumsum(costs)), np.append(0, np.cumsum(fractions))))
    return np.tile(shares, count // len(shares))


def remeshed(
    box: Box, cycle: Shooting, u: np.ndarray, position: np.ndarray, fractions: np.ndarray
) -> np.ndarray:
    """A cycle's unknowns on another mesh."""
    phases = np.append(0.0, np.cumsum(fractions)[:-1])
    return np.append(np.asarray(programs.nodes_at(cycle, box.frame, position, u, phases)), u[-1])
