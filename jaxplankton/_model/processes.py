"""Pieces of rate equations that stay finite, with their derivatives, at zero concentration."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

# The name under which these are traced. Their switches only guard against zero, and make no corner.
GUARD = "guard"
Piece = TypeVar("Piece", bound=Callable[..., Array])
# A quotient's derivative divides by the square, so its guard starts well above underflow.
_VANISHING = 1e-100
# Below this, five terms of a series are more accurate than the formula's derivatives.
_SERIES = 1e-3
# At 0 the slope of a power below 1 is infinite; a large number keeps its sign and stays usable.
_STEEP = 1e30


def _guard(piece: Piece) -> Piece:
    def guard(*args: ArrayLike, **kwargs: ArrayLike) -> Array:
        return piece(*args, **kwargs)

    compiled = jax.jit(guard)
    return cast(Piece, functools.wraps(piece)(lambda *args, **kwargs: compiled(*args, **kwargs)))


@_guard
def ratio(numerator: ArrayLike, denominator: ArrayLike, at_zero: ArrayLike = 0.0) -> Array:
    """A quotient that takes its limit `at_zero` where the denominator vanishes."""
    vanishes = jnp.abs(denominator) < _VANISHING
    return jnp.where(vanishes, at_zero, numerator / jnp.where(vanishes, 1.0, denominator))


@_guard
def saturation_over(x: ArrayLike) -> Array:
    """(1 - exp(-x))/x."""
    small = jnp.abs(x) < _SERIES
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5))), -jnp.expm1(-safe) / safe)


@_guard
def power(x: Array, exponent: Array | float) -> Array:
    """x to a positive power. Below zero it is defined for the powers 1 and 2, and is otherwise 0."""
    present = x > 0
    above = jnp.exp(exponent * jnp.log(jnp.where(present, x, 1.0)))
    steep = jnp.where((exponent < 1) & (x == 0), _STEEP, 0.0)
    return jnp.where(present, above, x * jnp.where(exponent == 1, 1.0, jnp.where(exponent == 2, x, steep)))
