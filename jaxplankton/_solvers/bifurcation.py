"""Hopf points, folds and branch points of equilibria."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.component import changed
from .._model.family import Family
from .._model.model import Model
from .._model.names import find_scalar
from .._model.scales import start_of
from .._model.structure import check_model, require_unforced
from .._model.totals import level_status
from .._numerics.derivatives import Guard, differentiate_as
from .._numerics.linalg import null_vectors
from .._numerics.status import Status, fails, first_failure
from .._programs.digest import unchanged
from .._programs.program import program
from .._stepping.integrate import LEAST_SIZE
from .._systems.chart import Chart
from .._systems.equilibria import AbstractSteady, Equilibria
from .._systems.hopf import HopfPoints, normal_form
from .._systems.singular import Crossings, Folds
from .._tracer.course import Point
from .._tracer.nearest import Crossed, nearest
from .equilibrium import STARTS, from_state
from .faces import candidate_faces, is_invariant
from .guess import Guess, read_guess
from .result import Labels, Result, deliver, dims, input_status
from .steady import first_of_each, search
from .unknown import Unknown

# Newton's method on a defining system: its most iterations, and the step with which it ends.
_ITERATIONS, _TOLERANCE = 30, 1e-9
# With no guess, this many equilibria are followed: of coexistence, or also with species extinct.
_COEXISTING, _WITH_BOUNDARIES = 3, 12
# For the latter, this many invariant faces are searched, of the second number that are tried.
_FACES, _CANDIDATES = 16, 256
# In the distance from a guessed state, the parameter counts for this much.
_PARAMETER_WEIGHT = 0.01
# A quantity that is 0 in theory is taken to be so below this share of its scale.
_VANISHES = 1e-7
# In logarithms, a species below this that has no effect on any rate has died out.
_DIED_OUT = -20.0

Found = TypeVar("Found", bound="Bifurcation")


class Bifurcation(Result):
    """The `value` of a parameter at which the equilibrium `y` bifurcates.

    `stable` says whether its other modes are stable there, so that runs change as the parameter passes it.
    """

    value: Float[Array, ""]
    y: Float[Array, " n"] = dims("state")
    stable: Bool[Array, ""] = eqx.field(kw_only=True)
    parameter: str = eqx.field(static=True, kw_only=True, default="")

    def as_guess(self) -> Guess:
        return Guess(self.y, self.value)


class Hopf(Bifurcation):
    """A Hopf point. `frequency` is angular. A negative `l1` means that it is supercritical."""

    frequency: Float[Array, ""] = dims()
    period: Float[Array, ""] = dims()
    l1: Float[Array, ""] = dims()

    def as_guess(self) -> Guess:
        return Guess(self.y, self.value, steady=True)


@unchanged()
def hopf(model: Model, parameter: str, guess: object = None, *, throw: bool = True) -> Hopf:
    """Find the value of a parameter at which an equilibrium starts to oscillate.

    Args:
        model: An unforced model.
        parameter: The parameter to solve for.
        guess: An earlier result, a row of a diagram's points, or a state near the Hopf point. With none,
            the answer is that of a coexistence state nearest the parameter's present value.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Hopf`. `l1` is the first Lyapunov coefficient in Kuznetsov's normalisation.

    Examples:
        >>> found = jp.hopf(jp.models.NPZ(), "q")
        >>> round(float(found.value), 7), bool(found.l1 < 0)
        (0.0840966, True)

    Unless the guess holds a value, the branch is first followed both ways by pseudo-arclength
    continuation. The point is the root of the system of Roose & Hlaváček (1985).
    """
    return deliver(_named(_hopf, model, parameter, guess), "hopf", throw)


@unchanged()
def fold(model: Model, parameter: str, guess: object = None, *, throw: bool = True) -> Bifurcation:
    """Find the value of a parameter at which two equilibria meet and vanish. Arguments are as for `hopf`.

    Examples:
        >>> class Stock(jp.Model):
        ...     states, y0 = ("fish",), (2.0,)
        ...     catch: float = 0.1
        ...
        ...     def rates(self, t, y):
        ...         return y * (1 - y / 2) - self.catch
        >>> round(float(jp.fold(Stock(), "catch").value), 7)
        0.5

    The point is the root of the system of Moore & Spence (1980, SIAM J. Numer. Anal. 17, 567).
    """
    return deliver(_named(_fold, model, parameter, guess), "fold", throw)


@unchanged()
def branch_point(model: Model, parameter: str, guess: object = None, *, throw: bool = True) -> Bifurcation:
    """Find the value of a parameter at which two branches of equilibria cross, as when a species invades.

    Arguments are as for `hopf`. With no guess, states with extinct species are followed too.

    Examples:
        >>> round(float(jp.branch_point(jp.models.NPZ(), "q").value), 7)  # Zooplankton die out.
        0.1482534

    An invasion is a zero of the invader's growth rate. Any other crossing is a root of the system of Moore
    (1980, Numer. Funct. Anal. Optim. 2, 441).
    """
    return deliver(_named(_branch_point, model, parameter, guess), "branch_point", throw)


def _named(solve: Callable[..., Found], model: Model, parameter: str, guess: object) -> Found:
    """Run a program, and name the parameter afterwards so that every parameter shares it."""
    check_model(model)
    unknown, found = Unknown.named(model, parameter), read_guess(model, guess, parameter)
    require_unforced(model, "equilibrium to bifurcate")
    result = solve(model, unknown, found and Guess(found.y, found.value))
    return changed(result, parameter=find_scalar(model, parameter).name)


class _Approach(NamedTuple):
    """An equilibrium's z close to a bifurcation, unless `blind`: nothing was there to start from.

    `frequency` is that of the crossing mode, if it is known. `size` is the parameter's.
    """

    chart: Chart
    z: Array
    size: Float[Array, " 1"]
    frequency: Array
    status: Array
    blind: Array

    def verdict(self, found: Array, family: Family, value: Float[Array, " 1"]) -> Array:
        """The status of a solve that ended at `value`."""
        leaks = level_status(family.at(jnp.where(found, value, self.z[-1:])).model)
        lost = fails(~found & self.blind, Status.no_equilibrium)
        return first_failure(leaks, self.status, lost, fails(~found, Status.not_converged))

    def solve(self, system: AbstractSteady, z: Array, wanted: Array | bool = True) -> tuple[Array, Array]:
        """The root of a defining system near z, and whether it was found."""
        iterations = _ITERATIONS * ((self.status == Status.ok) & wanted)
        root = system.correct(z, jnp.zeros((0, len(z))), self.size, iterations, _TOLERANCE)
        return root.z, root.converged


def _approach(
    model: Model,
    unknown: Unknown,
    guess: Guess | None,
    wanted: Callable[[Crossed], Array],
    boundaries: bool = False,
) -> _Approach:
    model, guess = jax.lax.stop_gradient((model, guess))
    start = start_of(model) if guess is None else guess.y
    status, chart = input_status(model, start, signed=guess is not None), Chart.of(model, start)
    value = unknown.value(model) if guess is None or guess.value is None else jnp.reshape(guess.value, 1)
    window, unknown_mode = unknown.window(model, chart, value), jnp.asarray(np.nan)
    size = window.sizes(value)
    if guess is not None and guess.value is not None:
        if model.nonnegative:
            chart = changed(chart.on_face(model, start == 0), log=start > 0)
        return _Approach(
            chart, jnp.append(chart.coordinates(start), value), size, unknown_mode, status, jnp.asarray(False)
        )
    if guess is None:
        charts, xs, ok = _equilibria(model, chart, boundaries)
    else:
        charts, (xs, statuses) = jax.tree.map(lambda a: a[None], from_state(model, start))
        ok = statuses == Status.ok
        if boundaries:
            # A species that dies out at the branch point is seen from the state without it.
            others = _equilibria(model, chart, boundaries)
            others = (*others[:2], others[2] & ~jnp.any(charts.pinned))
            charts, xs, ok = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), (charts, xs, ok), others)

    def distance(system: Equilibria, z: Array) -> Array:
        moved = jnp.abs(z[-1] - value[0]) / size[0]
        gaps = (system.chart.state(z[:-1]) - start) / jnp.maximum(jnp.abs(start), LEAST_SIZE * chart.scale)
        return moved if guess is None else jnp.linalg.norm(gaps) + _PARAMETER_WEIGHT * moved

    systems = jax.vmap(lambda chart: Equilibria(chart, unknown.family(model)))(charts)
    zs = jnp.concatenate([xs, jnp.broadcast_to(value, (len(xs), 1))], axis=1)
    last_resort = _is_invaded_anyway if boundaries and guess is None else None
    found = nearest(systems, zs, ok & (status == Status.ok), window, wanted, distance, last_resort)
    # Just past a fold there is no equilibrium to set out from, so Newton's method starts from the state.
    stranded = ~jnp.any(ok)
    direct = (chart, jnp.append(chart.coordinates(start), value), unknown_mode)
    traced = (jax.tree.map(lambda stack: stack[found.which], charts), found.point.z, jnp.abs(found.mode.imag))
    chart, z, frequency = jax.tree.map(lambda a, b: jnp.where(stranded, a, b), direct, traced)
    status = first_failure(status, fails(~stranded & (found.distance == np.inf), Status.no_bifurcation))
    return _Approach(chart, z, window.sizes(z[-1:]), frequency, status, blind=stranded & (guess is None))


def _is_invaded_anyway(system: Equilibria, point: Point) -> Array:
    """Whether an absent species other than the critical one grows there, so that no run would show it."""
    growth = jnp.where(system.chart.pinned, jnp.diagonal(system.jacobian(point.z)), -jnp.inf)
    return jnp.any(growth.at[jnp.argmin(jnp.abs(growth))].set(0.0) > _VANISHES)


def _equilibria(model: Model, chart: Chart, boundaries: bool) -> tuple[Chart, Array, Array]:
    """A few distinct equilibria, each with its chart, and which of them exist."""
    charts = jax.tree.map(lambda a: a[None], chart)
    if boundaries:
        faces = jnp.asarray(candidate_faces(len(chart.scale), _CANDIDATES))
        invariant = is_invariant(model, chart, faces)
        charts = jax.vmap(lambda face: chart.on_face(model, face))(
            faces[jnp.argsort(~invariant, stable=True)[:_FACES]]
        )
    xs, statuses = jax.vmap(lambda chart: search(model, chart, STARTS))(charts)
    distinct = jax.vmap(first_of_each)(xs, statuses == Status.ok).ravel()
    kept = jnp.argsort(~distinct, stable=True)[: _WITH_BOUNDARIES if boundaries else _COEXISTING]
    return (
        jax.tree.map(lambda a: a[kept // STARTS], charts),
        xs.reshape(-1, xs.shape[-1])[kept],
        distinct[kept],
    )


def _fields(
    guard: Guard[Model], unknown: Unknown, system: AbstractSteady, z: Array
) -> tuple[Model, Array, Array]:
    """The model at a root and that root, both differentiable; and whether its other modes are stable."""
    stable = guard.ok & system.is_stable(jax.lax.stop_gradient(z))
    system = system.of(unknown.family(guard.inputs))
    z = system.follow(z)
    return system.model(z), z, stable


def _is_fold(system: Folds, z: Array, size: Array) -> Array:
    """Whether a singular equilibrium is a fold: the parameter moves it off the range of its Jacobian."""
    plain, x = Equilibria(system.chart, system.family), z[: system.n]
    jacobian = jax.jacfwd(lambda u: plain.residual(u, u))(jnp.append(x, z[-1]))
    on_states, on_parameter = jacobian[:, :-1], jacobian[:, -1] * size
    right, left = null_vectors(on_states)
    # A species that dies out leaves a column of zeros, and that is no fold.
    felt = jnp.all(
        ~system.chart.log | (x > _DIED_OUT) | (jnp.max(jnp.abs(on_states), axis=0) > _VANISHES**1.5)
    )
    singular = jnp.linalg.norm(on_states @ right) < _VANISHES
    return (
        felt
        & singular
        & (jnp.abs(left @ on_parameter) > _VANISHES * (jnp.abs(left) @ jnp.abs(on_parameter)) + _VANISHES**2)
    )


@program
def _hopf(model: Model, unknown: Unknown, guess: Guess | None) -> Hopf:
    approach = _approach(model, unknown, guess, lambda crossed: crossed.exponent.imag != 0)
    system = HopfPoints(approach.chart, unknown.family(jax.lax.stop_gradient(model)))
    z, converged = approach.solve(system, system.near(approach.z, approach.frequency))
    status = approach.verdict(converged & system.oscillates(z), system.family, z[-1:])
    guard, chart = Guard(status == Status.ok, model), approach.chart
    critical, z, stable = _fields(guard, unknown, system, z)
    args = (critical, chart, x := z[: system.n], omega := jnp.sqrt(system.square(z)))
    l1 = differentiate_as(
        lambda _, args: normal_form(*args)[0], normal_form(*jax.lax.stop_gradient(args))[0], args
    )
    frequency = omega * chart.rate
    value, y, frequency, period, l1 = guard.outputs(
        (z[-1], chart.state(x), frequency, 2 * np.pi / frequency, l1)
    )
    return Hopf(value, y, frequency, period, l1, stable=stable, status=status, labels=Labels.of(critical))


@program
def _fold(model: Model, unknown: Unknown, guess: Guess | None) -> Bifurcation:
    approach = _approach(model, unknown, guess, lambda crossed: (crossed.exponent.imag == 0) & crossed.turns)
    system = Folds(approach.chart, unknown.family(jax.lax.stop_gradient(model)))
    z, converged = approach.solve(system, system.near(approach.z))
    status = approach.verdict(converged & _is_fold(system, z, approach.size), system.family, z[-1:])
    guard = Guard(status == Status.ok, model)
    critical, z, stable = _fields(guard, unknown, system, z)
    value, y = guard.outputs((z[-1], approach.chart.state(z[: system.n])))
    return Bifurcation(value, y, stable=stable, status=status, labels=Labels.of(critical))


@program
def _branch_point(model: Model, unknown: Unknown, guess: Guess | None) -> Bifurcation:
    def crosses(crossed: Crossed) -> Array:
        return (crossed.exponent.imag == 0) & ~crossed.turns

    approach = _approach(model, unknown, guess, crosses, boundaries=model.nonnegative)
    chart, family, n = approach.chart, unknown.family(jax.lax.stop_gradient(model)), len(approach.z) - 1
    fields, stable, found = jnp.zeros(n + 1), jnp.asarray(False), jnp.asarray(False)
    # An invasion is a regular root of the fold's system, and any other crossing needs its own.
    for system in [*[Folds(chart, family)] * model.nonnegative, Crossings(chart, family)]:
        if isinstance(system, Crossings):
            z, ok = approach.solve(system, system.near(approach.z, approach.size), ~found)
            ok &= jnp.abs(system.unfolding(z)) < _TOLERANCE
        else:
            z, ok = approach.solve(system, system.near(approach.z))
            ok &= jnp.max(jnp.abs(system.vector(z)) * chart.pinned) > _TOLERANCE
        _, z, is_stable = _fields(Guard(ok, model), unknown, system, z)
        fields = jnp.where(ok, jnp.append(chart.state(z[:n]), z[-1]), fields)
        stable, found = stable | is_stable, found | ok
    status = approach.verdict(found, family, fields[n:])
    guard = Guard(status == Status.ok, model)
    value, y = guard.outputs((fields[n], fields[:n]))
    labels = Labels.of(unknown.family(guard.inputs).at(fields[n:]).model)
    return Bifurcation(value, y, stable=stable, status=status, labels=labels)
