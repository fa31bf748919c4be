"""Hopf points, folds and branch points of equilibria."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.component import changed
from .._model.family import Family
from .._model.model import Model
from .._model.names import find_scalar
from .._model.scales import start_of
from .._model.structure import check_model, require_unforced
from .._numerics.derivatives import differentiate_as, or_nan, shield
from .._numerics.linalg import null_vectors
from .._numerics.status import Status, fails, first_failure
from .._programs.program import program
from .._systems.chart import Chart
from .corrector import correct, follow_root, freed_residual
from .critical import Crossing, Oscillating, Singular, normal_form
from .equilibrium import STARTS, from_state
from .faces import candidate_faces, is_invariant
from .guess import Guess, read_guess
from .result import Labels, Result, deliver, dims, input_status
from .steady import Steady, first_of_each, search
from .walk import CROSSING, FOLD, HOPF, Free, Test, along_parameter, walk


class Bifurcation(Result):
    """The `value` of a parameter at which the equilibrium `y` bifurcates."""

    value: Float[Array, ""]
    y: Float[Array, " n"] = dims("state")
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


def hopf(model: Model, parameter: str, guess: Any = None, *, throw: bool = True) -> Hopf:
    """Find the value of a parameter at which an equilibrium starts to oscillate.

    Args:
        model: An unforced model.
        parameter: The parameter to solve for.
        guess: An earlier result, a row of a diagram's points, or a state near the Hopf point. With none,
            the answer is that of a coexistence state nearest the parameter's present value.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Hopf`. `l1` is the first Lyapunov coefficient in Kuznetsov's normalisation.

    Unless the guess holds a value, the branch is first followed both ways until its stability changes.
    """
    return deliver(_named(_hopf, model, parameter, guess), "hopf", throw)


def fold(model: Model, parameter: str, guess: Any = None, *, throw: bool = True) -> Bifurcation:
    """Find the value of a parameter at which two equilibria meet and vanish. Arguments are as for `hopf`."""
    return deliver(_named(_fold, model, parameter, guess), "fold", throw)


def branch_point(model: Model, parameter: str, guess: Any = None, *, throw: bool = True) -> Bifurcation:
    """Find the value of a parameter at which two branches of equilibria cross, as when a species invades.

    Arguments are as for `hopf`. With no guess, states with extinct species are followed too.
    """
    return deliver(_named(_branch_point, model, parameter, guess), "branch_point", throw)


def _named(solve: Callable, model: Model, parameter: str, guess: Any) -> Any:
    """Run a program, and name the parameter afterwards so that every parameter shares it."""
    check_model(model)
    free, found = Free.named(model, parameter), read_guess(model, guess, parameter)
    require_unforced(model, "equilibrium to bifurcate")
    result = solve(model, free, found and Guess(found.y, found.value))
    return changed(result, parameter=find_scalar(model, parameter).name)


class _Approach(NamedTuple):
    """Unknowns z = (x, position) close to a bifurcation, unless `blind`: nothing was there to start from."""

    chart: Chart
    family: Family
    z: Array
    status: Array
    blind: Any = False

    def verdict(self, found: Array) -> Array:
        lost = fails(~found & self.blind, Status.no_equilibrium)
        return first_failure(self.status, lost, fails(~found, Status.not_converged))


def _approach(model: Model, free: Free, guess: Guess | None, test: Test) -> _Approach:
    model, guess = jax.lax.stop_gradient((model, guess))
    start = start_of(model) if guess is None else guess.y
    status = input_status(model, start, signed=guess is not None)
    chart = Chart.of(model, start)
    family = free.family(model, chart, guess and guess.value)
    if guess is not None and guess.value is not None:
        if model.nonnegative:
            chart = chart.on_face(model, start == 0)
            chart = eqx.tree_at(lambda c: c.log, chart, start > 0)
        return _Approach(chart, family, jnp.append(chart.coordinates(start), 0.0), status)
    if guess is not None:
        charts, (xs, statuses) = jax.tree.map(lambda a: a[None], from_state(model, start))
        ok = statuses == Status.ok
    else:
        charts, xs, ok = _equilibria(model, chart, boundaries=test is CROSSING and model.nonnegative)
    if test is CROSSING and guess is not None and model.nonnegative:
        # A species that dies out at the branch point is seen from the state without it.
        others = _equilibria(model, chart, boundaries=True)
        others = (*others[:2], others[2] & ~jnp.any(charts.pinned))
        charts, xs, ok = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), (charts, xs, ok), others)

    def from_guess(system: Steady, z: Array) -> Array:
        sizes = jnp.maximum(jnp.abs(start), 0.1 * chart.scale)
        return jnp.linalg.norm((system.chart.state(z[:-1]) - start) / sizes) + 0.01 * jnp.abs(z[-1])

    distance = along_parameter if guess is None else from_guess
    landing = walk(Steady(charts), xs, ok & (status == Status.ok), family, free, test, distance)
    # Just past a fold there is no equilibrium to set out from, so Newton's method starts from the state.
    stranded = ~jnp.any(ok)
    direct = (chart, jnp.append(chart.coordinates(start), 0.0))
    chart, z = jax.tree.map(lambda a, b: jnp.where(stranded, a, b), direct, (landing.system.chart, landing.z))
    status = first_failure(status, fails(~stranded & (landing.distance == np.inf), Status.no_bifurcation))
    return _Approach(chart, family, z, status, stranded & (guess is None))


def _equilibria(model: Model, chart: Chart, boundaries: bool) -> tuple[Chart, Array, Array]:
    """A few distinct equilibria, each with its chart, and which of them exist."""
    charts = jax.tree.map(lambda a: a[None], chart)
    if boundaries:
        faces = jnp.asarray(candidate_faces(len(chart.scale), 256))
        invariant = is_invariant(model, chart, faces)
        charts = jax.vmap(lambda face: chart.on_face(model, face))(
            faces[jnp.argsort(~invariant, stable=True)[:16]]
        )
    xs, statuses = jax.vmap(lambda chart: search(model, chart, STARTS))(charts)
    distinct = jax.vmap(first_of_each)(xs, statuses == Status.ok).ravel()
    kept = jnp.argsort(~distinct, stable=True)[: 12 if boundaries else 3]
    return (
        jax.tree.map(lambda a: a[kept // STARTS], charts),
        xs.reshape(-1, xs.shape[-1])[kept],
        distinct[kept],
    )


def _solve(kind: Any, chart: Chart, family: Family, z: Array, wanted: Array) -> tuple[Any, Array, Array]:
    """Newton's method on a defining system, from an equilibrium near its root."""
    system, u = kind.near(chart, z[:-1], family.at(z[-1:]))
    root = correct(system, family, jnp.append(u, z[-1]), iterations=30 * wanted)
    return system, root.u, root.converged


def _follow(model: Model, system: Any, family: Family, z: Array, ok: Array) -> tuple[Model, Array, Array]:
    """The model at the root, the root, and the parameter's value, all differentiable in the model."""
    family = Family.of(shield(ok, model), family.chosen, family.origin, family.width)
    z = follow_root(system, family, z)
    return family.at(z[-1:]).model, z, family.origin[0] + family.width[0] * z[-1]


def _transverse(chart: Chart, family: Family, x: Array, position: Array) -> Array:
    """Whether a singular equilibrium is a fold: the parameter moves it off the range of its Jacobian."""
    jacobian = jax.jacfwd(lambda z: freed_residual(Steady(chart), family, z)[0])(jnp.append(x, position))
    right, left = null_vectors(jacobian[:, :-1])
    # In logarithms, a species that dies out leaves a column of zeros, and that is no fold.
    felt = jnp.all(~chart.log | (x > -20) | (jnp.max(jnp.abs(jacobian[:, :-1]), axis=0) > 1e-11))
    singular = felt & (jnp.linalg.norm(jacobian[:, :-1] @ right) < 1e-7)
    return singular & (jnp.abs(left @ jacobian[:, -1]) > 1e-7 * jnp.linalg.norm(jacobian[:, -1]) + 1e-12)


@program
def _hopf(model: Model, free: Free, guess: Guess | None) -> Hopf:
    chart, family, z, status, _ = approach = _approach(model, free, guess, HOPF)
    system, z, converged = _solve(Oscillating, chart, family, z, status == Status.ok)
    # A negative ω² is a neutral saddle.
    status = approach.verdict(converged & (z[-2] > 1e-16))
    ok = status == Status.ok
    critical, z, value = _follow(model, system, family, z, ok)
    x, omega = z[: len(chart.scale)], jnp.sqrt(z[-2])
    args = (critical, chart, x, omega)
    l1 = differentiate_as(
        lambda _, args: normal_form(*args)[0], normal_form(*jax.lax.stop_gradient(args))[0], args
    )
    fields = (value, chart.state(x), omega * chart.rate, 2 * np.pi / (omega * chart.rate), l1)
    return Hopf(*or_nan(ok, fields, model), status=status, labels=Labels.of(model))


@program
def _fold(model: Model, free: Free, guess: Guess | None) -> Bifurcation:
    chart, family, z, status, _ = approach = _approach(model, free, guess, FOLD)
    system, z, converged = _solve(Singular, chart, family, z, status == Status.ok)
    n = len(chart.scale)
    status = approach.verdict(converged & _transverse(chart, family, z[:n], z[-1]))
    _, z, value = _follow(model, system, family, z, status == Status.ok)
    fields = or_nan(status == Status.ok, (value, chart.state(z[:n])), model)
    return Bifurcation(*fields, status=status, labels=Labels.of(model))


@program
def _branch_point(model: Model, free: Free, guess: Guess | None) -> Bifurcation:
    chart, family, start, status, _ = approach = _approach(model, free, guess, CROSSING)
    n, wanted = len(chart.scale), status == Status.ok
    fields, found = jnp.zeros(n + 1), jnp.asarray(False)
    # An invasion is a regular root of the fold's system, and any other crossing needs its own.
    for kind in (Singular, Crossing) if model.nonnegative else (Crossing,):
        system, z, ok = _solve(kind, chart, family, start, wanted & ~found)
        ok &= jnp.abs(z[-2]) < 1e-9 if kind is Crossing else jnp.max(jnp.abs(z[n:-1]) * chart.pinned) > 1e-9
        _, z, value = _follow(model, system, family, z, ok)
        fields, found = jnp.where(ok, jnp.append(chart.state(z[:n]), value), fields), found | ok
    status = approach.verdict(found)
    fields = or_nan(status == Status.ok, (fields[n], fields[:n]), model)
    return Bifurcation(*fields, status=status, labels=Labels.of(model))
