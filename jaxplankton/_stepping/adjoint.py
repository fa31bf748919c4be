"""Pulling a cotangent back through a run, step by step, at a cost that does not grow with the inputs.

The run is made again with one generic tangent beside it, so that its steps suit the derivatives too. They
are taped a stretch at a time, and each stretch is pulled back from its end. Earlier stretches are run again
from checkpoints, so memory holds one tape, a few states and one gradient, however long the run.

diffrax's own adjoint needs a bound on the steps when it is compiled, refuses forward mode, and does not let
step-size control see the derivatives.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import generic
from .._numerics.status import Status
from .breaks import Interval
from .extensions import Variational
from .integrate import Integrator, Run, first_row
from .methods import propagate

# A tape holds about so many numbers, within these counts of steps.
_TAPE_NUMBERS, _SHORTEST_TAPE, _LONGEST_TAPE = 2**16, 64, 1024
# Stretch i starts from the checkpoint in the slot given by the sum of i's digits. Going back, each further
# digit costs one more run. Seven digits count more stretches than a run can have.
_BASE, _DIGITS = 16, 7


class _Place(NamedTuple):
    """A run on its way to the time `ts[sample]`."""

    run: Run
    sample: Array


class _Step(NamedTuple):
    """One attempt at a step. It has no length if it was rejected, or if its lane had finished."""

    t0: Array
    t1: Array
    y: Array
    interval: Interval | None
    crossed: Array
    gone: Array  # The states that it set to zero.
    sample: Array  # The sample at its end, or 0.


class _Sweep(NamedTuple):
    """The stretch to run next, the last that is not yet pulled back, and the cotangents after that one."""

    place: _Place
    stretch: Array
    wanted: Array
    checkpoints: _Place
    of_state: Array
    of_field: Any
    ok: Array


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Loops that all lanes leave together need no mask, which would copy the whole tape at each step."""
    return flag


_in_any_lane.def_vmap(lambda size, batched, flags: (_in_any_lane(jnp.any(flags)), False))


def input_sizes(moving: Any) -> Any:
    """What a change in each of a field's numbers is measured against."""
    return jax.tree.map(lambda x: jnp.where(jnp.abs(x) > 0, jnp.abs(x), 1.0), jax.lax.stop_gradient(moving))


def start_sizes(y0: Array, integrator: Integrator) -> Array:
    return jnp.broadcast_to(integrator.size(first_row(jax.lax.stop_gradient(y0))), y0.shape)


def pull_back(
    moving: Any,
    fixed: Any,
    y0: Array,
    ts: Array,
    integrator: Integrator,
    cotangent: Float[Array, "samples ..."],
) -> tuple[Any, Array]:
    """The cotangents of a field's `moving` leaves and of y0, from that of the states at `ts[1:]`."""
    leaves, tree = jax.tree.flatten((input_sizes(moving), start_sizes(y0, integrator)))
    # Signs differ, so that the probe is no larger for many inputs than for few, and is not the flow itself.
    mixed = [size * (2 * generic(size.size, i).reshape(size.shape) - 2) for i, size in enumerate(leaves)]
    direction, tangent = jax.tree.unflatten(tree, mixed)
    probe = Variational(eqx.combine(moving, fixed), jax.tree.map(lambda d: d[None], direction))
    start = _Place(integrator.start(probe, ts[0], jnp.stack([y0, tangent])), jnp.int32(1))
    length = int(np.clip(_TAPE_NUMBERS // y0.size, _SHORTEST_TAPE, _LONGEST_TAPE))
    cotangent = jnp.concatenate([jnp.zeros_like(cotangent[:1]), cotangent])

    def pull_stretch(tape: _Step, count: Array, of_state: Array, of_field: Any) -> tuple[Array, Any]:
        def back(i: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            step = jax.tree.map(lambda rows: rows[count - 1 - i], tape)
            of_end = jnp.where(jnp.broadcast_to(step.gone, y0.shape), 0.0, carry[0] + cotangent[step.sample])
            _, pull = jax.vjp(
                lambda m, y: _repeat(eqx.combine(m, fixed), integrator, step, y), moving, step.y
            )
            of_field, of_state = pull(of_end)
            return of_state, jax.tree.map(jnp.add, carry[1], of_field)

        return jax.lax.fori_loop(0, count, back, (of_state, of_field))

    def sweep(s: _Sweep) -> _Sweep:
        checkpoints = jax.tree.map(lambda rows, x: rows.at[_slot(s.stretch)].set(x), s.checkpoints, s.place)
        place, tape, count = _record(probe, integrator, ts, s.place, length)
        turn = (s.stretch == s.wanted) | ~_in_any_lane(_going(place, ts))
        of_state, of_field = pull_stretch(tape, jnp.where(turn, count, 0), s.of_state, s.of_field)
        earlier = _last_checkpoint_before(s.stretch)
        return _Sweep(
            place=jax.tree.map(lambda rows, x: jnp.where(turn, rows[_slot(earlier)], x), checkpoints, place),
            stretch=jnp.where(turn, earlier, s.stretch + 1),
            wanted=jnp.where(turn, s.stretch - 1, s.wanted),
            checkpoints=checkpoints,
            of_state=of_state,
            of_field=of_field,
            ok=s.ok & (place.run.status == Status.ok),
        )

    first = _Sweep(
        place=start,
        stretch=jnp.int32(0),
        wanted=jnp.int32(_BASE**_DIGITS),
        checkpoints=_rows(start, (_BASE - 1) * _DIGITS + 1),
        of_state=jnp.zeros_like(y0),
        of_field=jax.tree.map(jnp.zeros_like, moving),
        ok=jnp.asarray(True),
    )
    last = jax.lax.while_loop(lambda s: s.wanted >= 0, sweep, first)
    return jax.tree.map(lambda x: jnp.where(last.ok, x, jnp.nan), (last.of_field, last.of_state))


def _rows(example: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), example)


def _slot(stretch: Array) -> Array:
    return jnp.asarray(sum(stretch // _BASE**digit % _BASE for digit in range(_DIGITS)))


def _last_checkpoint_before(stretch: Array) -> Array:
    """The stretch whose last digit that is not 0 is one less. No later one has taken its slot."""
    units = (_BASE ** np.arange(_DIGITS)).astype(np.int32)
    return jnp.maximum(stretch - jnp.max(jnp.where(stretch % units == 0, units, 1)), 0)


def _going(place: _Place, ts: Array) -> Array:
    return (place.sample < len(ts)) & (place.run.status == Status.ok)


def _record(
    probe: Variational, integrator: Integrator, ts: Array, place: _Place, length: int
) -> tuple[_Place, _Step, Array]:
    """Try up to `length` steps. Gives where they lead, their tape, and their count."""

    def entry(before: Run, after: Run, sample: Array, gone: Array) -> _Step:
        crossed = before.interval is not None and before.interval.since != after.interval.since  # pyright: ignore
        return _Step(before.t, after.t, before.y[0], after.interval, jnp.asarray(crossed), gone, sample)

    def step(carry: tuple[_Place, _Step, Array]) -> tuple[_Place, _Step, Array]:
        place, tape, count = carry
        going, stop = _going(place, ts), ts[jnp.minimum(place.sample, len(ts) - 1)]
        run, piece = integrator.step(probe, place.run, stop)
        run = jax.tree.map(lambda new, old: jnp.where(going, new, old), run, place.run)
        arrived = going & (run.t == stop)
        gone = going & (first_row(piece.y0) > 0) & (first_row(piece.y1) == 0) & integrator.nonnegative
        taped = entry(place.run, run, jnp.where(arrived, place.sample, 0), gone)
        tape = jax.tree.map(
            lambda rows, x: jax.lax.dynamic_update_index_in_dim(rows, x, count, 0), tape, taped
        )
        return _Place(run, place.sample + arrived), tape, count + 1

    blank = _rows(entry(place.run, place.run, place.sample, first_row(place.run.y) > 0), length)
    return jax.lax.while_loop(
        lambda c: (c[2] < length) & _in_any_lane(_going(c[0], ts)), step, (place, blank, jnp.int32(0))
    )


def _repeat(field: Any, integrator: Integrator, step: _Step, y: Array) -> Array:
    """A taped step as a function of the field and of its start."""
    calendar = integrator.calendar(field)
    if step.interval is not None and calendar.breaks:
        now = step.interval.since
        # A lane that crosses nothing still computes the jump, which must then be finite.
        now = jnp.where(step.crossed, now, step.t0)
        y = jax.lax.cond(step.crossed, lambda: calendar.jump_at_fixed_time(now, y), lambda: y)
    clock = integrator.clocked(jax.lax.stop_gradient(field), step.interval).clock
    return propagate(
        integrator.solver, integrator.clocked(field, None)._replace(clock=clock), step.t0, step.t1, y
    )
