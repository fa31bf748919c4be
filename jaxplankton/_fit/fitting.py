"""`fit`: pose the problem, search, and assess what was found."""

import warnings

import diffrax
import numpy as np

from .._io.clock import Clock
from .._io.files import printable
from .._model.model import Model, limit_breaches
from .._observations.read import Source
from .._programs.digest import unchanged
from .inference.diagnostics import regime_warnings, residual_warnings, search_warnings
from .inference.noise import absolute_noise, count_noise_parameters
from .inference.uncertainty import assess
from .posing.arguments import pose
from .posing.problem import Problem
from .posing.settings import ByVariable, Names, check_count
from .posing.treatments import Conditions
from .result import Fit
from .search.multistart import best_fit

STARTS = 32


@unchanged()
def fit(
    model: Model,
    observations: Source,
    free: Names,
    *,
    conditions: Conditions | None = None,
    separate: Names = (),
    regime: str = "run",
    residuals: str | None = None,
    weights: ByVariable | None = None,
    detection_limit: ByVariable | None = None,
    noise: str = "equal",
    autocorrelation: bool = False,
    scales: Names | bool = False,
    fixed_y0: Names | bool = False,
    smoothness: float = 0.0,
    level: float = 0.95,
    starts: int = STARTS,
    seed: int = 0,
    segments: int | None = None,
    max_steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit some of a model's parameters, and each series' initial values, by least squares.

    Args:
        model: The model. Its values are a first guess, which may be rough and is moved within the bounds.
        observations: A table from `read_observations`, or anything that it reads without options. A variable
            is a state, an output, or an element of either, such as `P[3]`.
        free: The parameters to fit: `{"q": (low, high)}`, or a list of names, which stay within their limits
            of meaning. A state's name bounds its initial value.
        conditions: What is known to differ between series: `{"low": {"N0": 0.4, "y0.P": 0.1}}`. A free
            parameter is fitted in the series that have no condition for it.
        separate: Free parameters that get a value for each series, named as `N0[low]`.
        regime: What the data show: a "run" from fitted initial values, the "cycle" with which a forced model
            answers its forcing, or an "equilibrium".
        residuals: "log" or "linear". The default is "log", unless both states and data may be negative.
        weights: A factor on the squared residuals of each variable. It multiplies a `weight` column.
        detection_limit: One for all variables, or a dict. A value below it counts only as "below the limit".
        noise: "equal" for errors of one size, or "variable" to estimate a size for each variable.
        autocorrelation: Whether to estimate how errors persist in time.
        scales: Variables observed as a multiple of the model's. A list (or True, for all) fits the factors;
            a dict gives each its bounds, or a fixed number.
        fixed_y0: Initial values to hold: a dict, or a list of states (or True) held at `model.y0`.
        smoothness: A factor on the roughness of a `closures.Spline`, which is added to the sum of squares.
        level: The confidence level of the intervals.
        starts: The number of starting points.
        seed: The seed from which they are drawn.
        segments: The most segments into which the search cuts a series. 1 turns multiple shooting off.
        max_steps: The most time steps in one run of the search. By default it follows the first guess's need.
        solver: An adaptive diffrax solver. By default an explicit one, or a stiff one if the model needs it.
        time_limit: Seconds after which to return the best fit so far, with a warning. Compiling counts, and
            is always finished.
        progress: Whether to show a progress bar. By default a long fit does.

    Returns:
        A `Fit`. Its `warnings` are also issued as Python warnings.

    Examples:
        >>> from importlib.resources import files
        >>> import jaxplankton as jp
        >>> counts = jp.read_observations(files("jaxplankton") / "examples/tanks.csv", series="tank")
        >>> known = {"low": {"N0": 0.4}, "middle": {"N0": 0.7}, "high": {"N0": 1.0}}
        >>> guess = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
        >>> fit = jp.fit(guess, counts, ["d", "m"], conditions=known, noise="variable", starts=4)
        >>> round(float(fit.model.closure.m), 1)
        1.4

    Each start is fitted by Levenberg-Marquardt in short segments that begin on the data, under a rising
    penalty on the gaps between them, and then as one trajectory a series. Jacobians come from variational
    equations.

    Bock (1981), in Modelling of Chemical Reaction Systems, 102-125.
    """
    clock = Clock(time_limit)
    problem = pose(
        model,
        observations,
        free,
        conditions=conditions,
        separate=separate,
        regime=regime,
        residuals=residuals,
        weights=weights,
        detection_limit=detection_limit,
        noise=noise,
        autocorrelation=autocorrelation,
        scales=scales,
        fixed_y0=fixed_y0,
        smoothness=smoothness,
        level=level,
        segments=segments,
        max_steps=max_steps,
        solver=solver,
    )
    result = solve(problem, starts, seed, progress, clock)
    for warning in result.warnings:
        warnings.warn(printable(warning), stacklevel=3)
    return result


@unchanged()
def solve(problem: Problem, starts: int, seed: int, progress: bool | None, clock: Clock) -> Fit:
    """Search, and assess what was found."""
    check_count(starts, "starts")
    check_count(seed, "seed", 0)
    found = best_fit(problem, starts, seed, progress, clock)
    problem, best = found.problem, found.best
    models, y0, uncertainty = problem.models_at(best.u), problem.starts(best.u), assess(problem, best)
    notes = (
        search_warnings(found, clock) + uncertainty.warnings + residual_warnings(problem, best, uncertainty)
    )
    notes += regime_warnings(problem, best, models, uncertainty.dof)
    notes += [f"The fitted {breach}. Narrow the bounds." for breach in _breaches(problem, best.u, models)]
    fitted = np.asarray(best.course.fitted)
    penalty = float(np.sum(best.residuals[len(fitted) :] ** 2)) * problem.norm**2
    return Fit(
        model=models[0],
        y0=y0[0] if len(y0) == 1 else y0,
        scales=dict(zip(problem.variables, problem.scales(best.u).tolist(), strict=True)),
        estimates=uncertainty.estimates,
        correlation=uncertainty.correlation,
        observations=problem.table.assign(
            censored=problem.censored, fitted=fitted, residual=problem.misfit(fitted)
        ),
        sse=max(problem.sse(best) - penalty, 0.0),
        dof=uncertainty.dof,
        start_sse=found.reached,
        warnings=tuple(notes),
        settings=problem.settings,
        noise=absolute_noise(problem, problem.sse(best) - penalty, uncertainty.dof),
        penalty=penalty,
        n_fitted=uncertainty.n_fitted + count_noise_parameters(problem),
        start_estimates=np.array(
            [problem.coordinates.to_values(run.u)[problem.fitted] for run in found.runs]
        ),
    )


def _breaches(problem: Problem, u: np.ndarray, models: list[Model]) -> list[str]:
    """How the estimates pass their limits of meaning."""
    values, found = problem.coordinates.to_values(u), []
    for model, places in zip(models, problem.places, strict=True):
        found += limit_breaches(model, dict(zip(problem.settings.free, values[places], strict=True)))
        found += model._broken_constraints()
    return list(dict.fromkeys(found))
