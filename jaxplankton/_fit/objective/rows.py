"""Residuals with their Jacobian, of which each row touches few of the unknowns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .data import Data


class Rows(NamedTuple):
    """Each residual's derivatives `slopes` in the unknowns `columns`, or with none, in the first unknowns."""

    residuals: Float[Array, " rows"]
    slopes: Float[Array, "rows k"]
    columns: Int[Array, "rows k"] | None

    def times(self, factor: Float[Data, " rows"]) -> "Rows":
        return self._replace(residuals=self.residuals * factor, slopes=self.slopes * factor[:, None])

    def at(self, move: Float[Array, " unknowns"]) -> Float[Array, " rows"]:
        """The residuals after a move of the unknowns, to first order."""
        moves = move[None, : self.slopes.shape[1]] if self.columns is None else move[self.columns]
        return self.residuals + jnp.sum(self.slopes * moves, axis=1)

    def jacobian(self, size: int) -> Float[Array, "rows size"]:
        if self.columns is None:
            return jnp.pad(self.slopes, ((0, 0), (0, size - self.slopes.shape[1])))
        count = len(self.residuals)
        return jnp.zeros((count, size)).at[np.arange(count)[:, None], self.columns].add(self.slopes)

    def normal_equations(self, size: int) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
        """Jᵀr and JᵀJ."""
        if self.columns is None:
            padding = (0, size - self.slopes.shape[1])
            return jnp.pad(self.residuals @ self.slopes, padding), jnp.pad(
                self.slopes.T @ self.slopes, padding
            )
        gradient = jnp.zeros(size).at[self.columns].add(self.residuals[:, None] * self.slopes)
        places = self.columns[:, :, None] * size + self.columns[:, None]
        products = self.slopes[:, :, None] * self.slopes[:, None]
        return gradient, jnp.zeros(size * size).at[places].add(products).reshape(size, size)
