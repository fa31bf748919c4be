"""The unknowns of a fit: their names, their bounds, and the coordinates u in which they are sought."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .settings import Bounds, Settings

# An unknown with no bound stops at 1e13 times its starting value, long before it overflows.
_REACH = 30.0
# A parameter moves by factors down to this share of its start: the first with a bound off 0, else the second.
_FLOOR_WITH_BOUND, _FLOOR = 1e-6, 1e-3


class Slot(NamedTuple):
    """One value of the free parameter `name`. It is `known` if a condition gives it."""

    label: str
    name: str
    known: float | None


def in_series(name: str, label: Hashable, series: Sequence[Hashable]) -> str:
    """The name of one series' value, such as `N0[low]`."""
    return f"{name}[{label}]" if len(series) > 1 else name


def parameter_slots(settings: Settings, series: Sequence[Hashable]) -> tuple[list[Slot], np.ndarray]:
    """The values that the free parameters have, and for each series and parameter the place of its own."""
    slots: dict[Slot, int] = {}
    places = np.zeros((len(series), len(settings.free)), int)
    for j, name in enumerate(settings.free):
        for i, label in enumerate(series):
            known = settings.conditions.get(label, {}).get(name)
            own = known is not None or name in settings.separate
            slot = Slot(
                label=in_series(name, label, series) if own else name,
                name=name,
                known=known if isinstance(known, float) else None,
            )
            places[i, j] = slots.setdefault(slot, len(slots))
    return list(slots), places


class Coordinates:
    """Each unknown is `unit * sinh(u)`. `limits` bound the values, and `lower` and `upper` bound u."""

    def __init__(self, units: np.ndarray, bounds: Sequence[Bounds], first: np.ndarray) -> None:
        self.units, self.limits = units, np.transpose(bounds)
        self.guess = self.to_u(np.clip(first, *self.limits))
        self.lower = np.maximum(self.to_u(self.limits[0]), self.guess - _REACH)
        self.upper = np.minimum(self.to_u(self.limits[1]), self.guess + _REACH)

    def to_u(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self.units)

    def to_values(self, u: np.ndarray) -> np.ndarray:
        """The unknowns' values. One on a bound has exactly that value."""
        inside = np.clip(self.units * np.sinh(u), *self.limits)
        return np.select(
            [u <= self.to_u(self.limits[0]), u >= self.to_u(self.limits[1])], list(self.limits), inside
        )

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """The values' derivatives in u."""
        return self.units * np.cosh(u)


def parameter_unit(value: float, bounds: Bounds) -> float:
    """The size below which a parameter moves by sums, not by factors."""
    low, high = bounds
    nearest = min(abs(low), abs(high))
    if low < 0 < high:
        return min(abs(value) or math.inf, (high - low) / 4) if value or high - low < math.inf else 1.0
    if nearest > 1e-300:
        return max(nearest, _FLOOR_WITH_BOUND * abs(value))
    return _FLOOR * (abs(value) if abs(value) > 1e-300 else min(high - low, 1.0))
