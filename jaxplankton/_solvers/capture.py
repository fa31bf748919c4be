"""Whether a run has been captured by an equilibrium or a cycle.

It has if Newton's method converges from it to a root that attracts, and the run is so near that root that
the first Newton step all but reaches it. A slow passage by a saddle fails that test.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._model.component import changed
from .._model.events import has_breaks
from .._model.model import Model
from .._model.scales import integrator_for
from .._model.structure import is_forced
from .._numerics.eigen import spectrum
from .._numerics.floquet import product_eigenvalues
from .._numerics.newton import TOLERANCE
from .._numerics.status import Status, fails, first_failure
from .._stepping.integrate import Integrator, Run
from .._systems.chart import Chart
from .._systems.shooting import Shooting
from .closing import NEWTON_TOLERANCE, close_cycle
from .guess import Orbit
from .steady import settle_on
from .watch import LEAST_LOOP, Search, Watch, across_flow

# The error of a time step while a run settles. It only has to stay in the right basin.
SEARCH_RTOL = 1e-8
# Newton's method converges in a few iterations from a captured run. A user's guess gets more.
_ITERATIONS, _ITERATIONS_FROM_A_GUESS = 8, 30

# A growth rate this small, beside the model's own speed, cannot be told from 0.
_ROUNDING = 1e-13
# The first Newton step must come within this share of the distance to an equilibrium, which is at most the
# second number in relative terms.
_LINEAR_TO_REST, _BESIDE_REST = 0.1, 0.03
# Shares of its present size at which a fading state must still be falling.
_ON_THE_WAY_DOWN = np.logspace(0, -8, 5)
# A run that moves less than this in a window is on one of a family of equilibria, if Newton's method says so.
_MOTIONLESS = 1e-6
# A run that a neutral equilibrium repels has time to leave it in this many steps, from this far away.
_LINGERING_STEPS, _LINGERING_DISTANCE = 20_000, 0.1

# The same for a cycle, with the distance as a share of its amplitude; and that distance from a guess.
_LINEAR_TO_CYCLE, _BESIDE_CYCLE, _BESIDE_GUESS = 0.25, 0.1, 0.3
# Shooting leaves an extinct state below this, and a multiplier of 1 within this of it.
_EXTINCT, _NEUTRAL = 1e-20, 1e-7
# An orbit closes by itself if its gap is under the first share of its reach, which is over the second.
_CLOSED, _LEAST_CLOSED_REACH = 1e-7, 1e-3
# After a failed attempt the next return must be so much nearer. On a known cycle, one must be this near.
_NEARER, _NEAR_ON_CYCLE = 0.03, 3e-4
# The steps of a period where none has been run yet, and the most that one may take.
_USUAL_STEPS, _MOST_STEPS = 400, 1_000_000
# No segment lasts longer than this many even shares of the period.
_LONGEST_SEGMENT = 1.5


class Kind(IntEnum):
    """What a run ends up on."""

    undecided = 0
    equilibrium = 1
    cycle = 2
    quasiperiodic = 3
    chaotic = 4


class Settling(NamedTuple):
    """A search in progress. `x` is its last equilibrium, and `cycle`, `u` and `blocks` its last cycle."""

    watch: Watch
    kind: Array
    status: Array
    x: Array
    cycle: Shooting
    u: Array
    blocks: Array
    seeded: Array  # Whether `cycle` and `u` hold a guess that is yet to be tried.
    lenient: Array  # Whether the next cycle is taken stable or not, as it lies near the user's guess.
    checking: Array  # Whether the run is on a cycle, to see if it closes sooner.

    @property
    def open(self) -> Array:
        return (self.kind == Kind.undecided) & (self.status == Status.ok)

    @property
    def absent(self) -> Array:
        """States that the run has never had, and so cannot be invaded by."""
        return self.watch.faded & (jnp.maximum(self.watch.peak, self.watch.high) == 0)

    @property
    def lost(self) -> Array:
        """States that the run had, and that have since underflowed to zero."""
        return self.watch.faded & (self.watch.run.y == 0) & (self.watch.peak > 0)


def try_equilibrium(search: Search, state: Settling, chart: Chart) -> Settling:
    """The search, decided if its run is still and an equilibrium has captured it."""
    model, watch = search.model, state.watch
    start = jnp.where(chart.pinned, 0.0, chart.coordinates(watch.run.y))
    (x, status), root = settle_on(model, chart, start, iterations=_ITERATIONS * watch.still)
    solved, absent = watch.still & (status == Status.ok), state.absent
    values = spectrum(jnp.where(absent[None] | absent[:, None], -np.eye(len(x)), chart.jacobian(model, x)))
    growth, distance = values[0].real, jnp.max(jnp.abs(x - start))
    linear = jnp.max(jnp.abs(start + root.first_step - x)) <= _LINEAR_TO_REST * distance + TOLERANCE
    # The run must be inside any unstable cycle or saddle near by, and weak damping lets those come close.
    damping = jnp.min(-values.real / jnp.abs(values))
    captured = (growth < -_ROUNDING) & linear & (distance < _BESIDE_REST * jnp.sqrt(damping))
    at_rest, lost = (watch.reach == 0) & jnp.all(watch.run.f == 0), jnp.any(state.lost)
    found = solved & (captured & _keeps_fading(search, chart, x, watch.run.y) | at_rest & ~lost)
    # On a bifurcation no mode decays, so a run that lingers there would spend any budget in vain.
    neutral = solved & (jnp.abs(growth) <= _ROUNDING) & (distance < _LINGERING_DISTANCE)
    status = first_failure(
        state.status,
        fails(watch.still & (status == Status.degenerate) & (watch.reach < _MOTIONLESS), Status.degenerate),
        fails(solved & at_rest & lost & (growth > 0), Status.underflow),
        fails(neutral & ~found & (watch.run.steps > _LINGERING_STEPS), Status.undecided),
    )
    return state._replace(kind=jnp.where(found, Kind.equilibrium, state.kind), status=status, x=x)


def _keeps_fading(search: Search, chart: Chart, x: Array, y: Array) -> Array:
    """Whether the fading states fall all the way from y down to the equilibrium x."""
    below = jnp.where(chart.pinned[None], _ON_THE_WAY_DOWN[:, None] * y[None], chart.state(x)[None])
    falling = jax.vmap(lambda y: jnp.sum(search.model(0.0, y) / chart.scale * chart.pinned))(below) <= 0
    return jnp.all(~chart.pinned[None] | falling[:, None] | (below == 0))


def lay_nodes(
    model: Model, integrator: Integrator, run: Run, period: Array, steps: ArrayLike, segments: int
) -> tuple[Orbit, Run]:
    """One period of a run in segments of about equal work, given that it takes about `steps` steps."""
    start = run

    def segment(node: Run, i: Array) -> tuple[Run, tuple[Array, Array]]:
        last = i == segments - 1
        stop = jnp.minimum(
            start.t + period, jnp.where(last, jnp.inf, node.t + _LONGEST_SEGMENT * period / segments)
        )

        # Each segment gets half its share by time and half by steps, and the last takes what is left.
        def unfinished(run: Run) -> Array:
            progress = ((run.t - start.t) / period + (run.steps - start.steps) / steps) / 2
            return (run.t < stop) & (run.status == Status.ok) & ((progress < (i + 1) / segments) | last)

        end = jax.lax.while_loop(unfinished, lambda run: integrator.step(model, run, stop)[0], node)
        return end, (node.t, node.y)

    run, (times, nodes) = jax.lax.scan(segment, run, jnp.arange(segments))
    return Orbit(nodes=nodes, fractions=jnp.diff(jnp.append(times - start.t, period)) / period), run


class _Lap(NamedTuple):
    """One more period of a run: its nodes, its gap, whether it closes by itself, and whether it is stiff."""

    orbit: Orbit
    gap: Array
    closed: Array
    stiff: Array


def _lap(search: Search, state: Settling, chart: Chart, wanted: Array) -> _Lap:
    model, watch, rtol, detector = search.model, state.watch, state.cycle.rtol, search.integrator.detector
    precise = integrator_for(model, chart.scale, rtol, _MOST_STEPS, repeating=True, detector=detector)
    # A given orbit needs no laying out, but only a run round it shows whether it is stiff.
    idle = ~wanted | (state.seeded & (detector is None))
    start = precise.start(model, 0.0, watch.run.y)._replace(
        h=watch.run.h, status=fails(idle, Status.undecided)
    )
    # A method of order 5 takes this many more steps at the finer tolerance.
    steps = (watch.run.steps - watch.anchor.steps) * (SEARCH_RTOL / rtol) ** (1 / 5)
    steps = jnp.where(steps > 0, steps, _USUAL_STEPS)
    orbit, end = lay_nodes(model, precise, start, watch.period, steps, len(state.blocks))
    if is_forced(model):
        gap = jnp.max(jnp.abs(end.y - start.y) / chart.scale)
    else:
        gap = across_flow(precise, end.y, start, watch.faded)[0]
    stiff = detector is not None and (end.status == Status.stiff) | detector.pays_for_a_loop(end.held)
    return _Lap(
        orbit=jax.tree.map(lambda a, b: jnp.where(state.seeded, a, b), state.cycle.orbit(state.u), orbit),
        gap=gap,
        closed=(end.steps > 0) & (gap < _CLOSED * watch.reach) & (watch.reach > _LEAST_CLOSED_REACH),
        stiff=jnp.asarray(stiff),
    )


def _winds_twice(nodes: Array) -> Array:
    """Whether every varying state peaks more than once. The watch can miss a loop that turns early."""
    peaks = jnp.sum((nodes > jnp.roll(nodes, 1, axis=0)) & (nodes >= jnp.roll(nodes, -1, axis=0)), axis=0)
    return jnp.all((peaks > 1) | (jnp.ptp(nodes, axis=0) < NEWTON_TOLERANCE))


def try_cycle(search: Search, state: Settling, chart: Chart) -> Settling:
    """The search, decided if its run has returned and a cycle has captured it."""
    model, watch, forced = search.model, state.watch, is_forced(search.model)
    wanted = watch.returned & state.open
    lap = _lap(search, state, chart, wanted)
    if has_breaks(model):
        # A state that is used up or removed for a time has no logarithm.
        chart = changed(chart, log=chart.log & jnp.all(lap.orbit.nodes > 0, axis=0))
    cycle, guess = Shooting.through(chart, lap.orbit, watch.period, model, state.cycle.rtol)
    iterations = jnp.where(state.lenient, _ITERATIONS_FROM_A_GUESS, _ITERATIONS) * (wanted & ~lap.stiff)
    root = close_cycle(cycle, guess, model, iterations, lap.gap)
    u, nodes, blocks = root.u, cycle.nodes(root.u), root.jacobian
    multipliers = product_eigenvalues(cycle.factors(u, model, blocks, state.absent))
    attracts, neutral = jnp.all(jnp.abs(multipliers) < 1), jnp.any(jnp.abs(multipliers - 1) < _NEUTRAL)

    size, shift = jnp.ones(()) if forced else cycle.amplitude(u), jnp.max(jnp.abs(u - guess)[:-1])
    linear = jnp.max(jnp.abs(guess + root.first_step - u)) <= _LINEAR_TO_CYCLE * shift + NEWTON_TOLERANCE
    real = root.converged & (size > LEAST_LOOP) & jnp.all(~chart.pinned[None] | (jnp.abs(nodes) < _EXTINCT))
    captured = attracts & linear & (shift < _BESIDE_CYCLE * size)
    given = state.lenient & ((watch.run.steps == 0) | (shift < _BESIDE_GUESS * size))
    found = wanted & real & ~neutral & (captured | given)
    # An orbit that closes by itself, yet is no regular root, is one of a family.
    singular = neutral | ~root.converged & jnp.isfinite(root.error)
    degenerate = wanted & jnp.where(state.seeded, real, lap.closed) & singular

    # A run may close better after two loops than after one, so a cycle of several is run once more.
    several = (watch.loops > 1) | (_winds_twice(nodes) & attracts & (not forced))
    recheck = found & several & ~state.checking
    on_cycle = search.integrator.start(model, watch.run.t * forced, cycle.orbit(u).nodes[0])
    again = Watch.of(on_cycle._replace(steps=watch.run.steps))._replace(
        window=2 * watch.window, faded=watch.faded, peak=watch.peak, demand=jnp.asarray(_NEAR_ON_CYCLE)
    )
    demand = jnp.where(wanted, _NEARER * jnp.where(watch.gap < jnp.inf, watch.gap, jnp.inf), watch.demand)
    onward = watch._replace(returned=jnp.asarray(False), demand=demand)
    return state._replace(
        watch=jax.tree.map(lambda a, b: jnp.where(recheck, a, b), again, onward),
        kind=jnp.where(found & ~recheck, Kind.cycle, state.kind),
        status=first_failure(
            state.status, fails(lap.stiff, Status.stiff), fails(degenerate, Status.degenerate)
        ),
        cycle=cycle,
        u=u,
        blocks=blocks,
        seeded=jnp.asarray(False),
        checking=state.checking | recheck,
    )
