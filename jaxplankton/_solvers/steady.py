"""The defining system of an equilibrium, and the search for its roots."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.family import as_model
from .._model.model import Model
from .._model.scales import start_of
from .._numerics.eigen import spectrum
from .._numerics.linalg import complement, is_singular, spread, times
from .._numerics.newton import Root, linearise, newton
from .._numerics.status import Status, fails, first_failure
from .._systems.chart import Chart


class Steady(eqx.Module):
    """Unknowns: the coordinates x."""

    chart: Chart

    @property
    def relative(self) -> Array:
        return self.chart.relative

    def residual(self, x: Array, source: Any) -> tuple[Array, None]:
        # An extinct state is held still, as a power below 1 has an all but infinite slope in it.
        field = self.chart.field(as_model(source), jnp.where(self.chart.pinned, 0.0, x))
        return jnp.where(self.chart.pinned, x, field), None

    def exponents(self, x: Array, source: Any, jacobian: Array) -> Array:
        """Growth rates of perturbations, in units of the chart's rate."""
        return spectrum(self.chart.jacobian(as_model(source), x))

    def recentre(self, x: Array, source: Any) -> "Steady":
        return self

    # An equilibrium cannot slide along itself or shrink to nothing, as a cycle can.
    def across(self, x: Array, dx: Array, source: Any) -> Array:
        return dx

    def moved(self, x: Array, dx: Array, source: Any) -> tuple["Steady", Array]:
        return self, x + dx

    def evened(self, x: Array, source: Any) -> tuple["Steady", Array]:
        return self, x

    def continues(self, before: "Steady") -> bool:
        return True


class Found(NamedTuple):
    x: Array
    status: Array


def settle_on(
    model: Model, chart: Chart, x: Array, drag: Any = 0.0, iterations: Any = 40
) -> tuple[Found, Root]:
    """Newton's method for an equilibrium, and a verdict on where it ended."""
    system = Steady(chart)
    root = newton(
        lambda x: system.residual(x, model), x, relative=system.relative, drag=drag, iterations=iterations
    )
    y = chart.point(root.u)
    # Extinct states must stay so, and a total cannot be kept by states that are all extinct.
    leak = jnp.max(jnp.where(chart.pinned, jnp.abs(chart.velocity(model, root.u)), 0.0))
    totals = jnp.sum(jnp.abs(chart.level_normals(model, y)), axis=1)
    real = (leak < 1e-11) & jnp.all(jnp.abs(chart.level_excess(model, y)) <= 1e-8 * totals)
    # A stiff model has rows of very different sizes, but a row of rounding errors must stay small.
    residual, jacobian, _ = linearise(lambda x: system.residual(x, model), root.u)
    rows = jnp.maximum(jnp.max(jnp.abs(jacobian), axis=1, keepdims=True), 1e-3)
    status = first_failure(
        fails(real & jnp.all(jnp.abs(residual) < 1e-12) & is_singular(jacobian / rows), Status.degenerate),
        fails(~(real & root.converged), Status.not_converged),
    )
    return Found(root.u, status), root


def scattered_starts(chart: Chart, centre: Array, count: int) -> tuple[Float[Array, "count n"], np.ndarray]:
    """Starts at ever greater distances from a state, each with a drag: every other one follows the flow."""
    offsets = np.repeat(
        spread(count // 2, len(centre)) * np.linspace(2.0, 7.0, count // 2)[:, None], 2, axis=0
    )
    offsets[2::2] *= -1
    x = chart.coordinates(
        jnp.where(chart.log, jnp.where(centre == 0, 1, centre / jnp.abs(chart.scale)) * chart.scale, centre)
    )
    starts = x[None] + jnp.where(chart.log[None], offsets, np.sinh(offsets))
    return jnp.where(chart.pinned[None], 0.0, starts), np.tile([0.5, 0.0], count // 2)


def search(model: Model, chart: Chart, count: int) -> Found:
    """Equilibria on a chart's face from `count` starts round `y0`, nearest to it first and failures last."""
    starts, drags = scattered_starts(chart, start_of(model), count)
    found = jax.vmap(lambda x, drag: settle_on(model, chart, x, drag, 60)[0])(starts, drags)
    gaps = (jax.vmap(chart.state)(found.x) - start_of(model)[None]) / chart.scale[None]
    distance = jnp.arctan(jnp.linalg.norm(gaps, axis=1))
    rank = jnp.where(found.status == Status.ok, distance, jnp.where(found.status == Status.degenerate, 2, 3))
    return jax.tree.map(lambda a: a[jnp.argsort(rank)], found)


def first_of_each(xs: Float[Array, "count n"], ok: Array) -> Array:
    """Which of the rows are ok, and repeat no earlier one."""
    same = jnp.all(jnp.abs(xs[:, None] - xs[None]) < 1e-6 * (1 + jnp.abs(xs[None])), axis=2) & ok[None]
    return ok & ~jnp.any(jnp.tril(same, -1), axis=1)


def level_jacobian(model: Model, chart: Chart, x: Array) -> Array:
    """The Jacobian at an equilibrium on the level of the totals, whose eigenvalues are those reported."""
    jacobian = chart.rate * jax.jacfwd(lambda x: chart.velocity(model, x))(x)
    normals = chart.level_normals(model, chart.point(x))
    basis = complement(normals)
    return times(basis.T, times(jacobian, basis)) if len(normals) else jacobian
