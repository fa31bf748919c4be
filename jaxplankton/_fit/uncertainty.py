"""Intervals and correlations from the Jacobian, and what they show the data cannot settle."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from .problem import Problem
from .shooting import Outcome

# Singular values below this share of the greatest are within the Jacobian's own error of zero.
_SINGULAR = 1e-7
_TANGLED = 0.95
_KNIFE_EDGE = 1e4
_STREAKY = 0.7
# An interval is wide if its ends are a factor of ten apart.
_WIDE = np.log(10) / 2


class Uncertainty(NamedTuple):
    """`dof` is the degrees of freedom of the error variance."""

    estimates: pd.DataFrame
    correlation: pd.DataFrame
    dof: int
    warnings: list[str]


def t_quantile(level: float, dof: int) -> float:
    return float(stdtrit(dof, (1 + level) / 2))


def assess(problem: Problem, best: Outcome) -> Uncertainty:
    """Student's t intervals of the linearised fit, on a log scale for what cannot change sign."""
    fitted = problem.fitted
    names = [problem.labels[i] for i in fitted]
    value, (low, high) = problem.to_values(best.u)[fitted], problem.limits[:, fitted]
    # A censored value that the model also puts below the limit says nothing about the noise.
    dof = max(int(np.sum(~problem.censored | (best.residuals != 0))) - len(fitted), 1)
    spread, correlation, null = _invert(best.jacobian[:, fitted])
    lost = np.diagonal(null) > 1e-8
    slope = (problem.units * np.cosh(best.u))[fitted]
    error = np.where(lost, np.inf, slope * spread * np.sqrt(best.cost / dof))
    half = t_quantile(problem.settings.level, dof) * error
    at_bound = (value == low) | (value == high)
    by_factor = ((low >= 0) | (high <= 0)) & (np.abs(value) > 1e-300)
    size = np.where(by_factor, np.abs(value), np.maximum(np.abs(value), problem.units[fitted]))
    with np.errstate(over="ignore", invalid="ignore"):
        factors = np.sort(value * np.exp(np.outer([-1, 1], half / size)), axis=0)
    lower, upper = np.clip(np.where(by_factor, factors, value + np.outer([-1, 1], half)), low, high)
    estimates = pd.DataFrame(
        {"estimate": value, "lower": lower, "upper": upper, "std_error": error, "at_bound": at_bound},
        index=pd.Index(names, name="parameter"),
    )
    correlation[lost] = correlation[:, lost] = np.nan

    warnings = [
        f"{names[i]} is on its {'lower' if value[i] == low[i] else 'upper'} bound, {value[i]:g}, so its "
        "interval is only a guide. If it may lie beyond, give it wider bounds."
        for i in np.flatnonzero(at_bound)
    ]
    response = np.sqrt(np.mean(best.jacobian[:, fitted] ** 2, axis=0)) * np.abs(value) / slope
    if response.max() > _KNIFE_EDGE:
        # One direction then swamps the others in the Jacobian, which only look as if they had no effect.
        warnings.append(
            f"The fit is on a knife edge: a change of {100 / _KNIFE_EDGE:g}% in {names[response.argmax()]} "
            "gives wholly different curves, as in chaos. Its estimates and intervals are not reliable. Fit a "
            "shorter stretch of time, or put upper bounds on the rates."
        )
    else:
        # On a bound, as at k = 0 for k², a parameter may have no slope and still matter.
        flat = at_bound & (np.diagonal(null) > 0.99)
        warnings += _exact_ties(names, null, lost & ~flat)
    wide = (half > np.where(by_factor, _WIDE, 1.0) * size) & ~lost & ~at_bound
    warnings += _near_ties(names, correlation, wide, shared=fitted < problem.p + problem.n)
    warnings += _streaks(problem, best.residuals)
    return Uncertainty(estimates, pd.DataFrame(correlation, estimates.index, names), dof, warnings)


def _streaks(problem: Problem, residuals: np.ndarray) -> list[str]:
    """The intervals assume independent errors. Residuals below 1% may be a simulation's own error."""
    order = np.lexsort((problem.time, problem.state))
    r, track = residuals[order], (problem.state + problem.n * problem.of_series)[order]
    lagged = np.sum((r[1:] * r[:-1])[np.diff(track) == 0]) / max(r @ r, 1e-300)
    if lagged < max(_STREAKY, 3 / np.sqrt(len(r))) or np.mean(r**2) < 1e-4:
        return []
    return [
        f"The residuals run in streaks (autocorrelation {lagged:.2f}), so the model misses something and the "
        "intervals are too narrow. Look at fit.plot(), and free more parameters or try another closure."
    ]


def _invert(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard errors for unit noise, correlations, and the projector onto the directions with no effect."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    _, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    kept = singular > _SINGULAR * singular[0]
    root = directions[kept] / singular[kept, None]
    covariance = root.T @ root
    spread = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    correlation = np.clip(covariance / np.outer(spread, spread), -1, 1)
    return spread / lengths, correlation, directions[~kept].T @ directions[~kept]


def _groups(linked: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    places = np.flatnonzero(members)
    count, group = connected_components(linked[np.ix_(places, places)], directed=False)
    return [places[group == i] for i in range(count)]


def _listed(names: list[str], group: np.ndarray) -> str:
    *others, last = (names[i] for i in group)
    return f"{', '.join(others)} and {last}" if others else last


def _exact_ties(names: list[str], null: np.ndarray, lost: np.ndarray) -> list[str]:
    return [
        f"The data cannot tell {_listed(names, group)} apart: other values of them fit exactly as well. Hold "
        "one of them fixed, or observe more variables."
        if len(group) > 1
        else f"The data say nothing about {names[group[0]]}: it has no effect on the fit. Hold it fixed."
        for group in _groups(np.abs(null) > 1e-8, lost)
    ]


def _near_ties(names: list[str], correlation: np.ndarray, wide: np.ndarray, shared: np.ndarray) -> list[str]:
    """A strong correlation matters only where it leaves the intervals wide."""
    linked = (np.abs(correlation) > _TANGLED) & wide[:, None] & wide[None]
    warnings, loose = [], []
    for group in _groups(linked, wide):
        if len(group) > 1 and shared[group].any():
            warnings.append(
                f"The data can hardly tell {_listed(names, group)} apart: a change in one is made up by the "
                "rest. Hold one of them fixed, or see fit.profile."
            )
        elif shared[group].any():
            loose.append(group[0])
    if loose:
        warnings.append(f"The data hardly fix {_listed(names, np.array(loose))}; see fit.profile.")
    return warnings
