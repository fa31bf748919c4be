"""How well a fitted run follows the course of the data."""

import numpy as np
import scipy

from ..objective.shooting import Outcome
from ..posing.errors import Tracks
from ..posing.problem import Problem

# An assumption is plainly false when chance would give such residuals in one fit of a thousand.
PLAINLY = 1e-3
# A run that explains less than this share of the data's variation does not follow them.
_FOLLOWED = 0.5


def lagged_correlation(tracks: Tracks, residuals: np.ndarray) -> float:
    """The lag-one autocorrelation, of the residuals as they are or with every variable made of one size.

    It is 0 unless it is plainly positive.
    """
    sizes = np.sqrt(np.bincount(tracks.variable, residuals**2) / np.bincount(tracks.variable)) + 1e-300
    ordered = (r[tracks.order] for r in (residuals, residuals / sizes[tracks.variable]))
    lagged = max(np.sum((r * np.roll(r, 1))[tracks.follows]) / max(r @ r, 1e-300) for r in ordered)
    return float(lagged) if lagged > scipy.stats.norm.isf(PLAINLY) / np.sqrt(len(residuals)) else 0.0


def explained(problem: Problem, outcome: Outcome) -> float:
    """The share of the variation about each variable's mean in each series that the fit accounts for."""
    weight = problem.table["weight"].to_numpy(float) * problem.tracks.weighting(problem.noise)[0] ** 2
    track = np.unique(
        problem.variable * len(problem.series) + problem.schedule.of_series, return_inverse=True
    )[1]
    data = np.log(problem.target) if problem.logarithmic else problem.target
    means = np.bincount(track, weight * data) / np.bincount(track, weight)
    left = weight @ problem.misfit(np.asarray(outcome.course.fitted)) ** 2
    return float(1 - left / max(weight @ (data - means[track]) ** 2, 1e-300))


def has_lost_the_data(problem: Problem, outcome: Outcome) -> bool:
    """Whether the data have a course of their own, beyond noise, most of which the run misses."""
    if problem.settings.autocorrelation and not problem.schedule.is_long:
        return False  # The course is then taken to be that of the errors.
    if not problem.is_run or not np.isfinite(outcome.cost) or problem.is_exact(outcome):
        return False
    residuals = np.sqrt(problem.table["weight"].to_numpy(float)) * problem.misfit(
        np.asarray(outcome.course.fitted)
    )
    return explained(problem, outcome) < _FOLLOWED and lagged_correlation(problem.tracks, residuals) > 0


def is_hopeless(problem: Problem, outcome: Outcome) -> bool:
    """Whether a run has lost a long record. The minima about it are then all poor, and dear to tell apart."""
    return problem.schedule.is_long and has_lost_the_data(problem, outcome)
