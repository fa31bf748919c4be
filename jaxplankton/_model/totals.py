"""The linear totals that a closed model conserves."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import generic, qr
from .._numerics.status import Status, fails
from .conservation import LEAK_TOLERANCE, LEAST_TURNOVER, trial_states
from .model import Model
from .states import flat_start
from .structure import changes, structure

# Every solve pays for these trials, so they are few: at most so many corners, and so many other states.
_CORNERS, _OTHERS = 32, 12
# Time steps keep a true total to rounding, which stays below this over millions of them.
_DRIFT_TOLERANCE = 1e-7


def total_weights(model: Model, scale: Float[Array, " n"]) -> Float[Array, "totals n"]:
    """Rows w for which w . y is conserved, as smooth functions of the parameters."""
    if (weights := structure(model).weights) is not None:
        return jnp.asarray(weights)
    count, n = structure(model).totals, len(scale)
    factors = np.exp(np.random.default_rng(0).uniform(-1, 1, (n + 2, n)))
    rates = jax.vmap(lambda y: changes(model, 0.0, y))(jnp.abs(scale)[None] * factors).reshape(-1, n)
    sizes = jax.lax.stop_gradient(jnp.max(jnp.abs(rates), axis=0))
    sizes = jnp.where(sizes > 0, sizes, 1.0)[None]
    # The weights annihilate every rate, and are normalised against generic rows.
    q, r = qr(jnp.concatenate([rates / sizes, generic(count * n).reshape(count, n)]))
    return jax.scipy.linalg.solve_triangular(r, q[-count:].T).T / sizes


def level_status(model: Model) -> Array:
    """Whether the totals hold at these very parameter values, at every size that `y0` allows.

    They were found at other values, so a loss above some threshold may have been out of their reach.
    """
    if not structure(model).totals:
        return jnp.int32(Status.ok)
    model = jax.lax.stop_gradient(model)
    start = flat_start(model)
    weights, corners = total_weights(model, jnp.where(start == 0, 1.0, start)), min(len(start), _CORNERS)
    states = trial_states(jnp, weights, start, corners, corners + _OTHERS)
    rates = jax.vmap(lambda y: model(0.0, y))(states)
    rates = jnp.where(jnp.all(jnp.isfinite(rates), axis=1, keepdims=True), rates, 0.0)
    turnover = jnp.abs(rates) @ jnp.abs(weights).T
    allowed = LEAK_TOLERANCE * (turnover + LEAST_TURNOVER * jnp.mean(turnover, axis=0, keepdims=True))
    return fails(jnp.any(jnp.abs(rates @ weights.T) > allowed), Status.not_conserved)


def drift_status(model: Model, start: Float[Array, " n"], end: Float[Array, " n"]) -> Array:
    """Whether a run from `start` to `end` has kept the totals."""
    if not structure(model).totals:
        return jnp.int32(Status.ok)
    model, start, end = jax.lax.stop_gradient((model, start, end))
    weights = total_weights(model, jnp.where(start == 0, 1.0, start))
    size = jnp.abs(weights) @ jnp.maximum(jnp.abs(start), jnp.abs(end))
    return fails(jnp.any(jnp.abs(weights @ (end - start)) > _DRIFT_TOLERANCE * size), Status.not_conserved)
