"""The one Newton solver: a damped optimistix root finder."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from .linalg import solve

_LONGEST_STEP = 2.0


class Root(NamedTuple):
    """Where Newton's method ended. `error`, `jacobian` and `aux` are from just before its last, tiny step."""

    u: Array
    converged: Array
    iterations: Array
    first_step: Array
    error: Array
    jacobian: Array
    aux: Any


class _State(NamedTuple):
    root: Root
    step: Array
    size: Array
    damping: Array
    stop: Array


class _DampedNewton(optx.AbstractRootFinder):
    """Backtracks until the residual or the Newton step shrinks, with one linearisation an iteration."""

    rtol: Any
    atol: Any
    drag: Any
    limit: Any
    polish: Any
    norm: Callable = optx.max_norm  # pyright: ignore[reportIncompatibleVariableOverride]

    def init(
        self, fn: Any, y: Array, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        jacobian, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), aux_struct)
        far = jnp.asarray(np.inf)
        root = Root(y, jnp.asarray(False), jnp.int32(0), jnp.zeros_like(y), far, jacobian, aux)
        return _State(root, jnp.zeros_like(y), far, jnp.asarray(0.0), jnp.asarray(self.limit <= 0))

    def step(self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any) -> tuple:
        # A stopped lane of a batch is still evaluated, and at NaN an integration in it ends at once.
        residual, (jacobian, aux) = fn(jnp.where(state.stop, jnp.nan, y), args)
        error = self.norm(residual)
        # With drag this is an implicit Euler step of u' = residual, which lengthens as the residual falls.
        shift = self.drag * jnp.where(error > 1e-7, error, 0.0)
        step = solve(jacobian - shift * np.eye(len(y)), -residual)
        size = self.norm(step / (1 + self.rtol * jnp.abs(y)))
        old = state.root
        better = (error < old.error) | (size < jnp.maximum(state.size, self.atol))
        accept = jnp.isfinite(error) & (better | (self.drag > 0))
        first_step = jnp.where(old.iterations == 0, step, old.first_step)
        close = size < self.atol
        if self.polish is not False:
            close &= jnp.logical_not(self.polish) | (state.size < self.atol) | (size < 0.01 * self.atol)
        new = Root(y, close & (shift == 0), old.iterations, first_step, error, jacobian, aux)
        root, step, size, damping = jax.tree.map(
            lambda accepted, refused: jnp.where(accept, accepted, refused),
            (new, step, size, jnp.minimum(1.0, _LONGEST_STEP / size)),
            (old, state.step, state.size, 0.3 * state.damping),
        )
        root = root._replace(iterations=old.iterations + 1)
        hopeless = ~jnp.isfinite(size) | (~accept & (damping * jnp.maximum(size, 1) < 1e-3))
        stop = root.converged | hopeless | (root.iterations >= self.limit)
        return root.u + damping * step, _State(root, step, size, damping, stop), (jacobian, aux)

    def terminate(self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any) -> tuple:
        return state.stop, optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Array, aux: Any, args: Any, options: Any, state: _State, tags: Any, result: Any
    ) -> tuple:
        return y, aux, {}


def linearise(function: Callable[[Array], tuple[Array, Any]], u: Array) -> tuple[Array, Array, Any]:
    """The value, Jacobian and auxiliary output of a function, from one evaluation."""
    return jax.vmap(lambda du: jax.jvp(function, (u,), (du,), has_aux=True), out_axes=(None, 1, None))(
        np.eye(len(u))
    )


def newton(
    residual: Callable[[Array], tuple[Array, Any]],
    guess: Float[Array, " n"],
    *,
    tolerance: Any = 1e-9,
    iterations: Any = 30,
    relative: Any = 1.0,
    drag: Any = 0.0,
    polish: Any = False,
) -> Root:
    """Solve `residual(u)[0] = 0`, in unknowns and equations scaled to about 1. Not differentiable.

    A step is measured against `1 + relative * |u|`. `drag` follows u' = residual towards a root first
    (pseudo-transient continuation). `polish` goes on until the Jacobian, too, is from the root. With no
    iterations, a lane of a batch costs nothing.
    """

    def linearised(u: Array, _: None) -> tuple[Array, tuple[Array, Any]]:
        value, jacobian, aux = linearise(residual, u)
        return value, (jacobian, aux)

    solver = _DampedNewton(rtol=relative, atol=tolerance, drag=drag, limit=iterations, polish=polish)
    solution = optx.root_find(linearised, solver, guess, has_aux=True, max_steps=None, throw=False)
    root: Root = solution.state.root
    return root._replace(u=jnp.where(root.converged, solution.value, root.u))
