"""Folds, period doublings and torus bifurcations of cycles."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._model.component import changed
from .._model.model import Model
from .._model.names import find_scalar
from .._model.scales import integrator_for
from .._model.structure import is_forced
from .._numerics.derivatives import Guard
from .._numerics.status import Status, fails, first_failure
from .._programs.digest import unchanged
from .._programs.program import program
from .._systems.chart import Chart
from .._systems.critical_cycles import CriticalCycles, Tori
from .._systems.periodic import NOISE, Cycles
from .._systems.segments import Ring, Runs
from .._systems.shooting import Orbit, Shooting
from .._tracer.nearest import Crossed, nearest
from .._tracer.steps import LEAST_CLEARANCE
from .cycle import BUDGETS, RTOL, Cycle, check_cycles, describe_cycle, find_cycle
from .guess import Guess, read_guess
from .method import by_suitable_method
from .result import Labels, Result, deliver, input_status
from .settle import lay_nodes
from .unknown import Unknown

# Newton's method on the defining system: its most iterations, and the step with which it ends.
_ITERATIONS, _TOLERANCE = 30, 1e-7
# The error of a time step in the cycle that the search sets out from, and the most steps in a guessed one.
_SEARCH_RTOL, _MOST_STEPS = 1e-9, 1_000_000
# A doubled cycle's first loop ends within this of half its period, and this near its start beside its size.
_NEAR_HALF, _NEARLY_CLOSED = 0.2, 0.3
# That end is sought among so many points of each segment.
_SAMPLES_A_SEGMENT = 8
# A segment may have no length, but its logarithm needs one.
_LEAST_SHARE = 1e-9
# The equations also hold for a cycle of no size, so a smaller one than this is not believed.
_LEAST_AMPLITUDE = LEAST_CLEARANCE / 20


class CycleBifurcation(Result):
    """The `value` of a parameter at which a `cycle` bifurcates.

    `stable` says whether its other modes are stable there, so that runs change as the parameter passes it.
    """

    value: Float[Array, ""]
    period: Float[Array, ""]
    cycle: Cycle
    stable: Bool[Array, ""] = eqx.field(kw_only=True)
    parameter: str = eqx.field(static=True, kw_only=True, default="")

    def as_guess(self) -> Guess:
        return self.cycle.as_guess()._replace(value=self.value)


class Torus(CycleBifurcation):
    """A torus bifurcation, at which the multipliers exp(±i `angle`) cross the unit circle."""

    angle: Float[Array, ""] = eqx.field(kw_only=True)


@unchanged()
def cycle_fold(
    model: Model, parameter: str, guess: object = None, *, segments: int | None = None, throw: bool = True
) -> CycleBifurcation:
    """Find the value of a parameter at which two cycles meet and vanish.

    Args:
        model: The model.
        parameter: The parameter to solve for.
        guess: A state, an earlier result or a row of a diagram's points. With none, the cycle that `y0` is
            drawn to is followed both ways from the parameter's present value, to the nearest fold.
        segments: As for `cycle`.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `CycleBifurcation`.

    Examples:
        >>> model = jp.models.NPZ(closure=jp.closures.Power(d=1.3, m=2.0)).replace(N0=1.0)
        >>> round(float(jp.cycle_fold(model, "d").value), 6)
        1.210099

    The cycle and its critical perturbation are solved for together, by multiple shooting; see Doedel, Keller
    & Kernévez (1991), Int. J. Bifurcation Chaos 1, 745.
    """
    return deliver(_named(model, parameter, guess, segments, angle=0.0), "cycle_fold", throw)


@unchanged()
def period_doubling(
    model: Model, parameter: str, guess: object = None, *, segments: int | None = None, throw: bool = True
) -> CycleBifurcation:
    """Find the value of a parameter at which a cycle's period doubles. Arguments are as for `cycle_fold`.

    Examples:
        >>> model = jp.models.NPZ(closure=jp.closures.Power(d=0.14, m=1.0)).replace(N0=1.0)
        >>> round(float(jp.period_doubling(model, "d").value), 6)
        0.141082

    The method is that of `cycle_fold` (Doedel, Keller & Kernévez 1991).
    """
    return deliver(_named(model, parameter, guess, segments, angle=np.pi), "period_doubling", throw)


@unchanged()
def torus(
    model: Model, parameter: str, guess: object = None, *, segments: int | None = None, throw: bool = True
) -> Torus:
    """Find the value of a parameter at which a torus is born from a cycle (a Neimark-Sacker bifurcation).

    Arguments are as for `cycle_fold`. The result is a `Torus`, whose `angle` lies between 0 and π.

    Examples:
        >>> class Driven(jp.Model):
        ...     states, y0, nonnegative, forcing_period = ("x", "y"), (0.1, 0.0), False, 2.0
        ...     a: float = -0.1
        ...
        ...     def rates(self, t, y):
        ...         growth = self.a - 0.04 + jnp.sin(jnp.pi * t) / 2 - y @ y
        ...         return growth * y[0] - y[1], growth * y[1] + y[0]
        >>> found = jp.torus(Driven(), "a")
        >>> round(float(found.value), 6), round(float(found.angle), 6)
        (0.04, 2.0)

    The method is that of `cycle_fold` (Doedel, Keller & Kernévez 1991).
    """
    result = _named(model, parameter, guess, segments, angle=None)
    assert isinstance(result, Torus)
    return deliver(result, "torus", throw)


def _named(
    model: Model, parameter: str, guess: object, segments: int | None, angle: float | None
) -> CycleBifurcation:
    """One program serves both real multipliers, of the angle 0 or π, and every parameter."""
    segments = check_cycles(model, segments)
    unknown, found = Unknown.named(model, parameter), read_guess(model, guess, parameter)
    if found is not None and found.period is None:
        found = found._replace(value=None)
    turn = None if angle is None else np.float64(angle)
    result = by_suitable_method(
        lambda model, detect: _solve(model, unknown, found, segments, turn, detect), model, found
    )
    return changed(result, parameter=find_scalar(model, parameter).name)


def _as_cycles(
    shooting: Shooting, u: Array, unknown: Unknown, model: Model, value: Array
) -> tuple[Cycles, Array]:
    system = Cycles(
        shooting.chart,
        unknown.family(model),
        Runs(len(shooting.fractions)),
        shooting.repeats,
        is_forced(model),
    )
    log_period = jnp.log(shooting.period(u, system.model(value)) * shooting.chart.rate)
    log_shares = jnp.log(jnp.maximum(shooting.fractions, _LEAST_SHARE))
    return system, system.joined(Ring(shooting.nodes(u)[:, None], log_shares, jnp.append(log_period, value)))


def _first_loop(system: Cycles, z: Array) -> tuple[Cycles, Array, Array]:
    """The first of a doubled cycle's two loops as a guess at a cycle, and whether it nearly closes."""
    ring, count = system.ring(z), system.segments.count
    phases = jnp.interp(np.arange(0, count, 1 / _SAMPLES_A_SEGMENT), np.arange(count + 1.0), ring.edges)
    points = system.sample(z, phases)
    if system.forced:
        last, share, closes = jnp.sum(phases < 0.5), 0.5, jnp.asarray(system.repeats % 2 == 0)
        system = changed(system, repeats=system.repeats / 2)
    else:
        gaps = jnp.max(jnp.abs(points - points[:1]), axis=1)
        last = jnp.argmin(jnp.where(jnp.abs(phases - 0.5) < _NEAR_HALF, gaps, jnp.inf))
        share, closes = phases[last], gaps[last] < _NEARLY_CLOSED * jnp.max(gaps)
    chosen = last * np.arange(count) // count
    log_shares = jnp.log(jnp.diff(jnp.append(phases[chosen] / share, 1.0)))
    return (
        system,
        system.joined(Ring(points[chosen][:, None], log_shares, ring.scalars.at[0].add(jnp.log(share)))),
        closes,
    )


class _Approach(NamedTuple):
    """A cycle close to the bifurcation, its segments' Jacobians, and the angle of the critical multiplier."""

    system: Cycles
    z: Array
    blocks: Array
    angle: Array
    status: Array


def _from_guess(model: Model, unknown: Unknown, guess: Guess, segments: int) -> _Approach:
    value = jnp.reshape(jnp.asarray(guess.value), 1)
    there, chart = unknown.family(model).at(value).model, Chart.of(model, guess.y)
    orbit, period = guess.orbit, jnp.asarray(guess.period)
    if orbit is None:
        integrator = integrator_for(there, chart.scale, RTOL, _MOST_STEPS, repeating=True)
        run = integrator.start(there, 0.0, guess.y)
        orbit = lay_nodes(
            there, integrator, run, period, integrator.advance(there, run, period).steps, segments
        )[0]
    if model.nonnegative:
        chart = chart.on_face(there, jnp.all(orbit.nodes == 0, axis=0))
    system, z = _as_cycles(*Shooting.through(chart, orbit, period, there, RTOL), unknown, model, value)
    blocks = system.segments.blocks(system, system.ring(z))
    floquet = system.exponents(z, blocks)[0]
    pairs = (floquet.imag > 0) & (floquet.imag < np.pi)
    angle = floquet.imag[jnp.argmin(jnp.where(pairs, jnp.abs(floquet.real), jnp.inf))]
    return _Approach(system, z, blocks.jacobians[..., : system.n], angle, input_status(model, guess.y))


def _by_search(
    model: Model, unknown: Unknown, guess: Guess | None, segments: int, angle: Array | None, detect: bool
) -> _Approach:
    state, value = find_cycle(model, guess, segments, _SEARCH_RTOL, BUDGETS[-2], detect), unknown.value(model)
    ok, whole = state.status == Status.ok, _as_cycles(state.cycle, state.u, unknown, model, value)
    # Just past a period doubling the run is on the doubled cycle, and the doubling is that of its half.
    *half, closes = _first_loop(*whole)
    halves = ok & closes & (angle is not None and angle > 0)
    systems, zs, usable = jax.tree.map(lambda *both: jnp.stack(both), (*whole, ok), (*half, halves))

    def wanted(crossed: Crossed) -> Array:
        turn = jnp.abs(crossed.exponent.imag)
        return (
            (turn > 0) & (turn < np.pi) if angle is None else (turn == angle) & (crossed.turns | (angle > 0))
        )

    window = unknown.window(model, Chart.of(model), value)
    found = nearest(systems, zs, usable, window, wanted, lambda _, z: jnp.abs(z[-1] - value[0]))
    status = first_failure(state.status, fails(found.distance == np.inf, Status.no_bifurcation))
    system = jax.tree.map(lambda stack: stack[found.which], systems)
    return _Approach(
        system, found.point.z, found.point.findings.details.blocks, jnp.abs(found.mode.imag), status
    )


@program
def _solve(
    model: Model, unknown: Unknown, guess: Guess | None, segments: int, turn: ArrayLike | None, detect: bool
) -> CycleBifurcation:
    angle = None if turn is None else jnp.asarray(turn)
    fixed, guess = jax.lax.stop_gradient((model, guess))
    if guess is not None and guess.value is not None:
        plain, z, blocks, seen, status = _from_guess(fixed, unknown, guess, segments)
    else:
        plain, z, blocks, seen, status = _by_search(fixed, unknown, guess, segments, angle, detect)
    shared = (plain.chart, plain.family, plain.segments, plain.repeats, plain.forced)
    system = Tori(*shared) if angle is None else CriticalCycles(*shared, multiplier=jnp.cos(angle))
    z = system.near(plain.ring(z), blocks, seen * (angle is None))
    size = unknown.window(fixed, plain.chart, z[-1:]).sizes(z[-1:])
    root = system.correct(z, jnp.zeros((0, len(z))), size, _ITERATIONS * (status == Status.ok), _TOLERANCE)
    turn = system.ring(root.z).scalars[1]
    # A torus's equations also hold for a real multiplier.
    turns = angle is not None or jnp.abs(jnp.sin(turn)) > NOISE**0.5
    real = (system.amplitude(root.z) > _LEAST_AMPLITUDE) & turns
    status = first_failure(status, fails(~(root.converged & real), Status.not_converged))

    ok = status == Status.ok
    guard = Guard(ok, model)
    system = system.of(unknown.family(guard.inputs))
    ring = system.ring(system.follow(jnp.where(ok, root.z, jnp.nan)))
    nodes, critical = ring.nodes[:, : system.n], system.model(ring.scalars)
    shooting, _ = Shooting.through(
        system.chart,
        Orbit(jax.vmap(system.chart.state)(nodes), ring.shares),
        system.period(ring.scalars),
        critical,
        RTOL,
    )
    u = jnp.append(nodes, 0.0 if system.forced else ring.scalars[0])
    cycle = describe_cycle(
        jax.lax.stop_gradient(shooting), u, critical, root.learnt.jacobians[..., : system.n], status, guard
    )
    # The critical multipliers may lie on either side of the circle by rounding.
    logs = jnp.log(jnp.abs(jax.lax.stop_gradient(cycle.multipliers)))
    rounding = jnp.sort(jnp.abs(logs))[system.perturbations - 1]
    common = {"stable": ok & jnp.all(logs <= rounding), "status": status, "labels": Labels.of(critical)}
    turn = jnp.arccos(jnp.cos(ring.scalars[1])) if angle is None else 0.0 * turn
    value, turn = guard.outputs((ring.scalars[-1], turn))
    if angle is None:
        return Torus(value, cycle.period, cycle, angle=turn, **common)
    return CycleBifurcation(value, cycle.period, cycle, **common)
