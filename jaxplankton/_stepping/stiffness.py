"""Noticing that the explicit method is held back by a fast mode that has died away."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._numerics.linalg import generic
from .piece import Field

Size = Callable[[Array], Array]

# A look at the fastest rate, by so many turns of the power method, costs about a step. The gap between looks
# is a power of 2.
_POWER_STEPS, _BETWEEN_LOOKS = 4, 256
# Accuracy alone keeps h |λ| below about 0.2 at our tolerances, and stability ends at 3.5.
_FAST = 0.5
# The share by which one step of the stiff method changes the solution, and about how many it takes in all.
_STIFF_STRIDE, _STIFF_STEPS = 0.03, 300
# A state that changes by less than this many tolerances in a step is at rest but for noise.
_NOISE = 30.0
# The counts below are steps of a small model, and are fewer for a large one, whose steps take longer.
# Less than this is not worth a second program. Any model looks stiff once it is at rest.
_WORTH, _WORTH_AT_REST, _WORTH_A_LOOP = 40_000, 1_300_000, 6_000
# A mild model is held back for a few hundred steps as it comes to rest, and for many thousands where it
# creeps towards a bifurcation.
_PATIENCE, _PATIENCE_OF_A_SEARCH = 1_000, 130_000


class Costs(NamedTuple):
    """What an explicit step costs in steps of a small model, and a stiff step in explicit ones."""

    explicit: ArrayLike
    stiff: ArrayLike

    @classmethod
    def of(cls, n: int, bandwidth: int | None) -> "Costs":
        dense = 3 + n / 4 + n**2 / 1000
        return cls(1 + n / 10, dense if bandwidth is None else min(dense, 5 + bandwidth**2 / 2))

    def break_even(self, worth: float) -> Array:
        """The explicit steps from which the stiff method is the better one."""
        return jnp.asarray(worth / self.explicit + _STIFF_STEPS * self.stiff)


class Step(NamedTuple):
    """A step of length h from the state y, whose slope is f."""

    t: Array
    h: Array
    y: Array
    f: Array
    rtol: Array


class Detector(NamedTuple):
    """A run that is to last until `horizon` is stiff once it has been held back for `patience` steps."""

    costs: Costs
    patience: ArrayLike
    horizon: ArrayLike

    @classmethod
    def of(cls, costs: Costs, horizon: ArrayLike | None) -> "Detector":
        """With no horizon it is for a search, which should judge each loop by `pays_for_a_loop`."""
        if horizon is None:
            return cls(costs, costs.break_even(_PATIENCE_OF_A_SEARCH), jnp.inf)
        return cls(costs, _PATIENCE, horizon)

    def pays_for_a_loop(self, held: Array) -> Array:
        """Whether the stiff method would do better round a loop in which so many steps were held back."""
        return held > self.costs.break_even(_WORTH_A_LOOP)

    def count(self, held: Array, steps: Array, field: Field, size_of: Size, step: Step) -> Array:
        """`held` after a step. Now and then one is judged, and stands for all since the last."""

        def judge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # The barrier keeps XLA from moving the work out of the loop.
            held, same = jax.lax.optimization_barrier((carry[1], step))
            change = jnp.where(
                self._holds_back(field, size_of(same.y), same), _BETWEEN_LOOKS, -_BETWEEN_LOOKS
            )
            return jnp.asarray(False), jnp.maximum(held + change.astype(held.dtype), 0)

        # A batch skips a loop of no turns, but would run both sides of a `cond`.
        due = jnp.bitwise_and(steps + 1, _BETWEEN_LOOKS - 1) == 0
        return jax.lax.while_loop(lambda carry: carry[0], judge, (due, held))[1]

    def _holds_back(self, field: Field, size: Array, step: Step) -> Array:
        """Whether the stiff method would do better from here."""

        def power(_: Array, v: Array) -> Array:
            v = v / jnp.max(jnp.abs(v))
            return jax.jvp(lambda y: field(step.t, y), (step.y,), (v * size,))[1] / size

        v = jax.lax.fori_loop(0, _POWER_STEPS, power, jnp.asarray(generic(len(size)) - 1))
        change = step.h * jnp.max(jnp.abs(step.f) / size)
        worth = jnp.where(change > _NOISE * step.rtol, *map(self.costs.break_even, (_WORTH, _WORTH_AT_REST)))
        fast, gains = step.h * jnp.max(jnp.abs(v)) > _FAST, change * self.costs.stiff < _STIFF_STRIDE
        return fast & gains & (self.horizon - step.t > worth * step.h)
