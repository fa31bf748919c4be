"""Profile likelihoods. Each side of each profile is one job of a batch, walked outwards from the estimate."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ..._io.files import printable
from ..objective.shooting import Outcome
from ..posing.problem import Problem
from ..posing.settings import check_names, named
from ..search.batch import run_batch
from ..search.stages import Search
from .linear import t_quantile
from .noise import degrees_of_freedom

_LONGEST_STRIDE = 0.4
_MOST_POINTS = 25
# A walk ends this many times as far above the minimum as the edge of the confidence region.
_CLEARLY_WORSE = 2.0
_EDGE_TOLERANCE = 1e-3
# A stride that climbs more than the first share of the way to the edge is retaken shorter, and one that
# climbs less than the second is followed by a longer one.
_STEEP, _FLAT = 0.5, 0.1
# A stride in u that stays in one valley.
_SAFE_STRIDE = 0.15
# The first stride is this share of the linear interval, but no shorter than the second. It grows by the third
# where the profile is flat.
_FIRST_SHARE, _SHORTEST_STRIDE, _LENGTHENING = 0.2, 1e-12, 1.5
# A fit is better only by more than this share of the threshold's rise, and more than rounding.
_BETTER, _ROUNDING = 1e-2, 1e-14
# A refit starts close to its minimum, so it gets few iterations.
_REFIT_ITERATIONS = 30
# In the search for an edge, heights are capped, and a share of the bracket is always close enough.
_HIGHEST, _SHARE_OF_BRACKET = 1e3, 1e-6


def profile(
    problem: Problem,
    u: np.ndarray,
    estimates: pd.DataFrame,
    dof: float,
    names: str | Sequence[str],
    values: ArrayLike | None,
    progress: bool | None,
) -> pd.DataFrame:
    """The table that `Fit.profile` returns, about the optimum `u`."""
    names = list(named(names, "names"))
    check_names(names, estimates.index, "names", "estimate of this fit")
    if not names:
        raise ValueError("there is no parameter to profile; name a row of fit.estimates")
    places = {name: problem.labels.index(name) for name in names}
    stops = None if values is None else _checked_values(problem, places, values)
    search = Search(problem, u)
    best = search.polish(u, budget=1)
    dofs = degrees_of_freedom(problem, best, dof)[estimates.index.get_indexer(pd.Index(names))]
    t = float(t_quantile(problem.settings.level, dofs.min()))
    least = problem.sse(best)
    rise = float(np.sum(best.residuals[: len(problem.table)] ** 2)) * problem.norm**2 * t**2 / dof

    def side(job: tuple[str, int]) -> tuple[list[tuple[float, float]], float]:
        name, sign = job
        i = places[name]
        walk = _Walk(search, best, i, rise)
        if stops is None:
            half = t * estimates["std_error"].to_dict()[name] / problem.coordinates.slopes(u)[i]
            found = walk.explore(sign * np.clip(_FIRST_SHARE * half, _SHORTEST_STRIDE, _LONGEST_STRIDE))
            held = [walk.value(outcome) for outcome in found]
        else:
            above = stops >= walk.value(best)
            held = (stops[above] if sign > 0 else stops[~above][::-1]).tolist()
            found = walk.visit(held)
        sse = [problem.sse(outcome) if np.isfinite(outcome.cost) else np.nan for outcome in found]
        return list(zip(held, sse, strict=True)), walk.edge(
            found, problem.coordinates.limits[int(sign > 0), i]
        )

    jobs = [(name, sign) for name in names for sign in (-1, 1)]
    sides = dict(zip(jobs, run_batch(side, jobs, "profile", progress), strict=True))
    rows, intervals = [], {}
    for name, i in places.items():
        (below, lower), (above, upper) = sides[name, -1], sides[name, 1]
        centre = [(float(problem.coordinates.to_values(u)[i]), least)] if values is None else []
        rows += [(name, *point) for point in (*below[::-1], *centre, *above)]
        intervals[name] = (lower, upper)
    table = pd.DataFrame(rows, columns=["parameter", "value", "sse"])
    table["within"] = table["sse"] <= least + rise
    table.attrs.update(threshold=least + rise, intervals=intervals, level=problem.settings.level)
    _warn_of_doubts(rows, least - _BETTER * rise - _ROUNDING * problem.norm**2)
    return table


def _checked_values(problem: Problem, places: dict[str, int], given: ArrayLike) -> np.ndarray:
    if len(places) != 1:
        raise ValueError("values= goes with one name, as in fit.profile('m', [0.5, 1, 2])")
    ((name, i),) = places.items()
    low, high = problem.coordinates.limits[:, i]
    try:
        values = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (len(values) and np.all(np.isfinite(values) & (low <= values) & (values <= high))):
        raise ValueError(f"the values of {name} must be numbers within its bounds, {low:.3g} to {high:.3g}")
    return values


class _Walk(NamedTuple):
    """Refits with unknown i held. `rise` is how far above `best` the confidence region ends."""

    search: Search
    best: Outcome
    i: int
    rise: float

    def value(self, outcome: Outcome) -> float:
        return float(self.search.problem.coordinates.to_values(outcome.u)[self.i])

    def height(self, outcome: Outcome) -> float:
        """0 at the best fit and 1 at the region's edge. As the root of the excess, it is nearly linear."""
        excess = self.search.problem.sse(outcome) - self.search.problem.sse(self.best)
        return float(np.sqrt(max(excess, 0) / max(self.rise, 1e-300)))

    def refit(self, last: Outcome, position: float) -> Outcome:
        """The best fit near the last one with the unknown at `position`, reached with cuts and without."""
        search, problem, i = self.search, self.search.problem, self.i
        u, cuts = last.u.copy(), problem.schedule.cuts(0.5)
        cut = problem.with_nodes(u, last.course.path, cuts)
        u[i] = cut[i] = position
        tries = search.join(u, problem.schedule.whole, i), search.join(cut, cuts, i)
        return search.polish(min(tries, key=lambda outcome: outcome.cost).u, i, budget=_REFIT_ITERATIONS)

    def explore(self, stride: float) -> list[Outcome]:
        """Walk until the fit is clearly worse, in strides that follow the profile's steepness."""
        problem, i, path = self.search.problem, self.i, [self.best]
        for _ in range(_MOST_POINTS):
            last = path[-1]
            position = np.clip(last.u[i] + stride, problem.coordinates.lower[i], problem.coordinates.upper[i])
            if position == last.u[i] or self.height(last) ** 2 > _CLEARLY_WORSE:
                break
            found = self.refit(last, position)
            climb = self.height(found) - self.height(last)
            if climb > _STEEP:
                stride /= 3
                continue
            if climb < _FLAT:
                stride = np.clip(_LENGTHENING * stride, -_LONGEST_STRIDE, _LONGEST_STRIDE)
            path.append(found)
        return path[1:]

    def visit(self, values: Iterable[float]) -> list[Outcome]:
        """Walk to each value in strides short enough to stay in the same valley."""
        last, path = self.best, []
        for value in values:
            target, found = np.arcsinh(value / self.search.problem.coordinates.units[self.i]), last
            strides = int(np.clip(np.ceil(abs(target - last.u[self.i]) / _SAFE_STRIDE), 1, _MOST_POINTS))
            for position in np.linspace(last.u[self.i], target, strides + 1)[1:]:
                found = self.refit(last, position)
                last = found if np.isfinite(found.cost) else last
            path.append(found)
        return path

    def edge(self, path: list[Outcome], bound: float) -> float:
        """Where a path leaves the confidence region for good."""
        path = [self.best, *(outcome for outcome in path if np.isfinite(outcome.cost))]
        last = max(j for j, outcome in enumerate(path) if self.height(outcome) <= 1)
        if last == len(path) - 1:
            return float(bound) if self.value(path[-1]) == bound else np.nan
        ends = [float(outcome.u[self.i]) for outcome in path[last : last + 2]]
        known = dict(zip(ends, path[last:], strict=False))

        def excess(position: float) -> float:
            if position not in known:
                inside = [at for at, outcome in known.items() if self.height(outcome) <= 1]
                known[position] = self.refit(known[min(inside, key=lambda at: abs(at - position))], position)
            return min(self.height(known[position]), _HIGHEST) - 1

        tolerance = _EDGE_TOLERANCE * abs(ends[0] - self.best.u[self.i]) + _SHARE_OF_BRACKET * abs(
            ends[1] - ends[0]
        )
        root, _ = brentq(excess, ends[0], ends[1], xtol=max(tolerance, 1e-300), full_output=True)
        return self.value(known[root])


def _warn_of_doubts(rows: list[tuple[str, float, float]], better: float) -> None:
    if lower := [row for row in rows if row[2] < better]:
        name, value, sse = min(lower, key=lambda row: row[2])
        message = (
            f"The profile found a better fit (sse {sse:.8g}) at {name} = {value:g}. Fit again from there."
        )
        warnings.warn(printable(message), stacklevel=5)
    if failed := [row for row in rows if np.isnan(row[2])]:
        name, value, _ = failed[0]
        message = f"The model could not be run at {name} = {value:g}, so the profile is NaN there."
        warnings.warn(printable(message), stacklevel=5)
