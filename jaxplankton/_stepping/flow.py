"""The solution of an ODE as a function that can be differentiated in any mode, to any order.

Its derivative is the solution of the variational equations, carried as state so that step-size control sees
them. For a few inputs the Jacobian is formed whole, which serves both modes. For many it is a linear map
that pushes tangents forward, and whose transpose is the adjoint.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._numerics.derivatives import FEW_INPUTS, count_numbers, present
from .._numerics.linear_map import evaluate, linear_map, linear_map_p
from .._numerics.status import Status
from .._programs.jaxprs import define
from .adjoint import input_sizes, pull_back, start_sizes
from .extensions import Variational as Variational
from .integrate import Field, Integrator, Run
from .methods import has_adjoint

define(linear_map_p, evaluate)


class Flowed(NamedTuple):
    """The states at every time but the first. They are NaN if the run failed."""

    ys: Array
    steps: Array
    status: Array


class _Problem(NamedTuple):
    """The arguments of a flow or, with None for those that stay put, their tangents."""

    field: Any
    y0: Any
    ts: Any
    integrator: Any


def march(field: Field, y0: Array, ts: Array, integrator: Integrator) -> Flowed:
    """Step from `ts[0]` onto each later time."""

    def onto(run: Run, t: Array) -> tuple[Run, Array]:
        run = integrator.advance(field, run, t)
        return run, run.y

    run = integrator.start(field, ts[0], y0)
    if len(ts) == 2:
        run, y = onto(run, ts[1])
        ys = y[None]
    else:
        run, ys = jax.lax.scan(onto, run, ts[1:])
    return Flowed(jnp.where(run.status == Status.ok, ys, jnp.nan), run.steps, run.status)


def flow(
    field: PyTree,
    y0: Array,
    ts: Float[Array, " time"],
    integrator: Integrator,
    *,
    whole_in_start: bool = True,
) -> Flowed:
    """Solve y' = field(t, y) from y0 at `ts[0]`. The field is a pytree, and its leaves are differentiable.

    Newton's method wants the whole Jacobian in y0 however many states there are. Other callers should say
    `whole_in_start=False`, so that a gradient in a large y0 takes the adjoint.
    """
    return _flow(field, y0, ts, jax.lax.stop_gradient(integrator), whole_in_start=whole_in_start)


@eqx.filter_custom_jvp
def _flow(field: PyTree, y0: Array, ts: Array, integrator: Integrator, *, whole_in_start: bool) -> Flowed:
    return march(field, y0, ts, integrator)


@_flow.def_jvp
def _flow_jvp(primals: tuple, tangents: tuple, *, whole_in_start: bool) -> tuple[Flowed, tuple]:
    field, y0, ts, integrator = problem = _Problem(*primals)
    d_field, d_y0, d_ts, _ = tangents
    if d_ts is not None:
        # Starting later is the same as starting further back along the solution.
        d_y0 = (0 if d_y0 is None else d_y0) - integrator.slope_before(field, ts[0], y0) * d_ts[0]
    many = count_numbers(d_field) > FEW_INPUTS or (not whole_in_start and count_numbers(d_y0) > FEW_INPUTS)
    if many and has_adjoint(integrator.solver):
        flowed = _flow(*primals, whole_in_start=whole_in_start)
        d_ys = _by_adjoint(problem, d_field, d_y0)
    else:
        flowed, d_ys = _by_whole_jacobian(problem, d_field, d_y0, whole_in_start)
    if d_ts is not None:
        slopes = jax.vmap(lambda t, y, dt: integrator.slope_before(field, t, y) * dt)
        d_ys += slopes(ts[1:], flowed.ys, d_ts[1:])
    return flowed, Flowed(d_ys, None, None)  # pyright: ignore[reportArgumentType]


def _by_whole_jacobian(
    problem: _Problem, d_field: PyTree, d_y0: PyTree, whole_in_start: bool
) -> tuple[Flowed, Array]:
    field, y0, ts, integrator = problem
    # Each direction is as long as its input is large, so one tolerance suits them all.
    y_size = None if d_y0 is None else start_sizes(y0, integrator)
    sizes, unravel = ravel_pytree((input_sizes(eqx.filter(field, present(d_field))), y_size))
    directions, starts = jax.vmap(unravel)(sizes[None] * np.eye(sizes.size))
    starts = jnp.zeros((sizes.size, *y0.shape)) if starts is None else starts
    stack = jnp.concatenate([y0[None], starts])
    stacks, steps, status = _flow(
        Variational(field, directions), stack, ts, integrator, whole_in_start=whole_in_start
    )
    d_ys = jnp.tensordot(ravel_pytree((d_field, d_y0))[0] / sizes, stacks[:, 1:], axes=(0, 1))
    return Flowed(stacks[:, 0], steps, status), d_ys


def _by_adjoint(problem: _Problem, d_field: PyTree, d_y0: PyTree) -> Array:
    tangent = _Problem(d_field, d_y0, None, None)
    entries = jax.tree.map(lambda d: d[None], tangent)
    return linear_map(_push, functools.partial(_pull, wanted=_places(tangent)), problem, entries)[0]


def _places(tangent: _Problem) -> tuple[bool, ...]:
    """Which leaves of the field move, and then whether y0 and ts do."""
    return tuple(jax.tree.leaves(present(tangent[:3])))


def _split(problem: _Problem, places: tuple[bool, ...]) -> tuple[_Problem, _Problem]:
    """The leaves in these places, and the others."""
    leaves, tree = jax.tree.flatten(tuple(problem[:3]), is_leaf=lambda leaf: leaf is None)
    moving, fixed = (
        tree.unflatten([leaf if moves == keep else None for leaf, moves in zip(leaves, places, strict=True)])
        for keep in (True, False)
    )
    return _Problem._make((*moving, None)), _Problem._make((*fixed, problem.integrator))


def _push(problem: _Problem, tangents: _Problem) -> Float[Array, "entries samples ..."]:
    """The tangents of the states, from those of the field and y0."""
    field, y0, ts, integrator = problem
    count = len(jax.tree.leaves(tangents)[0])
    starts = jnp.zeros((count, *y0.shape)) if tangents.y0 is None else tangents.y0
    # Each direction is made as long as its inputs are large, so one tolerance suits them all.
    sizes = (input_sizes(eqx.filter(field, present(tangents.field))), start_sizes(y0, integrator))
    shares = jax.vmap(lambda d: jnp.abs(ravel_pytree(d)[0] / ravel_pytree(sizes)[0]))(
        (tangents.field, starts)
    )
    lengths = jax.lax.stop_gradient(jnp.max(shares, axis=1))
    lengths = jnp.where(lengths > 0, lengths, 1.0)
    shrink = jax.vmap(lambda d, length: jax.tree.map(lambda x: x / length, d))
    directions, starts = shrink((tangents.field, starts), lengths)
    stack = jnp.concatenate([y0[None], starts])
    stacks = flow(Variational(field, directions), stack, ts, integrator, whole_in_start=False).ys
    return jax.vmap(jnp.multiply, in_axes=(1, 0))(stacks[:, 1:], lengths)


@eqx.filter_custom_jvp
def _pull(problem: _Problem, cotangents: Array, *, wanted: tuple[bool, ...]) -> _Problem:
    """The transpose of `_push`."""
    moving, fixed = _split(problem, wanted)
    pull = functools.partial(pull_back, moving.field, fixed.field, *problem[1:])
    of_field, of_y0 = jax.vmap(pull)(cotangents)
    return _Problem(of_field, None if moving.y0 is None else of_y0, None, None)


@_pull.def_jvp
def _pull_jvp(primals: tuple, tangents: tuple, *, wanted: tuple[bool, ...]) -> tuple[_Problem, _Problem]:
    """`linear_map` differentiates in the cotangents itself. In the problem, this is a Hessian's product."""
    tangent = tangents[0]._replace(integrator=None)
    moving = _places(tangent)
    forward = functools.partial(_curvature, along=moving, wanted=wanted)
    backward = functools.partial(_curvature_transposed, along=wanted, wanted=moving)
    change = linear_map(forward, backward, primals, jax.tree.map(lambda d: d[None], tangent))
    return _pull(*primals, wanted=wanted), jax.tree.map(lambda d: d[0], change)


def _hessian_product(
    problem: _Problem,
    cotangent: Array,
    direction: _Problem,
    along: tuple[bool, ...],
    wanted: tuple[bool, ...],
) -> _Problem:
    """The gradient in the `wanted` leaves of the derivative of `cotangent . ys` in a direction."""

    def weighted(moving: _Problem, fixed: _Problem) -> Array:
        return jnp.vdot(cotangent, flow(*eqx.combine(moving, fixed), whole_in_start=False).ys)

    def slope(moving: _Problem, fixed: _Problem) -> Array:
        moving, fixed = _split(eqx.combine(moving, fixed), along)
        return jax.jvp(lambda moving: weighted(moving, fixed), (moving,), (direction,))[1]

    return jax.grad(slope)(*_split(problem, wanted))


def _curvature(point: tuple[_Problem, Array], directions: _Problem, **places: object) -> _Problem:
    """For each direction, the product for each cotangent."""
    product = functools.partial(_hessian_product, point[0], **places)
    return jax.vmap(lambda direction: jax.vmap(lambda c: product(c, direction))(point[1]))(directions)


def _curvature_transposed(point: tuple[_Problem, Array], directions: _Problem, **places: object) -> _Problem:
    """A Hessian is symmetric, so only the two sets of leaves change roles."""
    product = functools.partial(_hessian_product, point[0], **places)
    products = jax.vmap(lambda each: jax.vmap(product)(point[1], each))(directions)
    return jax.tree.map(lambda x: jnp.sum(x, axis=1), products)
