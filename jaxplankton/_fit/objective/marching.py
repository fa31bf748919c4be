"""Stepping the stacks of all series onto their sampled times."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.scales import integrator_for
from ..._numerics.status import first_failure
from ..._stepping.flow import Variational
from ..._stepping.integrate import Integrator, Piece, Run
from .data import Data
from .design import Treatment

Treatments = Callable[[Array], Treatment]


class Accuracy(NamedTuple):
    """How to integrate. `scale` is each state's usual size."""

    scale: Float[Data, " n"]
    rtol: Float[Data, ""]
    max_steps: Int[Data, ""]


class Times(NamedTuple):
    """Each series' times in turn. `first` and `last` are the places at which a series begins and ends."""

    ts: Float[Data, " times"]
    series: Int[Data, " times"]
    first: Int[Data, " series"]
    last: Int[Data, " series"]


class Marched(NamedTuple):
    """The stack with which each time was reached, and how far each state moved, up and down, on the way."""

    arrivals: Float[Array, "times rows n"]
    travel: Float[Array, "times n"]
    steps: Int[Array, ""]
    status: Int[Array, ""]


def march(
    treatments: Treatments,
    accuracy: Accuracy,
    times: Times,
    restarts: Bool[Array, " times"],
    fresh: Float[Array, "times rows n"],
    periodic: bool,
) -> Marched:
    """Run through the times, going on from `fresh` at each restart. The step size is kept within a series."""

    def add(travel: Array, t: Array, piece: Piece) -> Array:
        return travel + jnp.abs(piece.y1[0] - piece.y0[0])

    def stepper(series: Array) -> tuple[Variational, Integrator]:
        scale, rtol, max_steps = accuracy
        field = treatments(series).variational(fresh.shape[1])
        return field, integrator_for(field.field, jnp.asarray(scale), rtol, max_steps, repeating=periodic)

    def start(series: Array, t: Array, stack: Array) -> Run:
        field, integrator = stepper(series)
        return integrator.start(field, t, stack)

    def visit(run: Run, at: tuple[Array, ...]) -> tuple[Run, tuple[Array, Array]]:
        t, series, opens, restart, stack = at
        field, integrator = stepper(series)
        run, travel = integrator.fold(field, run, jnp.where(opens, run.t, t), add, jnp.zeros_like(stack[0]))

        def again() -> Run:
            new = integrator.start(field, t, stack)
            status = first_failure(run.status, new.status)
            return new._replace(h=jnp.where(opens, new.h, run.h), steps=run.steps, status=status)

        return jax.lax.cond(restart, again, lambda: run), (run.y, travel)

    ts, opens = jnp.asarray(times.ts), jnp.diff(jnp.asarray(times.series), prepend=-1) > 0
    form = jax.eval_shape(start, times.series[0], ts[0], fresh[0])
    idle = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), form)
    run, (arrivals, travel) = jax.lax.scan(
        visit, idle, (ts, jnp.asarray(times.series), opens, restarts, fresh)
    )
    return Marched(arrivals=arrivals, travel=travel, steps=run.steps, status=run.status)
