"""The sizes of the errors and their persistence, by restricted maximum likelihood about a fit.

Unlike maximum likelihood, it allows for the part of the errors that the fit has absorbed: Harville (1977),
J. Am. Stat. Assoc. 72, 320-338. The intervals allow for the doubt that is left by taking fewer degrees of
freedom: Satterthwaite (1946), Biometrics Bull. 2, 110-114.
"""

import itertools

import numpy as np
from scipy.optimize import minimize

from ..objective.shooting import Outcome
from ..posing.errors import Noise
from ..posing.problem import Problem
from .linear import SINGULAR

MOST_AUTOCORRELATION = 0.99
LEAST_NUGGET = 1e-4
# How far, in logarithms, one variable's noise may lie from where its estimate began.
_REACH = 7.0
# The noise has settled when no share or logarithm moves by more than this.
_SETTLED = 1e-3
# The step of the differences that give the likelihood's curvature.
_STEP = 2e-3
# With no correlation at all the likelihood has no slope in the nugget, so its search starts from this.
_SOME_CORRELATION = 0.3


class _Likelihood:
    """The restricted likelihood of the linearised fit, as a function of the free numbers of the noise."""

    def __init__(self, problem: Problem, best: Outcome) -> None:
        self.noise, self.tracks, settings = problem.noise, problem.tracks, problem.settings
        count, columns = len(problem.table), problem.fitted
        rows = np.column_stack([best.residuals, best.jacobian[:, columns]])
        self.rows, self.penalties = self.tracks.colour(self.noise, rows[:count]), rows[count:]
        # Only the directions that have an effect are estimated.
        lengths = np.linalg.norm(rows[:, 1:], axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        _, singular, directions = np.linalg.svd(rows[:, 1:] / lengths, full_matrices=False)
        kept = singular > SINGULAR * singular[0]
        self.basis = (directions[kept] / singular[kept, None] / lengths).T
        # A censored value that the model also puts below the limit says nothing about the noise.
        self.counts = (~problem.censored | (best.residuals[:count] != 0))[self.tracks.order]
        self.dof = max(int(self.counts.sum()) + len(self.penalties) - int(kept.sum()), 1)

        self.varied = self.tracks.names[1:] if settings.noise == "variable" else []
        self.shares = ["autocorrelation", "nugget"][
            : settings.autocorrelation * (1 + self.tracks.has_replicates)
        ]
        logs = [np.log(self.noise.sd[name] / self.noise.sd[self.tracks.names[0]]) for name in self.varied]
        self.present = np.array(logs + [getattr(self.noise, share) for share in self.shares])
        first = problem.first_noise.sd
        centres = [np.log(first[name] / first[self.tracks.names[0]]) for name in self.varied]
        limits = [(0.0, MOST_AUTOCORRELATION), (LEAST_NUGGET, 1 - LEAST_NUGGET)][: len(self.shares)]
        self.bounds = np.reshape([(x - _REACH, x + _REACH) for x in centres] + limits, (-1, 2))

    def noise_at(self, x: np.ndarray) -> Noise:
        sd = dict.fromkeys(self.tracks.names, 1.0) | dict(zip(self.varied, np.exp(x).tolist(), strict=False))
        return self.noise._replace(
            sd=sd, **dict(zip(self.shares, x[len(self.varied) :].tolist(), strict=True))
        )

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the logarithm of the likelihood, and the logarithm of each estimate's variance."""
        noise = self.noise_at(x)
        rows = np.vstack([self.tracks.whiten(noise, self.rows), self.penalties])
        triangle = np.asarray(np.linalg.qr(np.column_stack([rows[:, 1:] @ self.basis, rows[:, 0]]), mode="r"))
        logs = np.log(np.maximum(np.abs(np.diagonal(triangle)), 1e-300))
        idle = np.log(self.tracks.weighting(noise)[0][self.tracks.order][~self.counts]).sum()
        variances = np.sum(np.linalg.solve(triangle[:-1, :-1].T, self.basis.T) ** 2, axis=0)
        return self.dof * logs[-1] + logs[:-1].sum() + idle, np.log(variances + 1e-300) + 2 * logs[-1]


def count_noise_parameters(problem: Problem) -> int:
    """How many numbers describe the noise, besides its overall size."""
    settings, tracks = problem.settings, problem.tracks
    sizes = (len(tracks.names) - 1) * (settings.noise == "variable")
    return sizes + settings.autocorrelation * (1 + tracks.has_replicates)


def estimate_noise(problem: Problem, best: Outcome) -> Noise:
    """The likeliest noise, with its sizes relative to the first variable's."""
    likelihood = _Likelihood(problem, best)
    if not len(likelihood.present):
        return problem.noise
    absent = (likelihood.present == 0) & (likelihood.bounds[:, 0] == 0)
    start = np.where(absent, _SOME_CORRELATION, likelihood.present)
    found = minimize(lambda x: likelihood.at(x)[0], start, method="L-BFGS-B", bounds=likelihood.bounds)
    return likelihood.noise_at(found.x)


def has_moved(before: Noise, after: Noise) -> bool:
    ratios = np.log([after.sd[name] / before.sd[name] for name in before.sd])
    shares = (after.autocorrelation - before.autocorrelation, after.nugget - before.nugget)
    return bool(max(np.ptp(ratios), *np.abs(shares)) > _SETTLED)


def degrees_of_freedom(problem: Problem, best: Outcome, dof: float) -> np.ndarray:
    """Those of each estimate's variance. They are `dof` unless the form of the noise was estimated."""
    plain = np.full(len(problem.fitted), float(dof))
    if not count_noise_parameters(problem) or problem.is_exact(best):
        return plain
    likelihood = _Likelihood(problem, best)
    x, (low, high) = likelihood.present, likelihood.bounds.T
    steps = _STEP * np.eye(len(x))[(x - 2 * _STEP > low) & (x + 2 * _STEP < high)]
    if not len(steps):
        return plain
    slopes = np.array([likelihood.at(x + step)[1] - likelihood.at(x - step)[1] for step in steps]) / 2
    curvature = np.zeros((len(steps), len(steps)))
    for (i, a), (j, b) in itertools.product(enumerate(steps), repeat=2):
        corners = [likelihood.at(x + s * a + t * b)[0] * s * t for s in (-1, 1) for t in (-1, 1)]
        curvature[i, j] = sum(corners) / 4
    # No number of the noise is in more doubt than its bounds allow, which is by about 1.
    values, vectors = np.linalg.eigh(curvature)
    doubt = np.sum((vectors.T @ slopes) ** 2 / np.maximum(values, _STEP**2)[:, None], axis=0)
    return np.maximum(2 / (2 / plain + doubt), 1.0)


def absolute_noise(problem: Problem, sse: float, dof: float) -> Noise:
    """The problem's noise, with the sizes that a sum of squares implies."""
    factor = problem.tracks.weighting(problem.noise)[0]
    first = np.unique(problem.tracks.variable, return_index=True)[1]
    sizes = np.sqrt(sse / dof) / factor[first]
    return problem.noise._replace(sd=dict(zip(problem.tracks.names, sizes.tolist(), strict=True)))
