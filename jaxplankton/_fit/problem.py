"""A model, a tidy table and settings, laid out as the arrays that `descend` takes."""

import functools
import math
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._model.model import Model, assign
from .._model.names import find_parameter
from .._model.scales import integrator_for, start_of, state_scale
from .settings import Bounds, Settings
from .shooting import Cuts, Objective, Outcome, descend

# The linear algebra is dense, so its cost grows as the cube of the number of nodes.
_MOST_CUTS = 40
_SHORTEST_SEGMENT = 3
# An unknown with no bound stops at 1e13 times its starting value, long before it overflows.
_REACH = 30.0


class Problem:
    """The coordinates u of the unknowns, their bounds and first guess, and the ways to cut the series."""

    def __init__(self, model: Model, table: pd.DataFrame, settings: Settings, segments: int | None) -> None:
        self.model, self.table, self.settings = model, table, settings
        self.series = list(dict.fromkeys(table["series"]))
        self.p, self.n = len(settings.free), len(model.states)
        self.size = self.p + self.n * (1 + len(self.series))
        self.state = np.array([model.states.index(name) for name in table["variable"]])
        self.of_series = pd.Index(self.series).get_indexer(pd.Index(table["series"]))
        places = np.column_stack([self.of_series, table["time"].to_numpy(float)])
        places, self.time = np.unique(places, axis=0, return_inverse=True)
        self.series_at, self.ts = places[:, 0].astype(int), places[:, 1]
        self.pieces = self._count_pieces(segments)
        self.nodes = int(self.pieces.sum())
        self.whole = self.cuts(0.0)

        limit = np.array([settings.detection_limit.get(name, -np.inf) for name in table["variable"]])
        value = table["value"].to_numpy(float)
        self.censored = value < limit
        self.logarithmic = settings.residuals == "log"
        self.seen = self._interpolate(np.where(self.censored, limit / 2, value))
        self.own_y0 = np.asarray(start_of(model))
        self._choose_coordinates()

        target = np.where(self.censored, limit, value)
        factor = np.sqrt(table["weight"].to_numpy(float))
        # Residuals are made of order one, so that penalties and tolerances do not depend on units or weights.
        self.norm = float(np.sqrt(np.mean((factor * (1.0 if self.logarithmic else target)) ** 2))) or 1.0
        objective = Objective(
            assign(model, {"y0": self.own_y0}),
            self.units,
            self.ts,
            np.diff(self.series_at, prepend=-1) > 0,
            self.time,
            self.state,
            np.log(target) if self.logarithmic else target,
            factor / self.norm,
            self.censored,
            np.array(self.logarithmic),
            tuple(settings.free),
        )
        self._objective = jax.device_put(objective)
        scale = jax.device_put(self.typical)
        self._integrator = functools.cache(functools.partial(integrator_for, model, scale))

    @property
    def labels(self) -> list[str]:
        """The names of the first `size` unknowns."""
        suffixes = [f"[{label}]" for label in self.series] if len(self.series) > 1 else [""]
        return [
            *self.settings.free,
            *(f"scale.{state}" for state in self.model.states),
            *(f"y0.{state}{suffix}" for suffix in suffixes for state in self.model.states),
        ]

    @property
    def fitted(self) -> np.ndarray:
        """The places of the unknowns that are estimated."""
        return np.flatnonzero(self.limits[0, : self.size] < self.limits[1, : self.size])

    def to_u(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self.units)

    def to_values(self, u: np.ndarray) -> np.ndarray:
        """The unknowns' values. One on a bound has exactly that value."""
        inside = np.clip(self.units * np.sinh(u), *self.limits)
        return np.select(
            [u <= self.to_u(self.limits[0]), u >= self.to_u(self.limits[1])], list(self.limits), inside
        )

    def sse(self, outcome: Outcome) -> float:
        return float(outcome.cost) * self.norm**2

    def hidden_swing(self, outcome: Outcome) -> float:
        """How many times further the observed states move than their values at the sampled times show."""
        within = np.diff(self.series_at) == 0
        shown = np.abs(np.diff(outcome.path, axis=0))[within].sum(axis=0)
        floor = 1e-2 * self.typical * within.sum()  # Ripples do not count.
        return float(np.max(((outcome.travel.sum(axis=0) + floor) / (shown + floor))[self.state]))

    def cuts(self, share: float, shift: float = 0.0) -> Cuts:
        """Each series cut into a share of its most segments, at cuts moved by up to half a segment."""
        opens = np.flatnonzero(np.diff(self.series_at, prepend=-1))
        times = list(opens)
        for first, length, most in zip(opens, np.bincount(self.series_at), self.pieces, strict=True):
            count = max(1, math.ceil(share * most))
            times += sorted(
                {first + round((i + shift) * (length - 1) / count) for i in range(1, count)} - {first}
            )
        order = np.argsort(times)
        owner = order[np.searchsorted(np.array(times)[order], np.arange(len(self.ts)), side="right") - 1]
        joins = (np.arange(self.nodes) >= len(opens)) & (np.arange(self.nodes) < len(times))
        return Cuts(owner, np.pad(times, (0, self.nodes - len(times))), joins.astype(float))

    def with_nodes(self, u: np.ndarray, path: np.ndarray, cuts: Cuts) -> np.ndarray:
        """`u` with its nodes put on a path, which has a state for each time."""
        shared = self.p + self.n
        return np.concatenate([u[:shared], np.arcsinh(path[cuts.time].ravel() / self.units[shared:])])

    def data_path(self, scales: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """The states that the observations imply at each time, and `hidden` for those never observed."""
        return np.where(np.isnan(self.seen), hidden, self.seen / scales)

    def descend(
        self,
        u: np.ndarray,
        *,
        rtol: float,
        max_steps: int,
        tolerance: float = 0.0,
        budget: int = 1,
        cuts: Cuts | None = None,
        penalty: float = 0.0,
        hold: int | None = None,
    ) -> Outcome:
        """One run of Levenberg-Marquardt, in which the unknown `hold` keeps its value."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if hold is not None:
            lower[hold] = upper[hold] = u[hold]
        integrator, cuts = self._integrator(rtol, max_steps), self.whole if cuts is None else cuts
        found = descend(self._objective, integrator, cuts, penalty, u, (lower, upper), tolerance, budget)
        return Outcome(*map(np.asarray, found))

    def _count_pieces(self, segments: int | None) -> np.ndarray:
        intervals = np.bincount(self.series_at) - 1
        if segments is not None:
            return np.clip(intervals, 1, segments)
        share = min(1 / _SHORTEST_SEGMENT, _MOST_CUTS / max(intervals.sum(), 1))
        return np.maximum(1, np.ceil(share * intervals).astype(int))

    def _interpolate(self, values: np.ndarray) -> np.ndarray:
        """Each variable at every time of its series, and NaN for one that no series observes."""
        seen = np.full((len(self.ts), self.n), np.nan)
        for state in np.unique(self.state):
            mine = self.state == state
            seen[:, state] = np.median(values[mine])
            for series in np.unique(self.of_series[mine]):
                rows, at = mine & (self.of_series == series), self.series_at == series
                times, index = np.unique(self.time[rows], return_inverse=True)
                means = np.bincount(index, values[rows]) / np.bincount(index)
                seen[at, state] = np.interp(self.ts[at], self.ts[times], means)
        if self.model.nonnegative:
            # A node at exactly zero would never grow.
            seen = np.where(seen <= 0, 1e-3 * np.abs(seen).mean(axis=0), seen)
        return seen

    def _choose_coordinates(self) -> None:
        model, settings = self.model, self.settings
        own_size, seen_size = np.asarray(state_scale(model)), np.abs(self.seen).mean(axis=0)
        scale_bounds = [settings.scales.get(state, (1.0, 1.0)) for state in model.states]
        scales = np.clip(np.where(seen_size > 0, seen_size / own_size, 1.0), *np.transpose(scale_bounds))
        self.typical = np.where(seen_size > 0, seen_size / scales, own_size)
        state_units = self.typical
        if model.nonnegative:
            least = self.seen.min(axis=0) / scales
            state_units = np.where(self.logarithmic & (least > 0), 1e-2 * least, 1e-2 * self.typical)
        self.hidden = np.where((self.own_y0 == 0) & model.nonnegative, 0.1 * self.typical, self.own_y0)

        given = [float(find_parameter(model, name).value) for name in settings.free]
        values = [float(np.clip(x, *bounds)) for x, bounds in zip(given, settings.free.values(), strict=True)]
        units = [_unit(x, bounds) for x, bounds in zip(values, settings.free.values(), strict=True)]
        self.units = np.concatenate([units, 1e-9 * scales, np.tile(state_units, self.nodes)])
        anywhere = (0.0 if model.nonnegative else -np.inf, np.inf)
        self.limits: np.ndarray = np.transpose(
            [*settings.free.values(), *scale_bounds]
            + [settings.y0[state] for state in model.states] * len(self.series)
            + [anywhere] * (self.n * (self.nodes - len(self.series)))
        )
        first: Any = np.concatenate([values, scales, np.tile(self.typical, self.nodes)])
        self.guess = self.to_u(np.clip(first, *self.limits))
        self.lower = np.maximum(self.to_u(self.limits[0]), self.guess - _REACH)
        self.upper = np.minimum(self.to_u(self.limits[1]), self.guess + _REACH)


def _unit(value: float, bounds: Bounds) -> float:
    """The size below which a parameter moves by sums, not by factors."""
    low, high = bounds
    nearest = min(abs(low), abs(high))
    if low < 0 < high:
        return min(abs(value) or math.inf, (high - low) / 4) if value or high - low < math.inf else 1.0
    if nearest > 1e-300:
        return max(nearest, 1e-6 * abs(value))
    return 1e-3 * (abs(value) if abs(value) > 1e-300 else min(high - low, 1.0))
