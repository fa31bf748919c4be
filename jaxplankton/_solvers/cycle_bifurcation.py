"""Folds and period doublings of cycles."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.component import changed
from .._model.family import Family
from .._model.model import Model
from .._model.names import find_scalar
from .._model.scales import integrator_for
from .._model.structure import is_forced
from .._numerics.derivatives import or_nan, shield
from .._numerics.status import Status, fails, first_failure
from .._programs.program import program
from .._systems.chart import Chart
from .._systems.shooting import CriticalShooting, Shooting
from .corrector import correct, follow_root
from .cycle import BUDGETS, RTOL, Cycle, check_cycles, describe_cycle, find_cycle
from .cycle_walk import WalkingCycle
from .guess import Guess, read_guess
from .result import Labels, Result, deliver, input_status
from .settle import lay_nodes
from .walk import Free, multiplier_test, walk

_WALK_RTOL = 1e-9


class CycleBifurcation(Result):
    """The `value` of a parameter at which a `cycle` bifurcates."""

    value: Float[Array, ""]
    period: Float[Array, ""]
    cycle: Cycle
    parameter: str = eqx.field(static=True, kw_only=True, default="")

    def as_guess(self) -> Guess:
        return self.cycle.as_guess()._replace(value=self.value)


def cycle_fold(
    model: Model, parameter: str, guess: Any = None, *, segments: int | None = None, throw: bool = True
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
    """
    return deliver(_named(model, parameter, guess, segments, 1.0), "cycle_fold", throw)


def period_doubling(
    model: Model, parameter: str, guess: Any = None, *, segments: int | None = None, throw: bool = True
) -> CycleBifurcation:
    """Find the value of a parameter at which a cycle's period doubles. Arguments are as for `cycle_fold`."""
    return deliver(_named(model, parameter, guess, segments, -1.0), "period_doubling", throw)


def _named(model: Model, parameter: str, guess: Any, segments: int | None, sign: float) -> CycleBifurcation:
    """One program serves both signs of the multiplier, and every parameter."""
    segments = check_cycles(model, segments)
    free, found = Free.named(model, parameter), read_guess(model, guess, parameter)
    if found is not None and found.period is None:
        found = found._replace(value=None)
    result = _solve(model, free, found, segments, jnp.asarray(sign))
    return changed(result, parameter=find_scalar(model, parameter).name)


def cycle_through(model: Any, chart: Chart, guess: Guess, segments: int, rtol: Any) -> tuple[Shooting, Array]:
    """The shooting system for a guess that has a period, with its unknowns."""
    orbit, period = guess.orbit, jnp.asarray(guess.period)
    if orbit is None:
        integrator = integrator_for(model, chart.scale, rtol, 1_000_000)
        run = integrator.start(model, 0.0, guess.y)
        steps = integrator.advance(model, run, period).steps
        orbit = lay_nodes(model, integrator, run, period, steps, segments)[0]
    if model.nonnegative:
        chart = chart.on_face(model, jnp.all(orbit.nodes == 0, axis=0))
    return Shooting.through(chart, orbit, period, model, rtol)


def _approach(
    model: Model, free: Free, guess: Guess | None, segments: int, sign: Array
) -> tuple[Shooting, Family, Array, Array]:
    """A cycle close to the bifurcation: its system, the family, unknowns z and a status."""
    if guess is not None and guess.value is not None:
        chart = Chart.of(model, guess.y)
        family = free.family(model, chart, guess.value)
        system, u = cycle_through(family.at(jnp.zeros(1)).model, chart, guess, segments, RTOL)
        return system, family, jnp.append(u, 0.0), input_status(model, guess.y)
    state = find_cycle(model, guess, segments, _WALK_RTOL, BUDGETS[-2])
    family, ok = free.family(model, Chart.of(model), None), state.status == Status.ok
    # Just past a period doubling the run is on the doubled cycle, and the doubling is that of its half.
    whole = WalkingCycle(**vars(state.cycle))
    half, u, closes = whole.first_loop(state.u, model)
    systems, us, usable = jax.tree.map(
        lambda *both: jnp.stack(both), (whole, state.u, ok), (half, u, ok & closes & (sign < 0))
    )
    system, z, distance = walk(systems, us, usable, family, free, multiplier_test(sign))
    status = first_failure(state.status, fails(distance == np.inf, Status.no_bifurcation))
    return changed(system, rtol=jnp.asarray(RTOL)), family, z, status


@program
def _solve(model: Model, free: Free, guess: Guess | None, segments: int, sign: Array) -> CycleBifurcation:
    fixed, guess = jax.lax.stop_gradient((model, guess))
    cycle, family, z, status = _approach(fixed, free, guess, segments, sign)
    z = jnp.where(status == Status.ok, z, jnp.nan)
    jacobian = jax.jacfwd(lambda u: cycle.residual(u, family.at(z[-1:]))[0])(z[:-1])
    system, u = CriticalShooting.near(cycle, z[:-1], jacobian, sign)
    root = correct(system, family, jnp.append(u, z[-1]), tolerance=1e-7)
    real = root.converged & (is_forced(model) or cycle.amplitude(root.u) > 1e-4)
    status = first_failure(status, fails(~real, Status.not_converged))

    ok = status == Status.ok
    family = Family.of(shield(ok, model), family.chosen, family.origin, family.width)
    z = follow_root(system, family, jnp.where(ok, root.u, jnp.nan))
    found = describe_cycle(
        cycle, z[: len(u) // 2], family.at(z[-1:]).model, cycle.blocks(root.jacobian), status, model
    )
    value = or_nan(ok, family.origin[0] + family.width[0] * z[-1], model)
    return CycleBifurcation(value, found.period, found, status=status, labels=Labels.of(model))
