"""Points from which a search sets out, and the cuts that go with them."""

import numpy as np

from ..objective.segments import Cuts
from ..posing.problem import Problem

# The standard deviations in u of the draws about the first guess. Starts take them in turn.
_SPREADS = (0.5, 1.0, 2.0, 3.0)
# The model's own start is used if it is within this distance in u, a factor of 12, of the data's.
_NEAR_THE_DATA = 2.5


def first_guess(problem: Problem, cuts: Cuts) -> np.ndarray:
    """The model's own parameters, with the nodes on the data."""
    return problem.on_data(problem.coordinates.guess, problem.sizes.hidden, cuts)


def as_given(problem: Problem) -> np.ndarray:
    """The model's own parameters and start, or the data's start if the model's is nowhere near them."""
    schedule = problem.schedule
    u = first_guess(problem, schedule.whole)
    own = problem.with_nodes(u, problem.own_y0[schedule.series_at], schedule.whole)
    return own if len(problem.series) == 1 and np.abs(own - u).max() < _NEAR_THE_DATA else u


def draw_cuts(problem: Problem, random: np.random.Generator, least_share: float) -> Cuts:
    """Where the series are cut decides which minimum is reached at least as much as the start does."""
    return problem.schedule.cuts(least_share ** random.uniform(), random.uniform(-0.5, 0.5))


def draw_start(problem: Problem, random: np.random.Generator, number: int, cuts: Cuts) -> np.ndarray:
    """A start near the model's values or far from them. Every fourth lies anywhere within the bounds."""
    coordinates, (typical, hidden) = problem.coordinates, (problem.sizes.typical, problem.sizes.hidden)
    lower, upper = coordinates.lower, coordinates.upper
    spread = _SPREADS[number % len(_SPREADS)]
    u = coordinates.guess + spread * random.standard_normal(len(lower))
    if number % 2 == 0:
        # If the model's start is in other units than the data, some of its parameters may be so too.
        mismatch = np.log(random.choice(typical / np.where(hidden[0] == 0, 1, np.abs(hidden[0]))))
        u[: problem.p] += mismatch * random.choice([-1, 0, 0, 1], problem.p)
    if number % 4 == 3:
        u = np.where(np.isfinite(coordinates.limits).all(axis=0), random.uniform(lower, upper), u)
    # The values that a parameter has in different series are more likely alike than not.
    first = {slot.name: i for i, slot in reversed(list(enumerate(problem.slots))) if slot.known is None}
    u[: problem.p] = u[[first[slot.name] for slot in problem.slots]]
    # Reflected, since many starts that are clipped to a bound would be alike.
    u = np.clip(np.where(u < lower, 2 * lower - u, np.where(u > upper, 2 * upper - u, u)), lower, upper)
    noise = 0.5 * spread * random.standard_normal(problem.n)
    hidden = hidden * np.exp(noise) if problem.model.nonnegative else hidden + typical * noise
    return problem.on_data(u, hidden, cuts)
