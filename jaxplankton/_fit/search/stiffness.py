"""Whether a fit would be faster by the stiff method. It makes thousands of runs, so that is soon so."""

import jax
import numpy as np
from jaxtyping import Array

from ..._model.model import Model
from ..._numerics.status import Status
from ..._programs.program import program
from ..._stepping.stiffness import Costs
from ..objective.data import Data
from ..objective.shooting import Outcome
from ..posing.problem import Problem

# Tsit5 is stable while its step times the fastest rate stays below this.
_STABILITY = 3.5
# The stiff method takes about so many steps for a series, and for each time that it must step onto.
_STEPS_A_SERIES, _STEPS_A_TIME = 300, 3
# It must promise to be this many times faster, since it has to be compiled.
_WORTH = 2.0
_MOST_PROBES = 32


def is_held_back(problem: Problem, outcome: Outcome) -> bool:
    """Whether fast rates, and not accuracy, made an explicit run long."""
    schedule, course = problem.schedule, outcome.course
    steps = _STEPS_A_SERIES * len(problem.series) + _STEPS_A_TIME * len(schedule.ts)
    dear = _WORTH * float(np.asarray(Costs.of(problem.n, None).stiff)) * steps
    if not problem.may_stiffen or (course.steps < dear and course.status != Status.step_limit):
        return False
    # A run that used up its steps stands still from there on, which is the state to judge by.
    path, needed = np.asarray(course.path), 0.0
    for model, first, last in zip(
        problem.models_at(outcome.u), schedule.first, np.asarray(schedule.times.last), strict=True
    ):
        probes = np.linspace(first, last, _MOST_PROBES).astype(int)
        jacobians = np.nan_to_num(
            np.asarray(_jacobians(model, schedule.ts[probes], path[probes])), posinf=0, neginf=0
        )
        fastest = np.maximum(-np.linalg.eigvals(jacobians).real.min(axis=1), 0)
        needed += fastest.mean() * (schedule.ts[last] - schedule.ts[first]) / _STABILITY
    return bool(needed > min(dear, int(course.steps) / 2))


@program
def _jacobians(model: Model, ts: Data, ys: Data) -> Array:
    return jax.vmap(jax.jacfwd(model, argnums=1))(ts, ys)
