"""The defining system of an equilibrium, and the search for its roots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model.component import changed
from .._model.model import Model
from .._model.scales import start_of
from .._numerics.linalg import complement, generic, solve_many, spread, times
from .._numerics.newton import Root, linearise, newton
from .._numerics.status import Status, fails, first_failure
from .._systems.chart import Chart
from .faces import is_invariant
from .homotopy import vanishing_exchange, without_exchange

# Scattered starts cover the space of a few states. Past many, each costs more than the homotopy.
_FEW_STATES, _MANY_STATES = 8, 24
# The larger the model, the fewer scattered starts it gets: they times its states come to this at most.
_STATES_TRIED = 2000
# A scattered start follows the flow before Newton's method takes over, so it needs many.
_ITERATIONS = 60
# At an equilibrium a further Newton step, and the error in a total, are below these shares of their sizes.
_LONGEST_LAST_STEP, _OFF_LEVEL = 1e-7, 1e-8
# Rates that have fallen to this share of their terms at a singular Jacobian mark a continuum of equilibria.
_BALANCED = 1e-12
# Farther than Newton's method stops from a threshold beyond which a loss grows as a square or a cube.
_BESIDE = 1e-4
# Scattered starts lie between these distances from `y0`, in the chart's coordinates.
_NEAREST_START, _FURTHEST_START = 2.0, 7.0
# Two equilibria this close are one.
_SAME = 1e-6
# A scaled Jacobian whose inverse is this large is singular to rounding.
_SINGULAR = 1e12


class Found(NamedTuple):
    x: Array
    status: Array


def settle_on(
    model: Model, chart: Chart, x: Array, drag: ArrayLike = 0.0, iterations: ArrayLike = 40
) -> tuple[Found, Root]:
    """Newton's method for an equilibrium, and a verdict on where it ended."""

    def equations(x: Array) -> tuple[Array, None]:
        return chart.residual(model, x), None

    root = newton(equations, x, relative=chart.relative, drag=drag, iterations=iterations)
    y = chart.point(root.u)
    # A total cannot be kept by states that are all extinct.
    totals = jnp.sum(jnp.abs(chart.level_normals(model, y)), axis=1)
    real = _stay_extinct(model, chart, y) & jnp.all(
        jnp.abs(chart.level_excess(model, y)) <= _OFF_LEVEL * totals
    )
    # The verdict is from the point returned, and each equation is judged beside its own terms, however slow.
    residual, jacobian, _ = linearise(equations, root.u)
    rows, step, singular = _scaled_solve(jacobian, residual)
    # Where a term has exploded, so has its slope, and a rate may be huge and still small beside it.
    balanced = jnp.all(jnp.abs(residual) <= _BALANCED * jnp.minimum(rows, 1 / _BALANCED**0.5))
    close = jnp.all(jnp.abs(step) < _LONGEST_LAST_STEP * (1 + chart.relative * jnp.abs(root.u)))
    status = first_failure(
        fails(real & balanced & singular & jnp.all(jnp.isfinite(jacobian)), Status.degenerate),
        fails(~(real & root.converged & close & ~singular), Status.not_converged),
    )
    return Found(root.u, status), root


def _scaled_solve(jacobian: Array, residual: Array) -> tuple[Array, Array, Array]:
    """The rows' sizes, the solution, and whether the matrix is singular with its rows and columns scaled."""
    rows = jnp.max(jnp.abs(jacobian), axis=1)
    rows = jnp.where(rows > 0, rows, 1.0)
    columns = jnp.max(jnp.abs(jacobian) / rows[:, None], axis=0)
    right = jnp.stack([residual / rows, jnp.asarray(generic(len(rows)))], axis=1)
    step, response = solve_many(jacobian / rows[:, None] / columns[None], right).T
    return rows, step / columns, ~(jnp.max(jnp.abs(response)) < _SINGULAR)


def borders_continuum(model: Model, chart: Chart, x: Array) -> Array:
    """Whether an equilibrium is only the end of a continuum of them.

    Where a total is conserved up to a threshold, Newton's method comes down onto that threshold from the side
    that leaks. The Jacobian is regular there, and singular just beyond.
    """

    def singular_at(offset: Array) -> Array:
        beside = jnp.where(chart.pinned, 0.0, x + offset * generic(len(x)))
        # Away from a root, rates per capita hide a conserved total. The diagonal makes them plain rates.
        growth = jnp.where(chart.log, chart.velocity(model, beside), 0.0)
        jacobian = jax.jacfwd(lambda x: chart.residual(model, x))(beside) + jnp.diag(growth)
        return _scaled_solve(jacobian, growth)[2] & jnp.all(jnp.isfinite(jacobian))

    return jnp.any(jax.lax.map(singular_at, jnp.array([-_BESIDE, _BESIDE])))


def _stay_extinct(model: Model, chart: Chart, y: Array) -> Array:
    """Whether the rates of the pinned states vanish with them, while the others are at y."""
    if not model.nonnegative:
        return jnp.asarray(True)
    # `is_invariant` multiplies the scale by generic factors, which the living states must not get.
    scale = jnp.where(chart.pinned, chart.scale, y / generic(len(y)))
    return is_invariant(model, changed(chart, scale=scale), chart.pinned[None])[0]


def scattered_starts(chart: Chart, centre: Array, count: int) -> tuple[Float[Array, "count n"], np.ndarray]:
    """Starts at ever greater distances from a state, each with a drag: every other one follows the flow."""
    distances = np.linspace(_NEAREST_START, _FURTHEST_START, count // 2)
    offsets = np.repeat(spread(count // 2, len(centre)) * distances[:, None], 2, axis=0)
    offsets[2::2] *= -1
    x = chart.coordinates(
        jnp.where(chart.log, jnp.where(centre == 0, 1, centre / jnp.abs(chart.scale)) * chart.scale, centre)
    )
    starts = x[None] + jnp.where(chart.log[None], offsets, np.sinh(offsets))
    return jnp.where(chart.pinned[None], 0.0, starts), np.tile([0.5, 0.0], count // 2)


def search(model: Model, chart: Chart, count: int) -> Found:
    """Equilibria on a chart's face from starts round `y0`, nearest to it first and failures last.

    A small model gets `count` scattered starts. A larger one also gets the end of a homotopy from `y0`, and
    a large one stops at its first success, so that it has one row.
    """
    start, n = start_of(model), len(chart.scale)
    starts, drags = scattered_starts(chart, start, count)
    if n > _FEW_STATES:
        reservoir = jnp.where(chart.log & (start == 0), chart.scale, start)
        x, extinct = vanishing_exchange(model, chart, reservoir)
        # A species that cannot invade may still coexist, in an unstable state that only other starts find.
        x = without_exchange(model, chart, jnp.where(jnp.any(extinct & ~chart.pinned), jnp.nan, x))
        starts, drags = jnp.concatenate([x[None], starts]), np.append(0.0, drags)
    if n > _MANY_STATES:
        tries = 1 + min(count, max(_STATES_TRIED // n, 1))
        return jax.tree.map(lambda a: a[None], _first_found(model, chart, starts[:tries], drags[:tries]))
    found = jax.vmap(lambda x, drag: settle_on(model, chart, x, drag, _ITERATIONS)[0])(starts, drags)
    gaps = (jax.vmap(chart.state)(found.x) - start[None]) / chart.scale[None]
    distance = jnp.arctan(jnp.linalg.norm(gaps, axis=1))
    rank = jnp.where(found.status == Status.ok, distance, jnp.where(found.status == Status.degenerate, 2, 3))
    return jax.tree.map(lambda a: a[jnp.argsort(rank)], found)


def _first_found(model: Model, chart: Chart, starts: Array, drags: np.ndarray) -> Found:
    """The equilibrium from the first start that leads to one."""

    def attempt(carry: tuple[Array, Found]) -> tuple[Array, Found]:
        i, _ = carry
        return i + 1, settle_on(model, chart, starts[i], jnp.asarray(drags)[i], _ITERATIONS)[0]

    def goes_on(carry: tuple[Array, Found]) -> Array:
        return (carry[0] < len(starts)) & (carry[1].status == Status.not_converged)

    return jax.lax.while_loop(
        goes_on, attempt, (jnp.int32(0), Found(starts[0], jnp.int32(Status.not_converged)))
    )[1]


def first_of_each(xs: Float[Array, "count n"], ok: Array) -> Array:
    """Which of the rows are ok, and repeat no earlier one."""
    same = jnp.all(jnp.abs(xs[:, None] - xs[None]) < _SAME * (1 + jnp.abs(xs[None])), axis=2) & ok[None]
    return ok & ~jnp.any(jnp.tril(same, -1), axis=1)


def level_jacobian(model: Model, chart: Chart, x: Array) -> Array:
    """The Jacobian at an equilibrium on the level of the totals, whose eigenvalues are those reported."""
    jacobian = chart.rate * jax.jacfwd(lambda x: chart.velocity(model, x))(x)
    normals = chart.level_normals(model, chart.point(x))
    basis = complement(normals)
    return times(basis.T, times(jacobian, basis)) if len(normals) else jacobian
