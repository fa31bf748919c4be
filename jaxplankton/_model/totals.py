"""The linear totals that a closed model conserves."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import generic, qr
from .model import Model
from .structure import structure


def total_weights(model: Model, scale: Float[Array, " n"]) -> Float[Array, "totals n"]:
    """Rows w for which w . y is conserved, as smooth functions of the parameters."""
    count, weights, _ = structure(model)
    if weights is not None:
        return jnp.asarray(weights)
    n = len(scale)
    factors = np.exp(np.random.default_rng(0).uniform(-1, 1, (n + 2, n)))
    rates = jax.vmap(lambda y: model(0.0, y))(jnp.abs(scale)[None] * factors)
    sizes = jax.lax.stop_gradient(jnp.max(jnp.abs(rates), axis=0))
    sizes = jnp.where(sizes > 0, sizes, 1.0)[None]
    # The weights annihilate every rate, and are normalised against generic rows.
    q, r = qr(jnp.concatenate([rates / sizes, generic(count * n).reshape(count, n)]))
    return jax.scipy.linalg.solve_triangular(r, q[-count:].T).T / sizes
