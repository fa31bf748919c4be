"""Warnings about the search, about the residuals, and about the regime that was fitted."""

import numpy as np
import scipy

from ..._io.clock import Clock
from ..._model.model import Model
from ..._model.structure import is_forced, require_repeating
from ..._numerics.status import SolveError
from ..objective.shooting import Outcome
from ..posing.problem import Problem
from ..search.multistart import AGREEMENT, ALIASED, Found
from .curves import run_through
from .following import PLAINLY, explained, has_lost_the_data, lagged_correlation
from .uncertainty import Uncertainty

# These would move an interval by a quarter or more.
_STREAKY, _UNEQUAL = 0.25, 1.5
# Errors that persist as strongly as this are more likely a fault of the model.
_MISSING_SOMETHING = 0.9
# Residuals below this, on the scale of the data, may be a simulation's own error.
_NEGLIGIBLE = 1e-2
# A series of up to this many periods of the forcing may be meant as a climatology.
_CLIMATOLOGY = 3
_SPIN_UP_PERIODS = 30
# A multiplier or a scaled growth rate within this of neutral belongs to a conserved total.
_NEUTRAL = 1e-6
# A fit that was passed over is worth a note below this share of the chosen one's sum of squares.
_CLEARLY_BETTER = 0.99
# At a minimum, no move of one unknown gains this share of the cost.
_LEFT_TO_GAIN = 1e-4
# With so many runs, one that alone reached the best fit was lucky.
_ENOUGH_RUNS = 8
# The error of a time step in the run that spins up, and so of that run beside its largest value.
_SPIN_UP_RTOL = 1e-6


def search_warnings(found: Found, clock: Clock) -> list[str]:
    problem, best, reached, notes = found.problem, found.best, found.reached, []
    if found.undone:
        cause = "was interrupted" if clock.stopped else "reached its time limit"
        notes.append(
            f"The search {cause}: {', and '.join(found.undone)}. This is the best fit found by then, and a "
            "better one may exist. Raise time_limit, or fit again from fit.model."
        )
    if problem.hidden_swing(best) > ALIASED and not is_forced(problem.model):
        notes.append(
            "The fitted model swings mostly between the sampled times, so its cycles may be an alias of "
            "slower ones. Look at fit.plot(), and put upper bounds on the rates."
        )
    if problem.is_exact(best):
        return notes
    if np.nanmin(reached) < _CLEARLY_BETTER * problem.sse(best):
        notes.append(
            f"A fit with sse {np.nanmin(reached):.6g} was passed over: its cycles are too fast for the "
            "samples to show, or it did not survive a more accurate integration."
        )
    gradient = best.residuals @ best.jacobian
    blocked = np.where(gradient > 0, best.u <= problem.coordinates.lower, best.u >= problem.coordinates.upper)
    # What a move of one unknown alone, by at most one unit, would still gain.
    gain = gradient**2 / np.maximum(np.sum(best.jacobian**2, axis=0), np.abs(gradient) + 1e-300)
    if np.any(~blocked & (gain > _LEFT_TO_GAIN * best.cost)):
        notes.append(
            "The search stopped short of a minimum, so the estimates and intervals are not reliable. Fit a "
            "shorter stretch of time, free fewer parameters, or raise max_steps."
        )
    if len(reached) >= _ENOUGH_RUNS and np.sum(reached <= AGREEMENT * problem.sse(best)) == 1:
        notes.append(
            f"Only one of {len(reached)} runs reached this fit, so a better one may exist. Raise starts=, "
            "or fit again from fit.model."
        )
    return notes


def residual_warnings(problem: Problem, best: Outcome, uncertainty: Uncertainty) -> list[str]:
    """Where the residuals plainly are not what the intervals assume."""
    residuals = best.residuals[: len(problem.table)]
    if np.mean(residuals**2) < _NEGLIGIBLE**2:
        return []
    notes = []
    if has_lost_the_data(problem, best):
        notes += [
            "No single run of the model follows these data: the best explains "
            f"{max(explained(problem, best), 0):.0%} of their variation and its residuals run in streaks, "
            "so the estimates and intervals are not reliable. Real cycles drift in phase, which no run does. "
            "Fit a shorter stretch of time, cut the record into several series, or free more parameters."
        ]
    notes += (
        [] if problem.settings.noise == "variable" else _unequal(problem, residuals, uncertainty.leverage)
    )
    if not problem.settings.autocorrelation:
        return notes + _streaks(problem, residuals)
    if problem.noise.autocorrelation > _MISSING_SOMETHING:
        notes.append(
            f"The errors persist strongly (autocorrelation {problem.noise.autocorrelation:.2f}), so the "
            "model probably misses something. Look at fit.plot(), and free more parameters or try another "
            "closure."
        )
    return notes


def _unequal(problem: Problem, residuals: np.ndarray, leverage: np.ndarray) -> list[str]:
    """Bartlett's (1937) test, with each variable's degrees of freedom less what the fit absorbs."""
    seen, tracks = ~problem.censored, problem.tracks
    dof, squares = (
        np.bincount(tracks.variable[seen], x[seen], len(tracks.names))
        for x in (1 - leverage[: len(seen)], residuals**2)
    )
    names = [name for name, each in zip(tracks.names, dof, strict=True) if each >= 2]
    dof, variances = dof[dof >= 2], np.maximum(squares[dof >= 2], 1e-300) / dof[dof >= 2]
    if len(names) < 2:
        return []
    statistic = dof @ np.log(dof @ variances / dof.sum() / variances)
    statistic /= 1 + (np.sum(1 / dof) - 1 / dof.sum()) / (3 * (len(names) - 1))
    ratio = np.sqrt(variances.max() / variances.min())
    if ratio < _UNEQUAL or scipy.stats.chi2.sf(statistic, len(names) - 1) > PLAINLY:
        return []
    return [
        f"The residuals of {names[variances.argmax()]} are {ratio:.3g} times as large as those of "
        f"{names[variances.argmin()]}, but the intervals assume noise of one size. Pass noise='variable'."
    ]


def _streaks(problem: Problem, residuals: np.ndarray) -> list[str]:
    if (lagged := lagged_correlation(problem.tracks, residuals)) < _STREAKY:
        return []
    return [
        f"The residuals run in streaks (autocorrelation {lagged:.2f}), so the intervals are too narrow. If "
        "the errors persist, pass autocorrelation=True. If fit.plot() shows that the model misses something, "
        "free more parameters or try another closure."
    ]


def regime_warnings(problem: Problem, best: Outcome, models: list[Model], dof: float) -> list[str]:
    """A run that is no periodic response, or a regime that the model would leave."""
    if problem.regime is None:
        return _transient(problem, best, models, dof)
    unstable, regime = [], problem.regime
    for i, (label, lap) in enumerate(zip(problem.series, np.asarray(best.course.lap), strict=True)):
        present = np.ix_(*[~np.asarray(regime.absent)[i]] * 2)
        if regime.kind == "cycle":
            growth = np.abs(np.linalg.eigvals(lap[present])).max(initial=0) - 1
        else:
            rates = np.linalg.eigvals(
                ((lap - np.eye(len(lap))) / np.asarray(regime.pace)[i][:, None])[present]
            )
            growth = rates.real.max() / max(np.abs(rates).max(), 1e-300)
        unstable += [str(label)] * bool(growth > _NEUTRAL)
    if not unstable:
        return []
    where = f" of series {', '.join(unstable)}" if len(problem.series) > 1 else ""
    what = "periodic response" if regime.kind == "cycle" else "steady state"
    return [f"The fitted {what}{where} is unstable, so the model would not stay there. See jp.attractor."]


def _transient(problem: Problem, best: Outcome, models: list[Model], dof: float) -> list[str]:
    """Whether the fitted model, run on for many periods, would miss the data that its fitted run meets."""
    if not is_forced(problem.model):
        return []
    schedule, starts, fitted = problem.schedule, problem.starts(best.u), np.asarray(best.course.fitted)
    settled, scales = fitted.copy(), problem.scales(best.u)
    for i, (model, start) in enumerate(zip(models, starts, strict=True)):
        rows, period = schedule.of_series == i, float(model.forcing_period)
        times = schedule.ts[schedule.place[rows]]
        if np.ptp(times) <= _CLIMATOLOGY * period:
            try:
                require_repeating(model)
                later = run_through(
                    model,
                    start,
                    times.min(),
                    times + _SPIN_UP_PERIODS * period,
                    problem.variables,
                    _SPIN_UP_RTOL,
                )
            except (ValueError, SolveError):
                continue  # It has no long run to compare with.
            settled[rows] = (scales * later)[np.arange(len(times)), problem.variable[rows]]
    weight = np.sqrt(problem.table["weight"].to_numpy(float))
    now, then = (
        np.sum(problem.tracks.whiten(problem.noise, (weight * problem.misfit(x))[:, None]) ** 2)
        for x in (fitted, settled)
    )
    # Beyond this, the settled curve lies outside the fit's joint confidence region.
    count = len(problem.fitted)
    allowed = now * (1 + count / dof * scipy.stats.f.ppf(problem.settings.level, count, dof))
    noise = _SPIN_UP_RTOL * np.abs(fitted).max()
    if then <= allowed or np.allclose(settled, fitted, rtol=_NEGLIGIBLE, atol=noise):
        return []
    return [
        f"The fitted run is a transient: its sum of squares is {now:.3g}, but that of the same model "
        f"{_SPIN_UP_PERIODS} periods later is {then:.3g}. For a climatology, fit the periodic response with "
        "regime='cycle'."
    ]
