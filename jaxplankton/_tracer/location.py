"""Finding the zeros of the test functions within a step, first to last, one trial point at a time.

Every test is looked at in every trial, so a pair of zeros that the two ends of the step hide is found when
another zero lies near. The method is regula falsi with the Illinois rule (Dowell & Jarratt 1971).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .course import Point

# A zero is located to this share of the step.
_PRECISION = 1e-10
# Zeros that are this share of the step apart are one special point, as those of a complex pair are.
_TOGETHER = 1e-7
# A test that jumps has no zero, and this many trials pin the jump down as well as they can.
_MOST_TRIALS = 48


class Bracket(NamedTuple):
    """The first zero lies between the shares `low` and `high` of the step, where `crossed` tests differ."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    at_low: Float[Array, " tests"]
    at_high: Float[Array, " tests"]
    crossed: Bool[Array, " tests"]
    # Which end the last trial replaced: -1, 1, or 0 for neither.
    side: Int[Array, ""]
    trials: Int[Array, ""]

    @classmethod
    def up_to(cls, end: Point, signs: Array, low: Array, at_low: Array) -> "Bracket":
        """From a share of the step, where the tests have `signs`, to its end."""
        # A test within its noise may already have the new sign, and then its zero is right here.
        at_low = signs * jnp.maximum(jnp.nan_to_num(signs * at_low), 0.0)
        crossed = end.sure & (signs * end.tests < 0)
        return cls(low, jnp.ones(()), at_low, end.tests, crossed, side=jnp.int32(0), trials=jnp.int32(0))

    @property
    def share(self) -> Float[Array, ""]:
        """Where to try next."""
        ratio = jnp.min(jnp.where(self.crossed, self.at_low / (self.at_low - self.at_high), 1.0))
        # Every fourth trial halves the bracket, which bounds the work at a jump or a pole.
        halve = (self.trials % 4 == 3) & (self.trials > 4) | jnp.isnan(ratio)
        return self.low + (self.high - self.low) * jnp.where(halve, 0.5, ratio)


def narrowed(bracket: Bracket, signs: Array, trial: Point, good: Array, end: Point) -> tuple[Bracket, Array]:
    """The bracket after a trial at its `share`, and which tests have their zero there.

    After a zero the bracket is the rest of the step. A trial that is not `good`, as one right on a branch
    point may not be, counts as the zero.
    """
    share, width = bracket.share, bracket.high - bracket.low
    slopes = jnp.abs(bracket.at_high - bracket.at_low) / width
    # A test that is not defined at a trial counts as 0 there.
    tests = jnp.nan_to_num(trial.tests)
    distance = jnp.where(bracket.crossed, jnp.abs(tests) / slopes, jnp.inf)
    crossed = (signs * tests < 0) & (bracket.crossed | trial.sure)
    together = distance < _TOGETHER
    exact = (jnp.min(distance) < _PRECISION) | jnp.any(together & ~trial.sure & (bracket.trials > 3))
    spent = ~good | (width < _PRECISION) | (bracket.trials >= _MOST_TRIALS)
    zeros = jnp.where(exact & good & ~jnp.any(crossed & ~together), together, spent & bracket.crossed)

    passed = jnp.any(crossed)
    shrink = jnp.where(bracket.side == jnp.where(passed, 1, -1), 0.5, 1.0)
    before = bracket._replace(
        high=share, at_high=tests, at_low=shrink * bracket.at_low, crossed=crossed, side=jnp.int32(1)
    )
    after = bracket._replace(low=share, at_low=tests, at_high=shrink * bracket.at_high, side=jnp.int32(-1))
    going = jax.tree.map(lambda a, b: jnp.where(passed, a, b), before, after)._replace(
        trials=bracket.trials + 1
    )
    # A test that must cross back starts as far from 0 as it ends, or its zero here would be found again.
    flipped = jnp.where(zeros, -signs, signs)
    rest = Bracket.up_to(end, flipped, share, jnp.where(zeros, flipped * jnp.abs(end.tests), tests))
    return jax.tree.map(lambda a, b: jnp.where(jnp.any(zeros), a, b), rest, going), zeros
