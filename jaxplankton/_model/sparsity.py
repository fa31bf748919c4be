"""Whether a model's Jacobian is banded in some order of its states, as a water column's is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.banded import Band
from .._programs.program import program
from .abstract import parameter_draws, per_structure
from .forcing import forcings
from .model import Model
from .states import flat_start, state_count

# Below so many states, or so many blocks, dense algebra is as fast.
_FEWEST_STATES, _FEWEST_BLOCKS = 60, 10
# Each set of parameters is tried at a state whose entries are within exp(±spread) of the start's.
_SPREADS = (1.0, 1.0, 4.0, 4.0, 10.0, 10.0)
# With no table to say otherwise, times are drawn from this range.
_ANY_TIME = (0.0, 1e3)


def jacobian_band(model: Model) -> Band | None:
    """The band, or None where it would not pay.

    It comes from the Jacobian at a few states, so a coupling that acts only in rare ones can be missed. Use
    it only where an inexact Jacobian costs time and no accuracy.
    """
    return _jacobian_band(model) if state_count(model) >= _FEWEST_STATES else None


@per_structure
def _jacobian_band(model: Model) -> Band | None:
    from scipy.sparse import csgraph, csr_array

    random, n = np.random.default_rng(0), state_count(model)
    low, high = max((forcing.span() for forcing in forcings(model)), default=(-np.inf, np.inf))
    times = random.uniform(*((low, high) if np.isfinite(low) else _ANY_TIME), len(_SPREADS))
    draws, coupled = parameter_draws(model), np.eye(n, dtype=bool)
    for leaves, t, spread in zip(draws, times, _SPREADS, strict=True):
        coupled |= np.asarray(_couplings.now(model, leaves, t, np.exp(random.uniform(-spread, spread, n))))
    coupled |= coupled.T
    rows, columns = np.nonzero(coupled)

    def width(order: np.ndarray) -> int:
        places = np.argsort(order)
        return max(int(np.abs(places[rows] - places[columns]).max()), 1)

    # Reverse Cuthill-McKee can miss the best order of a column, which is layer by layer.
    orders = [np.arange(n).reshape(k, -1).T.ravel() for k in range(1, n // _FEWEST_BLOCKS + 1) if n % k == 0]
    best = min([*orders, csgraph.reverse_cuthill_mckee(csr_array(coupled), symmetric_mode=True)], key=width)
    return Band(order=tuple(best.tolist()), width=width(best)) if _FEWEST_BLOCKS * width(best) <= n else None


@program
def _couplings(model: Model, leaves: list[Any], t: Array, factors: np.ndarray) -> Array:
    """Where the Jacobian of the model with these parameters is not 0, at a multiple of its start."""
    model = jax.tree.unflatten(jax.tree.structure(model), leaves)
    start = flat_start(model)
    return jax.jacfwd(lambda y: model(t, y))(jnp.where(start == 0, 1.0, start) * factors) != 0
