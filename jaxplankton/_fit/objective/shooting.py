"""The residuals of a fit and their exact Jacobian, for series that are whole or cut into segments.

The unknowns are the free parameters, a scale for each variable, and the state at each node. The first nodes
start the series. Where the others lie is data, so one compiled program serves every stage of a fit and its
profiles. Each unknown is `unit * sinh(u)`: logarithmic far above its unit, yet able to reach zero.

In a regime, a series is a ring: its first node joins its end. That gap is penalised like the others, and with
no penalty it is closed exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float, Int

from ..._model.outputs import output_values
from ..._model.states import state_count
from ..._numerics.status import Status
from ..._programs.program import program
from .data import Data
from .design import Treatment
from .levenberg import BoundedLevenbergMarquardt
from .likelihood import innovations, misfit
from .marching import Accuracy, Treatments
from .rows import Rows
from .segments import Cuts, Objective, follow

# A gain in cost below this share of the squared error of a time step is noise.
_NOISE = 1e-2


class Course(NamedTuple):
    """What the model did. `path` is the state at each time, and `travel` how far it moved to get there.

    In a regime, `lap` is the Jacobian of each series' map.
    """

    fitted: Float[Array, " observations"]
    path: Float[Array, "times n"]
    travel: Float[Array, "times n"]
    lap: Float[Array, "series n n"] | None
    steps: Int[Array, ""]
    status: Int[Array, ""]


class Linearised(NamedTuple):
    """Residuals with their derivatives in the unknowns. None is weighted."""

    misfits: Rows
    roughness: Rows
    gaps: Rows
    course: Course


class Outcome(NamedTuple):
    """Where a descent ended. `cost` is inf if it could not begin, and the course's status then says why.

    The residuals are those of the observations, and then those of the roughness.
    """

    u: np.ndarray
    cost: float
    evaluations: int
    residuals: np.ndarray
    jacobian: np.ndarray
    course: Course


class Descended(NamedTuple):
    """An `Outcome` that is still on the device."""

    u: Array
    cost: Array
    evaluations: Array
    residuals: Array
    jacobian: Array
    course: Course


class Stage(NamedTuple):
    """The terms of one descent, which ends when it gains less than `tolerance` or has used its `budget`."""

    cuts: Cuts
    penalty: Float[Data, ""]
    lower: Float[Data, " unknowns"]
    upper: Float[Data, " unknowns"]
    tolerance: Float[Data, ""]
    budget: Int[Data, ""]


@program(hot=True)
def descend(objective: Objective, accuracy: Accuracy, stage: Stage, u: Data) -> Descended:
    """Minimise the squared residuals plus the squared gaps at the cuts, each gap times the penalty."""
    solution = optx.least_squares(
        _residuals,
        BoundedLevenbergMarquardt(rtol=stage.tolerance, atol=_NOISE * accuracy.rtol**2, budget=stage.budget),
        jnp.clip(u, stage.lower, stage.upper),
        (objective, accuracy, stage),
        {"lower": stage.lower, "upper": stage.upper},
        has_aux=True,
        max_steps=None,
        throw=False,
    )
    _, _, (blocks, course) = solution.aux
    return Descended(
        u=solution.value,
        cost=solution.stats["cost"],
        evaluations=solution.stats["num_steps"],
        residuals=jnp.concatenate([rows.residuals for rows in blocks]),
        jacobian=jnp.concatenate([rows.jacobian(len(u)) for rows in blocks]),
        course=course,
    )


def _residuals(u: Array, args: tuple[Objective, Accuracy, Stage]) -> tuple[Array, tuple]:
    objective, accuracy, stage = args
    found = linearise(objective, accuracy, stage.cuts, u, jnp.asarray(stage.penalty == 0))
    misfits = found.misfits.times(jnp.asarray(objective.factor))
    if objective.memory is not None:
        # What persists crosses the cuts, so these rows touch every node.
        dense = innovations(objective.memory, jnp.column_stack([misfits.residuals, misfits.jacobian(len(u))]))
        misfits = Rows(residuals=dense[:, 0], slopes=dense[:, 1:], columns=None)
    gaps = found.gaps.times(stage.penalty * jnp.repeat(stage.cuts.joins, np.size(objective.state_units)))
    blocks = (misfits, found.roughness, gaps)
    gradient, curvature = map(sum, zip(*(rows.normal_equations(len(u)) for rows in blocks), strict=True))
    residuals = jnp.concatenate([rows.residuals for rows in blocks])
    residuals = jnp.where(found.course.status == Status.ok, residuals, jnp.nan)
    return residuals, (gradient, curvature, ((misfits, found.roughness), found.course))


def linearise(objective: Objective, accuracy: Accuracy, cuts: Cuts, u: Array, exactly: Array) -> Linearised:
    """The residuals at u. With `exactly`, a regime's first states are solved for, starting from u's."""
    design, times, targets = objective.design, objective.times, objective.targets
    n, count = state_count(design.model), len(cuts.time)
    p, m = np.size(objective.parameter_units), np.size(objective.scale_units)
    state_units = jnp.asarray(objective.state_units)
    units = jnp.concatenate([objective.parameter_units, objective.scale_units, jnp.tile(state_units, count)])
    values, slopes = units * jnp.sinh(u), units * jnp.cosh(u)

    def treatments(series: Array) -> Treatment:
        return Treatment.of(design, series, values[:p], slopes[:p])

    def columns(time: Data, node: Data, last: Data) -> Array:
        """The unknowns in which a stack has its derivatives, and one more."""
        in_node = p + m + n * node[:, None] + np.arange(n)[None]
        return jnp.column_stack([jnp.asarray(design.slots)[times.series[time]], in_node, last])

    nodes = values[p + m :].reshape(count, n)
    followed = follow(objective, treatments, accuracy, cuts, nodes, exactly)

    stacks = _with_outputs(objective, treatments, followed.stacks)
    seen, scale = stacks[targets.time, :, targets.variable], values[p + targets.variable]
    fitted = scale * seen[:, 0]
    difference, steepness = misfit(targets, fitted)
    in_fitted = jnp.column_stack([scale[:, None] * seen[:, 1:], slopes[p + targets.variable] * seen[:, 0]])

    ends = followed.ends.transpose(0, 2, 1).reshape(count * n, -1)
    gaps, in_ends, in_nodes = _gaps(objective, ends[:, 0], u[p + m :], units[p + m :])
    rough, in_values = objective.roughness.at(values[:p])
    return Linearised(
        misfits=Rows(
            residuals=difference,
            slopes=steepness[:, None] * in_fitted,
            columns=columns(targets.time, cuts.owner[targets.time], p + targets.variable),
        ),
        roughness=Rows(residuals=rough, slopes=in_values * slopes[None, :p], columns=None),
        gaps=Rows(
            residuals=gaps,
            slopes=jnp.column_stack([in_ends[:, None] * ends[:, 1:], in_nodes]),
            columns=columns(
                jnp.repeat(cuts.time, n), jnp.repeat(followed.before, n), jnp.arange(p + m, len(u))
            ),
        ),
        course=Course(
            fitted=fitted,
            path=followed.stacks[:, 0],
            travel=followed.marched.travel,
            lap=followed.lap,
            steps=followed.marched.steps,
            status=followed.marched.status,
        ),
    )


def _with_outputs(objective: Objective, treatments: Treatments, stacks: Array) -> Array:
    if not objective.outputs:
        return stacks

    def outputs(t: Array, series: Array, stack: Array) -> Array:
        observed = np.array(objective.outputs)
        return treatments(series).push(lambda model, y: output_values(model, t, y)[observed], stack)

    found = jax.vmap(outputs)(jnp.asarray(objective.times.ts), jnp.asarray(objective.times.series), stacks)
    return jnp.concatenate([stacks, found], axis=2)


def _gaps(objective: Objective, ends: Array, nodes: Array, units: Array) -> tuple[Array, Array, Array]:
    """The gaps between ends and the unknowns of their nodes, with the derivatives in each of the two."""
    if objective.regime is None or objective.regime.kind == "cycle":
        return jnp.arcsinh(ends / units) - nodes, 1 / jnp.hypot(units, ends), -jnp.ones_like(nodes)
    # Euler's step may cross zero, so the gap is the step relative to the node's size.
    step = ends / (units * jnp.cosh(nodes)) - jnp.tanh(nodes)
    damping = 1 / jnp.hypot(1.0, step)
    return jnp.arcsinh(step), damping / (units * jnp.cosh(nodes)), -damping * (1 + step * jnp.tanh(nodes))
