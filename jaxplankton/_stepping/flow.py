"""The solution of an ODE as a function that can be differentiated in any mode, to any order.

Its derivative is the solution of the variational equations, carried as state so that step-size control sees
them. The Jacobian is formed whole, which is what lets reverse mode use it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._numerics.status import Status
from .integrate import Field, Integrator, Run, first_row


class Flowed(NamedTuple):
    """The states at every time but the first. They are NaN if the run failed."""

    ys: Array
    steps: Array
    status: Array


March = Callable[[Field, Array, Array, Integrator], Flowed]


class Variational(eqx.Module):
    """A field with its linearisation. Row 0 of the state is the solution, and the others are tangents.

    `directions` holds, for each tangent, how the field's own leaves move (None where they do not).
    """

    field: Any
    directions: Any = None

    def __call__(self, t: Array, stack: Array) -> Array:
        moves = self.directions is not None and jax.tree.map(
            lambda d: d is not None, self.directions, is_leaf=lambda d: d is None
        )
        moving, fixed = eqx.partition(self.field, moves)

        def along(direction: Any, tangent: Array) -> tuple[Array, Array]:
            direction = moving if self.directions is None else direction
            return jax.jvp(lambda m, y: eqx.combine(m, fixed)(t, y), (moving, stack[0]), (direction, tangent))

        f, tangents = jax.vmap(along, out_axes=(None, 0))(self.directions, stack[1:])
        return jnp.concatenate([f[None], tangents])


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
    field: Any, y0: Array, ts: Float[Array, " time"], integrator: Integrator, method: March = march
) -> Flowed:
    """Solve y' = field(t, y) from y0 at `ts[0]`. The field is a pytree, and its leaves are differentiable."""
    return _flow(field, y0, ts, jax.lax.stop_gradient(integrator), method=method)


@eqx.filter_custom_jvp
def _flow(field: Any, y0: Array, ts: Array, integrator: Integrator, *, method: March) -> Flowed:
    return method(field, y0, ts, integrator)


@_flow.def_jvp
def _flow_jvp(primals: tuple, tangents: tuple, *, method: March) -> tuple[Flowed, tuple]:
    field, y0, ts, integrator = primals
    d_field, d_y0, d_ts, _ = tangents
    if d_ts is not None:
        # Starting later is the same as starting further back along the solution.
        d_y0 = (0 if d_y0 is None else d_y0) - field(ts[0], y0) * d_ts[0]

    # Each direction is as long as its input is large, so one tolerance suits them all.
    moving = jax.tree.map(lambda d, x: None if d is None else x, d_field, field, is_leaf=lambda d: d is None)
    y_size = None if d_y0 is None else jnp.broadcast_to(integrator.size(first_row(y0)), y0.shape)
    sizes, unravel = ravel_pytree(jax.lax.stop_gradient((moving, y_size)))
    sizes = jnp.where(jnp.abs(sizes) > 0, jnp.abs(sizes), 1.0)
    directions, starts = jax.vmap(unravel)(sizes[None] * np.eye(sizes.size))
    starts = jnp.zeros((sizes.size, *y0.shape)) if starts is None else starts

    stack = jnp.concatenate([y0[None], starts])
    stacks, steps, status = _flow(Variational(field, directions), stack, ts, integrator, method=method)
    ys = stacks[:, 0]
    d_ys = jnp.tensordot(ravel_pytree((d_field, d_y0))[0] / sizes, stacks[:, 1:], axes=(0, 1))
    if d_ts is not None:
        d_ys += jax.vmap(lambda t, y, dt: field(t, y) * dt)(ts[1:], ys, d_ts[1:])
    return Flowed(ys, steps, status), Flowed(d_ys, None, None)  # pyright: ignore[reportArgumentType]
