"""`margin`."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._model.model import Model
from ..._model.scales import start_of
from ..._model.structure import check_model, require_unforced
from ..._model.totals import level_status
from ..._numerics.derivatives import Guard
from ..._numerics.eigen import graded_spectrum, track_eigenvalues
from ..._numerics.linalg import solve_many
from ..._numerics.status import Status, fails, first_failure
from ..._programs.digest import unchanged
from ..._programs.program import program
from ..._systems.chart import Chart
from ..._systems.hopf import HopfPoints
from ..._systems.singular import Crossings, Folds
from ..equilibrium import STARTS
from ..guess import Guess
from ..result import Labels, Result, deliver, dims, input_status
from ..steady import search
from .boundary import Closest, Crossing, Hit, first_hit
from .changes import Changes, read_over

# How many of the modes and species that look nearest to crossing are tried, and how often each is refined.
_CANDIDATES, _ROUNDS = 6, 4
# No logarithm is changed by more than this.
_FURTHEST = 12.0
# Once a margin is known, a candidate is left if its linear estimate, or its ray, is this many times as long.
_HOPELESS_ESTIMATE, _HOPELESS_RAY = 5.0, 2.0
# A ray confirms a point of the boundary if it first meets the boundary within this share of the way to it.
_CONFIRMED = 1e-5
# A ray goes this much beyond the point that it is to confirm.
_OVERSHOOT = 1.01
# Distances below this are compared as if they were this long.
_SHORT = 1e-3


class Margin(Result):
    """The least `distance` to a change of stability. It is a local minimum: a nearer one may exist.

    `model` lies on the boundary with its equilibrium `y`. `direction` says which parameters take it there.
    """

    kind: Int[Array, ""] = eqx.field(metadata={"enum": Crossing})
    distance: Float[Array, ""] = dims()
    y: Float[Array, " n"] = dims("state")
    direction: dict[str, Array] = dims()

    @property
    def model(self) -> Model:
        assert self.labels.model is not None
        return self.labels.model

    def as_guess(self) -> Guess:
        return Guess(self.y, steady=True)

    def _heading(self) -> str:
        return f"{super()._heading()} (a local minimum)"

    def _show(self, name: str, value: object) -> str:
        show = super()._show
        return (
            ", ".join(f"{k} {show(k, v)}" for k, v in value.items())
            if isinstance(value, dict)
            else show(name, value)
        )


@unchanged()
def margin(
    model: Model, over: Iterable[str] | Mapping[str, ArrayLike] | None = None, *, throw: bool = True
) -> Margin:
    """Find how far an ecosystem is from cycling, tipping or losing a species, over many parameters at once.

    Args:
        model: An unforced model. Its `jp.equilibrium` may be stable or not.
        over: The parameters that may change, by default all that are positive. A dict gives each logarithm's
            scale, such as its standard error, and the distance is then counted in those.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Margin`: the Euclidean norm of the least change of the logarithms that changes the equilibrium's
        stability, within the parameters' limits and the model's constraints. The minimum is local.

    Examples:
        >>> found = jp.margin(jp.models.NPZ(), ["q"])  # q = 0.075, and cycles begin at 0.0840966
        >>> round(float(found.distance), 5), jp.Crossing(int(found.kind)).name
        (0.11448, 'hopf')

    Each mode and species that could cross gives a start, from which Newton's method finds the nearest point
    of its boundary (Dobson 1993, J. Nonlinear Sci. 3, 307). The equilibrium is then followed straight
    towards that point, to confirm that nothing happens sooner.
    """
    check_model(model)
    require_unforced(model, "equilibrium to lose")
    chosen = read_over(model, over)
    layout = tuple((parameter.name, np.shape(parameter.value)) for parameter, _ in chosen)
    return deliver(_margin(model, Changes.of(model, chosen), _Names(layout)), "margin", throw)


class _Names(eqx.Module):
    """The name and shape of each parameter that changes."""

    layout: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def unpack(self, change: Array) -> dict[str, Array]:
        ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in self.layout])
        return {
            name: part.reshape(shape)
            for (name, shape), part in zip(self.layout, jnp.split(change, ends[:-1]), strict=True)
        }


class _Candidates(NamedTuple):
    """For each mode and species, where a linear estimate puts its crossing, nearest first."""

    directions: Float[Array, "candidates k"]
    estimates: Float[Array, " candidates"]
    frequencies: Float[Array, " candidates"]


def _candidates(model: Model, changes: Changes, chart: Chart, x: Array) -> _Candidates:
    origin = jnp.zeros(len(changes.places))
    values = graded_spectrum(chart.jacobian(model, x))[:_CANDIDATES]
    on_x, on_change = jax.jacfwd(lambda x, c: chart.residual(changes.applied(model, c), x), (0, 1))(x, origin)
    shifts = -solve_many(on_x, on_change)

    def growth(change: Array) -> Array:
        return track_eigenvalues(
            values, chart.jacobian(changes.applied(model, change), x + shifts @ change)
        ).real

    # In a linear estimate a species is lost once its logarithm has fallen by 1.
    gaps = jnp.concatenate([-values.real, -jnp.ones_like(x)])
    slopes = jnp.concatenate([jax.jacrev(growth)(origin), shifts])
    lengths = jnp.linalg.norm(slopes, axis=1)
    usable = jnp.concatenate([values.imag >= 0, chart.log]) & (lengths > 0)
    estimates = jnp.where(usable, jnp.abs(gaps) / lengths, jnp.inf)
    order = jnp.argsort(estimates)[:_CANDIDATES]
    directions = jnp.sign(gaps)[:, None] * slopes / lengths[:, None]
    return _Candidates(directions[order], estimates[order], jnp.append(values.imag, 0 * x)[order])


class _Nearest(NamedTuple):
    """A point of the boundary: a root of `Closest` for each system, of which that of its `hit` counts."""

    hit: Hit
    roots: tuple[Array, ...]
    found: Bool[Array, ""]


def _problems(
    model: Model, changes: Changes, chart: Chart, hit: Hit, across: Array
) -> list[tuple[Closest, Array]]:
    """The conditions for each kind of boundary, and whether a hit is of that kind."""
    ray = changes.ray(jax.lax.stop_gradient(model), hit.change, across)
    face = chart.on_face(ray.at(jnp.zeros(1)).model, hit.dying) if model.nonnegative else chart
    invasion = (hit.kind == Crossing.branch_point) & jnp.any(hit.dying)
    systems = [
        (HopfPoints(chart, ray), hit.kind == Crossing.hopf),
        (Folds(face, ray), (hit.kind == Crossing.fold) | invasion),
    ]
    # Among concentrations two branches cross only where a species is lost, barring a symmetry.
    if not model.nonnegative:
        systems.append((Crossings(chart, ray), hit.kind == Crossing.branch_point))
    return [(Closest(system, model, changes, across), applies) for system, applies in systems]


def _refined(model: Model, changes: Changes, chart: Chart, hit: Hit, across: Array) -> tuple[_Nearest, Array]:
    """The point of a hit's boundary that is nearest the origin, and its change."""
    equilibrium = jnp.append(jnp.where(hit.dying, 0.0, hit.x), 0.0)
    roots = []
    change = hit.change
    found = False
    for problem, applies in _problems(model, changes, chart, hit, across):
        system = problem.system
        more = {HopfPoints: (hit.frequency,), Folds: (), Crossings: (jnp.ones(1),)}[type(system)]
        z = system.near(equilibrium, *more)  # pyright: ignore[reportAttributeAccessIssue]
        root, converged = problem.solve(problem.start(z, hit.change), applies)
        change, found = jnp.where(converged, problem.split(root, len(z) - 1)[1], change), found | converged
        roots.append(root)
    return _Nearest(hit, tuple(roots), jnp.asarray(found)), change


def _search(
    model: Model, changes: Changes, chart: Chart, x: Array, ok: Array
) -> tuple[_Nearest, Array, Array]:
    """The nearest confirmed point, the direction that it was sought in, and a status."""
    candidates, origin = _candidates(model, changes, chart, x), jnp.zeros(len(changes.places))
    furthest = _FURTHEST / jnp.min(jnp.asarray(changes.scales))

    class State(NamedTuple):
        candidate: Array
        round: Array
        hit: Hit
        direction: Array
        best: tuple[_Nearest, Array]
        least: Array
        met: Array

    def first_guess(i: Array) -> tuple[Hit, Array]:
        # The boundary of an oscillation may be curved away from the straight line, so it is sought directly.
        kind = jnp.int32(Crossing.hopf * (candidates.frequencies[i] > 0))
        return Hit(
            kind, origin, x, candidates.frequencies[i], jnp.zeros(len(x), bool)
        ), candidates.directions[i]

    def goes_on(state: State) -> Array:
        estimate = candidates.estimates[state.candidate]
        return (
            ok & (state.candidate < len(candidates.estimates)) & (estimate < _HOPELESS_ESTIMATE * state.least)
        )

    refined = jax.jit(lambda hit, across: _refined(model, changes, chart, hit, across))

    def advance(state: State) -> State:
        going = goes_on(state)
        nearest, change = refined(state.hit._replace(kind=state.hit.kind * going), state.direction)
        distance = jnp.linalg.norm(change)
        direction = jnp.where(nearest.found, change / distance, state.direction)
        # A ray is needed to confirm a better point, or to find a first one.
        reach = jnp.where(
            nearest.found, _OVERSHOOT * distance, jnp.minimum(_HOPELESS_RAY * state.least, furthest)
        )
        needed = going & jnp.where(nearest.found, distance < (1 - _CONFIRMED) * state.least, state.round == 0)
        hit = first_hit(chart, x, changes.ray(model, origin, direction), direction, reach * needed)
        agrees = (hit.kind == state.hit.kind) & (
            jnp.abs(jnp.linalg.norm(hit.change) - distance) < _CONFIRMED * (distance + _SHORT)
        )
        confirmed = nearest.found & agrees
        finished = confirmed | (hit.kind == Crossing.none) | (state.round + 1 >= _ROUNDS)
        best = jax.tree.map(lambda a, b: jnp.where(confirmed, a, b), (nearest, state.direction), state.best)
        next_hit, next_direction = jax.tree.map(
            lambda a, b: jnp.where(finished, a, b), first_guess(state.candidate + 1), (hit, direction)
        )
        # A point that could not be refined still shows that the margin is no larger.
        within = (hit.kind != Crossing.none) & jnp.all(changes.slack(model, hit.change) >= 0)
        met = jnp.minimum(state.met, jnp.where(within, jnp.linalg.norm(hit.change), jnp.inf))
        least = jnp.where(confirmed, distance, state.least)
        return State(
            candidate=state.candidate + finished,
            round=jnp.where(finished, 0, state.round + 1),
            hit=next_hit,
            direction=next_direction,
            best=best,
            least=least,
            met=met,
        )

    hit, direction = first_guess(jnp.int32(0))
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), refined.eval_shape(hit, direction)[0])
    far = jnp.asarray(np.inf)
    end = jax.lax.while_loop(
        goes_on, advance, State(jnp.int32(0), jnp.int32(0), hit, direction, (nothing, direction), far, far)
    )
    status = first_failure(
        fails(end.met < (1 - 10 * _CONFIRMED) * end.least - _CONFIRMED, Status.not_converged),
        fails(~end.best[0].found, Status.no_bifurcation),
    )
    return *end.best, status


@program
def _margin(model: Model, changes: Changes, names: _Names) -> Margin:
    fixed, fixed_changes = jax.lax.stop_gradient((model, changes))
    chart = Chart.of(fixed)
    x, status = jax.tree.map(lambda a: a[0], search(fixed, chart, STARTS))
    status = first_failure(
        input_status(fixed, start_of(fixed)),
        level_status(fixed),
        jnp.where(status == Status.not_converged, Status.no_equilibrium, status),
    )
    nearest, across, searched = _search(fixed, fixed_changes, chart, x, status == Status.ok)
    status = first_failure(status, searched, level_status(fixed_changes.applied(fixed, nearest.hit.change)))

    ok, change, y = status == Status.ok, jnp.zeros_like(across), jnp.zeros_like(x)
    problems = _problems(fixed, fixed_changes, chart, nearest.hit, across)
    for (problem, applies), root in zip(problems, nearest.roots, strict=True):
        applies &= ok
        own_model, own_changes = Guard(applies, (model, changes)).inputs
        problem = problem._replace(model=own_model, changes=own_changes)
        u, found, *_ = problem.split(problem.follow(root), problem.size(root))
        change, y = (
            jnp.where(applies, found, change),
            jnp.where(applies, problem.system.chart.state(u[: len(x)]), y),
        )
    distance = jnp.linalg.norm(jnp.where(ok, change, 1.0))
    guard = Guard(ok, model)
    fields = (distance, y, names.unpack(change / distance), changes.applied(guard.inputs, change))
    distance, y, direction, boundary = guard.outputs(fields)
    kind = jnp.where(ok, nearest.hit.kind, jnp.int32(Crossing.none))
    return Margin(kind, distance, y, direction, status=status, labels=Labels.of(boundary))
