"""The times at which each series is evaluated, and the ways to cut it into segments."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..objective.marching import Times
from ..objective.segments import Cuts

# The normal equations are solved densely, so their cost grows as the cube of the states at the cuts.
_MOST_CUTS, _MOST_STATES_AT_CUTS = 40, 800
_SHORTEST_SEGMENT = 3
# Times that differ by whole periods to within this share of one are the same phase.
_SAME_PHASE = 1e-9


def in_first_lap(times: np.ndarray, first: float, period: float) -> np.ndarray:
    """For each time, the one of its phase in the period that begins at `first`."""
    laps = np.floor((times - first) / period + _SAME_PHASE)
    return np.maximum(times - laps * period, first)


class Schedule:
    """`times` lists each series' times in turn, and `place` is each observation's place among them.

    With `periods`, a series' times are folded into one period, and its end is added. With `steady`, a series
    has one time. `n` is the number of states.
    """

    def __init__(
        self, table: pd.DataFrame, n: int, segments: int | None, periods: Sequence[float] | None, steady: bool
    ) -> None:
        self.of_series, labels = pd.factorize(table["series"])
        self.ring = steady or periods is not None
        time = np.zeros(len(table)) if steady else table["time"].to_numpy(float, copy=True)
        ends = []
        for series, period in enumerate(periods or ()):
            mine = self.of_series == series
            time[mine] = in_first_lap(time[mine], time[mine].min(), period)
            ends.append((series, time[mine].min() + period))
        places = np.vstack([np.column_stack([self.of_series, time]), *ends])
        places, place = np.unique(places, axis=0, return_inverse=True)
        self.place = place.ravel()[: len(table)]
        self.series_at = places[:, 0].astype(int)
        self.ts = places[:, 1]
        self.lengths = np.bincount(self.series_at, minlength=len(labels))
        self.first = np.cumsum(self.lengths) - self.lengths
        self.times = Times(
            ts=self.ts, series=self.series_at, first=self.first, last=self.first + self.lengths - 1
        )
        self.pieces = self._count_pieces(n, segments)
        self.nodes = int(self.pieces.sum())
        self.whole = self.cuts(0.0)

    @property
    def can_be_cut(self) -> bool:
        return self.nodes > len(self.first)

    @property
    def is_long(self) -> bool:
        """Whether the series are too long to be cut into segments as short as the search would like."""
        return int(np.sum(self.lengths - 1)) > _MOST_CUTS * _SHORTEST_SEGMENT

    def cuts(self, share: float, shift: float = 0.0) -> Cuts:
        """Each series cut into a share of its most segments, at cuts moved by up to half a segment."""
        times = list(self.first)
        for first, length, most in zip(self.first, self.lengths, self.pieces, strict=True):
            count = max(1, math.ceil(share * most))
            times += sorted(
                {first + round((i + shift) * (length - 1) / count) for i in range(1, count)} - {first}
            )
        order = np.argsort(times)
        owner = order[np.searchsorted(np.array(times)[order], np.arange(len(self.ts)), side="right") - 1]
        node = np.arange(self.nodes)
        joins = (self.ring | (node >= len(self.first))) & (node < len(times))
        return Cuts(owner=owner, time=np.pad(times, (0, self.nodes - len(times))), joins=joins.astype(float))

    def interpolate(self, values: np.ndarray, variable: np.ndarray, count: int) -> np.ndarray:
        """Each of `count` variables at every time, from observations of them. NaN for one that has none."""
        seen = np.full((len(self.ts), count), np.nan)
        for column in np.unique(variable):
            mine = variable == column
            seen[:, column] = np.median(values[mine])
            for series in np.unique(self.of_series[mine]):
                rows, at = mine & (self.of_series == series), self.series_at == series
                times, index = np.unique(self.place[rows], return_inverse=True)
                means = np.bincount(index, values[rows]) / np.bincount(index)
                seen[at, column] = np.interp(self.ts[at], self.ts[times], means)
        return seen

    def _count_pieces(self, n: int, segments: int | None) -> np.ndarray:
        intervals = self.lengths - 1
        if segments is not None:
            return np.clip(intervals, 1, segments)
        share = min(
            1 / _SHORTEST_SEGMENT, min(_MOST_CUTS, _MOST_STATES_AT_CUTS / n) / max(intervals.sum(), 1)
        )
        return np.maximum(1, np.ceil(share * intervals).astype(int))
