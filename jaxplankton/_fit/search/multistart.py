"""The search for the best fit: a seeded batch of starts, restarts from its leaders, and a last refinement."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..._io.clock import Clock
from ..._numerics.status import SolveError, Status
from ..inference.following import is_hopeless
from ..inference.noise import estimate_noise, has_moved
from ..objective.shooting import Outcome
from ..posing.problem import Problem
from .batch import run_batch
from .stages import BRIEFLY, UNBROKEN_ITERATIONS, Search

_LEADERS = 3
_MOST_RESTARTS = 3
# Costs within this factor are the same minimum, and a round of restarts must gain as much.
AGREEMENT = 1.01
# Rough costs may misrank minima that lie between these factors of the least.
_DISTINCT, _CLOSE = 1.001, 1.1
# A hidden swing above this means about two samples a cycle, or fewer.
ALIASED = 2.0
# The share of a time limit that the starts may use. The rest is for refining the best.
_SEARCH_SHARE = 0.85
_MOST_REWEIGHTINGS = 20
_NEARLY_ALL = 0.9
# In ranking, a mean squared residual below this counts as exact.
_EXACT = 1e-7
# An alias pays this times the logarithm of its hidden swing, in AIC.
_ALIAS_PENALTY = 6


class Found(NamedTuple):
    """The chosen outcome of `problem`, whose noise has been estimated, and where each run ended.

    `undone` says what a time limit left undone.
    """

    problem: Problem
    best: Outcome
    runs: list[Outcome]
    undone: list[str]

    @property
    def reached(self) -> np.ndarray:
        """The sum of squares of each run, or NaN if it failed."""
        return np.array([self.problem.sse(run) if np.isfinite(run.cost) else np.nan for run in self.runs])


def best_fit(problem: Problem, starts: int, seed: int, progress: bool | None, clock: Clock) -> Found:
    search = Search(problem, clock=clock.share(_SEARCH_SHARE))
    problem = search.problem

    def run(number: int) -> Outcome | None:
        return search.join(*search.start(number, seed)) if number == 0 or search.clock.left() else None

    runs = [outcome for outcome in run_batch(run, range(starts), "fit", progress) if outcome is not None]
    if problem.may_stiffen and search.clock.left() and _lacks_steps(search, runs):
        return best_fit(problem.stiffened(), starts, seed, progress, clock)
    undone = [f"{starts - len(runs)} of {starts} starts were not run"] * (len(runs) < starts)
    if not undone and not _restart(search, runs, seed, progress):
        undone.append("the restarts from the best runs were not finished")
    if search.cut_short and not undone:
        undone.append("the last runs were cut short")

    search.clock, search.cut_short = clock, False
    best = _refine(search, runs)
    if problem.settings.noise == "variable" or problem.settings.autocorrelation:
        search, best = _reweigh(search, best, runs)
    if search.cut_short:
        undone.append("the best run was not fully refined")
    return Found(problem=search.problem, best=best, runs=runs, undone=undone)


def _lacks_steps(search: Search, runs: list[Outcome]) -> bool:
    """Whether the best run presses against the limit on steps, as when the data call for faster rates."""
    best = min(runs, key=lambda run: run.cost)
    if not np.isfinite(best.cost):
        return any(run.course.status == Status.step_limit for run in runs)
    return bool(best.course.steps > _NEARLY_ALL * search.max_steps)


def _restart(search: Search, runs: list[Outcome], seed: int, progress: bool | None) -> bool:
    """Where the starts disagree, seek better minima beside the leaders. False if the time ran out."""
    problem, count, random = search.problem, len(runs), np.random.default_rng(seed)
    scores = [_score(problem, run) for run in runs]
    to_beat = np.median(scores)
    for number in range(2, 2 + _MOST_RESTARTS * problem.schedule.can_be_cut):
        if not AGREEMENT * min(scores) < to_beat or is_hopeless(problem, runs[np.argmin(scores)]):
            break
        to_beat = min(scores)
        leaders = [runs[i] for i in np.argsort(scores, kind="stable")[:_LEADERS] if np.isfinite(scores[i])]
        jobs = zip(itertools.cycle(leaders), random.spawn(count))
        others = run_batch(
            lambda job: search.recut(*job) if search.clock.left() else None,
            jobs,
            f"fit, round {number}",
            progress,
        )
        runs += [run for run in others if run is not None]
        scores = [_score(problem, run) for run in runs]
        if any(run is None for run in others):
            return False
    return True


def _refine(search: Search, runs: list[Outcome]) -> Outcome:
    """The best of the best few runs that differ, once they are refined. They are replaced in `runs`."""
    problem = search.problem
    scores = [_score(problem, run) for run in runs]
    ranked = np.argsort(scores, kind="stable")
    chosen = [ranked[0]]
    hopeless = is_hopeless(problem, runs[ranked[0]])
    for i in ranked[1:] if search.clock.left() and not hopeless else ():
        if _DISTINCT * scores[chosen[-1]] < scores[i] < _CLOSE * scores[ranked[0]] and len(chosen) < _LEADERS:
            chosen.append(i)
    polish = functools.partial(search.polish, budget=BRIEFLY) if hopeless else search.polish
    refined = run_batch(polish, [runs[i].u for i in chosen], "refining", False)
    best = min(refined, key=lambda outcome: _score(problem, outcome))
    if not np.isfinite(best.cost):
        which = "Every start of jp.fit" + " that there was time for" * (not search.clock.left())
        raise SolveError(Status(int(best.course.status) or Status.not_finite), which)
    for i, outcome in zip(chosen, refined, strict=True):
        runs[i] = outcome
    return best


def _reweigh(search: Search, best: Outcome, runs: list[Outcome]) -> tuple[Search, Outcome]:
    """Estimate the noise and the unknowns in turn. The other runs then go on under the new weights."""
    for _ in range(_MOST_RESTARTS):
        for _ in range(_MOST_REWEIGHTINGS):
            problem = search.problem
            if problem.is_exact(best) or not has_moved(problem.noise, noise := estimate_noise(problem, best)):
                break
            search = search.of(problem.with_noise(noise))
            best = search.polish(best.u)
            if not search.clock.left():
                search.cut_short = True
                break

        def again(run: Outcome, search: Search = search) -> Outcome:
            return (
                search.unbroken(run.u, budget=UNBROKEN_ITERATIONS if search.clock.left() else 1)
                if np.isfinite(run.cost)
                else run
            )

        runs[:] = run_batch(again, runs, "reweighting", False)
        scores = [_score(search.problem, run) for run in runs]
        if not AGREEMENT * min(scores) < _score(search.problem, best):
            break
        best = _refine(search, runs)
    return search, best


def _score(problem: Problem, outcome: Outcome) -> float:
    """The cost, with a handicap for cycles that hide between the samples.

    Evenly spaced samples fit a cycle and its faster aliases equally well, so an alias must win by a margin:
    about 4 in AIC for each doubling of its hidden swing.
    """
    if not np.isfinite(outcome.cost):
        return np.inf
    count = len(problem.table)
    excess = max(problem.hidden_swing(outcome) / ALIASED, 1.0)
    return (outcome.cost + _EXACT * count) * excess ** (_ALIAS_PENALTY / count)
