"""Cycles and periodic responses, and what the systems of their bifurcations share with them."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._model.scales import integrator_for
from .._numerics.arrays import Numbers
from .._numerics.linalg import solve_many
from .._numerics.newton import linearise
from .._numerics.ring import condense
from .._stepping.flow import flow
from .._stepping.integrate import Integrator
from .chart import DEEPEST
from .multipliers import floquet_exponents
from .segments import AbstractSegments, Blocks, Ring, Runs
from .sliding import slid, stretch_weight
from .system import AbstractSystem, End, Findings, Linearisation, first_end

# In arclength a factor e in the period counts as this share of the box.
_PERIOD_WEIGHT = 0.3
# The error of one time step in a run, and the most steps that it may take.
_RTOL, _RUN_STEPS = 3e-11, 20_000
# A Newton step is measured against a cycle's own size, down to this.
_SMALLEST = 0.05
# A Floquet exponent is known to about this.
NOISE = 1e-7
# In units of the model's fastest time scale, and of the precision of a phase.
_LONGEST_PERIOD = 1e14
# A state's range on a cycle is taken to be at least this share of its usual size.
LEAST_RANGE = 1e-9
# Two rates are the same to this share, or to this much in the chart's units.
_SAME_RATE, _NO_RATE = 1e-9, 1e-13


class Floquet(NamedTuple):
    """The logarithms of all of a cycle's multipliers, its segments' Jacobians, and their costs."""

    exponents: Complex[Array, " modes"]
    blocks: Float[Array, "segments n n"]
    cost: Float[Array, " segments"]
    # The integral of the Jacobian's diagonal over each segment.
    expansion: Float[Array, "segments n"]


class AbstractPeriodic(AbstractSystem):
    """A system whose unknowns are a `Ring`. Each point holds coordinates, then any perturbations of them.

    A forced response starts at time 0 and lasts `repeats` forcing periods.
    """

    segments: AbstractSegments
    repeats: Float[Array, ""] | np.float64
    forced: bool = eqx.field(static=True)

    tolerance: ClassVar[float] = 1e-6
    slack: ClassVar[float] = 1e-5
    stillness: ClassVar[float] = 1e-8
    # How many perturbations each point carries, and how many scalars follow the period.
    perturbations: ClassVar[int] = 0
    own_scalars: ClassVar[int] = 0

    def lifted(self, function: Callable[[Array, Array], tuple], point: Array, scalars: Array) -> tuple:
        """`function(x, scalars)`, which gives coordinates and anything else, on a whole point."""
        return function(point, scalars)

    def twisted(self, end: Array, scalars: Array) -> Array:
        """What the first node must be, given the end of the last segment."""
        return end

    def conditions(self, ring: Ring, anchor: Ring, chords: Float[Array, "segments n"]) -> list[Array]:
        """One equation for the period, and one more than the system has scalars if it has any.

        `chords` is the flow's direction at the anchor's nodes, as long as each segment.
        """
        phase = jnp.sum(chords * (ring.nodes - anchor.nodes)[:, : self.n])
        return [ring.scalars[0] - self._forced_log_period(ring.scalars) if self.forced else phase]

    def other_modes(self, ring: Ring, exponents: Complex[Array, " modes"]) -> Complex[Array, " others"]:
        """The exponents without those that the system holds on the imaginary axis."""
        return exponents

    def ring(self, z: Numbers) -> Ring:
        """The unknowns by name. Those of a NumPy array are views of it, which can be written to."""
        z = cast(Array, z)
        count, scalars = self.segments.count, 1 + self.own_scalars + self.free
        points = z[: -count - scalars].reshape(count, len(self.segments.abscissae), -1)
        return Ring(points, log_shares=z[-count - scalars : -scalars], scalars=z[-scalars:])

    @staticmethod
    def joined(ring: Ring) -> Array:
        return jnp.concatenate([ring.points.reshape(-1, *ring.scalars.shape[1:]), *ring[1:]])

    def _forced_log_period(self, scalars: Array) -> Array:
        return jnp.log(self.repeats * self.model(scalars).forcing_period * self.chart.rate)

    def period(self, scalars: Array) -> Array:
        if self.forced:
            return self.repeats * self.model(scalars).forcing_period
        return jnp.exp(scalars[0]) / self.chart.rate

    def slope(self, point: Array, phase: Array, scalars: Array) -> Array:
        def slope(x: Array, scalars: Array) -> tuple[Array, None]:
            period = self.period(scalars)
            return period * self.chart.rate * self.chart.field(self.model(scalars), x, phase * period), None

        return self.lifted(slope, point, scalars)[0]

    def integrator(self, scalars: Array) -> Integrator:
        return integrator_for(self.model(scalars), self.chart.scale, _RTOL, _RUN_STEPS, repeating=True)

    def departure(self, x: Array) -> Array:
        """The state at a node. One that an event removes for a time must not be a rounding error below 0."""
        y = self.chart.point(x)
        return y - jax.lax.stop_gradient(jnp.minimum(y, 0.0)) if self.family.blank.nonnegative else y

    def times(self, phases: Float[Array, "... 2"], scalars: Array) -> Float[Array, "... 2"]:
        """When a run between two phases starts and ends."""
        return self.period(scalars) * (phases if self.forced else phases - phases[..., :1])

    def run(self, point: Array, phases: Array, scalars: Array) -> tuple[Array, Array]:
        def run(x: Array, scalars: Array) -> tuple[Array, Array]:
            member, chart = self.family.at(scalars[-self.free :]), self.chart
            flowed = flow(member, self.departure(x), self.times(phases, scalars), self.integrator(scalars))
            return chart.coordinates(flowed.ys[0]) + chart.to_level(member.model, flowed.ys[0]), flowed.steps

        return self.lifted(run, point, scalars)

    def sample(self, z: Array, phases: Float[Array, " k"]) -> Float[Array, "k d"]:
        return jnp.where(self._pinned[None], 0.0, self.segments.sample(self, self.ring(z), phases))

    @property
    def _pinned(self) -> Bool[Array, " d"]:
        return jnp.tile(self.chart.pinned, 1 + self.perturbations)

    def _node_weights(self, ring: Ring) -> Float[Array, "segments n"]:
        x = ring.nodes[:, : self.n]
        sizes = jnp.where(self.chart.log[None], x, jnp.max(jnp.abs(x), axis=0, keepdims=True))
        return self.coordinate_weights(sizes) / np.sqrt(len(x))

    def weights(self, z: Array) -> Array:
        ring = self.ring(z)
        x, on_nodes = ring.nodes[:, : self.n], self._node_weights(ring)
        weights = Ring(
            points=jnp.zeros_like(ring.points).at[:, 0, : self.n].set(on_nodes),
            log_shares=jnp.full_like(ring.log_shares, stretch_weight(x, on_nodes)),
            scalars=jnp.zeros_like(ring.scalars).at[0].set(_PERIOD_WEIGHT),
        )
        return self.joined(weights)[: -self.free]

    def sizes(self, z: Array) -> Array:
        ring = self.ring(z)
        relative = jnp.pad(self.chart.relative, (0, self.perturbations * self.n), constant_values=1)
        # A small cycle's multipliers are near 1, and can be told from it only if it is solved as closely.
        smallness = jnp.clip(jnp.max(jnp.ptp(ring.nodes[:, : self.n], axis=0)), _SMALLEST, 1.0)
        smallness = jnp.where((np.arange(len(relative)) < self.n) & (not self.forced), smallness, 1.0)
        sizes = Ring(
            smallness[None, None] * (1 + relative[None, None] * jnp.abs(ring.points)),
            *map(jnp.ones_like, ring[1:]),
        )
        return self.joined(sizes)[: -self.free]

    def _chords(self, ring: Ring, slopes: Array) -> Array:
        chords = slopes[:, : self.n] * ring.shares[:, None] * ~self.chart.pinned[None]
        return chords / (jnp.linalg.norm(chords) + 1e-300)

    def residual(self, z: Array, anchor: Array) -> Array:
        """The gaps between runs, the conditions, and how far the mesh has moved."""
        assert isinstance(self.segments, Runs), "only runs can be differentiated"
        ring, fixed = self.ring(z), self.ring(anchor)
        spans = jnp.stack([fixed.edges[:-1], fixed.edges[1:]], axis=1)
        ends = jax.vmap(self.run, in_axes=(0, 0, None))(ring.nodes, spans, ring.scalars)[0]
        ends = jnp.where(self._pinned[None], 0.0, ends.at[-1].set(self.twisted(ends[-1], ring.scalars)))
        slopes = jax.vmap(self.slope, in_axes=(0, 0, None))(fixed.nodes, spans[:, 0], fixed.scalars)
        conditions = jnp.stack(
            self.conditions(ring, fixed, self._chords(fixed, jax.lax.stop_gradient(slopes)))
        )
        gaps = ends - jnp.roll(ring.nodes, -1, axis=0)
        return jnp.concatenate([gaps.ravel(), conditions, ring.log_shares - fixed.log_shares])

    def _changes(self, ring: Ring, blocks: Blocks) -> tuple[Ring, Array, Array]:
        """The change of a ring in those of its first node, its scalars and 1; what closes it; its gaps."""
        (count, d), living = ring.nodes.shape, ~self._pinned
        ends, jacobians = blocks.ends, blocks.jacobians
        if self.perturbations:
            last, twist, _ = linearise(
                lambda u: (self.twisted(u[:d], u[d:]), None), jnp.append(ends[-1], ring.scalars)
            )
            twist = twist[:, :d] @ jacobians[-1] + twist.at[:, :d].set(0.0)
            ends, jacobians = ends.at[-1].set(last), jacobians.at[-1].set(twist)
        gaps = jnp.where(living[None], ends, 0.0) - jnp.roll(ring.nodes, -1, axis=0)
        columns = jnp.pad(living, (0, len(ring.scalars)), constant_values=True)
        jacobians = jnp.where(living[None, :, None] & columns[None, None], jacobians, 0.0)
        nodes, closure = condense(
            jacobians[..., :d], jnp.concatenate([jacobians[..., d:], gaps[..., None]], axis=2)
        )
        within = jnp.sum(blocks.interior[..., :d, None] * nodes[:, None, None], axis=3)
        within += jnp.pad(blocks.interior[..., d:], [(0, 0)] * 3 + [(d, 0)])
        width = closure.shape[1]
        points = jnp.concatenate([nodes[:, None], within], axis=1)
        return Ring(points, jnp.zeros((count, width)), jnp.eye(len(ring.scalars), width, d)), closure, gaps

    def linearise(self, z: Array, rows: Array, sizes: Array) -> Linearisation:
        ring = self.ring(z)
        blocks = self.segments.blocks(self, ring)
        changes, closure, gaps = self._changes(ring, blocks)
        chords = self._chords(ring, blocks.slopes[:, 0])

        def conditions(change: Ring) -> tuple[Array, Array]:
            return jax.jvp(lambda trial: jnp.stack(self.conditions(trial, ring, chords)), (ring,), (change,))

        values, held = jax.vmap(conditions, in_axes=-1, out_axes=(None, 1))(changes)
        if not self.forced:
            slopes = jnp.where(self._pinned[None, None], 0.0, blocks.slopes)
            changes = slid(changes, ring, slopes, self._node_weights(ring), self.segments.abscissae)
        basis = self.joined(changes)
        table = jnp.concatenate([closure, held.at[:, -1].add(values), rows @ basis])
        units = jnp.ones(len(table)).at[-self.free :].set(sizes[-self.free :])
        sides = jnp.stack([-table[:, -1], np.eye(len(table))[-1]], axis=1)
        amounts = units[:, None] * solve_many(table[:, :-1] * units[None], sides)
        step, tangent = (basis @ jnp.concatenate([amounts, np.array([[1.0, 0.0]])])).T
        error = jnp.maximum(jnp.max(jnp.abs(gaps)), blocks.defect)
        n = self.n
        learnt = blocks._replace(
            jacobians=blocks.jacobians[:, :n, :n], slopes=blocks.slopes[..., :n], interior=None
        )
        return Linearisation(error=error, step=step, tangent=tangent, learnt=learnt)

    def exponents(self, z: Array, blocks: Blocks) -> tuple[Complex[Array, " modes"], Float[Array, " modes"]]:
        """The logarithms of the multipliers, and for each its `Chart.neutral`."""
        ring, chart, model, n = self.ring(z), self.chart, self.model(z), self.n
        expansion, exact = jnp.sum(blocks.expansion, axis=0), self.segments.knows_volume
        # The pull onto the level of the totals shrinks volumes too, but is no mode of the model.
        pull = len(chart.level_normals(model, chart.scale)) * chart.pull * jnp.exp(ring.scalars[0])
        expansion = expansion.at[jnp.argmin(chart.pinned)].add(exact * pull)
        return floquet_exponents(
            chart, model, ring.nodes[:, :n], blocks.jacobians[:, :n, :n], expansion, exact
        )

    def examine(self, z: Array, tangent: Array, learnt: Blocks) -> Findings:
        """The first test is for a multiplier of -1, which a count of unstable ones may hide."""
        blocks, expansion, slopes = learnt.jacobians, learnt.expansion, learnt.slopes
        ring, change, chart = self.ring(z), self.ring(tangent), self.chart
        x, (exponents, neutral) = ring.nodes[:, : self.n], self.exponents(z, learnt)
        others = self.other_modes(ring, exponents + neutral)

        peaks = jnp.argmax(x, axis=0), np.arange(self.n)
        cost = self.segments.cost(chart, ring, learnt)
        resolved, unfit = self.segments.verdict(cost, jnp.where(chart.pinned[None], 0.0, expansion))
        return Findings(
            exponents=self.padded(others),
            noise=jnp.full(self.n, NOISE),
            decline=self.decline(x[peaks], change.nodes[peaks]),
            end=first_end(
                (self.is_unbounded(x), End.unbounded),
                (self._underflows(ring), End.underflow),
                (ring.scalars[0] > np.log(_LONGEST_PERIOD), End.long_period),
                (True, unfit),
            ),
            tests=jnp.stack([_flip_test(others), jnp.nan]),
            clearance=self._clearance(z),
            least_speed=jnp.min(self.least_speed(ring, slopes)),
            lengthening=change.scalars[0],
            resolved=resolved,
            details=Floquet(exponents=exponents, blocks=blocks, cost=cost, expansion=expansion),
        )

    def least_speed(self, ring: Ring, slopes: Array) -> Float[Array, "segments points"]:
        """At each point, the greatest share of its range that a state would cross in a period."""
        if self.forced:
            return jnp.ones(ring.points.shape[:2])
        ys = jnp.vectorize(self.chart.point, signature="(n)->(n)")(ring.points[..., : self.n])
        ranges = jnp.ptp(ys, axis=(0, 1)) + LEAST_RANGE * jnp.abs(self.chart.scale)
        speeds = jnp.abs(slopes * jnp.where(self.chart.log[None, None], ys, self.chart.scale[None, None]))
        return jnp.max(jnp.where(self.chart.pinned[None, None], 0.0, speeds / ranges[None, None]), axis=2)

    def _underflows(self, ring: Ring) -> Array:
        """Whether a state is too small for a number, and that matters."""
        x = ring.nodes[:, : self.n]
        deep = self.chart.log[None] & (x < DEEPEST)
        if isinstance(self.segments, Runs):
            return jnp.any(deep)
        # Its depth must change no rate, as it does where two such states feed each other.
        model, times = self.model(ring.scalars), ring.edges[:-1] * self.period(ring.scalars)
        raised = jnp.where(deep, DEEPEST + 1 + np.arange(self.n)[None] / self.n, x)
        rates = jax.vmap(lambda x, t: self.chart.velocity(model, x, t))(
            jnp.concatenate([x, raised]), jnp.tile(times, 2)
        )
        return jnp.any(~jnp.isclose(*jnp.split(rates, 2), rtol=_SAME_RATE, atol=_NO_RATE))

    def _clearance(self, z: Array) -> Float[Array, " 2"]:
        ring = self.ring(z)
        x, weights = ring.nodes[:, : self.n], self._node_weights(ring)

        later = self.sample(z, (ring.edges[:-1] + 0.5) % 1)[:, : self.n]
        split = jnp.linalg.norm(weights * (x - later)) / 2
        if self.forced:
            return jnp.stack([jnp.inf, jnp.where(self.repeats % 2 == 0, split, jnp.inf)])
        return jnp.stack([self.amplitude(z), split])

    def amplitude(self, z: Array) -> Float[Array, ""]:
        """How far a cycle is from a point, in arclength. A forced response cannot shrink to one."""
        x = self.ring(z).nodes[:, : self.n]
        spread = self._node_weights(self.ring(z)) * (x - jnp.mean(x, axis=0, keepdims=True))
        return jnp.asarray(np.inf) if self.forced else jnp.linalg.norm(spread)

    def adapt(self, z: Array, directions: Array, findings: Findings) -> tuple[Array, Array]:
        """Move the mesh half the way to one whose segments cost the same (de Boor 1974)."""
        cost, count = findings.details.cost, self.segments.count
        cost = cost / jnp.mean(cost) + 1
        # For each new edge, the share of each old segment that lies before it.
        passed = jnp.clip(
            (2.0 * np.arange(count + 1)[:, None] - (jnp.cumsum(cost) - cost)[None]) / cost[None], 0, 1
        )

        def remeshed(z: Array) -> Array:
            ring = self.ring(z)
            edges = passed @ ring.shares
            points = self.sample(z, self.segments.phases(edges).ravel()).reshape(ring.points.shape)
            return self.joined(ring._replace(points=points, log_shares=jnp.log(jnp.diff(edges))))

        def moved() -> tuple[Array, Array]:
            return jax.vmap(lambda dz: jax.jvp(remeshed, (z,), (dz,)), out_axes=(None, 0))(directions)

        uneven = self.segments.is_uneven(findings.details.cost)
        return moved() if uneven is True else jax.lax.cond(uneven, moved, lambda: (z, directions))


class Cycles(AbstractPeriodic):
    """Cycles or, for a forced model, periodic responses."""


def _flip_test(exponents: Complex[Array, " modes"]) -> Array:
    """A continuous function that changes sign just where a multiplier passes -1."""
    beyond = jnp.sum((exponents.imag == np.pi) & (exponents.real > 0))
    gaps = jnp.hypot(exponents.real, np.pi - jnp.abs(exponents.imag))
    gap = jnp.min(gaps, initial=1.0)
    return jnp.where(gap > NOISE, gap * (1 - 2 * (beyond % 2)), jnp.nan)
