"""Following a run until it comes back to where it was, or stops moving.

The run is compared with an anchor, which is moved up to it after ever longer windows, as in Brent's search
for a cycle. Nothing is stored, and no state is singled out for a section: the section passes through the
anchor, across the flow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._model.model import Model
from .._model.structure import changes, is_forced
from .._numerics.status import Status, fails, first_failure
from .._stepping.integrate import Integrator, Piece, Run
from .._systems.chart import Chart

# The steps of the first window: about one loop.
_FIRST_WINDOW = 64
# How near a return must be, as a share of the run's reach. After several loops chance returns are common.
_NEAR, _NEAR_AFTER_LOOPS = 0.03, 1e-3
# Where Newton's method is dear, a return must be so near that one linearisation will do.
_VERY_NEAR = 1e-7
# A run whose reach in a whole window is less than the first is still. Below the second, a loop is noise.
_STILL, LEAST_LOOP = 0.03, 1e-5
# A state is fading if it is below the first share of its peak, and has fallen by the second in one window.
_FADED, _FALLING = 1e-4, 0.9
# A run that does not nearly close within so many loops may be on a torus.
FEW_LOOPS = 16
# A run within this share of a period of its end stands on it.
_ON_PERIOD = 1e-9


class Search(NamedTuple):
    """What stays fixed in a search.

    Returns count from the time `earliest`. For `run_on` loops they count only if they are very near.
    """

    model: Model
    chart: Chart
    integrator: Integrator
    start: Float[Array, " n"]
    earliest: ArrayLike
    run_on: int


class Watch(NamedTuple):
    """A run, and what it has done since its anchor."""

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
        return cls(
            run=run,
            anchor=run,
            window=jnp.int32(_FIRST_WINDOW),
            faded=jnp.zeros(size.shape, bool),
            high=size,
            earlier_high=size,
            peak=size,
            reach=zero,
            loops=jnp.int32(0),
            nearest=far,
            demand=far,
            gap=far,
            period=zero,
            returned=no,
            expired=no,
        )

    def moved_up(self, model: Model) -> "Watch":
        """The watch anchored where the run is now."""
        peak, faded = jnp.maximum(self.peak, self.high), jnp.zeros_like(self.faded)
        if model.nonnegative:
            fading = (self.high < _FADED * peak) & (self.high < _FALLING * self.earlier_high)
            faded = _unfed(model, self.run, fading | (self.high == 0))
        window = self.window + self.window // 2
        # A shrinking spiral misses the section for many loops, which must not pass for one stiff loop.
        fresh = Watch.of(self.run._replace(held=jnp.zeros_like(self.run.held)))
        return fresh._replace(window=window, faded=faded, earlier_high=self.high, peak=peak)

    @property
    def still(self) -> Array:
        return self.expired & ~self.returned & (self.reach < _STILL)


def _unfed(model: Model, run: Run, candidates: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The candidates that the other states do not feed. A deep layer is alive, however little reaches it."""

    def drop_fed(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fed = carry[0] & jnp.any(changes(model, run.t, jnp.where(carry[0], 0.0, run.y)) > 0, axis=0)
        return carry[0] & ~fed, jnp.any(fed)

    return jax.lax.while_loop(lambda carry: carry[1], drop_fed, (candidates, jnp.any(candidates)))[0]


def offset(integrator: Integrator, y: Array, anchor: Array, faded: Array) -> Array:
    """The relative difference of two states."""
    return jnp.where(faded, 0.0, (y - anchor) / jnp.maximum(integrator.size(y), integrator.size(anchor)))


def across_flow(integrator: Integrator, y: Array, anchor: Run, faded: Array) -> tuple[Array, Array]:
    """How far a state is from the trajectory through the anchor, and how long after the anchor it comes."""
    difference = offset(integrator, y, anchor.y, faded)
    velocity = jnp.where(faded, 0.0, anchor.f / integrator.size(anchor.y))
    delay = jnp.sum(difference * velocity) / jnp.sum(velocity**2)
    return jnp.max(jnp.abs(difference - delay * velocity)), delay


def until_candidate(search: Search, watch: Watch, limit: ArrayLike) -> Watch:
    """Run until a near return, a window spent near one point, a failure, or `limit` steps."""

    def unfinished(w: Watch) -> Array:
        return ~w.returned & (w.run.status == Status.ok) & (w.run.steps < limit)

    def next_window(carry: tuple[Watch, Array]) -> tuple[Watch, Array]:
        w = carry[0]
        w = jax.tree.map(lambda a, b: jnp.where(w.expired, a, b), w.moved_up(search.model), w)
        size = search.integrator.size(w.anchor.y)
        normal = jnp.where(w.faded, 0.0, w.anchor.f / size / size)
        w = jax.lax.while_loop(lambda w: unfinished(w) & ~w.expired, lambda w: _step(search, normal, w), w)
        return w, unfinished(w) & ~w.still

    return jax.lax.while_loop(lambda carry: carry[1], next_window, (watch, unfinished(watch)))[0]


def _step(search: Search, normal: Array, w: Watch) -> Watch:
    """The watch after one more step. A forced run's section is the end of each period."""
    model, integrator, forced = search.model, search.integrator, is_forced(search.model)
    if forced:
        stop = model.forcing_period * (jnp.floor(w.run.t / model.forcing_period + _ON_PERIOD) + 1)
    else:
        stop = w.run.t + integrator.longest_step(search.chart.rate)
    run, piece = integrator.step(model, w.run, stop)
    distance = jnp.max(jnp.abs(offset(integrator, run.y, w.anchor.y, w.faded)))
    reach = jnp.ones(()) if forced else jnp.maximum(w.reach, distance)
    crossed, gap, t = (run.t == stop, distance, run.t) if forced else _crossing(integrator, w, normal, piece)
    if integrator.detector is not None:
        stiff = fails(crossed & integrator.detector.pays_for_a_loop(run.held), Status.stiff)
        run = run._replace(status=first_failure(run.status, stiff), held=run.held * ~crossed)
    gap, loops, steps = gap / reach, w.loops + crossed, run.steps - w.anchor.steps
    near = jnp.minimum(w.demand, jnp.where(loops == 1, _NEAR, _NEAR_AFTER_LOOPS))
    if search.run_on:
        young = w.anchor.steps < search.run_on * (steps / jnp.maximum(loops, 1))
        near = jnp.where(young, jnp.minimum(near, _VERY_NEAR), near)
    return w._replace(
        run=run,
        high=jnp.maximum(w.high, jnp.abs(run.y)),
        reach=reach,
        loops=loops,
        nearest=jnp.where(crossed & (loops <= FEW_LOOPS), jnp.minimum(w.nearest, gap), w.nearest),
        gap=gap,
        period=t - w.anchor.t,
        returned=crossed & (gap < near) & (reach > LEAST_LOOP) & (w.anchor.t >= search.earliest),
        expired=(steps >= w.window) & (crossed | (not forced)),
    )


def _crossing(integrator: Integrator, w: Watch, normal: Array, piece: Piece) -> tuple[Array, Array, Array]:
    """Whether a step crosses the section forwards, how far from the anchor, and when."""
    before, after = (jnp.sum(normal * (y - w.anchor.y)) for y in (piece.y0, piece.y1))
    fraction = before / (before - after)
    gap, delay = across_flow(integrator, piece.at(fraction), w.anchor, w.faded)
    # A crossing far from the anchor may still lie on its tangent.
    gap = jnp.where(jnp.abs(delay) < piece.h, gap, jnp.inf)
    return (before < 0) & (after >= 0), gap, w.run.t + fraction * piece.h - delay
