"""Following a run until it comes back to where it was, or stops moving.

The run is compared with an anchor, which is moved up to it after ever longer windows. Nothing is stored, and
no state is singled out for a section: the section passes through the anchor, across the flow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.model import Model
from .._model.structure import is_forced
from .._numerics.status import Status, fails, first_failure
from .._stepping.integrate import Integrator, Piece, Run

_FIRST_WINDOW = 64
# How near a return must be, as a share of the run's reach. After several loops chance returns are common.
_NEAR, _NEAR_AFTER_LOOPS = 0.03, 1e-3
_STILL = 0.03


class Watch(NamedTuple):
    run: Run
    anchor: Run
    window: Array  # Steps from one anchor to the next.
    faded: Array  # States on their way to extinction, which distances leave out.
    high: Array  # Each state's greatest size in this window,
    earlier_high: Array  # in the one before,
    peak: Array  # and ever.
    reach: Array  # The greatest distance from the anchor.
    loops: Array  # Crossings of the section.
    nearest: Array  # The least gap at the first few of them.
    demand: Array  # A cap on the gap that counts as a return.
    gap: Array  # The gap at the last crossing,
    period: Array  # and the time from the anchor to it.
    returned: Array
    expired: Array

    @classmethod
    def of(cls, run: Run) -> "Watch":
        zero, far, no, size = jnp.zeros(()), jnp.asarray(jnp.inf), jnp.asarray(False), jnp.abs(run.y)
        window, loops = jnp.int32(_FIRST_WINDOW), jnp.int32(0)
        return cls(
            run,
            run,
            window,
            jnp.zeros(size.shape, bool),
            size,
            size,
            size,
            zero,
            loops,
            far,
            far,
            far,
            zero,
            no,
            no,
        )

    def moved_up(self, nonnegative: bool) -> "Watch":
        """The watch anchored where the run is now."""
        peak = jnp.maximum(self.peak, self.high)
        fading = (self.high < 1e-4 * peak) & (self.high < 0.9 * self.earlier_high)
        faded = (fading | (self.high == 0)) & nonnegative
        fresh = Watch.of(self.run)
        return fresh._replace(
            window=self.window + self.window // 2, faded=faded, earlier_high=self.high, peak=peak
        )

    @property
    def still(self) -> Array:
        return self.expired & ~self.returned & (self.reach < _STILL)


def offset(integrator: Integrator, y: Array, anchor: Array, faded: Array) -> Array:
    """The relative difference of two states."""
    return jnp.where(faded, 0.0, (y - anchor) / jnp.maximum(integrator.size(y), integrator.size(anchor)))


def across_flow(integrator: Integrator, y: Array, anchor: Run, faded: Array) -> tuple[Array, Array]:
    """How far a state is from the trajectory through the anchor, and how long after the anchor it comes."""
    difference = offset(integrator, y, anchor.y, faded)
    velocity = jnp.where(faded, 0.0, anchor.f / integrator.size(anchor.y))
    delay = jnp.sum(difference * velocity) / jnp.sum(velocity**2)
    return jnp.max(jnp.abs(difference - delay * velocity)), delay


def until_candidate(
    model: Model, integrator: Integrator, watch: Watch, rate: Array, limit: Any, earliest: Any
) -> Watch:
    """Run until a near return, a window spent near one point, a failure, or `limit` steps.

    A return counts only to an anchor that is no earlier than `earliest`.
    """
    forced = is_forced(model)

    def unfinished(w: Watch) -> Array:
        return ~w.returned & (w.run.status == Status.ok) & (w.run.steps < limit)

    def next_window(w: Watch) -> Watch:
        w = jax.tree.map(lambda a, b: jnp.where(w.expired, a, b), w.moved_up(model.nonnegative), w)
        size = integrator.size(w.anchor.y)
        normal = jnp.where(w.faded, 0.0, w.anchor.f / size / size)

        def step(w: Watch) -> Watch:
            stop = (
                model.forcing_period * (jnp.floor(w.run.t / model.forcing_period + 1e-9) + 1)
                if forced
                else w.run.t + integrator.longest_step(rate)
            )
            run, piece = integrator.step(model, w.run, stop)
            distance = jnp.max(jnp.abs(offset(integrator, run.y, w.anchor.y, w.faded)))
            reach = jnp.ones(()) if forced else jnp.maximum(w.reach, distance)
            if forced:
                crossed, gap, t = run.t == stop, distance, run.t
            else:
                crossed, gap, t = _crossing(integrator, w, normal, piece)
            if integrator.detector is not None:
                stiff = fails(crossed & integrator.detector.pays_for_a_loop(run.held), Status.stiff)
                run = run._replace(status=first_failure(run.status, stiff), held=run.held * ~crossed)
            gap, loops = gap / reach, w.loops + crossed
            near = jnp.minimum(w.demand, jnp.where(loops == 1, _NEAR, _NEAR_AFTER_LOOPS))
            return w._replace(
                run=run,
                high=jnp.maximum(w.high, jnp.abs(run.y)),
                reach=reach,
                loops=loops,
                nearest=jnp.where(crossed & (loops <= 16), jnp.minimum(w.nearest, gap), w.nearest),
                gap=gap,
                period=t - w.anchor.t,
                returned=crossed & (gap < near) & (reach > 1e-5) & (w.anchor.t >= earliest),
                expired=(run.steps - w.anchor.steps >= w.window) & (crossed | (not forced)),
            )

        return jax.lax.while_loop(lambda w: unfinished(w) & ~w.expired, step, w)

    def outer(carry: tuple[Watch, Array]) -> tuple[Watch, Array]:
        w = next_window(carry[0])
        return w, unfinished(w) & ~w.still

    return jax.lax.while_loop(lambda c: c[1], outer, (watch, unfinished(watch)))[0]


def _crossing(integrator: Integrator, w: Watch, normal: Array, piece: Piece) -> tuple[Array, Array, Array]:
    """Whether a step crosses the section forwards, how far from the anchor, and when."""
    before, after = (jnp.sum(normal * (y - w.anchor.y)) for y in (piece.y0, piece.y1))
    fraction = before / (before - after)
    gap, delay = across_flow(integrator, piece.at(fraction), w.anchor, w.faded)
    # A crossing far from the anchor may still lie on its tangent.
    gap = jnp.where(jnp.abs(delay) < piece.h, gap, jnp.inf)
    return (before < 0) & (after >= 0), gap, w.run.t + fraction * piece.h - delay
