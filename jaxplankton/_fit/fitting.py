"""`fit`: check the input, search, and assess what was found."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._io.files import printable
from .._model.model import Model, assign, limit_breaches
from .._model.names import suggestion
from .._model.structure import check_model, is_forced
from .._observations import read_observations
from .._observations.times import known_unit
from .._solvers.simulate import check_times
from .problem import Problem
from .result import Fit
from .search import ALIASED, best_fit
from .settings import Settings, as_number, check_count, read_by_variable, read_free, read_scales, read_y0
from .shooting import Outcome
from .uncertainty import assess

STARTS = 32

Free = Mapping[str, Any] | Sequence[str]


def fit(
    model: Model,
    observations: Any,
    free: Free,
    *,
    residuals: str | None = None,
    weights: Mapping[str, float] | None = None,
    detection_limit: float | Mapping[str, float] | None = None,
    scales: Free | bool = False,
    fixed_y0: Free | bool = False,
    level: float = 0.95,
    starts: int = STARTS,
    seed: int = 0,
    segments: int | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit some of a model's parameters, and each series' initial values, by least squares.

    Args:
        model: The model. Its values are a first guess, which may be rough and is moved within the bounds.
        observations: A table from `read_observations`, or anything that it reads without options.
        free: The parameters to fit: `{"q": (low, high)}`, or a list of names, which stay within their limits
            of meaning. A state's name bounds its initial value.
        residuals: "log" or "linear". The default is "log", unless both states and data may be negative.
        weights: A factor on the squared residuals of each variable. It multiplies a `weight` column.
        detection_limit: One for all variables, or a dict. A value below it counts only as "below the limit".
        scales: Variables observed as a multiple of their state. A list (or True, for all) fits the factors;
            a dict gives each its bounds, or a fixed number.
        fixed_y0: Initial values to hold: a dict, or a list of states (or True) held at `model.y0`.
        level: The confidence level of the intervals.
        starts: The number of starting points.
        seed: The seed from which they are drawn.
        segments: The most segments into which the search cuts a series. 1 turns multiple shooting off.
        max_steps: The most time steps in one run of the search. By default it follows the first guess's need.
        progress: Whether to show a progress bar. By default a long fit does.

    Returns:
        A `Fit`. Its `warnings` are also issued as Python warnings.

    Each start is fitted by Levenberg-Marquardt in short segments that begin on the data, under a rising
    penalty on the gaps between them, and then as one trajectory a series. Jacobians come from variational
    equations.

    Bock (1981), in Modelling of Chemical Reaction Systems, 102-125.
    """
    problem = pose(
        model,
        observations,
        free,
        residuals=residuals,
        weights=weights,
        detection_limit=detection_limit,
        scales=scales,
        fixed_y0=fixed_y0,
        level=level,
        segments=segments,
        max_steps=max_steps,
    )
    result = solve(problem, starts, seed, progress)
    for warning in result.warnings:
        warnings.warn(printable(warning), stacklevel=2)
    return result


def pose(
    model: Model,
    observations: Any,
    free: Free,
    *,
    residuals: str | None = None,
    weights: Any = None,
    detection_limit: Any = None,
    scales: Any = False,
    fixed_y0: Any = False,
    level: float = 0.95,
    segments: int | None = None,
    max_steps: int | None = None,
) -> Problem:
    """The problem that `fit` solves, with every argument checked."""
    check_model(model)
    for option, count in (("segments", segments), ("max_steps", max_steps)):
        if count is not None:
            check_count(count, option)
    table = _checked_table(model, observations, weights)
    observed = list(dict.fromkeys(table["variable"]))
    bounds, bounded_y0 = read_free(model, free)
    signed = not model.nonnegative and bool((table["value"] <= 0).any())
    settings = Settings(
        bounds,
        read_y0(model, bounded_y0, fixed_y0),
        read_scales(scales, observed),
        ("linear" if signed else "log") if residuals is None else residuals,
        read_by_variable(detection_limit, observed, "detection_limit", 0),
        as_number(level, "level=", 0, 1),
        None if max_steps is None else int(max_steps),
    )
    _check_residuals(table, settings)
    problem = Problem(model, table, settings, segments)
    _check_size(problem)
    return problem


def read_for(model: Model, *source: Any, **options: Any) -> pd.DataFrame:
    """`read_observations`, with dates and durations counted in the model's unit of time."""
    unit = known_unit(model.time_unit)
    table = read_observations(*source, time_unit=unit or "day", **options)
    if unit and (counted := table.attrs.get("time_unit", unit)) != unit:
        raise ValueError(
            f"the observations' times are in {counted}s, but {type(model).__name__}'s are in {unit}s; "
            f"read them with jp.read_observations(..., time_unit={unit!r})"
        )
    return table


def _checked_table(model: Model, observations: Any, weights: Any) -> pd.DataFrame:
    table = read_for(model, observations)
    for name in dict.fromkeys(table["variable"]):
        if name not in model.states:
            raise ValueError(
                f"the observations hold {name!r}, which is no state of {type(model).__name__} "
                f"({suggestion(str(name), model.states)}); pick and rename the variables with "
                f"jp.read_observations(..., columns={{{model.states[0]!r}: ...}})"
            )
    factors = read_by_variable(weights, list(dict.fromkeys(table["variable"])), "weights", -math.inf)
    weight = np.array([factors.get(name, 1.0) for name in table["variable"]])
    if (weight < 0).any():
        raise ValueError(f"weights= must not be negative, not {weights!r}")
    table = table.assign(weight=weight * (table["weight"].to_numpy(float) if "weight" in table else 1.0))
    table = table.loc[table["weight"] > 0].reset_index(drop=True)
    if table.empty or not (table.groupby("series")["time"].nunique().to_numpy() > 1).any():
        raise ValueError("a fit needs a series with observations (of weight above zero) at two or more times")
    check_times(model, [table["time"].min(), table["time"].max()])
    return table


def _check_residuals(table: pd.DataFrame, settings: Settings) -> None:
    if settings.residuals not in ("log", "linear"):
        raise ValueError(f"residuals= must be 'log' or 'linear', not {settings.residuals!r}")
    bad = table.loc[(table["value"] <= 0) & ~table["variable"].isin(list(settings.detection_limit))]
    if settings.residuals == "log" and len(bad):
        row = bad.iloc[0]
        limits = ", ".join(f"{name!r}: ..." for name in dict.fromkeys(bad["variable"]))
        raise ValueError(
            f"{row['variable']} is {row['value']:g} at time {row['time']:g}, which has no logarithm "
            f"({len(bad)} of the values are zero or negative); give the smallest value that could be seen as "
            f"detection_limit={{{limits}}}, or pass residuals='linear'"
        )


def _check_size(problem: Problem) -> None:
    count = len(problem.fitted)
    if count == 0:
        raise ValueError("there is nothing to fit: free= is empty and every initial value is fixed")
    if problem.censored.all():
        raise ValueError("every observation is below the detection limit; give it in the unit of the data")
    if len(problem.table) <= count:
        raise ValueError(
            f"{len(problem.table)} observations are too few for {count} unknowns (initial values count); "
            "free fewer parameters, or hold initial values with fixed_y0="
        )


def solve(problem: Problem, starts: int, seed: int, progress: bool | None) -> Fit:
    """Search, and assess what was found."""
    check_count(starts, "starts")
    check_count(seed, "seed", 0)
    best, reached = best_fit(problem, starts, seed, progress)
    p, n, settings = problem.p, problem.n, problem.settings
    values = problem.to_values(best.u)
    estimates = dict(zip(settings.free, values[:p].tolist(), strict=True))
    y0 = values[p + n : problem.size].reshape(-1, n)
    model = assign(problem.model, {**estimates, "y0": y0[0]})
    uncertainty = assess(problem, best)
    residual = -best.residuals * problem.norm / np.sqrt(problem.table["weight"].to_numpy(float))
    notes = _search_warnings(problem, best, reached) + uncertainty.warnings
    broken = limit_breaches(model, estimates) + model._broken_constraints()
    notes += [f"The fitted {breach}. Narrow the bounds." for breach in broken]
    return Fit(
        model=model,
        y0=y0[0] if len(y0) == 1 else y0,
        scales=dict(zip(model.states, values[p : p + n].tolist(), strict=True)),
        estimates=uncertainty.estimates,
        correlation=uncertainty.correlation,
        observations=problem.table.assign(censored=problem.censored, fitted=best.fitted, residual=residual),
        sse=problem.sse(best),
        dof=uncertainty.dof,
        start_sse=reached,
        warnings=tuple(notes),
        settings=settings,
    )


def _search_warnings(problem: Problem, best: Outcome, reached: np.ndarray) -> list[str]:
    notes = []
    if problem.hidden_swing(best) > ALIASED and not is_forced(problem.model):
        notes.append(
            "The fitted model swings mostly between the sampled times, so its cycles may be an alias of "
            "slower ones. Look at fit.plot(), and put upper bounds on the rates."
        )
    if best.cost < 1e-10 * len(best.residuals):
        return notes  # An exact fit, whose residuals are the integrator's error.
    if np.nanmin(reached) < 0.99 * problem.sse(best):
        notes.append(
            f"A fit with sse {np.nanmin(reached):.6g} was passed over: its cycles are too fast for the "
            "samples to show, or it did not survive a more accurate integration."
        )
    gradient = best.residuals @ best.jacobian
    blocked = np.where(gradient > 0, best.u <= problem.lower, best.u >= problem.upper)
    # What a move of one unknown alone, by at most one unit, would still gain.
    gain = gradient**2 / np.maximum(np.sum(best.jacobian**2, axis=0), np.abs(gradient) + 1e-300)
    if np.any(~blocked & (gain > 1e-4 * best.cost)):
        notes.append(
            "The search stopped short of a minimum, so the estimates and intervals are not reliable. Fit a "
            "shorter stretch of time, free fewer parameters, or raise max_steps."
        )
    if len(reached) >= 8 and np.sum(reached <= 1.01 * problem.sse(best)) == 1:
        notes.append(
            f"Only one of {len(reached)} runs reached this fit, so a better one may exist. Raise starts=, "
            "or fit again from fit.model."
        )
    return notes
