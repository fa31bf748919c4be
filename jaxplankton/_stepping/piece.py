"""The solution within one step.

A state has shape (n,), or (..., n) with the solution in its first row and tangents in the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Field = Callable[[Any, Any], Array]


class Piece(NamedTuple):
    """One step of a solution as a cubic. It starts after any jump, and a rejected step has zero length."""

    h: Array
    y0: Array
    f0: Array
    y1: Array
    f1: Array

    def at(self, fraction: Array) -> Array:
        rise = self.y1 - self.y0
        bend = (1 - fraction) * (self.h * self.f0 - rise) - fraction * (self.h * self.f1 - rise)
        return self.y0 + fraction * (rise + (1 - fraction) * bend)

    def integral(self) -> Array:
        return self.h * ((self.y0 + self.y1) / 2 + self.h * (self.f0 - self.f1) / 12)

    def turn(self) -> Array:
        """For each state, the fraction of the step at which it turns; 1 if it does not."""
        turns = self.f0 * jnp.sign(self.f1) < 0
        fraction = self.f0 / (self.f0 - self.f1)
        # One Newton step on the cubic's slope.
        curve = 6 * ((self.y1 - self.y0) / self.h - (self.f0 + self.f1) / 2)
        fraction -= curve * fraction * (1 - fraction) / (self.f1 - self.f0 + curve * (1 - 2 * fraction))
        return jnp.where(turns & (fraction > 0) & (fraction < 1), fraction, 1.0)

    def solution(self) -> "Piece":
        """The piece without its tangents."""
        return Piece(self.h, *(first_row(part) for part in self[1:]))


def first_row(y: Array) -> Float[Array, " n"]:
    return y[(0,) * (y.ndim - 1)]
