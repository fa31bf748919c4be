"""The defining system of a cycle by multiple shooting."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._model.component import changed
from .._model.events import has_breaks
from .._model.family import as_model
from .._model.scales import integrator_for
from .._model.structure import is_forced
from .._numerics.linalg import generic
from .._numerics.newton import NewtonStep, Root, damped_newton, linearise, newton
from .._stepping.flow import flow
from .._stepping.integrate import Integrator
from .chart import Chart
from .multipliers import transverse_blocks

SEGMENT_STEPS = 20_000
# Newton's method ends with a step this small, which leaves an error of its square.
NEWTON_TOLERANCE = 1e-6
# Beyond so many states a linearisation costs far more than a run. It is then made at a looser tolerance,
# and serves for several steps (the chord method), each of which must shrink by the given share.
MANY_STATES = 40
_LINEARISATION_RTOL, _CHORD_STEPS, _CONTRACTION = 1e-8, 6, 0.25
# Chord steps end at the first size. Multipliers may come from a linearisation the second away from the root.
_CHORD_TOLERANCE, _CHORD_REACH = 1e-8, 1e-6
# A multiplier near 1 magnifies the integrator's error in a step by up to about this much.
_CHORD_NOISE = 1e4
# A large model often forgets all but a few directions within a period. So many are tried before all are.
_DOMINANT, _FORGOTTEN = 8, 1e-8


class Orbit(NamedTuple):
    """A cycle as states, and the share of the period that follows each."""

    nodes: Float[Array, "segments n"]
    fractions: Float[Array, " segments"]


class _Chord(NamedTuple):
    """Chord steps so far: their sum, the size of the last, the residual before the first, and their count."""

    step: Array
    last: Array
    error: Array
    taken: Array


class Shooting(eqx.Module):
    """Unknowns: the coordinates of the node that starts each segment, then the logarithm of the period.

    The nodes may not slide along the orbit from `anchor`, in the direction `along`. A forced response has
    no such freedom: it starts at time 0 and lasts `repeats` forcing periods, and its last unknown is 0.
    """

    chart: Chart
    fractions: Float[Array, " segments"]
    anchor: Float[Array, "segments n"]
    along: Float[Array, "segments n"]
    repeats: Float[Array, ""]
    rtol: Float[Array, ""]

    @classmethod
    def through(
        cls, chart: Chart, orbit: Orbit, period: Array, source: PyTree, rtol: ArrayLike
    ) -> tuple["Shooting", Array]:
        """The system for an approximate cycle, and its unknowns."""
        model, nodes = as_model(source), jax.vmap(chart.coordinates)(orbit.nodes) * ~chart.pinned[None]
        repeats = (
            jnp.maximum(jnp.round(period / model.forcing_period), 1) if is_forced(model) else jnp.ones(())
        )
        u = jnp.append(nodes, 0.0 if is_forced(model) else jnp.log(period * chart.rate))
        return cls(chart, orbit.fractions, nodes, nodes, repeats, jnp.asarray(rtol, float)).recentre(
            u, source
        ), u

    def recentre(self, u: Array, source: PyTree) -> Self:
        nodes = self.nodes(u)
        if is_forced(as_model(source)):
            return changed(self, anchor=nodes, along=jnp.zeros_like(nodes))
        along = jax.vmap(lambda x: self.chart.velocity(source, x))(nodes)
        return changed(self, anchor=nodes, along=along / (jnp.linalg.norm(along) + 1e-300))

    @property
    def relative(self) -> Array:
        return jnp.append(jnp.tile(self.chart.relative, len(self.fractions)), 0.0)

    def nodes(self, u: Array) -> Float[Array, "segments n"]:
        return u[: self.anchor.size].reshape(self.anchor.shape)

    def period(self, u: Array, source: PyTree) -> Array:
        model = as_model(source)
        return (
            self.repeats * model.forcing_period
            if is_forced(model)
            else jnp.exp(u[self.anchor.size]) / self.chart.rate
        )

    def spans(self, u: Array, source: PyTree) -> Float[Array, "segments 2"]:
        """The times at which each segment starts and ends."""
        ends = jnp.cumsum(self.fractions)
        return self.period(u, source) * jnp.stack([jnp.append(0.0, ends[:-1]), ends], axis=1)

    def orbit(self, u: Array) -> Orbit:
        return Orbit(jax.vmap(self.chart.state)(self.nodes(u)), self.fractions)

    def integrator(self, source: PyTree) -> Integrator:
        return integrator_for(as_model(source), self.chart.scale, self.rtol, SEGMENT_STEPS, repeating=True)

    def point(self, x: Array, source: PyTree) -> Array:
        """The state at a node. A state that is used up or removed for a time has no logarithm, and Newton's
        method must not leave it a rounding error below zero.
        """
        model, y = as_model(source), self.chart.point(x)
        if model.nonnegative and has_breaks(model):
            return y - jax.lax.stop_gradient(jnp.minimum(y, 0.0))
        return y

    def arrive(self, y: Array, source: PyTree) -> Array:
        """The coordinates of a segment's end, put back on the level of the totals."""
        return self.chart.coordinates(y) + self.chart.to_level(as_model(source), y)

    def shoot(self, x: Array, span: Array, source: PyTree) -> tuple[Array, Array]:
        flowed = flow(source, self.point(x, source), span, self.integrator(source))
        return self.arrive(flowed.ys[0], source), flowed.steps

    def residual(self, u: Array, source: PyTree) -> tuple[Array, Array]:
        """The gaps between segments, then the phase; and the steps that each segment took."""
        ends, steps = jax.vmap(self.shoot, in_axes=(0, 0, None))(self.nodes(u), self.spans(u, source), source)
        return self.join(ends, u, source), steps

    def solve(self, guess: Array, source: PyTree, iterations: Array) -> Root:
        """Newton's method, ending with a Jacobian from which to take the multipliers."""
        if len(self.chart.scale) <= MANY_STATES:
            return newton(
                lambda u: self.residual(u, source),
                guess,
                relative=self.relative,
                tolerance=NEWTON_TOLERANCE,
                iterations=iterations,
                polish=self.rtol < 1e-10,
            )
        root = damped_newton(
            lambda u: self._chord(u, source), guess, tolerance=_CHORD_REACH, iterations=iterations
        )
        return root._replace(jacobian=root.aux, aux=None)

    def _chord(self, u: Array, source: PyTree) -> NewtonStep:
        """A Newton step, with as many further steps on the same Jacobian as converge."""
        rough = changed(self, rtol=jnp.maximum(self.rtol, _LINEARISATION_RTOL))
        blocks, complete = rough._dominant_blocks(u, source)
        jacobian = jax.lax.cond(
            complete,
            lambda: self._jacobian_from(blocks, u, source),
            lambda: linearise(lambda u: rough.residual(u, source), u)[1],
        )
        factors = jax.scipy.linalg.lu_factor(jacobian)

        def size_of(step: Array) -> Array:
            return jnp.max(jnp.abs(step) / (1 + self.relative * jnp.abs(u)))

        def improve(chord: _Chord) -> _Chord:
            value = self.residual(u + chord.step, source)[0]
            more, first = jax.scipy.linalg.lu_solve(factors, -value), chord.taken == 0
            helps = first | (size_of(more) < _CONTRACTION * chord.last)
            return _Chord(
                step=jnp.where(helps, chord.step + more, chord.step),
                last=jnp.where(helps, size_of(more), chord.last),
                error=jnp.where(first, jnp.max(jnp.abs(value)), chord.error),
                taken=jnp.where(helps & (size_of(more) < 1), chord.taken + 1, _CHORD_STEPS),
            )

        far = jnp.full((), jnp.inf, float)
        chord = jax.lax.while_loop(
            lambda chord: (chord.taken < _CHORD_STEPS) & (chord.last > _CHORD_TOLERANCE),
            improve,
            _Chord(step=jnp.zeros_like(u), last=far, error=far, taken=jnp.int32(0)),
        )
        # The step proves a root only if its last part was no more than the integrator's noise.
        exact = chord.last < jnp.maximum(_CHORD_TOLERANCE, _CHORD_NOISE * self.rtol)
        return NewtonStep(
            error=chord.error, step=chord.step, size=size_of(chord.step), aux=jacobian, undamped=exact
        )

    def _dominant_blocks(self, u: Array, source: PyTree) -> tuple[Float[Array, "segments n n"], Array]:
        """The blocks on the few directions that last longest, and whether a period forgets all others.

        They come from two laps of subspace iteration (Lust et al. 1998, SIAM J. Sci. Comput. 19, 1188).
        """
        n = len(self.chart.scale)

        def carry_on(basis: Array, segment: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            def shoot(x: Array) -> Array:
                flowed = flow(
                    source, self.point(x, source), segment[1], self.integrator(source), whole_in_start=False
                )
                return self.arrive(flowed.ys[0], source)

            moved = jax.vmap(lambda v: jax.jvp(shoot, (segment[0],), (v,))[1], in_axes=1, out_axes=1)(basis)
            following, r = jnp.linalg.qr(moved)
            return following, (moved @ basis.T, jnp.abs(r[-1, -1]))

        first = np.linalg.qr(generic(n * _DOMINANT).reshape(n, _DOMINANT))[0]
        laps = jax.tree.map(lambda x: jnp.concatenate([x, x]), (self.nodes(u), self.spans(u, source)))
        blocks, least = (
            x[len(self.fractions) :] for x in jax.lax.scan(carry_on, jnp.asarray(first), laps)[1]
        )
        return blocks, jnp.prod(least) < _FORGOTTEN

    def _jacobian_from(self, blocks: Float[Array, "segments n n"], u: Array, source: PyTree) -> Array:
        """The whole system's Jacobian, given each segment's in its own node."""
        arrivals = jnp.roll(self.nodes(u), -1, axis=0)
        speeds = self.chart.rate * jax.vmap(lambda x: self.chart.velocity(source, x))(arrivals)

        def linear(u: Array) -> tuple[Array, None]:
            ends = jnp.einsum("jab,jb->ja", blocks, self.nodes(u))
            if not is_forced(as_model(source)):
                ends += speeds * jnp.diff(self.spans(u, source), axis=1)
            return self.join(ends, u, source), None

        return linearise(linear, u)[1]

    def gaps(self, ends: Array, nodes: Array) -> Array:
        # The weight keeps the system regular where an extinct species becomes able to invade.
        return (ends - jnp.where(self.chart.pinned, 1e8, 1.0)[None] * jnp.roll(nodes, -1, axis=0)).ravel()

    def join(self, ends: Array, u: Array, source: PyTree) -> Array:
        nodes = self.nodes(u)
        phase = u[nodes.size] if is_forced(as_model(source)) else jnp.sum(self.along * (nodes - self.anchor))
        return jnp.append(self.gaps(ends, nodes), phase)

    def blocks(self, jacobian: Array) -> Float[Array, "segments n n"]:
        """Each segment's own Jacobian, out of the whole system's."""
        m, n = self.anchor.shape
        return jacobian[: m * n, : m * n].reshape(m, n, m, n)[np.arange(m), :, np.arange(m)]

    def factors(self, u: Array, source: PyTree, blocks: Array, ignored: Array | None = None) -> Array:
        """The blocks without the directions of the totals and of the flow, whose multipliers are 1.

        Perturbations of `ignored` states are made to decay.
        """
        model, chart = as_model(source), self.chart
        ignored = jnp.zeros_like(chart.pinned) if ignored is None else ignored
        blocks = jnp.where((ignored[None] | ignored[:, None])[None], 0.5 * np.eye(len(ignored))[None], blocks)
        return transverse_blocks(chart, model, self.nodes(u), blocks, chart.pinned | ignored)

    def amplitude(self, u: Array) -> Array:
        return jnp.max(jnp.ptp(self.nodes(u), axis=0))
