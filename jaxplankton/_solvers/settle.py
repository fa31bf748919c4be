"""Where a run ends up. Newton's method confirms an equilibrium or a cycle as soon as the run is near one."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.component import changed
from .._model.events import has_breaks, jump_changes, periods_fit, start_of_repeats
from .._model.model import Model
from .._model.scales import detector_for, integrator_for
from .._model.structure import is_forced
from .._numerics.eigen import spectrum
from .._numerics.floquet import product_eigenvalues
from .._numerics.newton import newton
from .._numerics.status import Status, fails, first_failure
from .._stepping.integrate import Integrator, Run
from .._systems.chart import Chart
from .._systems.shooting import Shooting
from .guess import Guess, Orbit
from .method import totals_status
from .result import input_status
from .steady import settle_on
from .watch import Watch, across_flow, until_candidate

SEARCH_RTOL = 1e-8
# A growth rate this small, beside the model's own speed, cannot be told from 0.
_ROUNDING = 1e-13
# A run that a neutral equilibrium repels has time to leave it in this many steps, from this far away.
_LINGERING_STEPS, _LINGERING_DISTANCE = 20_000, 0.1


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


class Search(NamedTuple):
    """What stays fixed in a search."""

    model: Model
    chart: Chart
    integrator: Integrator
    start: Array
    earliest: Any  # The time from which the model repeats.


def begin(
    model: Model, y0: Array, guess: Guess | None, segments: int, rtol: Any, detect: bool = False
) -> tuple[Search, Settling]:
    """A search from `y0`. With a guess, it tries the nearest cycle first.

    With `detect`, it gives up with `Status.stiff` if the stiff method would do better.
    """
    chart, detector = Chart.of(model, y0), detector_for(model) if detect else None
    # A guess lies on a periodic response, for which the events have long been going on.
    repeating = guess is not None
    integrator = integrator_for(
        model, chart.scale, SEARCH_RTOL, 2**31 - 2, repeating=repeating, detector=detector
    )
    earliest = 0.0 if repeating else start_of_repeats(model)
    run = integrator.start(model, 0.0, y0)
    status = first_failure(input_status(model, y0), run.status, periodicity(model, chart.scale, chart.rate))
    watch, no = Watch.of(run), jnp.asarray(False)
    orbit, period = Orbit(jnp.tile(y0, (segments, 1)), jnp.full(segments, 1 / segments)), 1 / chart.rate
    if guess is not None:
        missing = (y0 == 0) & (run.f == 0) & jnp.all(jump_changes(model, 0.0, y0) == 0, axis=0)
        watch = watch._replace(window=jnp.int32(1000), faded=missing & model.nonnegative)
        if guess.period is not None:
            orbit, period = guess.orbit or orbit, guess.period
            watch = watch._replace(returned=~no, period=period, reach=jnp.ones(()), loops=jnp.int32(1))
    cycle, u = Shooting.through(changed(chart, log=chart.log & (y0 > 0)), orbit, period, model, rtol)
    blocks = jnp.zeros((len(orbit.nodes), len(y0), len(y0)))
    seeded, lenient = (
        jnp.asarray(guess is not None and guess.orbit is not None),
        jnp.asarray(guess is not None),
    )
    return Search(model, chart, integrator, y0, earliest), Settling(
        watch, jnp.int32(0), status, y0, cycle, u, blocks, seeded, lenient, no
    )


def settle(search: Search, state: Settling, limit: Any) -> Settling:
    """Go on until the kind is known, the run fails, or it has taken `limit` steps."""
    model = search.model

    def attempt(state: Settling) -> Settling:
        # A decided lane of a batch still comes through here, and must not run on.
        watch = until_candidate(
            model, search.integrator, state.watch, search.chart.rate, limit * state.open, search.earliest
        )
        chart = changed(search.chart, scale=jnp.maximum(search.chart.scale, watch.high))
        if model.nonnegative:
            chart = chart.on_face(model, watch.faded)
        status = first_failure(
            watch.run.status, totals_status(model, search.integrator, search.start, watch.run.y)
        )
        state = state._replace(watch=watch, status=status, lenient=state.lenient & (watch.anchor.steps == 0))
        if not is_forced(model):
            state = _try_equilibrium(search, state, chart)
        return _try_cycle(search, state, chart)

    return jax.lax.while_loop(lambda s: s.open & (s.watch.run.steps < limit), attempt, state)


def periodicity(model: Model, scale: Array, rate: Array) -> Array:
    """A failure unless a forced model's rates and events repeat after its `forcing_period`."""
    if not is_forced(model):
        return jnp.int32(Status.ok)

    def changes(t: Array) -> Array:
        return jnp.concatenate([model(t, scale)[None] / rate, jump_changes(model, t, scale)])

    times = model.forcing_period * np.array([0.137, 0.439, 0.781])
    now, later = jnp.split(jax.vmap(changes)(jnp.append(times, times + model.forcing_period)), 2)
    repeats = jnp.all(jnp.abs(later - now) <= 1e-8 * (jnp.abs(now) + scale[None, None]))
    return fails(~(repeats & periods_fit(model) & (model.forcing_period > 0)), Status.not_periodic)


def absent(state: Settling) -> Array:
    """States that the run has never had, and so cannot be invaded by."""
    return state.watch.faded & (jnp.maximum(state.watch.peak, state.watch.high) == 0)


def lost(state: Settling) -> Array:
    """States that the run had, and that have since underflowed to zero."""
    return state.watch.faded & (state.watch.run.y == 0) & (state.watch.peak > 0)


def _try_equilibrium(search: Search, state: Settling, chart: Chart) -> Settling:
    model, watch = search.model, state.watch
    start = jnp.where(chart.pinned, 0.0, chart.coordinates(watch.run.y))
    (x, status), root = settle_on(model, chart, start, iterations=8 * watch.still)
    missing = absent(state)
    values = spectrum(jnp.where(missing[None] | missing[:, None], -np.eye(len(x)), chart.jacobian(model, x)))
    # The run must be inside any unstable cycle or saddle near by, and weak damping lets those come close.
    distance = jnp.max(jnp.abs(x - start))
    damping = jnp.min(-values.real / jnp.abs(values))
    linear = jnp.max(jnp.abs(start + root.first_step - x)) <= 0.1 * distance + 1e-9
    captured = (values[0].real < -_ROUNDING) & linear & (distance < 0.03 * jnp.sqrt(damping))
    # A fading state must keep falling all the way down.
    below = jnp.where(
        chart.pinned[None], np.logspace(0, -8, 5)[:, None] * watch.run.y[None], chart.state(x)[None]
    )
    fades = jnp.all(
        ~chart.pinned[None]
        | (jax.vmap(lambda y: jnp.sum(model(0.0, y) / chart.scale * chart.pinned))(below) <= 0)[:, None]
        | (below == 0)
    )
    at_rest = watch.still & (watch.reach == 0) & jnp.all(watch.run.f == 0)
    found = watch.still & (status == Status.ok) & ((captured & fades) | at_rest & ~jnp.any(lost(state)))
    stranded = at_rest & jnp.any(lost(state)) & (status == Status.ok) & (values[0].real > 0)
    degenerate = watch.still & (status == Status.degenerate) & (watch.reach < 1e-6)
    # On a bifurcation no mode decays, so a run that lingers there would spend any budget in vain.
    neutral = (
        (jnp.abs(values[0].real) <= _ROUNDING) & (status == Status.ok) & (distance < _LINGERING_DISTANCE)
    )
    lingers = watch.still & neutral & ~found & (watch.run.steps > _LINGERING_STEPS)
    status = first_failure(
        state.status,
        fails(degenerate, Status.degenerate),
        fails(stranded, Status.underflow),
        fails(lingers, Status.undecided),
    )
    return state._replace(kind=jnp.where(found, Kind.equilibrium, state.kind), status=status, x=x)


def lay_nodes(
    model: Any, integrator: Integrator, run: Run, period: Array, steps: Any, segments: int
) -> tuple[Orbit, Run]:
    """One period of a run in segments of about equal work, given that it takes about `steps` steps."""
    start = run

    def segment(run: Run, i: Array) -> tuple[Run, tuple[Array, Array]]:
        # Each segment gets half its share by time and half by steps, and the last takes what is left.
        def unfinished(run: Run) -> Array:
            progress = ((run.t - start.t) / period + (run.steps - start.steps) / steps) / 2
            return (
                (run.t < stop)
                & (run.status == Status.ok)
                & ((progress < (i + 1) / segments) | (i == segments - 1))
            )

        stop = jnp.minimum(
            start.t + period, jnp.where(i == segments - 1, jnp.inf, run.t + 1.5 * period / segments)
        )
        return jax.lax.while_loop(unfinished, lambda run: integrator.step(model, run, stop)[0], run), (
            run.t,
            run.y,
        )

    run, (times, nodes) = jax.lax.scan(segment, run, jnp.arange(segments))
    return Orbit(nodes, jnp.diff(jnp.append(times - start.t, period)) / period), run


def _winds_twice(nodes: Array) -> Array:
    """Whether every varying state peaks more than once. The watch can miss a loop that turns early."""
    peaks = jnp.sum((nodes > jnp.roll(nodes, 1, axis=0)) & (nodes >= jnp.roll(nodes, -1, axis=0)), axis=0)
    return jnp.all((peaks > 1) | (jnp.ptp(nodes, axis=0) < 1e-6))


def _try_cycle(search: Search, state: Settling, chart: Chart) -> Settling:
    model, watch, rtol = search.model, state.watch, state.cycle.rtol
    wanted, forced = watch.returned & state.open, is_forced(model)
    detector = search.integrator.detector
    precise = integrator_for(model, chart.scale, rtol, 1_000_000, repeating=True, detector=detector)
    # A given orbit needs no laying out, but only a run round it shows whether it is stiff.
    idle = ~wanted | (state.seeded & (detector is None))
    start = precise.start(model, 0.0, watch.run.y)._replace(
        h=watch.run.h, status=fails(idle, Status.undecided)
    )
    steps = (watch.run.steps - watch.anchor.steps) * (SEARCH_RTOL / rtol) ** 0.2
    orbit, end = lay_nodes(
        model, precise, start, watch.period, jnp.where(steps > 0, steps, 400), len(state.blocks)
    )
    orbit = jax.tree.map(lambda a, b: jnp.where(state.seeded, a, b), state.cycle.orbit(state.u), orbit)
    stiff = jnp.asarray(
        detector is not None and (end.status == Status.stiff) | detector.pays_for_a_loop(end.held)
    )
    if has_breaks(model):
        chart = changed(chart, log=chart.log & jnp.all(orbit.nodes > 0, axis=0))
    cycle, guess = Shooting.through(chart, orbit, watch.period, model, rtol)
    limit = jnp.where(state.lenient, 30, 8) * (wanted & ~stiff)
    root = newton(
        lambda u: cycle.residual(u, model),
        guess,
        relative=cycle.relative,
        tolerance=1e-6,
        iterations=limit,
        polish=rtol < 1e-10,
    )
    u, blocks = root.u, cycle.blocks(root.jacobian)
    multipliers = product_eigenvalues(cycle.factors(u, model, blocks, absent(state)))

    size = jnp.ones(()) if forced else cycle.amplitude(u)
    shift = jnp.max(jnp.abs(u - guess)[:-1])
    linear = jnp.max(jnp.abs(guess + root.first_step - u)) <= 0.25 * shift + 1e-6
    real = root.converged & (size > 1e-5) & jnp.all(~chart.pinned[None] | (jnp.abs(cycle.nodes(u)) < 1e-20))
    neutral = jnp.any(jnp.abs(multipliers - 1) < 1e-7)
    captured = jnp.all(jnp.abs(multipliers) < 1) & linear & (shift < 0.1 * size)
    given = state.lenient & ((watch.run.steps == 0) | (shift < 0.3 * size))
    found = wanted & real & ~neutral & (captured | given)

    # An orbit that closes by itself, yet is no regular root, is one of a family.
    gap = (
        jnp.max(jnp.abs(end.y - start.y) / chart.scale)
        if forced
        else across_flow(precise, end.y, start, watch.faded)[0]
    )
    closed = (end.steps > 0) & ~state.seeded & (gap < 1e-7 * watch.reach) & (watch.reach > 1e-3)
    degenerate = (
        wanted & (closed | state.seeded & real) & (neutral | ~root.converged & jnp.isfinite(root.error))
    )

    # A run may close better after two loops than after one, so a cycle of several is run once more.
    attracts = jnp.all(jnp.abs(multipliers) < 1)
    several = (watch.loops > 1) | (_winds_twice(cycle.nodes(u)) & attracts & (not forced))
    recheck = found & several & ~state.checking
    on_cycle = search.integrator.start(model, watch.run.t * forced, chart.state(cycle.nodes(u)[0]))._replace(
        steps=watch.run.steps
    )
    again = Watch.of(on_cycle)._replace(
        window=2 * watch.window, faded=watch.faded, peak=watch.peak, demand=jnp.asarray(3e-4)
    )
    onward = watch._replace(
        returned=jnp.asarray(False),
        demand=jnp.where(wanted, jnp.where(watch.gap < jnp.inf, 0.03 * watch.gap, jnp.inf), watch.demand),
    )
    return state._replace(
        watch=jax.tree.map(lambda a, b: jnp.where(recheck, a, b), again, onward),
        kind=jnp.where(found & ~recheck, Kind.cycle, state.kind),
        status=first_failure(state.status, fails(stiff, Status.stiff), fails(degenerate, Status.degenerate)),
        cycle=cycle,
        u=u,
        blocks=blocks,
        seeded=jnp.asarray(False),
        checking=state.checking | recheck,
    )
