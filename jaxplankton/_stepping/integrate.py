"""Adaptive Runge-Kutta stepping under relative error control.

The method is diffrax's Tsit5. The loop round it is ours because searches must see every step, and because it
compiles and runs several times faster in a batch than `diffeqsolve` (docs/performance.md).

A state has shape (n,), or (..., n) with the solution in its first row and tangents in the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.status import Status, fails, first_failure

Field = Callable[[Any, Any], Array]

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = len(_TABLEAU.b_error)
_NODES = np.concatenate([[0.0], _TABLEAU.c])
# Row j weighs the earlier slopes newest first, so that the stage loop shifts them and indexes none.
_WEIGHTS = np.array(
    [np.pad(row[::-1], (0, _STAGES - 1 - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)]
)
UNDERFLOW = 1e-290


class Kinks(NamedTuple):
    """Times at which a field is not smooth. With a period, they lie within one and repeat."""

    times: tuple[float, ...]
    period: float | None

    def after(self, t: Array) -> Array:
        """The first kink after t."""
        times = np.asarray(self.times)
        t = t + 1e-12 * (jnp.abs(t) + np.ptp(times))
        if self.period is not None:
            times = np.append(times, times[0] + self.period)
            times = times + self.period * jnp.floor((t - times[0]) / self.period)
        return jnp.min(jnp.where(times > t, times, jnp.inf))


class Run(NamedTuple):
    """A solution in progress: where it is, its slope there, and the step to try next."""

    t: Array
    y: Array
    f: Array
    h: Array
    steps: Array
    status: Array


class Piece(NamedTuple):
    """One step of a solution as a cubic. A rejected step has zero length."""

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


class Integrator(eqx.Module):
    """How accurately to step. `scale` is each state's usual size, used where its value gives none."""

    scale: Float[Array, " n"]
    rtol: Any
    max_steps: Any
    nonnegative: bool = eqx.field(static=True)
    kinks: tuple[Kinks, ...] = eqx.field(static=True, default=())

    def size(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What a change in each state is measured against."""
        if self.nonnegative:
            return jnp.where(y == 0, self.scale, jnp.abs(y))
        return jnp.maximum(jnp.abs(y), 0.1 * self.scale)

    def start(self, field: Field, t: Any, y: Array) -> Run:
        t = jnp.asarray(t, float)
        f = field(t, y)
        h = 0.03 * jnp.min(self.size(first_row(y)) / jnp.abs(first_row(f)))
        status = fails(~jnp.all(jnp.isfinite(f)) | ~jnp.all(jnp.isfinite(y)), Status.not_finite)
        # A trace of a state with a finite inflow must not make the first step too short to count.
        return Run(t, y, f, jnp.maximum(h, 1e-10 * jnp.abs(t)), jnp.int32(0), status)

    def step(self, field: Field, run: Run, stop: Any) -> tuple[Run, Piece]:
        """Try one step, which ends at `stop` or at the next kink at the latest."""
        for kinks in self.kinks:
            stop = jnp.minimum(stop, kinks.after(run.t))
        lands = run.h >= stop - run.t
        h = jnp.where(lands, stop - run.t, run.h)
        y, slopes = self._stages(field, run, h)
        t, f = jnp.where(lands, stop, run.t + h), slopes[-1]
        error = h * sum(float(weight) * slope for weight, slope in zip(_TABLEAU.b_error, slopes, strict=True))
        error = jnp.max(jnp.abs(error) / self._tolerance(run, y))
        negative = False
        if self.nonnegative:
            y, f, negative = _keep_nonnegative(run, t, y, f)
        error = jnp.where(negative | ~jnp.isfinite(error), jnp.inf, error)
        accept = error <= 1
        proposal = h * jnp.clip(0.88 * jax.lax.rsqrt(jnp.sqrt(error)), 0.2, 5.0)
        proposal = jnp.where(accept & lands, jnp.maximum(proposal, run.h), proposal)
        stuck = ~accept & ~(proposal > 4e-16 * jnp.abs(run.t) + 1e-200)
        status = first_failure(
            run.status,
            fails(stuck & negative, Status.negative),
            fails(stuck, Status.stalled),
            fails(run.steps >= self.max_steps, Status.step_limit),
        )
        t, y, f = (jnp.where(accept, new, old) for new, old in zip((t, y, f), run, strict=False))
        first = jnp.where(accept, slopes[0], f) if self.kinks else run.f
        return Run(t, y, f, proposal, run.steps + 1, status), Piece(t - run.t, run.y, first, y, f)

    def advance(self, field: Field, run: Run, stop: Any) -> Run:
        """Step until `stop`, or until the run fails."""
        return self.fold(field, run, stop, lambda *_: None, None)[0]

    def fold(
        self, field: Field, run: Run, stop: Any, update: Callable[[Any, Array, Piece], Any], record: Any
    ) -> tuple[Run, Any]:
        """`advance`, calling `record = update(record, t, piece)` for the piece that starts at each t."""

        def step(carry: tuple[Run, Any]) -> tuple[Run, Any]:
            run, piece = self.step(field, carry[0], stop)
            return run, update(carry[1], carry[0].t, piece)

        return jax.lax.while_loop(lambda c: (c[0].t < stop) & (c[0].status == Status.ok), step, (run, record))

    def _stages(self, field: Field, run: Run, h: Array) -> tuple[Array, tuple[Array, ...]]:
        def stage(j: Array, carry: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
            slopes, weights = carry[1][:-1], jnp.asarray(_WEIGHTS)[j]
            y = run.y + h * sum(weights[i] * slope for i, slope in enumerate(slopes))
            offset = h * jnp.asarray(_NODES)[j]
            if self.kinks:
                # Rates may jump at a kink, so no stage may stand on one.
                margin = jnp.minimum(h / 2, 1e-13 * (jnp.abs(run.t) + h))
                offset = jnp.clip(offset, margin, h - margin)
            return y, (field(run.t + offset, y), *slopes)

        y, slopes = jax.lax.fori_loop(0 if self.kinks else 1, _STAGES, stage, (run.y, (run.f,) * _STAGES))
        return y, slopes[::-1]

    def _tolerance(self, run: Run, y: Array) -> Array:
        size = jnp.maximum(jnp.abs(run.y), jnp.abs(y))
        # Rounding t already moves a state by this much, which matters as it dies out in finite time.
        rounding = 4e-16 * jnp.abs(run.t * run.f)
        if y.ndim > 1 or not self.nonnegative:
            size = jnp.maximum(size, self.size(first_row(size)))
        return self.rtol * size + rounding + 1e-300


def _keep_nonnegative(run: Run, t: Array, y: Array, f: Array) -> tuple[Array, Array, Array]:
    """Set to zero a state that underflows or has no time left, and tell whether any other is negative."""
    value, slope = first_row(y), first_row(f)
    gone = (first_row(run.y) > 0) & (jnp.abs(value) < jnp.maximum(-1e-13 * jnp.abs(t) * slope, UNDERFLOW))
    gone &= slope <= 0
    return jnp.where(gone, 0.0, y), jnp.where(gone, 0.0, f), jnp.any((value < 0) & ~gone)
