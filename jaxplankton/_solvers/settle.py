"""Where a run ends up. Newton's method confirms an equilibrium or a cycle as soon as the run is near one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._model.component import changed
from .._model.events import periods_fit, start_of_repeats
from .._model.model import Model
from .._model.scales import detector_for, integrator_for
from .._model.structure import changes, is_forced
from .._numerics.status import Status, fails, first_failure
from .._stepping.integrate import MOST_STEPS
from .._systems.chart import Chart
from .._systems.shooting import MANY_STATES, Shooting
from .capture import SEARCH_RTOL, try_cycle, try_equilibrium
from .capture import Kind as Kind
from .capture import Settling as Settling
from .capture import lay_nodes as lay_nodes
from .guess import Guess, Orbit
from .method import totals_status
from .result import input_status
from .watch import Search as Search
from .watch import Watch, until_candidate

# A guess's first window holds several loops, so that the run returns to the guess itself.
_WINDOW_OF_A_GUESS = 1000
# Shares of the period at which no forcing has a reason to be special, and how closely it must repeat there.
_GENERIC_PHASES, _REPEATS = np.array([0.137, 0.439, 0.781]), 1e-8


def begin(
    model: Model, y0: Array, guess: Guess | None, segments: int, rtol: ArrayLike, detect: bool = False
) -> tuple[Search, Settling]:
    """A search from `y0`. With a guess, it tries the nearest cycle first.

    With `detect`, it gives up with `Status.stiff` if the stiff method would do better.
    """
    chart, n, guessed = Chart.of(model, y0), len(y0), guess is not None
    detector = detector_for(model) if detect else None
    # A guess lies on a periodic response, for which the events have long been going on.
    integrator = integrator_for(
        model, chart.scale, SEARCH_RTOL, MOST_STEPS, repeating=guessed, detector=detector
    )
    search = Search(
        model=model,
        chart=chart,
        integrator=integrator,
        start=y0,
        earliest=0.0 if guessed else start_of_repeats(model),
        # A linearisation carries n tangents, so it costs about as much as n loops.
        run_on=n if n > MANY_STATES and not guessed else 0,
    )
    run = integrator.start(model, 0.0, y0)
    watch, period = Watch.of(run), 1 / chart.rate
    orbit = Orbit(nodes=jnp.tile(y0, (segments, 1)), fractions=jnp.full(segments, 1 / segments))
    if guess is not None:
        missing = (y0 == 0) & jnp.all(changes(model, 0.0, y0) == 0, axis=0)
        watch = watch._replace(window=jnp.int32(_WINDOW_OF_A_GUESS), faded=missing & model.nonnegative)
        if guess.period is not None:
            orbit, period = guess.orbit or orbit, guess.period
            watch = watch._replace(
                returned=jnp.asarray(True), period=period, reach=jnp.ones(()), loops=jnp.int32(1)
            )
    positive = jnp.all(orbit.nodes > 0, axis=0) & (y0 > 0)
    cycle, u = Shooting.through(changed(chart, log=chart.log & positive), orbit, period, model, rtol)
    return search, Settling(
        watch=watch,
        kind=jnp.int32(Kind.undecided),
        status=first_failure(
            input_status(model, y0), run.status, periodicity(model, chart.scale, chart.rate)
        ),
        x=y0,
        cycle=cycle,
        u=u,
        blocks=jnp.zeros((len(orbit.nodes), n, n)),
        seeded=jnp.asarray(guess is not None and guess.orbit is not None),
        lenient=jnp.asarray(guessed),
        checking=jnp.asarray(False),
    )


def settle(search: Search, state: Settling, limit: ArrayLike) -> Settling:
    """Go on until the kind is known, the run fails, or it has taken `limit` steps."""
    model = search.model

    def attempt(state: Settling) -> Settling:
        # A decided lane of a batch still comes through here, and must not run on.
        watch = until_candidate(search, state.watch, limit * state.open)
        chart = changed(search.chart, scale=jnp.maximum(search.chart.scale, watch.high))
        if model.nonnegative:
            chart = chart.on_face(model, watch.faded)
        totals = totals_status(model, search.integrator, search.start, watch.run.y)
        state = state._replace(
            watch=watch,
            status=first_failure(watch.run.status, totals),
            lenient=state.lenient & (watch.anchor.steps == 0),
        )
        state = state._replace(cycle=changed(state.cycle, chart=chart))
        if not is_forced(model):
            state = jax.lax.cond(watch.still, lambda s: try_equilibrium(search, s, chart), lambda s: s, state)
        return jax.lax.cond(
            watch.returned & state.open, lambda s: try_cycle(search, s, chart), lambda s: s, state
        )

    return jax.lax.while_loop(lambda s: s.open & (s.watch.run.steps < limit), attempt, state)


def periodicity(model: Model, scale: Array, rate: Array) -> Array:
    """A failure unless a forced model's rates and events repeat after its `forcing_period`."""
    if not is_forced(model):
        return jnp.int32(Status.ok)
    times = model.forcing_period * np.append(_GENERIC_PHASES, _GENERIC_PHASES + 1)
    # Rates are compared by what they do in the model's own time scale, and jumps as they are.
    now, later = jnp.split(jax.vmap(lambda t: changes(model, t, scale).at[0].divide(rate))(times), 2)
    repeats = jnp.all(jnp.abs(later - now) <= _REPEATS * (jnp.abs(now) + scale[None, None]))
    return fails(~(repeats & periods_fit(model) & (model.forcing_period > 0)), Status.not_periodic)
