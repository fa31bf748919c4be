"""Times at which a field is not smooth, or its state jumps.

A run lands on each break, and crosses it as it leaves. So its state at a break's time is the one before it.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .piece import Field

# Times that agree to this share are one time: 3 * 0.1 and 0.3, or a sum of many steps and its exact value.
_SAME_TIME = 1e-12


class Times(NamedTuple):
    """A set of times. With a period they repeat: for ever both ways, or only from themselves `onwards`."""

    times: Any
    period: Any = None
    onwards: bool = False

    def after(self, t: Array) -> Array:
        """The first that is later than t, or infinity. It is differentiable in the times and the period."""
        times = jnp.atleast_1d(jnp.asarray(self.times, float))
        if self.period is not None:
            laps = jnp.floor((t - times) / self.period)
            laps = laps + (times + laps * self.period <= t)
            times = times + (jnp.maximum(laps, 0) if self.onwards else laps) * self.period
        return jnp.min(jnp.where(times > t, times, jnp.inf))


class Break(NamedTuple):
    """Times that may hang on parameters, the jump made at each, and the field on either side of it.

    Breaks that share a time are crossed in order, and each one's `after` is the next one's `before`.
    """

    times: Times
    jump: Field
    before: Field
    after: Field


FindBreaks = Callable[[Any], list[Break]]


class AbstractExtension(eqx.Module):
    """A field that carries more along the solution of another, and so has that one's breaks."""

    field: Any

    @abc.abstractmethod
    def extend(self, rates: Callable[[Any], Field], t: Array, state: Array) -> Array:
        """The rates of the extended state, if those of the inner one are `rates(self.field)`."""

    @abc.abstractmethod
    def cross(self, find: Callable[[Any], Break], t: Array, state: Array) -> Array:
        """The extended state after the break `find(self.field)`."""

    def __call__(self, t: Array, state: Array) -> Array:
        return self.extend(lambda field: field, t, state)


def breaks_of(field: PyTree, find: FindBreaks | None) -> list[Break]:
    """The breaks of a field, given how to find those of the innermost."""
    if find is None or not isinstance(field, AbstractExtension):
        return [] if find is None else find(field)

    def extended(i: int, times: Times) -> Break:
        def inner(field: PyTree) -> Break:
            return breaks_of(field, find)[i]

        return Break(
            times=times,
            jump=lambda t, state: field.cross(inner, t, state),
            before=lambda t, state: field.extend(lambda field: inner(field).before, t, state),
            after=lambda t, state: field.extend(lambda field: inner(field).after, t, state),
        )

    return [extended(i, each.times) for i, each in enumerate(breaks_of(field.field, find))]


class Interval(NamedTuple):
    """The break that a run crossed last, and the one that it will cross next."""

    since: Array
    until: Array


class Calendar(NamedTuple):
    """All the breaks of a field. `kinks` are fixed times at which only the field's smoothness breaks."""

    breaks: Sequence[Break]
    kinks: Sequence[Times] = ()

    @property
    def times(self) -> list[Times]:
        return [*(each.times for each in self.breaks), *self.kinks]

    def early(self, t: ArrayLike) -> Array:
        return nudged(t, -1, self.times)

    def late(self, t: ArrayLike) -> Array:
        return nudged(t, 1, self.times)

    def after(self, t: Array) -> Array:
        return jnp.min(jnp.stack([times.after(t) for times in self.times]))

    def is_valid(self) -> Bool[Array, ""]:
        """Whether no time is NaN and each period is positive. Otherwise breaks would be missed in silence."""
        known = [~jnp.any(jnp.isnan(each.times.times)) for each in self.breaks]
        positive = [each.times.period > 0 for each in self.breaks if each.times.period is not None]
        return jnp.all(jnp.asarray([True, *known, *positive]))

    def inside(self, interval: Interval, t: Array) -> Array:
        """The time, kept off the interval's ends, at which the field might be that of the other side."""
        fixed = jax.lax.stop_gradient(t)
        return jnp.clip(fixed, self.late(interval.since), self.early(interval.until)) + (t - fixed)

    def on(self, times: Times, t: Array) -> tuple[Bool[Array, ""], Array]:
        """Whether t is one of the times, and t: if so, as a differentiable function of them."""
        own = times.after(self.early(jax.lax.stop_gradient(t)))
        hit = own <= self.late(t)
        return hit, jnp.where(hit, own, t)

    def moving(self, t: Array) -> tuple[Bool[Array, ""], Array]:
        """Whether t is on a break, and t: if so, as a time that moves with the break."""
        hit = jnp.asarray(False)
        for times in reversed(self.times):
            here, t = self.on(times, t)
            hit |= here
        return hit, t

    def jump(self, t: Array, y: Array) -> Array:
        """The state after every jump that is due at t."""
        for each in self.breaks:
            hit, own = self.on(each.times, t)
            y = jnp.where(hit, each.jump(own, y), y)
        return y

    def jump_at_fixed_time(self, t: Array, y: Array) -> Array:
        """`jump`, whose first derivative also counts the delay of each break (the saltation terms)."""
        for each in self.breaks:
            hit, own = self.on(each.times, t)
            delay = own - jax.lax.stop_gradient(own)
            jumped = each.jump(own, y + delay * jax.lax.stop_gradient(each.before(t, y)))
            y = jnp.where(hit, jumped - delay * jax.lax.stop_gradient(each.after(t, jumped)), y)
        return y


def nudged(t: ArrayLike, side: int, among: Sequence[Times]) -> Array:
    """The time just before t (side -1) or just after it (+1), beyond the rounding of all these times."""
    longest = sum(jnp.abs(times.period) for times in among if times.period is not None)
    t = jnp.asarray(t, float)
    margin = _SAME_TIME * jax.lax.stop_gradient(longest) + 1e-300
    return t * (1 + side * _SAME_TIME * jnp.sign(t)) + side * margin
