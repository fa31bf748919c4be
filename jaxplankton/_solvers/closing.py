"""Closing a cycle: Newton's method on its shooting system, with as few accurate linearisations as will do.

A linearisation carries a tangent for each state, so it costs several runs. A rough one therefore serves for
several steps (the chord method: Kelley 1995, Iterative Methods for Linear and Nonlinear Equations).
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.component import changed
from .._model.family import as_model
from .._model.structure import is_forced
from .._numerics.linalg import generic, solve
from .._numerics.newton import NewtonStep, Root, damped_newton, linearise
from .._numerics.ring import condense
from .._stepping.flow import flow
from .._systems.shooting import MANY_STATES, Shooting

# Newton's method ends with a step this small, which leaves an error of its square.
NEWTON_TOLERANCE = 1e-6
# At an `rtol` below the first it goes on until the multipliers are from within the second of the root.
_POLISHED_BELOW, _POLISHED = 1e-10, 1e-8
# Runs are rough until a Newton step is this short.
_NEAR = 0.03
# The error of their time steps is this share of the guess's gap, up to a limit.
_SHARE_OF_GAP, _ROUGHEST = 0.01, 1e-4
# One linearisation serves for at most so many steps, each of which must shrink by the given share.
_CHORD_STEPS, _CONTRACTION = 6, 0.25
# They aim this far within the tolerance, so that the next linearisation is the last.
_MARGIN = 0.3
# A large model is never linearised more finely than this.
_LARGE_RTOL = 1e-8
# A multiplier near 1 magnifies the integrator's error in a step by up to about this much.
_CHORD_NOISE = 1e4
# A large model often forgets all but a few directions within a period. So many are tried before all are.
_DOMINANT, _FORGOTTEN = 8, 1e-8


class _Segments(NamedTuple):
    """Where each segment ends, and how that moves with its node and with the logarithm of the period."""

    ends: Float[Array, "segments n"]
    blocks: Float[Array, "segments n n"]
    drifts: Float[Array, "segments n"]


class _Chord(NamedTuple):
    """Chord steps so far: their sum, the size of the last, the residual before the first, and their count."""

    step: Array
    last: Array
    error: Array
    taken: Array


def close_cycle(cycle: Shooting, guess: Array, source: PyTree, iterations: Array, gap: Array) -> Root:
    """The root near a guess whose run misses its own start by a relative `gap`.

    Its `jacobian` is each segment's own, from which to take the multipliers.
    """
    if len(cycle.chart.scale) > MANY_STATES:
        step = functools.partial(_large_step, cycle, source=source)
        root = damped_newton(step, guess, tolerance=NEWTON_TOLERANCE, iterations=iterations)
    else:
        root = _close_small(cycle, guess, source, iterations, gap)
    return root._replace(jacobian=root.aux.blocks, aux=None)


def _close_small(cycle: Shooting, guess: Array, source: PyTree, iterations: Array, gap: Array) -> Root:
    """Newton steps on rough runs, chord steps, and then Newton steps on accurate runs.

    The two rounds are one loop, so that they compile once. All lanes of a batch end the first together.
    """
    rough_rtol = jnp.minimum(_SHARE_OF_GAP * gap, _ROUGHEST)
    polish = cycle.rtol < _POLISHED_BELOW
    aim = _MARGIN * jnp.where(polish, _POLISHED, NEWTON_TOLERANCE)

    def one_round(carry: tuple[Array, Array], rough: Array) -> tuple[tuple[Array, Array], Root]:
        start, left = carry
        system = changed(cycle, rtol=jnp.where(rough, rough_rtol, cycle.rtol))
        root = damped_newton(
            lambda u: _step(cycle, u, source, _linearised(system, u, source)),
            start,
            tolerance=jnp.where(rough, _NEAR, NEWTON_TOLERANCE),
            iterations=left * (~rough | (rough_rtol > cycle.rtol)),
            polish=polish & ~rough,
        )

        def wanted(chord: _Chord) -> Array:
            # Each chord step leaves an error of about its own size times the Newton step's.
            return rough & root.converged & ((chord.taken == 1) | (chord.last * root.size > aim))

        first = _Chord(step=jnp.zeros_like(start), last=root.size, error=root.error, taken=jnp.int32(1))
        mended = root.u + _chord_steps(cycle, root.u, source, root.aux, first, wanted).step
        return (mended, left - root.iterations), root

    roots = jax.lax.scan(one_round, (guess, jnp.int32(iterations)), jnp.array([True, False]))[1]
    rough, accurate = (jax.tree.map(operator.itemgetter(i), roots) for i in (0, 1))
    return accurate._replace(
        first_step=jnp.where(rough.iterations > 0, rough.first_step, accurate.first_step)
    )


def _large_step(cycle: Shooting, u: Array, source: PyTree) -> NewtonStep:
    """As many steps on one linearisation as converge."""
    rough = changed(cycle, rtol=jnp.maximum(cycle.rtol, _LARGE_RTOL))
    blocks, complete = _dominant_blocks(rough, u, source)
    blocks = jax.lax.cond(complete, lambda: blocks, lambda: _linearised(rough, u, source).blocks)
    arrivals = jnp.roll(cycle.nodes(u), -1, axis=0)
    speeds = cycle.chart.rate * jax.vmap(lambda x: cycle.chart.velocity(source, x))(arrivals)
    segments = _Segments(
        ends=arrivals, blocks=blocks, drifts=speeds * jnp.diff(cycle.spans(u, source), axis=1)
    )
    far = jnp.full((), jnp.inf, float)
    start = _Chord(step=jnp.zeros_like(u), last=far, error=far, taken=jnp.int32(0))
    chord = _chord_steps(cycle, u, source, segments, start, lambda chord: chord.last > _POLISHED)
    # The step proves a root only if its last part was no more than the integrator's noise.
    exact = chord.last < jnp.maximum(_POLISHED, _CHORD_NOISE * cycle.rtol)
    return NewtonStep(
        error=chord.error, step=chord.step, size=_size(cycle, chord.step, u), aux=segments, conclusive=exact
    )


def _chord_steps(
    cycle: Shooting,
    u: Array,
    source: PyTree,
    segments: _Segments,
    start: _Chord,
    wanted: Callable[[_Chord], Array],
) -> _Chord:
    """Further steps on one linearisation, each from accurate runs, while they are wanted and converge."""

    def improve(chord: _Chord) -> _Chord:
        trial = u + chord.step
        runs = (cycle.nodes(trial), cycle.spans(trial, source))
        ends = jax.lax.map(lambda run: cycle.shoot(run[0], run[1], source), runs)
        more, first = _step(cycle, trial, source, segments._replace(ends=ends)), chord.taken == 0
        helps = first | (more.size < _CONTRACTION * chord.last)
        return _Chord(
            step=jnp.where(helps, chord.step + more.step, chord.step),
            last=jnp.where(helps, more.size, chord.last),
            error=jnp.where(first, more.error, chord.error),
            taken=jnp.where(helps & (more.size < 1), chord.taken + 1, _CHORD_STEPS),
        )

    return jax.lax.while_loop(lambda chord: (chord.taken < _CHORD_STEPS) & wanted(chord), improve, start)


def _linearised(cycle: Shooting, u: Array, source: PyTree) -> _Segments:
    def segment(run: tuple[Array, Array]) -> _Segments:
        node, span = run
        end, jacobian, _ = linearise(
            lambda v: (cycle.shoot(v[:-1], span * jnp.exp(v[-1]), source), None), jnp.append(node, 0.0)
        )
        return _Segments(ends=end, blocks=jacobian[:, :-1], drifts=jacobian[:, -1])

    # One after another, since in lockstep every segment would take as many steps as the longest.
    return jax.lax.map(segment, (cycle.nodes(u), cycle.spans(u, source)))


def _step(cycle: Shooting, u: Array, source: PyTree, segments: _Segments) -> NewtonStep:
    """The Newton step, in a time that is linear in the number of segments."""
    n, residual = len(cycle.chart.scale), cycle.join(segments.ends, u, source)
    forced, weights = is_forced(as_model(source)), cycle.weights[None, :, None]
    drifts = jnp.zeros_like(segments.drifts) if forced else segments.drifts
    columns = jnp.stack([drifts, cycle.nodes(residual)], axis=2)
    # Each node's change, as a function of the first's, of the period's and of 1.
    nodes, closure = condense(segments.blocks / weights, columns / weights)
    of_period, constant = np.eye(n + 2)[n:]
    phase = of_period if forced else jnp.sum(cycle.along[..., None] * nodes, axis=(0, 1))
    table = jnp.concatenate([closure, (phase + residual[-1] * constant)[None]])
    free = solve(table[:, :-1], -table[:, -1])
    step = jnp.append(jnp.sum(nodes * jnp.append(free, 1.0)[None, None], axis=2), free[-1])
    return NewtonStep(error=jnp.max(jnp.abs(residual)), step=step, size=_size(cycle, step, u), aux=segments)


def _size(cycle: Shooting, step: Array, u: Array) -> Array:
    return jnp.max(jnp.abs(step) / (1 + cycle.relative * jnp.abs(u)))


def _dominant_blocks(cycle: Shooting, u: Array, source: PyTree) -> tuple[Float[Array, "segments n n"], Array]:
    """The blocks on the few directions that last longest, and whether a period forgets all others.

    They come from two laps of subspace iteration (Lust et al. 1998, SIAM J. Sci. Comput. 19, 1188).
    """
    n = len(cycle.chart.scale)

    def carry_on(basis: Array, segment: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        def shoot(x: Array) -> Array:
            flowed = flow(
                source, cycle.point(x, source), segment[1], cycle.integrator(source), whole_in_start=False
            )
            return cycle.arrive(flowed.ys[0], source)

        moved = jax.vmap(lambda v: jax.jvp(shoot, (segment[0],), (v,))[1], in_axes=1, out_axes=1)(basis)
        following, r = jnp.linalg.qr(moved)
        return following, (moved @ basis.T, jnp.abs(r[-1, -1]))

    first = np.linalg.qr(generic(n * _DOMINANT).reshape(n, _DOMINANT))[0]
    laps = jax.tree.map(lambda x: jnp.concatenate([x, x]), (cycle.nodes(u), cycle.spans(u, source)))
    blocks, least = (x[len(cycle.fractions) :] for x in jax.lax.scan(carry_on, jnp.asarray(first), laps)[1])
    return blocks, jnp.prod(least) < _FORGOTTEN
