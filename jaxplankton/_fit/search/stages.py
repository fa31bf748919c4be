"""The stages by which one start becomes a fit: in segments, then whole, then accurately."""

import copy
import time

import numpy as np

from ..._io.clock import Clock
from ..._numerics.status import Status
from ..inference.following import is_hopeless
from ..objective.segments import Cuts
from ..objective.shooting import Outcome
from ..posing.problem import Problem
from .starts import as_given, draw_cuts, draw_start, first_guess
from .stiffness import is_held_back

# The integrator's tolerances for ranking draws, for the search, and for the result.
_GLANCE, _ROUGH, _FINE = 1e-2, 1e-5, 1e-10
# Each penalty on the gaps, with the most evaluations to spend under it.
_PENALTIES = ((1.0, 60), (10.0, 30), (100.0, 30), (1000.0, 30))
_DRAWS = 12
# The fewest segments, as a share of the most, into which a start and a restart cut a series.
_START_CUTS, _RESTART_CUTS = 0.15, 0.4
# A restart brings each unknown within this distance in u of the first guess, a factor of 400.
_RESTART_REACH = 6.0
_FIRST_RUN_STEPS = 30_000
# A run of the search may take so many steps and so many for each time, or this multiple of the first guess's.
_STEPS, _STEPS_A_TIME, _STEPS_OF_THE_GUESS = 1500, 15, 3
# The evaluations that are spent on a run which cannot follow the data.
BRIEFLY = 30
# At the fine tolerance, a run may take this many times more steps.
_FINE_STEPS = 50
# The seconds that a descent may still take when the time is up, so that there is something to report.
_GRACE = 0.25
# A descent ends when it gains less than these shares of its cost: with cuts, unbroken, and in the polish.
_CUT_TOLERANCE, _UNBROKEN_TOLERANCE, _POLISH_TOLERANCE = 1e-3, 1e-5, 1e-10
# The most iterations of the last two.
UNBROKEN_ITERATIONS, _POLISH_ITERATIONS = 60, 300


class Search:
    """Its `problem` is on the stiff method if the run from `u` is stiff.

    `max_steps` keeps a start that wanders into stiff parameters cheap.
    """

    def __init__(self, problem: Problem, u: np.ndarray | None = None, clock: Clock | None = None) -> None:
        self.problem, self.clock, self.cut_short = problem, clock or Clock(), False
        self._seconds_each: dict[float, float] = {}
        u = first_guess(problem, problem.schedule.whole) if u is None else u
        # This run also compiles the program, before several threads ask for it.
        given = problem.settings.max_steps
        first = problem.descend(u, rtol=_ROUGH, max_steps=given or _FIRST_RUN_STEPS)
        if is_held_back(problem, first):
            self.problem = problem.stiffened()
            first = self.problem.descend(u, rtol=_ROUGH, max_steps=given or _FIRST_RUN_STEPS)
        needed = int(first.course.steps) if first.course.status == Status.ok else 0
        self.max_steps = given or max(
            _STEPS + _STEPS_A_TIME * len(problem.schedule.ts), _STEPS_OF_THE_GUESS * needed
        )

    def of(self, problem: Problem) -> "Search":
        """The search for the same problem under other weights."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def start(self, number: int, seed: int) -> tuple[np.ndarray, Cuts]:
        """Start 0 is the model as given, and start 1 the same without cuts. The others are drawn."""
        problem, schedule = self.problem, self.problem.schedule
        if number == 0:
            cuts = schedule.cuts(0.5)
            return first_guess(problem, cuts), cuts
        if number == 1 and schedule.can_be_cut:
            return as_given(problem), schedule.whole
        random = np.random.default_rng([seed, number])
        cuts = draw_cuts(problem, random, _START_CUTS)
        draws = [draw_start(problem, random, number, cuts) for _ in range(_DRAWS)]
        return min(draws, key=lambda u: self._glance(u, cuts)), cuts

    def join(self, u: np.ndarray, cuts: Cuts, hold: int | None = None) -> Outcome:
        """Close the gaps at the cuts by a rising penalty, then fit unbroken trajectories."""
        for penalty, budget in _PENALTIES if cuts.joins.any() else ():
            found = self._descend(u, _ROUGH, self.max_steps, _CUT_TOLERANCE, budget, hold, cuts, penalty)
            u = found.u
            # What even the segments miss, a whole run will miss too.
            if hold is None and is_hopeless(self.problem, found):
                return self.unbroken(u, budget=BRIEFLY)
        return self.unbroken(u, hold)

    def unbroken(self, u: np.ndarray, hold: int | None = None, budget: int = UNBROKEN_ITERATIONS) -> Outcome:
        # The Jacobians of a hundred runs would fill the memory.
        found = self._descend(u, _ROUGH, self.max_steps, _UNBROKEN_TOLERANCE, budget, hold)
        return found._replace(jacobian=np.zeros(0))

    def polish(self, u: np.ndarray, hold: int | None = None, budget: int = _POLISH_ITERATIONS) -> Outcome:
        return self._descend(u, _FINE, _FINE_STEPS * self.max_steps, _POLISH_TOLERANCE, budget, hold)

    def recut(self, leader: Outcome, random: np.random.Generator) -> Outcome:
        """Begin again from an outcome's parameters, with other cuts and the nodes back on the data."""
        cuts, guess = draw_cuts(self.problem, random, _RESTART_CUTS), self.problem.coordinates.guess
        # A parameter that has run off towards 0 or infinity has no gradient to bring it back.
        u = np.clip(leader.u, guess - _RESTART_REACH, guess + _RESTART_REACH)
        return self.join(self.problem.on_data(u, leader.course.path, cuts), cuts)

    def _glance(self, u: np.ndarray, cuts: Cuts) -> float:
        """A cheap cost by which to rank draws, most of which are wild."""
        return self.problem.descend(
            u, rtol=_GLANCE, max_steps=self.max_steps // 3, cuts=cuts, penalty=1.0
        ).cost

    def _descend(
        self,
        u: np.ndarray,
        rtol: float,
        max_steps: int,
        tolerance: float,
        budget: int,
        hold: int | None,
        cuts: Cuts | None = None,
        penalty: float = 0.0,
    ) -> Outcome:
        """A compiled descent cannot be interrupted, so it gets no more evaluations than there is time for."""

        def timed(budget: int) -> Outcome:
            began = time.monotonic()
            found = self.problem.descend(
                u,
                rtol=rtol,
                max_steps=max_steps,
                tolerance=tolerance,
                budget=budget,
                cuts=cuts,
                penalty=penalty,
                hold=hold,
            )
            self._seconds_each[rtol] = (time.monotonic() - began) / max(int(found.evaluations), 1)
            return found

        if self.clock.left() == np.inf:
            return timed(budget)
        if rtol not in self._seconds_each:
            timed(1)
        allowed = int(np.clip(max(self.clock.left(), _GRACE) / self._seconds_each[rtol], 1, budget))
        found = timed(allowed)
        self.cut_short |= allowed < budget and found.evaluations >= allowed
        return found
