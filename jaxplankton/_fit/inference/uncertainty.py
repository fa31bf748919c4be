"""Intervals and correlations from the Jacobian, and what they show the data cannot settle."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..objective.shooting import Outcome
from ..posing.problem import Problem
from .linear import invert, t_quantile
from .noise import degrees_of_freedom

_TANGLED = 0.95
_KNIFE_EDGE = 1e4
# An interval is wide if its ends are a factor of ten apart.
_WIDE = np.log(10) / 2
# An estimate is on a bound if it is within the first share of it, or within the second with the bound in
# its interval. A descent that ends there has only not taken its last step.
_ON_A_BOUND, _BESIDE_A_BOUND = 1e-5, 1e-3
# An unknown has a part in a direction with no effect above the first share, and is all of it above the
# second.
_INVOLVED, _ALONE = 1e-8, 0.99


class Uncertainty(NamedTuple):
    """`dof` is the degrees of freedom of the error variance, and `n_fitted` those that the estimates use."""

    estimates: pd.DataFrame
    correlation: pd.DataFrame
    dof: float
    n_fitted: float
    leverage: np.ndarray
    warnings: list[str]


def assess(problem: Problem, best: Outcome) -> Uncertainty:
    """Student's t intervals of the linearised fit, on a log scale for what cannot change sign."""
    fitted, coordinates, count = problem.fitted, problem.coordinates, len(problem.table)
    names = [problem.labels[i] for i in fitted]
    value, (low, high) = coordinates.to_values(best.u)[fitted], coordinates.limits[:, fitted]
    spread, correlation, null, leverage = invert(best.jacobian[:, fitted])
    residuals = best.residuals[:count]
    # A penalty on roughness takes over some of what the estimates would absorb.
    n_fitted = len(fitted) - float(leverage[count:].sum()) if len(leverage) > count else len(fitted)
    # A censored value that the model also puts below the limit says nothing about the noise.
    dof = max(int(np.sum(~problem.censored | (residuals != 0))) - n_fitted, 1)
    lost = np.diagonal(null) > _INVOLVED
    slope = coordinates.slopes(best.u)[fitted]
    error = np.where(lost, np.inf, slope * spread * np.sqrt(residuals @ residuals / dof))
    half = t_quantile(problem.settings.level, degrees_of_freedom(problem, best, dof)) * error
    on_low, on_high = (_is_on(bound, value, half, high - low, slope) for bound in (low, high))
    at_bound = on_low | on_high
    by_factor = (
        ((low >= 0) | (high <= 0))
        & (np.abs(value) > 1e-300)
        & ~(on_low & (low <= 1e-300))
        & ~(on_high & (high == 0))
    )
    size = np.where(by_factor, np.abs(value), np.maximum(np.abs(value), coordinates.units[fitted]))
    with np.errstate(over="ignore", invalid="ignore"):
        factors = np.sort(value * np.exp(np.outer([-1, 1], half / size)), axis=0)
    lower, upper = np.clip(np.where(by_factor, factors, value + np.outer([-1, 1], half)), low, high)
    estimates = pd.DataFrame(
        {"estimate": value, "lower": lower, "upper": upper, "std_error": error, "at_bound": at_bound},
        index=pd.Index(names, name="parameter"),
    )
    correlation[lost] = correlation[:, lost] = np.nan

    warnings = [
        f"{names[i]} is on its {f'lower bound, {low[i]:g}' if on_low[i] else f'upper bound, {high[i]:g}'}, "
        "so its interval is only a guide. If it may lie beyond, give it wider bounds."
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
        flat = at_bound & (np.diagonal(null) > _ALONE)
        warnings += _exact_ties(names, null, lost & ~flat)
    wide = (half > np.where(by_factor, _WIDE, 1.0) * size) & ~lost & ~at_bound
    warnings += _near_ties(names, correlation, wide, shared=fitted < problem.shared)
    return Uncertainty(
        estimates=estimates,
        correlation=pd.DataFrame(correlation, estimates.index, names),
        dof=dof,
        n_fitted=n_fitted,
        leverage=leverage,
        warnings=warnings,
    )


def _is_on(
    bound: np.ndarray, value: np.ndarray, half: np.ndarray, width: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """`half` is half an interval, `width` that between the bounds, and `slope` the size of an estimate."""
    gap = np.abs(value - bound)
    share = gap / np.minimum(slope, width)
    return ((share <= _ON_A_BOUND) & (gap <= _ON_A_BOUND * np.abs(bound))) | (
        (share <= _BESIDE_A_BOUND) & (gap <= half)
    )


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
        for group in _groups(np.abs(null) > _INVOLVED, lost)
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
