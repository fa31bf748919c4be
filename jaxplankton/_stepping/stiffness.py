"""Noticing that the explicit method is held back by a fast mode that has died away."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# Accuracy alone keeps h |λ| below about 0.2 at our tolerances, and stability ends at 3.5.
_FAST = 0.5
# The share by which one step of the stiff method changes the solution.
_STIFF_STRIDE = 0.03
# A state that changes by less than this many tolerances in a step is at rest but for noise.
_NOISE = 30.0
# Fewer explicit steps than these are not worth a second program. Any model looks stiff once it is at rest.
_WORTH, _WORTH_AT_REST = 30_000, 1_000_000
# About how many steps the stiff method takes over a run.
_STIFF_STEPS = 300
# A mild model is held back for a few hundred steps as it comes to rest, and for many thousands where it
# creeps towards a bifurcation.
_PATIENCE, _PATIENCE_OF_A_SEARCH = 1_000, 100_000
_WORTH_A_LOOP = 5_000


def relative_cost(n: int) -> float:
    """How many explicit steps cost as much as one of the stiff method, with its dense Jacobian."""
    return 3 + n / 2 + n**2 / 1000


def pays_for_a_loop(held: Array, n: int) -> Array:
    """Whether the stiff method would do better round a loop in which so many steps were held back."""
    return held > _WORTH_A_LOOP + _STIFF_STEPS * relative_cost(n)


class Detector(NamedTuple):
    """A run that is to last until `horizon` is stiff once it has been held back for `patience` steps."""

    patience: Array
    horizon: Array

    @classmethod
    def until(cls, horizon: Array) -> "Detector":
        return cls(jnp.int32(_PATIENCE), horizon)

    @classmethod
    def endless(cls) -> "Detector":
        """For a search, which should judge each of its loops by `pays_for_a_loop` and start a new count."""
        return cls(jnp.int32(_PATIENCE_OF_A_SEARCH), jnp.full((), jnp.inf, float))

    def holds_back(
        self, secant: tuple[Array, Array], change: Array, weights: Array, rtol: Array, t: Array, h: Array
    ) -> Array:
        """Whether the stiff method would do better from here. `weights` are the inverse tolerances."""
        gap, response, change = (jnp.max(jnp.abs(part) * weights) for part in (*secant, change))
        cost = relative_cost(weights.shape[-1])
        worth = jnp.where(change > _NOISE, _WORTH, _WORTH_AT_REST) + _STIFF_STEPS * cost
        return (
            (response > _FAST * gap) & (change * rtol * cost < _STIFF_STRIDE) & (self.horizon - t > worth * h)
        )
