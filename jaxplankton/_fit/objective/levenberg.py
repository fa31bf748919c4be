"""Levenberg-Marquardt within bounds, as an optimistix solver. optimistix's own keeps no bounds."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, ArrayLike, Float, PyTree

_LONGEST_STEP = 2.0
# One small gain may only mean heavy damping, which falls tenfold after each good step.
_QUIET_STEPS = 3
# The first damping, as a share of the first cost, makes the first step change the unknowns by about 1.
_FIRST_DAMPING = 0.03

Function = Callable[[Array, PyTree], tuple[Array, PyTree]]
Options = dict[str, Array]
# The damping falls to no less than this share in a step, and never below the rounding of the curvature.
_FASTEST_FALL, _ROUNDING = 0.1, 1e-15


class Descent(NamedTuple):
    """The best point's sum of squares and auxiliary output, and the point to try next."""

    cost: Array
    trial: Array
    promised: Array
    damping: Array
    growth: Array
    quiet: Array
    steps: Array
    aux: PyTree


class BoundedLevenbergMarquardt(optx.AbstractLeastSquaresSolver):
    """For unknowns of order one, and a function whose auxiliary output is (Jᵀr, JᵀJ, anything else).

    It stops when steps promise less than `rtol * cost + atol`, or after `budget` evaluations. A point with
    NaN residuals is only a rejected step. `options` holds `lower` and `upper`; equal bounds fix an unknown.
    """

    rtol: ArrayLike
    atol: ArrayLike
    budget: ArrayLike
    norm: Callable = eqx.field(static=True, default=optx.max_norm)

    def init(
        self,
        fn: Function,
        y: Array,
        args: PyTree,
        options: Options,
        f_struct: PyTree,
        aux_struct: PyTree,
        tags: frozenset,
    ) -> Descent:
        aux = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), aux_struct)
        one, none = jnp.ones(()), jnp.int32(0)
        return Descent(
            cost=jnp.inf * one,
            trial=y,
            promised=one,
            damping=one,
            growth=2 * one,
            quiet=none,
            steps=none,
            aux=aux,
        )

    def step(
        self, fn: Function, y: Array, args: PyTree, options: Options, state: Descent, tags: frozenset
    ) -> tuple[Array, Descent, PyTree]:
        residuals, aux = fn(state.trial, args)
        cost = residuals @ residuals
        cost = jnp.where(jnp.isfinite(cost + jnp.trace(aux[1])), cost, jnp.inf)
        first, better = state.steps == 0, cost < state.cost
        gain = jnp.clip((state.cost - cost) / state.promised, 0, 1)
        # Nielsen's (1999) rule.
        factor = jnp.where(better, jnp.maximum(_FASTEST_FALL, 1 - (2 * gain - 1) ** 3), state.growth)
        damping = jnp.where(first, _FIRST_DAMPING * cost + self.atol, state.damping * factor)
        y, cost, aux = jax.tree.map(
            lambda new, old: jnp.where(better | first, new, old),
            (state.trial, cost, aux),
            (y, state.cost, state.aux),
        )
        gradient, curvature, _ = aux
        trial = _damped_point(y, gradient, curvature, damping, options["lower"], options["upper"])
        promised = -(trial - y) @ (2 * gradient + curvature @ (trial - y))
        quiet = jnp.where(jnp.abs(promised) <= self.rtol * cost + self.atol, state.quiet + 1, 0)
        trial = jnp.where(promised > 0, trial, y)
        growth = jnp.where(better, 2.0, 2 * state.growth)
        after = Descent(
            cost=cost,
            trial=trial,
            promised=promised,
            damping=damping,
            growth=growth,
            quiet=quiet,
            steps=state.steps + 1,
            aux=aux,
        )
        return y, after, aux

    def terminate(
        self, fn: Function, y: Array, args: PyTree, options: Options, state: Descent, tags: frozenset
    ) -> tuple[Array, optx.RESULTS]:
        ended = (state.quiet >= _QUIET_STEPS) | (state.steps >= self.budget) | ~jnp.isfinite(state.damping)
        return ended, optx.RESULTS.successful

    def postprocess(
        self,
        fn: Function,
        y: Array,
        aux: PyTree,
        args: PyTree,
        options: Options,
        state: Descent,
        tags: frozenset,
        result: optx.RESULTS,
    ) -> tuple[Array, PyTree, dict[str, Array]]:
        return y, aux, {"cost": state.cost}


def _damped_point(
    y: Float[Array, " k"], gradient: Array, curvature: Array, damping: Array, lower: Array, upper: Array
) -> Float[Array, " k"]:
    """The damped step's end. An unknown that presses on its bound takes no part in it."""
    moves = ~(((y <= lower) & (gradient >= 0)) | ((y >= upper) & (gradient <= 0)))
    matrix = jnp.where(moves[:, None] & moves[None], curvature, 0.0)
    matrix += jnp.diag(damping + _ROUNDING * jnp.diagonal(curvature))
    step = -jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), jnp.where(moves, gradient, 0.0))
    step /= jnp.maximum(1.0, jnp.max(jnp.abs(step)) / _LONGEST_STEP)
    return jnp.clip(y + step, lower, upper)
