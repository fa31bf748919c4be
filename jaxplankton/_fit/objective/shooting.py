"""The residuals of a fit and their exact Jacobian, for series that are whole or cut into segments.

The unknowns are the free parameters, a scale for each variable, and the state at each node. The first nodes
start the series. Where the others lie is data, so one compiled program serves every stage of a fit and its
profiles. Each unknown is `unit * sinh(u)`: logarithmic far above its unit, yet able to reach zero.

In a regime, a series is a ring: its first node joins its end. That gap is penalised like the others, and with
no penalty it is closed exactly.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, ArrayLike, Float, Int

from ..._model.outputs import output_values
from ..._model.states import state_count
from ..._numerics.status import Status
from ..._programs.program import program
from .design import Design, Treatment
from .levenberg import BoundedLevenbergMarquardt
from .likelihood import Filter, Roughness, Targets, innovations, misfit
from .marching import Accuracy, Marched, Times, Treatments, march
from .rows import Rows
from .settling import Lap, Regime, settle, with_totals


class Objective(eqx.Module):
    """What is fitted to what. The variables are the states, and then the model's outputs at `outputs`."""

    design: Design
    times: Times
    targets: Targets
    regime: Regime | None
    parameter_units: Float[ArrayLike, " p"]
    scale_units: Float[ArrayLike, " variables"]
    state_units: Float[ArrayLike, " n"]
    factor: Float[ArrayLike, " observations"]
    memory: Filter | None
    roughness: Roughness
    outputs: tuple[int, ...] = eqx.field(static=True)


class Cuts(NamedTuple):
    """For each time, the node whose segment it lies in. For each node, its time, and 1 if it has a gap."""

    owner: Int[np.ndarray, " times"]
    time: Int[np.ndarray, " nodes"]
    joins: Float[np.ndarray, " nodes"]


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


class Stage(NamedTuple):
    """The terms of one descent, which ends when it gains less than `tolerance` or has used its `budget`."""

    cuts: Cuts
    penalty: Float[ArrayLike, ""]
    lower: Float[ArrayLike, " unknowns"]
    upper: Float[ArrayLike, " unknowns"]
    tolerance: Float[ArrayLike, ""]
    budget: Int[ArrayLike, ""]


@program(hot=True)
def descend(objective: Objective, accuracy: Accuracy, stage: Stage, u: Array) -> Outcome:
    """Minimise the squared residuals plus the squared gaps at the cuts, each gap times the penalty."""
    solution = optx.least_squares(
        _residuals,
        BoundedLevenbergMarquardt(rtol=stage.tolerance, atol=1e-2 * accuracy.rtol**2, budget=stage.budget),
        jnp.clip(u, stage.lower, stage.upper),
        (objective, accuracy, stage),
        {"lower": stage.lower, "upper": stage.upper},
        has_aux=True,
        max_steps=None,
        throw=False,
    )
    _, _, (blocks, course) = solution.aux
    return Outcome(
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

    def columns(time: Array, node: Array, last: Array) -> Array:
        """The unknowns in which a stack has its derivatives, and one more."""
        in_node = p + m + n * node[:, None] + np.arange(n)[None]
        return jnp.column_stack([jnp.asarray(design.slots)[times.series[time]], in_node, last])

    nodes = values[p + m :].reshape(count, n)
    followed = _follow(objective, treatments, accuracy, cuts, nodes, exactly)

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


class _Followed(NamedTuple):
    """The stack at each time. For each node, the end that it should meet, and the node that end ran from."""

    stacks: Float[Array, "times rows n"]
    ends: Float[Array, "nodes rows n"]
    before: Int[Array, " nodes"]
    lap: Float[Array, "series n n"] | None
    marched: Marched


def _follow(
    objective: Objective, treatments: Treatments, accuracy: Accuracy, cuts: Cuts, nodes: Array, exactly: Array
) -> _Followed:
    regime, times, units = objective.regime, objective.times, jnp.asarray(objective.state_units)
    free, n, count = len(objective.design.names), len(units), np.size(times.first)
    restarts = cuts.time[cuts.owner] == np.arange(len(cuts.owner))
    before = cuts.owner[cuts.time - 1]

    def run_from(nodes: Array) -> tuple[Array, Marched]:
        in_nodes = jnp.hypot(units[None], nodes)[:, None] * np.eye(n)[None]
        fresh = jnp.concatenate([nodes[:, None], jnp.zeros((len(nodes), free, n)), in_nodes], axis=1)
        fresh = fresh[cuts.owner]
        if regime is not None and regime.kind == "equilibrium":
            return fresh, _euler_step(treatments, regime, fresh)
        marched = march(
            treatments, accuracy, times, jnp.asarray(restarts), fresh, periodic=regime is not None
        )
        return jnp.where(restarts[:, None, None], fresh, marched.arrivals), marched

    if regime is None:
        stacks, marched = run_from(nodes)
        return _Followed(
            stacks=stacks, ends=marched.arrivals[cuts.time], before=before, lap=None, marched=marched
        )

    def rescaled(series: Array, stack: Array) -> Array:
        return treatments(series).push(lambda model, y: with_totals(model, y, accuracy.scale), stack)

    def lap_from(starts: Array) -> Lap:
        stacks, marched = run_from(nodes.at[:count].set(starts))
        images = marched.arrivals[times.last]
        images = jax.vmap(rescaled)(jnp.arange(count), images) if regime.closed else images
        peaks = jax.ops.segment_max(jnp.abs(stacks[:, 0]), times.series, count)
        return Lap(stacks=stacks, images=images, peaks=peaks, marched=marched)

    lap, moves, status = settle(regime, lap_from, nodes[:count], units, accuracy.rtol, exactly)
    own, in_starts = lap.stacks[:, : 1 + free], lap.stacks[:, 1 + free :]
    own += jnp.sum(moves[times.series][..., None] * in_starts[:, None], axis=2)
    slopes = jnp.hypot(units[None], lap.stacks[times.first, 0])
    return _Followed(
        stacks=jnp.concatenate([own, jnp.where(exactly, 0.0, in_starts)], axis=1),
        ends=lap.marched.arrivals[cuts.time].at[:count].set(lap.images),
        before=before.at[:count].set(cuts.owner[jnp.maximum(times.last - 1, times.first)]),
        lap=lap.marched.arrivals[times.last, 1 + free :].transpose(0, 2, 1) / slopes[:, None],
        marched=lap.marched._replace(status=status),
    )


def _euler_step(treatments: Treatments, regime: Regime, stacks: Array) -> Marched:
    def step(series: Array, pace: Array, stack: Array) -> Array:
        return treatments(series).push(lambda model, y: y + pace * model(0.0, y), stack)

    arrivals = jax.vmap(step)(jnp.arange(len(stacks)), regime.pace, stacks)
    status = jnp.where(jnp.all(jnp.isfinite(arrivals)), jnp.int32(Status.ok), jnp.int32(Status.not_finite))
    return Marched(arrivals=arrivals, travel=0 * stacks[:, 0], steps=jnp.int32(0), status=status)


def _with_outputs(objective: Objective, treatments: Treatments, stacks: Array) -> Array:
    if not objective.outputs:
        return stacks

    def outputs(t: Array, series: Array, stack: Array) -> Array:
        observed = np.array(objective.outputs)
        return treatments(series).push(lambda model, y: output_values(model, t, y)[observed], stack)

    found = jax.vmap(outputs)(objective.times.ts, objective.times.series, stacks)
    return jnp.concatenate([stacks, found], axis=2)


def _gaps(objective: Objective, ends: Array, nodes: Array, units: Array) -> tuple[Array, Array, Array]:
    """The gaps between ends and the unknowns of their nodes, with the derivatives in each of the two."""
    if objective.regime is None or objective.regime.kind == "cycle":
        return jnp.arcsinh(ends / units) - nodes, 1 / jnp.hypot(units, ends), -jnp.ones_like(nodes)
    # Euler's step may cross zero, so the gap is the step relative to the node's size.
    step = ends / (units * jnp.cosh(nodes)) - jnp.tanh(nodes)
    damping = 1 / jnp.hypot(1.0, step)
    return jnp.arcsinh(step), damping / (units * jnp.cosh(nodes)), -damping * (1 + step * jnp.tanh(nodes))
