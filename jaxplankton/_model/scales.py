"""A model's own sizes and speed. Every tolerance is relative to them, so no result depends on units."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import generic
from .._numerics.tracing import is_traced
from .._stepping.integrate import Integrator
from .forcing import forcings
from .model import Model
from .states import flat_start


def start_of(model: Model) -> Float[Array, " n"]:
    return flat_start(model)


def state_scale(model: Model, *states: Array) -> Float[Array, " n"]:
    """Each state's usual size: its largest in `y0` and the given states, or else the other states'."""
    sizes = jnp.abs(jax.lax.stop_gradient(jnp.stack([start_of(model), *states])))
    size = jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0.0), axis=0)
    return jnp.where(size > 0, size, jnp.where(jnp.max(size) > 0, jnp.max(size), 1.0))


def rate_scale(model: Model, scale: Float[Array, " n"]) -> Float[Array, ""]:
    """How fast the model moves. The products J_ij J_ji do not depend on the states' units."""
    jacobian = jax.jacfwd(lambda y: jax.lax.stop_gradient(model)(0.0, y))(scale * generic(len(scale)) ** 0.2)
    rate = jnp.sqrt(jnp.sum(jnp.abs(jacobian * jacobian.T)) / len(scale))
    return jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1.0)


def check_rtol(rtol: Any) -> None:
    if not is_traced(rtol) and not 1e-15 <= rtol < 1:
        raise ValueError(f"rtol must be between 1e-15 and 1, not {rtol}")


def integrator_for(model: Model, scale: Array, rtol: Any, max_steps: Any) -> Integrator:
    kinks = tuple(filter(None, (forcing.kinks() for forcing in forcings(model))))
    return Integrator(
        jnp.abs(scale), jnp.asarray(rtol, float), jnp.asarray(max_steps), model.nonnegative, kinks
    )
