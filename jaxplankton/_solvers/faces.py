"""The faces of the non-negative region: the sets of states that may be extinct together."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._model.events import jump_changes
from .._model.model import Model
from .._numerics.linalg import generic
from .._systems.chart import Chart

# A rate vanishes with its state if it keeps falling as the state is cut to these shares of its usual size,
_TRACES, _VANISHING = np.array([1.0, 1e-30, 1e-60]), 1e-3
# or if it is down to what rounding leaves of terms that cancel.
_CANCELLED = 1e-15
_PHASES = np.linspace(0.01, 1, 12, endpoint=False)


def candidate_faces(n: int, most: int) -> np.ndarray:
    """Masks of extinct states: all if they number at most `most`, else those with few extinct or alive."""
    masks: list[np.ndarray] = []
    for size in range(n // 2 + 1):
        for chosen in itertools.combinations(range(n), size):
            if len(masks) >= most:
                return np.array(masks[:most])
            mask = np.isin(np.arange(n), chosen)
            masks += [mask] if 2 * size == n else [mask, ~mask]
    return np.array(masks)


def is_invariant(model: Model, chart: Chart, faces: Bool[Array, "faces n"]) -> Bool[Array, " faces"]:
    """For each face, whether its extinct states stay extinct."""
    usual = generic(len(chart.scale)) * chart.scale

    def changes(y: Array) -> Array:
        # An inflow may be off for a part of the time, and an event may bring a species in.
        times = np.zeros(1) if model.forcing_period is None else model.forcing_period * _PHASES
        flows = jnp.max(jnp.abs(jax.vmap(model, in_axes=(0, None))(times, y)), axis=0)
        return flows + chart.rate * jnp.sum(jnp.abs(jump_changes(model, times[-1], y)), axis=0)

    def rates(trace: Array) -> Array:
        return jax.vmap(changes)(jnp.where(faces, trace, 1.0) * usual[None])

    present, rare, rarer = jax.vmap(rates)(jnp.asarray(_TRACES))
    # No size of the other rates enters, so a slow inflow counts beside reactions of any speed.
    return jnp.all(~faces | (rarer <= _VANISHING * rare) | (rare <= _CANCELLED * present), axis=1)
