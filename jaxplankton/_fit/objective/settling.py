"""The periodic response or the steady state of each series, as the fixed point of a map of its first state.

For a cycle the map is one period of the forcing. For a steady state it is one step of Euler's method, with a
step for each state. The iteration is pseudo-transient continuation, which becomes Newton's method near the
fixed point: Kelley & Keyes (1998), SIAM J. Numer. Anal. 35, 508-523.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.model import Model
from ..._model.scales import start_of
from ..._model.totals import total_weights
from ..._numerics.linalg import solve
from ..._numerics.status import Status, fails, first_failure
from .data import Data
from .marching import Marched

# An iteration for a cycle costs a period's run, and one for a steady state only the rates.
_MOST_ITERATIONS = {"cycle": 40, "equilibrium": 200}
# While a period changes a state by more than this share, running on is safer than Newton's method.
_FAR = 0.5
# The most by which one iteration divides or multiplies a concentration.
_DEEPEST_FALL, _HIGHEST_RISE = 100.0, 10.0
# A species that the search has lost comes back at this share of its unit, so that it can invade.
_INOCULUM = 1e-3
# The last change is applied to first order, and its square must be this share of the tolerance.
_LEFT_OVER = 0.01


class Regime(eqx.Module):
    """`pace` holds the steps of Euler's method, and `absent` the species that a series is known to lack."""

    pace: Float[Data, "series n"]
    absent: Bool[Data, "series n"]
    kind: str = eqx.field(static=True)
    closed: bool = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)


class Lap(NamedTuple):
    """One application of the map: the stacks at all times, each series' image, and each state's peak."""

    stacks: Float[Array, "times rows n"]
    images: Float[Array, "series rows n"]
    peaks: Float[Array, "series n"]
    marched: Marched


class Settled(NamedTuple):
    """The last lap, and how its first states must move: row 0 to close it, the others with each parameter.

    The moves are in the unknowns of the first states, whose derivatives are a stack's last rows.
    """

    lap: Lap
    moves: Float[Array, "series 1+free n"]
    status: Array


def with_totals(model: Model, y: Float[Array, " n"], scale: Float[Array, " n"]) -> Float[Array, " n"]:
    """The state, rescaled to the conserved totals of the model's start."""
    weights = total_weights(model, scale)
    shares = weights * (jnp.abs(y) if model.nonnegative else scale**2)[None]
    return y + solve(shares @ weights.T, weights @ (start_of(model) - y)) @ shares


def settle(
    regime: Regime,
    lap_from: Callable[[Float[Array, "series n"]], Lap],
    starts: Float[Array, "series n"],
    units: Float[Array, " n"],
    rtol: Data,
    exactly: Bool[Array, ""],
) -> Settled:
    """Iterate from `starts` to the fixed points or, unless `exactly`, take one lap from them."""
    if regime.nonnegative:
        starts = jnp.where(exactly & (starts <= 0) & ~regime.absent, _INOCULUM * units[None], starts)

    class Iterate(NamedTuple):
        count: Array
        done: Array
        y: Array
        change: Array
        lap: Lap

    def iterate(last: Iterate) -> Iterate:
        y = last.y + last.change
        lap = lap_from(y)
        change, error = jax.vmap(lambda *each: _improve(regime, units, *each))(y, lap.images, lap.peaks)
        done = ~exactly | (jnp.max(error) < jnp.sqrt(_LEFT_OVER * rtol))
        return Iterate(count=last.count + 1, done=done, y=y, change=change, lap=lap)

    def unfinished(last: Iterate) -> Array:
        healthy = (last.lap.marched.status == Status.ok) & jnp.all(jnp.isfinite(last.change))
        return ~last.done & healthy & (last.count < _MOST_ITERATIONS[regime.kind])

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(lap_from, starts))
    first = Iterate(count=jnp.int32(0), done=jnp.array(False), y=starts, change=0 * starts, lap=blank)
    last = jax.lax.while_loop(unfinished, iterate, first)
    moves = jax.vmap(lambda *each: _moves(regime, units, *each))(last.y, last.change, last.lap.images)
    lost = Status.not_converged if regime.kind == "cycle" else Status.no_equilibrium
    status = first_failure(last.lap.marched.status, fails(~last.done, lost))
    return Settled(lap=last.lap, moves=jnp.where(exactly, moves, 0.0), status=status)


def _relative(regime: Regime, units: Array, y: Array, image: Array) -> tuple[Array, Array]:
    """The size against which each state is measured, and the map's Jacobian less 1 in those sizes."""
    n, slope = len(y), jnp.hypot(units, y)
    size = jnp.where(y > 0, y, units) if regime.nonnegative else slope
    return size, image[-n:].T * (size / slope)[None] / size[:, None] - jnp.eye(n)


def _improve(regime: Regime, units: Array, y: Array, image: Array, peak: Array) -> tuple[Array, Array]:
    """The next change of one series' first state, and its relative size."""
    size, jacobian = _relative(regime, units, y, image)
    gap, matters = (image[0] - y) / size, jnp.ones_like(y)
    if regime.nonnegative:
        # A growing species is treated in logarithms, so that no step leads to a state which it could invade.
        jacobian -= jnp.diag(jnp.maximum(gap, 0.0))
        # A declining one stops mattering once it is negligible at all times.
        matters = jnp.where(gap > 0, 1.0, peak / jnp.hypot(units, peak))
    distance = jnp.minimum(jnp.max(matters * jnp.abs(gap)), 1.0)
    step = solve(distance / 3 * jnp.eye(len(y)) - jacobian, gap)
    error = jnp.maximum(jnp.max(matters * jnp.abs(step)), distance)
    step /= jnp.maximum(1.0, jnp.max(step if regime.nonnegative else jnp.abs(step)) / _HIGHEST_RISE)
    change = y * jnp.maximum(step, 1 / _DEEPEST_FALL - 1) if regime.nonnegative else size * step
    if regime.kind == "cycle":
        lowest = y / _DEEPEST_FALL**3 if regime.nonnegative else -jnp.inf
        change = jnp.where(distance > _FAR, jnp.maximum(image[0], lowest) - y, change)
    return change, error


def _moves(regime: Regime, units: Array, y: Array, change: Array, image: Array) -> Array:
    """The last change, and the fixed point's derivatives by the implicit function theorem."""
    size, jacobian = _relative(regime, units, y, image)
    in_parameters = jax.vmap(lambda row: size * solve(-jacobian, row / size))(image[1 : -len(y)])
    return jnp.concatenate([change[None], in_parameters]) / jnp.hypot(units, y)[None]
