"""The search for the best fit: a seeded batch of starts, each brought in by multiple shooting."""

import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._io.progress import progress_bar
from .._numerics.status import SolveError, Status
from .problem import Problem
from .shooting import Cuts, Outcome

_GLANCE, _ROUGH, _FINE = 1e-2, 1e-5, 1e-10
_PENALTIES = (1.0, 10.0, 100.0, 1000.0)
_DRAWS = 12
_LEADERS = 3
_MOST_RESTARTS = 3
# A hidden swing above this means about two samples a cycle, or fewer.
ALIASED = 2.0

Job = TypeVar("Job")
Answer = TypeVar("Answer")


def run_batch(
    work: Callable[[Job], Answer], jobs: Iterable[Job], title: str, progress: bool | None
) -> list[Answer]:
    """Do jobs on every core. Unlike lanes of a `vmap`, none waits for a slow or failing neighbour."""
    jobs = list(jobs)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool, answers = ThreadPoolExecutor(cores), []
    try:
        with progress_bar(title, len(jobs), progress) as advance:
            for answer in pool.map(work, jobs):
                answers.append(answer)
                advance()
    finally:
        pool.shutdown(cancel_futures=True)
    return answers


class Found(NamedTuple):
    """The chosen outcome, and the sum of squares that each run reached (NaN if it failed)."""

    best: Outcome
    reached: np.ndarray


class Search:
    """The stages of a fit. `max_steps` keeps a start that wanders into stiff parameters cheap."""

    def __init__(self, problem: Problem, u: np.ndarray | None = None) -> None:
        self.problem = problem
        u = _on_data(problem, problem.guess, problem.hidden, problem.whole) if u is None else u
        # This run also compiles the program, before several threads ask for it.
        given = problem.settings.max_steps
        first = problem.descend(u, rtol=_ROUGH, max_steps=given or 30_000)
        needed = int(first.steps) if first.status == Status.ok else 0
        self.max_steps = given or max(1500 + 15 * len(problem.ts), 3 * needed)

    def join(self, u: np.ndarray, cuts: Cuts, hold: int | None = None) -> Outcome:
        """Close the gaps at the cuts by a rising penalty, then fit unbroken trajectories."""
        for penalty in _PENALTIES if cuts.joins.any() else ():
            budget = 60 if penalty == _PENALTIES[0] else 30
            u = self._rough(u, cuts=cuts, penalty=penalty, tolerance=1e-3, budget=budget, hold=hold).u
        return self._rough(u, tolerance=1e-5, budget=60, hold=hold)._replace(jacobian=None)

    def polish(self, u: np.ndarray, hold: int | None = None, budget: int = 300) -> Outcome:
        return self.problem.descend(
            u, rtol=_FINE, max_steps=50 * self.max_steps, tolerance=1e-10, budget=budget, hold=hold
        )

    def start(self, number: int, seed: int) -> tuple[np.ndarray, Cuts]:
        """Start 0 is the model as given, and start 1 the same without cuts. The others are drawn."""
        problem = self.problem
        if number == 0:
            cuts = problem.cuts(0.5)
            return _on_data(problem, problem.guess, problem.hidden, cuts), cuts
        if number == 1 and problem.nodes > len(problem.series):
            return _as_given(problem), problem.whole
        random = np.random.default_rng([seed, number])
        cuts = _draw_cuts(problem, random, 0.15)
        draws = [_draw(problem, random, number, cuts) for _ in range(_DRAWS)]
        return min(draws, key=lambda u: self._glance(u, cuts)), cuts

    def recut(self, leader: Outcome, random: np.random.Generator) -> Outcome:
        """Begin again from an outcome's parameters, with other cuts and the nodes back on the data."""
        cuts = _draw_cuts(self.problem, random, 0.4)
        # A parameter that has run off towards 0 or infinity has no gradient to bring it back.
        u = np.clip(leader.u, self.problem.guess - 6, self.problem.guess + 6)
        return self.join(_on_data(self.problem, u, leader.path, cuts), cuts)

    def _glance(self, u: np.ndarray, cuts: Cuts) -> float:
        """A cheap cost by which to rank draws, most of which are wild."""
        return self.problem.descend(
            u, rtol=_GLANCE, max_steps=self.max_steps // 3, cuts=cuts, penalty=1.0
        ).cost

    def _rough(self, u: np.ndarray, **options: Any) -> Outcome:
        return self.problem.descend(u, rtol=_ROUGH, max_steps=self.max_steps, **options)


def best_fit(problem: Problem, starts: int, seed: int, progress: bool | None) -> Found:
    search = Search(problem)
    outcomes = run_batch(lambda i: search.join(*search.start(i, seed)), range(starts), "fit", progress)
    scores = [_score(problem, outcome) for outcome in outcomes]
    # Where the starts disagree, the leaders may have better minima beside them.
    to_beat, random = np.median(scores), np.random.default_rng(seed)
    for number in range(2, 2 + _MOST_RESTARTS * (problem.nodes > len(problem.series))):
        if not 1.01 * min(scores) < to_beat:
            break
        to_beat = min(scores)
        leaders = [
            outcomes[i] for i in np.argsort(scores, kind="stable")[:_LEADERS] if np.isfinite(scores[i])
        ]
        jobs = zip(itertools.cycle(leaders), random.spawn(starts))
        others = run_batch(lambda job: search.recut(*job), jobs, f"fit, round {number}", progress)
        outcomes += others
        scores += [_score(problem, outcome) for outcome in others]
    ranked = np.argsort(scores, kind="stable")
    # Rough costs may misrank minima that are close, so the best few that differ are all refined.
    chosen = [ranked[0]]
    for i in ranked[1:]:
        if 1.001 * scores[chosen[-1]] < scores[i] < 1.1 * scores[ranked[0]] and len(chosen) < _LEADERS:
            chosen.append(i)
    refined = run_batch(search.polish, [outcomes[i].u for i in chosen], "refining", False)
    best = min(refined, key=lambda outcome: _score(problem, outcome))
    if not np.isfinite(best.cost):
        raise SolveError(Status(int(best.status) or Status.not_finite), "Every start of jp.fit")
    reached = np.array([problem.sse(outcome) for outcome in outcomes])
    reached[chosen] = [problem.sse(outcome) for outcome in refined]
    return Found(best, np.where(np.isfinite(reached), reached, np.nan))


def _score(problem: Problem, outcome: Outcome) -> float:
    """The cost, with a handicap for cycles that hide between the samples.

    Evenly spaced samples fit a cycle and its faster aliases equally well, so an alias must win by a margin:
    about 4 in AIC for each doubling of its hidden swing.
    """
    if not np.isfinite(outcome.cost):
        return np.inf
    count = len(problem.table)
    return (outcome.cost + 1e-7 * count) * max(problem.hidden_swing(outcome) / ALIASED, 1.0) ** (6 / count)


def _as_given(problem: Problem) -> np.ndarray:
    """The model's own parameters and start, or the data's start if the model's is nowhere near them."""
    u = _on_data(problem, problem.guess, problem.hidden, problem.whole)
    own = problem.with_nodes(u, np.tile(problem.own_y0, (len(problem.ts), 1)), problem.whole)
    return own if len(problem.series) == 1 and np.abs(own - u).max() < 2.5 else u


def _on_data(problem: Problem, u: np.ndarray, hidden: np.ndarray, cuts: Cuts) -> np.ndarray:
    scales = problem.to_values(u)[problem.p : problem.p + problem.n]
    return problem.with_nodes(u, problem.data_path(scales, hidden), cuts)


def _draw_cuts(problem: Problem, random: np.random.Generator, least_share: float) -> Cuts:
    """Where the series are cut decides which minimum is reached at least as much as the start does."""
    return problem.cuts(least_share ** random.uniform(), random.uniform(-0.5, 0.5))


def _draw(problem: Problem, random: np.random.Generator, number: int, cuts: Cuts) -> np.ndarray:
    """A start near the model's values or far from them. Every fourth lies anywhere within the bounds."""
    lower, upper = problem.lower, problem.upper
    spread = (0.5, 1.0, 2.0, 3.0)[number % 4]
    u = problem.guess + spread * random.standard_normal(len(lower))
    if number % 2 == 0:
        # If the model's start is in other units than the data, some of its parameters may be so too.
        mismatch = np.log(
            random.choice(problem.typical / np.where(problem.hidden == 0, 1, np.abs(problem.hidden)))
        )
        u[: problem.p] += mismatch * random.choice([-1, 0, 0, 1], problem.p)
    if number % 4 == 3:
        u = np.where(np.isfinite(problem.limits).all(axis=0), random.uniform(lower, upper), u)
    # Reflected, since many starts that are clipped to a bound would be alike.
    u = np.clip(np.where(u < lower, 2 * lower - u, np.where(u > upper, 2 * upper - u, u)), lower, upper)
    noise = 0.5 * spread * random.standard_normal(problem.n)
    hidden = (
        problem.hidden * np.exp(noise)
        if problem.model.nonnegative
        else problem.hidden + problem.typical * noise
    )
    return _on_data(problem, u, hidden, cuts)
