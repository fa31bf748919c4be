"""`pose`: the arguments of a fit, checked before anything compiles."""

import math
from typing import TypedDict, Unpack

import diffrax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..._model.layout import whole_name
from ..._model.members import member
from ..._model.model import Model, assign
from ..._model.names import find_parameter, suggestion
from ..._model.outputs import variable_layout
from ..._model.scales import rate_scale
from ..._model.structure import check_model, is_forced, require_repeating, structure
from ..._numerics.status import Status
from ..._observations import read_observations
from ..._observations.layout import has_time
from ..._observations.read import Source
from ..._observations.times import known_unit
from ..._programs.program import program
from ..._solvers.settle import periodicity
from ..._solvers.simulate import check_times
from ..objective.data import Data
from .problem import Problem, detection_limits
from .settings import (
    ByVariable,
    Names,
    Settings,
    as_number,
    check_choice,
    check_count,
    read_by_variable,
    read_fixed_y0,
    read_free,
    read_scales,
    read_y0,
)
from .treatments import Conditions, read_conditions, read_separate

# With fewer values than this, a variable's own noise cannot be told from what the fit absorbs.
_FEWEST_FOR_A_VARIANCE = 3
# A parameter is changed by this share, to see whether the period follows it.
_NUDGE = 0.01


class Options(TypedDict, total=False):
    """The keywords of `fit` that say what is fitted, as opposed to how long it is sought."""

    residuals: str | None
    weights: ByVariable | None
    detection_limit: ByVariable | None
    scales: Names | bool
    fixed_y0: Names | bool
    conditions: Conditions | None
    separate: Names
    regime: str
    noise: str
    autocorrelation: bool
    smoothness: float
    level: float
    segments: int | None
    max_steps: int | None
    solver: diffrax.AbstractSolver | None


def pose(model: Model, observations: Source, free: Names, **options: Unpack[Options]) -> Problem:
    """The problem that `fit` solves."""
    check_model(model)
    if unknown := [name for name in options if name not in Options.__annotations__]:
        raise TypeError(
            f"a fit has no option {unknown[0]!r}; {suggestion(unknown[0], Options.__annotations__)}"
        )
    segments, max_steps = options.get("segments"), options.get("max_steps")
    for option, count in (("segments", segments), ("max_steps", max_steps)):
        if count is not None:
            check_count(count, option)
    regime, noise = options.get("regime", "run"), options.get("noise", "equal")
    autocorrelation, smoothness = options.get("autocorrelation", False), options.get("smoothness") or 0.0
    check_choice(regime, "regime", ("run", "cycle", "equilibrium"))
    check_choice(noise, "noise", ("equal", "variable"))
    check_choice(autocorrelation, "autocorrelation", (False, True))
    _check_regime(model, regime)

    table = _checked_table(model, observations, options.get("weights"), regime)
    observed, series = list(dict.fromkeys(table["variable"])), list(dict.fromkeys(table["series"]))
    bounds, bounded_y0 = read_free(model, free)
    fixed = read_fixed_y0(model, options.get("fixed_y0", False))
    if regime != "run" and (fixed or bounded_y0):
        raise ValueError(
            f"regime={regime!r} has no initial values to hold or fit, so leave out fixed_y0= and the states "
            "in free=; a closed model's total comes from its y0, which a parameter or a condition may set"
        )
    held = [state for state, value in fixed.items() if value is None]
    signed = not model.nonnegative and bool((table["value"] <= 0).any())
    residuals = options.get("residuals")
    settings = Settings(
        free=bounds,
        y0=read_y0(model, bounded_y0, fixed),
        scales=read_scales(options.get("scales", False), observed),
        residuals=("linear" if signed else "log") if residuals is None else residuals,
        detection_limit=read_by_variable(options.get("detection_limit"), observed, "detection_limit", 0),
        level=as_number(options.get("level", 0.95), "level=", 0, 1),
        max_steps=None if max_steps is None else int(max_steps),
        conditions=read_conditions(model, options.get("conditions"), series, bounds, held),
        separate=read_separate(model, options.get("separate"), bounds),
        regime=regime,
        noise=noise,
        autocorrelation=bool(autocorrelation),
        smoothness=smoothness and as_number(smoothness, "smoothness=", 0),
        solver=options.get("solver"),
    )
    _check_residuals(table, settings)
    _check_period_is_known(model, settings)
    problem = Problem(model, table, settings, segments)
    _check_size(problem)
    _check_periodic(problem)
    _check_noise(problem)
    return problem


def unit_for(model: Model) -> str:
    """The unit in which dates and durations are counted for a model."""
    return known_unit(model.time_unit) or "day"


def read_for(model: Model, source: Source, regime: str = "run") -> pd.DataFrame:
    """`read_observations` in the model's unit of time. Steady states need no column of times."""
    timeless = regime == "equilibrium" and isinstance(source, pd.DataFrame) and not has_time(source)
    table = read_observations(source, False if timeless else None, time_unit=unit_for(model))
    unit = known_unit(model.time_unit)
    if unit and (counted := table.attrs.get("time_unit", unit)) != unit:
        raise ValueError(
            f"the observations' times are in {counted}s, but {type(model).__name__}'s are in {unit}s; "
            f"read them with jp.read_observations(..., time_unit={unit!r})"
        )
    return table


def _check_regime(model: Model, regime: str) -> None:
    name = type(model).__name__
    if regime == "cycle":
        if not is_forced(model):
            raise ValueError(
                f"regime='cycle' fits the response to a periodic forcing, and {name} has no period; give it "
                "a forcing with one, or a forcing_period. For free oscillations use regime='run'"
            )
        require_repeating(model)
    elif regime == "equilibrium" and (
        is_forced(model) or member(model, "events")() or structure(model).uses_time
    ):
        raise ValueError(
            f"regime='equilibrium' needs a model that does not depend on time, and {name} is forced; use "
            "regime='cycle' if its forcing repeats, or hold it still with model.freeze(at=time)"
        )


def _check_period_is_known(model: Model, settings: Settings) -> None:
    for name in settings.free if settings.regime == "cycle" else ():
        moved = assign(model, {name: (1 + _NUDGE) * float(find_parameter(model, name).value) or _NUDGE})
        if float(moved.forcing_period) != float(model.forcing_period):
            raise ValueError(
                f"regime='cycle' needs a known period, but {name} sets it; leave it out of free=, or use "
                "regime='run'"
            )


def _check_periodic(problem: Problem) -> None:
    for model in problem.models if problem.settings.regime == "cycle" else ():
        if (status := Status(int(_periodicity(model, problem.sizes.typical)))) != Status.ok:
            raise ValueError(f"regime='cycle' needs a model that repeats. {status.message}")


@program
def _periodicity(model: Model, typical: Data) -> Array:
    scale = jnp.asarray(typical)
    return periodicity(model, scale, rate_scale(model, scale))


def _checked_table(model: Model, observations: Source, weights: object, regime: str) -> pd.DataFrame:
    table, layout = read_for(model, observations, regime), variable_layout(model)
    spelled = {}
    for name in dict.fromkeys(table["variable"]):
        if name not in layout and whole_name(name) not in layout:
            raise ValueError(
                f"the observations hold {name!r}, which is no state or output of {type(model).__name__} "
                f"({suggestion(str(name), layout.names)}); pick and rename the variables with "
                f"jp.read_observations(..., columns={{{layout.elements[0]!r}: ...}})"
            )
        if name in layout and layout.shape(name):
            raise ValueError(
                f"the observations hold {name!r}, which is an array; observe one element, such as "
                f"{layout.elements[layout.indices(name).flat[0]]!r}, or give the model an output for its sum"
            )
        spelled[name] = layout.elements[layout.index(name)]
    table = table.assign(variable=[spelled[name] for name in table["variable"]])
    factors = read_by_variable(weights, list(dict.fromkeys(table["variable"])), "weights", -math.inf)
    weight = np.array([factors.get(name, 1.0) for name in table["variable"]])
    if (weight < 0).any():
        raise ValueError(f"weights= must not be negative, not {weights!r}")
    table = table.assign(weight=weight * (table["weight"].to_numpy(float) if "weight" in table else 1.0))
    table = table.loc[table["weight"] > 0].reset_index(drop=True)
    if regime != "run" and not table.empty:
        return table
    if table.empty or not (table.groupby("series")["time"].nunique().to_numpy() > 1).any():
        raise ValueError(
            "a fit needs a series with observations (of weight above zero) at two or more times; for steady "
            "states pass regime='equilibrium'"
        )
    check_times(model, [table["time"].min(), table["time"].max()])
    return table


def _check_residuals(table: pd.DataFrame, settings: Settings) -> None:
    check_choice(settings.residuals, "residuals", ("log", "linear"))
    bad = table.loc[detection_limits(table, settings)[1] <= 0]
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
        raise ValueError("there is nothing to fit: free= is empty and no initial value is free")
    if problem.censored.all():
        raise ValueError("every observation is below the detection limit; give it in the unit of the data")
    if len(problem.table) <= count:
        hint = " (initial values count); free fewer parameters, or hold initial values with fixed_y0="
        raise ValueError(
            f"{len(problem.table)} observations are too few for {count} unknowns"
            + (hint if problem.is_run else "; free fewer parameters")
        )


def _check_noise(problem: Problem) -> None:
    tracks, settings = problem.tracks, problem.settings
    counts = np.bincount(tracks.variable[~problem.censored], minlength=len(tracks.names))
    if settings.noise == "variable" and counts.min() < _FEWEST_FOR_A_VARIANCE:
        raise ValueError(
            f"noise='variable' needs {_FEWEST_FOR_A_VARIANCE} or more values of each variable, and "
            f"{tracks.names[counts.argmin()]} has {counts.min()}; set the variables' sizes with weights="
        )
    if settings.autocorrelation and not (tracks.lags > 0).any():
        raise ValueError(
            "autocorrelation=True needs a variable that is observed at several times in one series"
        )
