"""The residuals of a fit and their exact Jacobian, for series that are whole or cut into segments.

The unknowns are the free parameters, a scale for each state, and the state at each node. The first nodes
start the series. Where the others lie is data, so one compiled program serves every stage of a fit and its
profiles. Each unknown is `unit * sinh(u)`: logarithmic far above its unit, yet able to reach zero.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

from .._model.model import Model, assign
from .._model.names import find_parameter
from .._numerics.status import Status, first_failure
from .._stepping.flow import Variational
from .._stepping.integrate import Integrator, Piece, Run
from .levenberg import BoundedLevenbergMarquardt


class Objective(eqx.Module):
    """What is fitted to what. `ts` holds each series' times in turn, and `opens` marks its first."""

    model: Model
    units: Any
    ts: Any
    opens: Any
    # One entry for each observation. A censored one's target is its detection limit.
    time: Any
    state: Any
    target: Any
    factor: Any
    censored: Any
    logarithmic: Any
    names: tuple[str, ...] = eqx.field(static=True)


class Cuts(NamedTuple):
    """For each time, the node whose segment it lies in. For each node, its time, and 1 if it is a cut."""

    owner: Any
    time: Any
    joins: Any


class Outcome(NamedTuple):
    """Where a descent ended. `cost` is inf if it could not begin, and `status` then says why.

    `path` is the state at each time, and `travel` how far each state moved, up and down, to get there.
    """

    u: Any
    cost: Any
    evaluations: Any
    residuals: Any
    jacobian: Any
    fitted: Any
    path: Any
    travel: Any
    steps: Any
    status: Any


@jax.jit
def descend(
    objective: Objective,
    integrator: Integrator,
    cuts: Cuts,
    penalty: Any,
    u: Any,
    bounds: tuple[Any, Any],
    tolerance: Any,
    budget: Any,
) -> Outcome:
    """Minimise the squared residuals plus the squared gaps at the cuts, each gap times `penalty`."""
    solution = optx.least_squares(
        _residuals,
        BoundedLevenbergMarquardt(rtol=tolerance, atol=1e-2 * integrator.rtol**2, budget=budget),
        jnp.clip(u, *bounds),
        (objective, integrator, cuts, penalty),
        {"lower": bounds[0], "upper": bounds[1]},
        has_aux=True,
        max_steps=None,
        throw=False,
    )
    jacobian, (residuals, *rest) = solution.aux
    stats = solution.stats
    return Outcome(
        solution.value, stats["cost"], stats["num_steps"], residuals, jacobian[: len(residuals)], *rest
    )


def _residuals(u: Array, args: tuple[Objective, Integrator, Cuts, Array]) -> tuple[Array, tuple]:
    objective, integrator, cuts, penalty = args
    p, n, count = len(objective.names), len(objective.model.states), len(cuts.time)
    values, slopes = objective.units * jnp.sinh(u), objective.units * jnp.cosh(u)
    nodes, node_slopes = values[p + n :].reshape(count, n), slopes[p + n :].reshape(count, n)
    # A stack is a state, its derivatives in the parameters, and those in its segment's node.
    fresh = jnp.concatenate(
        [nodes[:, None], jnp.zeros((count, p, n)), node_slopes[:, None] * np.eye(n)[None]], axis=1
    )[cuts.owner]
    restarts = cuts.time[cuts.owner] == np.arange(len(objective.ts))
    field = _linearised(objective, values[:p], slopes[:p])
    run, (arrivals, travel) = _march(field, integrator, objective, restarts, fresh)
    stacks = jnp.where(restarts[:, None, None], fresh, arrivals)

    def rows(derivatives: Array, owner: Array, in_scales: Array) -> Array:
        in_nodes = jax.nn.one_hot(owner, count)[:, :, None] * derivatives[:, None, p:]
        return jnp.concatenate([derivatives[:, :p], in_scales, in_nodes.reshape(len(owner), -1)], axis=1)

    seen, scale = stacks[objective.time, :, objective.state], values[p + objective.state]
    fitted = scale * seen[:, 0]
    in_scales = jax.nn.one_hot(objective.state, n) * (slopes[p + objective.state] * seen[:, 0])[:, None]
    misfit, steepness = _misfit(objective, fitted)
    of_misfit = steepness[:, None] * rows(scale[:, None] * seen[:, 1:], cuts.owner[objective.time], in_scales)

    ends = arrivals[cuts.time].transpose(0, 2, 1).reshape(count * n, -1) / objective.units[p + n :, None]
    before = jnp.repeat(cuts.owner[cuts.time - 1], n)
    weight = penalty * jnp.repeat(cuts.joins, n)
    gaps = weight * (jnp.arcsinh(ends[:, 0]) - u[p + n :])
    of_ends = rows(ends[:, 1:] / jnp.hypot(1.0, ends[:, :1]), before, jnp.zeros((count * n, n)))
    of_gaps = weight[:, None] * (of_ends - jnp.eye(count * n, len(u), p + n))

    residuals = jnp.where(run.status == Status.ok, jnp.concatenate([misfit, gaps]), jnp.nan)
    details = (misfit, fitted, stacks[:, 0], travel, run.steps, run.status)
    return residuals, (jnp.concatenate([of_misfit, of_gaps]), details)


def _misfit(objective: Objective, fitted: Array) -> tuple[Array, Array]:
    """The weighted residuals, and their derivatives in the fitted values."""
    positive = jnp.maximum(fitted, 1e-300)
    misfit = jnp.where(objective.logarithmic, jnp.log(positive), fitted) - objective.target
    steepness = jnp.where(objective.logarithmic, (fitted > 1e-300) / positive, 1.0)
    factor = jnp.where(objective.censored & (misfit < 0), 0.0, objective.factor)
    return factor * misfit, factor * steepness


def _linearised(objective: Objective, values: Array, slopes: Array) -> Variational:
    """The model's variational equations. Only free leaves move: a zero tangent times inf would be NaN."""
    p, n = len(values), len(objective.model.states)

    def model_at(values: Array) -> Model:
        return assign(objective.model, dict(zip(objective.names, values, strict=True)))

    tangents = jax.vmap(lambda d: jax.jvp(model_at, (values,), (d,))[1])(np.eye(p + n, p) * slopes[None])
    moving = {find_parameter(objective.model, name).leaf for name in objective.names}
    leaves, tree = jax.tree.flatten(tangents)
    directions = jax.tree.unflatten(tree, [leaf if i in moving else None for i, leaf in enumerate(leaves)])
    return Variational(model_at(values), directions)


def _march(
    field: Variational, integrator: Integrator, objective: Objective, restarts: Array, fresh: Array
) -> tuple[Run, tuple[Array, Array]]:
    """The stack with which each time is reached. Unlike `flow`, it keeps its step size across a restart."""

    def add(travel: Array, t: Array, piece: Piece) -> Array:
        return travel + jnp.abs(piece.y1[0] - piece.y0[0])

    def visit(run: Run, at: tuple[Array, ...]) -> tuple[Run, tuple[Array, Array]]:
        t, opens, restart, stack = at
        run, travel = integrator.fold(field, run, jnp.where(opens, run.t, t), add, jnp.zeros_like(stack[0]))

        def again() -> Run:
            new = integrator.start(field, t, stack)
            status = first_failure(run.status, new.status)
            return new._replace(h=jnp.where(opens, new.h, run.h), steps=run.steps, status=status)

        return jax.lax.cond(restart, again, lambda: run), (run.y, travel)

    idle = integrator.start(field, objective.ts[0], fresh[0])._replace(status=jnp.int32(Status.ok))
    return jax.lax.scan(visit, idle, (objective.ts, objective.opens, restarts, fresh))
