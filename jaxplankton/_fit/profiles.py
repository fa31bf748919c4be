"""Profile likelihoods. Each side of each profile is one job of a batch, walked outwards from the estimate."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._io.files import printable
from .problem import Problem
from .search import Search, run_batch
from .settings import check_names, named
from .shooting import Outcome
from .uncertainty import t_quantile

_LONGEST_STRIDE = 0.4
_MOST_POINTS = 25
# A walk ends this many times as far above the minimum as the edge of the confidence region.
_CLEARLY_WORSE = 2.0

Point = tuple[float, float]


def profile(
    problem: Problem,
    u: np.ndarray,
    estimates: pd.DataFrame,
    dof: int,
    names: str | Sequence[str],
    values: Any,
    progress: bool | None,
) -> pd.DataFrame:
    """The table that `Fit.profile` returns, about the optimum `u`."""
    names = list(named(names, "names"))
    check_names(names, estimates.index, "names", "estimate of this fit")
    if not names:
        raise ValueError("there is no parameter to profile; name a row of fit.estimates")
    places = {name: problem.labels.index(name) for name in names}
    if values is not None:
        values = _checked_values(problem, places, values)
    search = Search(problem, u)
    best = search.polish(u, budget=1)
    t = t_quantile(problem.settings.level, dof)
    least, rise = problem.sse(best), problem.sse(best) * t**2 / dof

    def side(job: tuple[str, int]) -> list[Point]:
        name, sign = job
        i = places[name]
        if values is None:
            half = t * estimates["std_error"].to_dict()[name] / (problem.units[i] * np.cosh(u[i]))
            return _explore(search, best, i, sign * np.clip(half / 5, 1e-12, _LONGEST_STRIDE), rise)
        above = np.arcsinh(values / problem.units[i]) >= u[i]
        return _visit(search, best, i, values[above] if sign > 0 else values[~above][::-1])

    jobs = [(name, sign) for name in names for sign in (-1, 1)]
    sides = dict(zip(jobs, run_batch(side, jobs, "profile", progress), strict=True))
    rows, intervals = [], {}
    for name, i in places.items():
        centre = (float(problem.to_values(u)[i]), least)
        points = [*sides[name, -1][::-1], *([centre] if values is None else []), *sides[name, 1]]
        rows += [(name, *point) for point in points]
        intervals[name] = tuple(
            _edge([centre, *sides[name, sign]], least, rise, bound)
            for sign, bound in zip((-1, 1), problem.limits[:, i], strict=True)
        )
    table = pd.DataFrame(rows, columns=["parameter", "value", "sse"])
    table["within"] = table["sse"] <= least + rise
    table.attrs.update(threshold=least + rise, intervals=intervals, level=problem.settings.level)
    _warn_of_doubts(rows, least - 1e-2 * rise - 1e-14 * problem.norm**2)
    return table


def _checked_values(problem: Problem, places: dict[str, int], given: Any) -> np.ndarray:
    if len(places) != 1:
        raise ValueError("values= goes with one name, as in fit.profile('m', [0.5, 1, 2])")
    ((name, i),) = places.items()
    low, high = problem.limits[:, i]
    try:
        values = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (len(values) and np.all(np.isfinite(values) & (low <= values) & (values <= high))):
        raise ValueError(f"the values of {name} must be numbers within its bounds, {low:.3g} to {high:.3g}")
    return values


def _refit(search: Search, last: Outcome, i: int, position: float) -> Outcome:
    """The best fit near the last one with unknown i at `position`, reached both with cuts and without."""
    problem = search.problem
    u, cuts = last.u.copy(), problem.cuts(0.5)
    u[i] = position
    cut = problem.with_nodes(u, last.path, cuts)
    cut[i] = position
    tries = search.join(u, problem.whole, i), search.join(cut, cuts, i)
    return search.polish(min(tries, key=lambda outcome: outcome.cost).u, i, budget=30)


def _sse(problem: Problem, outcome: Outcome) -> float:
    return problem.sse(outcome) if np.isfinite(outcome.cost) else np.nan


def _explore(search: Search, best: Outcome, i: int, stride: float, rise: float) -> list[Point]:
    """Walk until the fit is clearly worse, in strides that follow the profile's steepness."""
    problem, last, points = search.problem, best, []
    height = 0.0
    for _ in range(_MOST_POINTS):
        position = np.clip(last.u[i] + stride, problem.lower[i], problem.upper[i])
        if position == last.u[i] or height**2 > _CLEARLY_WORSE:
            break
        found = _refit(search, last, i, position)
        new_height = np.sqrt(max(problem.sse(found) - problem.sse(best), 0) / max(rise, 1e-300))
        if new_height > height + 0.5:
            stride /= 3
            continue
        if new_height < height + 0.1:
            stride = np.clip(1.5 * stride, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        points.append((float(problem.to_values(found.u)[i]), problem.sse(found)))
        last, height = found, new_height
    return points


def _visit(search: Search, best: Outcome, i: int, values: Iterable[float]) -> list[Point]:
    """Walk to each value in strides short enough to stay in the same valley."""
    problem, last, points = search.problem, best, []
    for value in values:
        target = np.arcsinh(value / problem.units[i])
        strides = int(np.clip(np.ceil(abs(target - last.u[i]) / 0.15), 1, _MOST_POINTS))
        found = last
        for position in np.linspace(last.u[i], target, strides + 1)[1:]:
            found = _refit(search, last, i, position)
            last = found if np.isfinite(found.cost) else last
        points.append((float(value), _sse(problem, found)))
    return points


def _edge(points: list[Point], least: float, rise: float, bound: float) -> float:
    """Where a side leaves the confidence region for good. The root of the excess is nearly linear there."""
    values, sse = np.array([point for point in points if np.isfinite(point[1])]).T
    heights = np.sqrt(np.maximum(sse - least, 0) / max(rise, 1e-300))
    last = np.flatnonzero(heights <= 1)[-1]
    if last == len(values) - 1:
        return float(bound) if values[-1] == bound else np.nan
    return float(np.interp(1.0, heights[last : last + 2], values[last : last + 2]))


def _warn_of_doubts(rows: list[tuple[str, float, float]], better: float) -> None:
    if lower := [row for row in rows if row[2] < better]:
        name, value, sse = min(lower, key=lambda row: row[2])
        message = (
            f"The profile found a better fit (sse {sse:.8g}) at {name} = {value:g}. Fit again from there."
        )
        warnings.warn(printable(message), stacklevel=4)
    if failed := [row for row in rows if np.isnan(row[2])]:
        name, value, _ = failed[0]
        message = f"The model could not be run at {name} = {value:g}, so the profile is NaN there."
        warnings.warn(printable(message), stacklevel=4)
