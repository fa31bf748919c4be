"""From fitted values to residuals that are independent and of one size.

Errors that persist follow an Ornstein-Uhlenbeck process along each variable of each series, to which
replicates add an independent part. A Kalman filter turns them into its innovations: Jones (1993),
Longitudinal Data with Serial Correlation, chapters 3 and 4.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .data import Data

Number = TypeVar("Number", float, Array)
_LEAST_POSITIVE = 1e-300


class Targets(NamedTuple):
    """For each observation, where it lies and what it is. A censored one's value is its detection limit."""

    time: Int[Data, " observations"]
    variable: Int[Data, " observations"]
    value: Float[Data, " observations"]
    censored: Bool[Data, " observations"]
    logarithmic: Bool[Data, ""]


class Filter(NamedTuple):
    """The observations in `order`, each with what carries over to it, its Kalman gain, and its spread."""

    order: Int[Data, " observations"]
    carry: Float[Data, " observations"]
    gain: Float[Data, " observations"]
    spread: Float[Data, " observations"]


class Roughness(NamedTuple):
    """The penalised residuals `matrix @ ln(values) + offset`, of the free parameters' values."""

    matrix: Float[Data, "penalties p"]
    offset: Float[Data, " penalties"]

    def at(self, values: Array) -> tuple[Array, Array]:
        """The residuals, and their derivatives in the values."""
        matrix = jnp.asarray(self.matrix)
        values = jnp.where(jnp.any(matrix != 0, axis=0), values, 1.0)
        return matrix @ jnp.log(values) + self.offset, matrix / values[None]


class Update(NamedTuple, Generic[Number]):
    """`doubt` is the variance of the persistent error once an observation has been seen."""

    doubt: Number
    gain: Number
    spread: Number


def kalman_update(doubt: Number, carry: Number, nugget: Number) -> Update[Number]:
    """One step for errors of variance 1, of which the share `nugget` is independent."""
    before = carry**2 * doubt + (1 - carry**2) * (1 - nugget)
    gain = before / (before + nugget)
    return Update(doubt=before * (1 - gain), gain=gain, spread=(before + nugget) ** 0.5)


def misfit(targets: Targets, fitted: Array) -> tuple[Array, Array]:
    """Fit minus data, and its derivative in the fitted value. Both are 0 where both lie below a limit."""
    positive = jnp.maximum(fitted, _LEAST_POSITIVE)
    difference = jnp.where(targets.logarithmic, jnp.log(positive), fitted) - targets.value
    slope = jnp.where(targets.logarithmic, (fitted > _LEAST_POSITIVE) / positive, 1.0)
    counts = ~(targets.censored & (difference < 0))
    return jnp.where(counts, difference, 0.0), jnp.where(counts, slope, 0.0)


def innovations(memory: Filter, rows: Float[Array, "observations ..."]) -> Float[Array, "observations ..."]:
    """Each row less what the earlier ones predict of it, over the spread of that difference."""

    def step(estimate: Data, at: tuple[Data, ...]) -> tuple[Data, Data]:
        row, carry, gain, spread = at
        surprise = row - carry * estimate
        return carry * estimate + gain * surprise, surprise / spread

    along: tuple[Data, ...] = (rows[memory.order], memory.carry, memory.gain, memory.spread)
    return rows.at[memory.order].set(jax.lax.scan(step, jnp.zeros_like(rows[0]), along)[1])
