"""The one Newton solver: a damped optimistix root finder."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .linalg import solve

# In scaled unknowns. A longer step leaves the region in which the linearisation means anything.
_LONGEST_STEP = 2.0
# A step that did not help is cut to this share, until it is no longer than the second number.
_BACKTRACKING, _SHORTEST_STEP = 0.3, 1e-3
# Below this residual pseudo-transient continuation hands over to plain Newton steps.
_END_OF_DRAG = 1e-7
# By default Newton's method ends with a step this small.
TOLERANCE = 1e-9
# A step this share of the tolerance shows that the linearisation before it was already at the root.
_POLISHED = 0.01


class NewtonStep(NamedTuple):
    """One linearisation: the residual's norm, the step that it gives, and the step's scaled `size`."""

    error: Float[Array, ""]
    step: Float[Array, " n"]
    size: Float[Array, ""]
    aux: PyTree
    # False for a step whose smallness proves nothing, as in pseudo-transient continuation.
    conclusive: Bool[ArrayLike, ""] = True


class Root(NamedTuple):
    """Where Newton's method ended. The other fields are from just before its last step, of some `size`."""

    u: Array
    converged: Array
    iterations: Array
    first_step: Array
    first_error: Array
    error: Array
    size: Array
    jacobian: PyTree
    aux: PyTree


class _State(NamedTuple):
    root: Root
    step: Array
    damping: Array
    stop: Array


class _DampedNewton(optx.AbstractRootFinder):
    """Backtracks until the residual or the Newton step shrinks, with one linearisation an iteration.

    The function gives a whole `NewtonStep` as its auxiliary output, so each system can use its own sparsity.
    """

    atol: Any
    limit: ArrayLike
    polish: ArrayLike
    monotone: ArrayLike
    rtol: float = 0.0
    norm: Callable = optx.max_norm  # pyright: ignore[reportIncompatibleVariableOverride]

    def init(self, fn, y, args, options, f_struct, aux_struct, tags) -> _State:  # noqa: ANN001
        far, zeros = jnp.full((), np.inf, float), jnp.zeros_like(y)
        root = Root(
            u=y,
            converged=jnp.asarray(False),
            iterations=jnp.int32(0),
            first_step=zeros,
            first_error=far,
            error=far,
            size=far,
            jacobian=None,
            aux=jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), aux_struct.aux),
        )
        return _State(root, step=zeros, damping=jnp.zeros(()), stop=jnp.asarray(self.limit) <= 0)

    def step(self, fn, y, args, options, state: _State, tags) -> tuple:  # noqa: ANN001
        # A stopped lane of a batch is still evaluated, and at NaN an integration in it ends at once.
        _, linear = fn(jnp.where(state.stop, jnp.nan, y), args)
        error, step, size, aux, conclusive = linear
        old = state.root
        better = (error < old.error) | (size < jnp.maximum(old.size, self.atol))
        accept = jnp.isfinite(error) & (better | jnp.logical_not(self.monotone))
        close = size < self.atol
        if self.polish is not False:
            close &= jnp.logical_not(self.polish) | (old.size < self.atol) | (size < _POLISHED * self.atol)
        new = old._replace(
            u=y,
            converged=close & conclusive,
            first_step=jnp.where(old.iterations == 0, step, old.first_step),
            first_error=jnp.where(old.iterations == 0, error, old.first_error),
            error=error,
            size=size,
            aux=aux,
        )
        root, step, damping = jax.tree.map(
            lambda accepted, refused: jnp.where(accept, accepted, refused),
            (new, step, jnp.minimum(1.0, _LONGEST_STEP / size)),
            (old, state.step, _BACKTRACKING * state.damping),
        )
        root = root._replace(iterations=old.iterations + 1)
        hopeless = ~jnp.isfinite(root.size) | (
            ~accept & (damping * jnp.maximum(root.size, 1) < _SHORTEST_STEP)
        )
        stop = root.converged | hopeless | (root.iterations >= self.limit)
        return root.u + damping * step, _State(root, step, damping, stop), linear

    def terminate(self, fn, y, args, options, state: _State, tags) -> tuple:  # noqa: ANN001
        return state.stop, optx.RESULTS.successful

    def postprocess(self, fn, y, aux, args, options, state, tags, result) -> tuple:  # noqa: ANN001
        return y, aux, {}


def damped_newton(
    newton_step: Callable[[Array], NewtonStep],
    guess: Float[Array, " n"],
    *,
    tolerance: ArrayLike,
    iterations: ArrayLike,
    polish: ArrayLike = False,
    monotone: ArrayLike = True,
) -> Root:
    """Take Newton steps until one is smaller than `tolerance`. Not differentiable.

    `polish` goes on until the linearisation, too, is from the root. Unless `monotone`, every finite step is
    taken. With no iterations, a lane of a batch costs nothing.
    """
    solver = _DampedNewton(atol=tolerance, limit=iterations, polish=polish, monotone=monotone)

    # The inner `jit` makes the system be traced once, though its shapes are asked for first.
    @jax.jit
    def function(u: Array, _: None) -> tuple[Array, NewtonStep]:
        linear = newton_step(u)
        return linear.step, linear

    step_shape, aux_shape = function.eval_shape(guess, None)
    start = (guess, solver.init(function, guess, None, {}, step_shape, aux_shape, frozenset()))
    y, state = jax.lax.while_loop(
        lambda carry: ~solver.terminate(function, carry[0], None, {}, carry[1], frozenset())[0],
        lambda carry: solver.step(function, carry[0], None, {}, carry[1], frozenset())[:2],
        start,
    )
    return state.root._replace(u=jnp.where(state.root.converged, y, state.root.u))


def linearise(function: Callable[[Array], tuple[Array, PyTree]], u: Array) -> tuple[Array, Array, PyTree]:
    """The value, Jacobian and auxiliary output of a function, from one evaluation."""
    return jax.vmap(lambda du: jax.jvp(function, (u,), (du,), has_aux=True), out_axes=(None, 1, None))(
        np.eye(len(u))
    )


def newton(
    residual: Callable[[Array], tuple[Array, PyTree]],
    guess: Float[Array, " n"],
    *,
    tolerance: ArrayLike = TOLERANCE,
    iterations: ArrayLike = 30,
    relative: ArrayLike = 1.0,
    drag: ArrayLike = 0.0,
    polish: ArrayLike = False,
) -> Root:
    """`damped_newton` on `residual(u)[0] = 0` with a dense Jacobian, in unknowns and equations of size 1.

    A step is measured against `1 + relative * |u|`. `drag` follows u' = residual towards a root first
    (pseudo-transient continuation: Kelley & Keyes 1998).
    """

    def newton_step(u: Array) -> NewtonStep:
        value, jacobian, aux = linearise(residual, u)
        error = jnp.max(jnp.abs(value))
        # With drag this is an implicit Euler step, which lengthens as the residual falls.
        shift = drag * jnp.where(error > _END_OF_DRAG, error, 0.0)
        step = solve(jacobian - shift * np.eye(len(u)), -value)
        size = jnp.max(jnp.abs(step) / (1 + relative * jnp.abs(u)))
        return NewtonStep(error=error, step=step, size=size, aux=(jacobian, aux), conclusive=shift == 0)

    root = damped_newton(
        newton_step, guess, tolerance=tolerance, iterations=iterations, polish=polish, monotone=drag == 0
    )
    return root._replace(jacobian=root.aux[0], aux=root.aux[1])
