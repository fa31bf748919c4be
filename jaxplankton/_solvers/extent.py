"""The extremes and integrals of what is observed along a run."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._model.events import Side
from .._model.family import as_model
from .._model.model import Model
from .._numerics.status import Status
from .._stepping.breaks import Calendar
from .._stepping.integrate import Integrator, Piece

Observe = Callable[[Model, Array, Array], Array]

# A quantity whose range is less than this share of its size is constant but for the integrator's error.
_CONSTANT = 1e-7


def states(model: Model, t: Array, y: Array) -> Array:
    """What is observed by default."""
    return y


class Observer(eqx.Module):
    """`observe(model, t, y)` for any field that stands for a model. States that are `extinct` count as 0."""

    observe: Observe = eqx.field(static=True)
    extinct: Bool[Array, " n"] | None = None

    def __call__(self, field: PyTree, t: Array, y: Array) -> Array:
        y = y if self.extinct is None else jnp.where(self.extinct, 0.0, y)
        if self.observe is states:
            return y
        return self.observe(field.model_at(t) if isinstance(field, Side) else as_model(field), t, y)

    def moving(self, field: PyTree, t: Array, y: Array, f: Array) -> tuple[Array, Array]:
        """The value and its rate of change, where the state's is f."""
        return jax.jvp(lambda t, y: self(field, t, y), (t, y), (jnp.ones(()), f))

    def either_side(self, calendar: Calendar, field: PyTree, t: Array, y: Array) -> Float[Array, "2 m"]:
        """The values before and after whatever breaks there are at t, from the state before them."""
        if not calendar.breaks:
            return jnp.stack([self(field, t, y)] * 2)
        before, after = calendar.breaks[0].before, calendar.breaks[-1].after
        return jnp.stack([self(before, t, y), self(after, t, calendar.jump(t, y))])

    def piece(self, calendar: Calendar, field: PyTree, t: Array, piece: Piece) -> Piece:
        """A step of the solution as a step of what is observed."""
        start, end = t, t + piece.h
        if calendar.times:
            # An output may jump where a forcing does. A step may also end a rounding beyond the break.
            start, end = calendar.late(calendar.late(start)), calendar.early(calendar.early(end))
        ends = self.moving(field, start, piece.y0, piece.f0), self.moving(field, end, piece.y1, piece.f1)
        return Piece(piece.h, *ends[0], *ends[1])


class Extent(NamedTuple):
    """For each quantity: its least and greatest value and their times, its integral, and its count of maxima.

    `last` and `rising` say where it stands, since a maximum may be a corner between two pieces.
    """

    bounds: Float[Array, "2 m"]
    times: Float[Array, "2 m"]
    integral: Float[Array, " m"]
    maxima: Array
    last: Float[Array, " m"]
    rising: Bool[Array, " m"]

    @classmethod
    def at(cls, t: Array, y: Array, slope: Array | None = None) -> "Extent":
        return cls(
            bounds=jnp.stack([y, y]),
            times=jnp.full((2, len(y)), t, float),
            integral=jnp.zeros_like(y),
            maxima=jnp.zeros(len(y), int),
            last=y,
            rising=jnp.zeros(len(y), bool) if slope is None else slope > 0,
        )

    def including(self, t: Array, piece: Piece) -> "Extent":
        fraction, bounds, times, real = piece.turn(), self.bounds, self.times, piece.h > 0
        inner = jnp.where(fraction < 1, piece.at(fraction), piece.y1)
        for time, value in ((t, piece.y0), (t + fraction * piece.h, inner), (t + piece.h, piece.y1)):
            beyond = real & jnp.stack([value < bounds[0], value > bounds[1]])
            bounds = jnp.where(beyond, value[None], bounds)
            times = jnp.where(beyond, jnp.broadcast_to(time, value.shape)[None], times)
        jump = piece.y0 - self.last
        jumps = jnp.abs(jump) > _CONSTANT * jnp.abs(self.last)
        trend = [self.rising, jnp.where(jumps, jump > 0, self.rising), piece.f0 > 0, piece.f1 > 0]
        turns = sum((earlier & ~later).astype(int) for earlier, later in zip(trend, trend[1:], strict=False))
        return Extent(
            bounds=bounds,
            times=times,
            integral=self.integral + piece.integral(),
            maxima=self.maxima + turns * real,
            last=jnp.where(real, piece.y1, self.last),
            rising=jnp.where(real, trend[-1], self.rising),
        )

    def merged(self) -> "Extent":
        """One extent from a batch of them, in the order of time."""
        best = jnp.argmax(self.bounds * np.array([-1, 1])[None, :, None], axis=0)[None]
        bounds, times = (jnp.take_along_axis(a, best, axis=0)[0] for a in (self.bounds, self.times))
        integral, maxima = jnp.sum(self.integral, axis=0), jnp.sum(self.maxima, axis=0)
        return Extent(bounds, times, integral, maxima, self.last[-1], self.rising[-1])

    def loops(self) -> Array:
        """The number of maxima of the varying state that has fewest."""
        varies = self.bounds[1] - self.bounds[0] > _CONSTANT * jnp.max(jnp.abs(self.bounds), axis=0)
        fewest = jnp.min(jnp.where(varies, self.maxima, jnp.max(self.maxima)))
        return jnp.where(jnp.any(varies), jnp.maximum(fewest, 1), 1)


def traverse(
    field: PyTree,
    integrator: Integrator,
    starts: Array,
    spans: Array,
    observe: Observe = states,
    extinct: Array | None = None,
) -> tuple[Array, Extent]:
    """The ends of a batch of runs, NaN if they fail, and the extent of what is observed over them all."""
    observer, calendar = Observer(observe, extinct), integrator.calendar(field)

    def including(extent: Extent, t: Array, piece: Piece) -> Extent:
        return extent.including(t, observer.piece(calendar, field, t, piece))

    def one(y: Array, span: Array) -> tuple[Array, Extent]:
        run = integrator.start(field, span[0], y)
        before = calendar.breaks[0].before if calendar.breaks else field
        first = observer.moving(before, span[0], y, before(span[0], y) if calendar.breaks else run.f)
        run, extent = integrator.fold(field, run, span[1], including, Extent.at(span[0], *first))
        return jnp.where(run.status == Status.ok, run.y, jnp.nan), extent

    ends, extents = jax.lax.map(lambda run: one(*run), (starts, spans))
    return ends, extents.merged()
