"""Defining systems of the bifurcations of equilibria. Each has one equation more than unknowns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.family import Member, as_model
from .._model.model import Model
from .._numerics.eigen import spectrum
from .._numerics.linalg import null_vectors, qr
from .._systems.chart import Chart
from .steady import Steady


class _Critical(eqx.Module):
    """Unknowns: the coordinates x, a vector, and perhaps one number."""

    chart: Chart

    def split(self, u: Array) -> tuple[Array, Array, Array]:
        n = len(self.chart.scale)
        return u[:n], u[n : 2 * n], u[2 * n :]

    def _relative(self, extra: int) -> Array:
        return jnp.concatenate([self.chart.relative, jnp.ones(len(self.chart.scale) + extra)])


class Singular(_Critical):
    """A zero eigenvalue with eigenvector v: a fold or, if v is among extinct states, an invasion."""

    reference: Float[Array, " n"]

    @classmethod
    def near(cls, chart: Chart, x: Array, source: Any) -> tuple["Singular", Array]:
        jacobian = chart.jacobian(as_model(source), x)
        values = spectrum(jacobian)
        v = null_vectors(jacobian - values[jnp.argmin(jnp.abs(values))].real * np.eye(len(x)))[0]
        return cls(chart, v), jnp.concatenate([x, v])

    @property
    def relative(self) -> Array:
        return self._relative(0)

    def residual(self, u: Array, source: Any) -> tuple[Array, None]:
        x, v, _ = self.split(u)
        steady = Steady(self.chart).residual(x, source)[0]
        tangent = self.chart.tangent(as_model(source), x, v)
        return jnp.concatenate([steady, tangent, jnp.sum(self.reference * v, keepdims=True) - 1]), None


class Crossing(_Critical):
    """Two branches cross (Moore 1980): the left null vector w also annihilates the parameter's effect.

    The last unknown unfolds the crossing, and is 0 at a true one. `across` is the parameter's direction.
    """

    across: Float[Array, " free"]

    @classmethod
    def near(cls, chart: Chart, x: Array, source: Member) -> tuple["Crossing", Array]:
        w = null_vectors(jax.jacfwd(lambda x: Steady(chart).residual(x, source)[0])(x))[1]
        return cls(chart, jnp.eye(len(source.position))[0]), jnp.concatenate([x, w, jnp.zeros(1)])

    @property
    def relative(self) -> Array:
        return self._relative(1)

    def residual(self, u: Array, source: Member) -> tuple[Array, None]:
        x, w, unfolding = self.split(u)

        def steady(x: Array, shift: Array) -> Array:
            return Steady(self.chart).residual(x, source.family.at(source.position + shift * self.across))[0]

        value, pull_back = jax.vjp(steady, x, jnp.zeros(1))
        return jnp.concatenate([value + unfolding * w, *pull_back(w), jnp.sum(w**2, keepdims=True) - 1]), None


class Oscillating(_Critical):
    """Eigenvalues ±iω, as (J² + ω²) v = 0. The last unknown is ω², which is regular where ω reaches 0.

    `plane` has orthonormal rows that span the oscillation; v is held to the first.
    """

    plane: Float[Array, "2 n"]

    @classmethod
    def near(cls, chart: Chart, x: Array, source: Any) -> tuple["Oscillating", Array]:
        jacobian = chart.jacobian(as_model(source), x)
        value = leading_pair(spectrum(jacobian))
        mode = null_vectors(jacobian - value * np.eye(len(x)))[0]
        plane = qr(jnp.stack([mode.real, mode.imag], axis=1))[0].T
        return cls(chart, plane), jnp.concatenate([x, plane[0], value.imag[None] ** 2])

    @property
    def relative(self) -> Array:
        return self._relative(1)

    def residual(self, u: Array, source: Any) -> tuple[Array, None]:
        x, v, square = self.split(u)
        model = as_model(source)
        twice = self.chart.tangent(model, x, self.chart.tangent(model, x, v))
        steady = Steady(self.chart).residual(x, model)[0]
        return jnp.concatenate([steady, twice + square * v, self.plane @ v - np.array([1.0, 0.0])]), None


def leading_pair(values: Array) -> Array:
    """The complex eigenvalue nearest the imaginary axis, or NaN if all are real."""
    distance = jnp.where(values.imag > 0, jnp.abs(values.real), jnp.inf)
    return jnp.where(jnp.min(distance) < jnp.inf, values[jnp.argmin(distance)], jnp.nan)


def normal_form(model: Model, chart: Chart, x: Array, omega: Array) -> tuple[Array, Array]:
    """The first Lyapunov coefficient, and the unit eigenvector q in the model's own states.

    `omega` is in units of the chart's rate. Kuznetsov, Elements of Applied Bifurcation Theory, with |q| = 1.
    """
    y = chart.point(x)
    scale = jax.lax.stop_gradient(jnp.abs(chart.slope(y)))
    flat = Chart(scale, chart.rate, jnp.zeros_like(chart.log), chart.pinned, chart.neutral, chart.ghost)
    x, identity = flat.coordinates(y), np.eye(len(y))
    jacobian = flat.jacobian(model, x)

    def derivative(*vectors: Array) -> Array:
        """The second or third derivative of the field along complex vectors, from its real ones."""

        def along(*reals: Array) -> Array:
            function = lambda x: flat.field(model, x)  # noqa: E731
            for real in reals:
                # Extinct states do not oscillate, and a power of one may have no third derivative.
                direction = jnp.where(chart.pinned, 0.0, real)
                function = lambda x, f=function, d=direction: jax.jvp(f, (x,), (d,))[1]  # noqa: E731
            return function(x)

        imaginary = np.array(list(np.ndindex((2,) * len(vectors))))
        parts = [jnp.stack([v.real, v.imag])[choice] for v, choice in zip(vectors, imaginary.T, strict=True)]
        return 1j ** imaginary.sum(axis=1) @ jax.vmap(along)(*parts)

    q, p = null_vectors(jacobian - 1j * omega * identity)
    q = q / jnp.linalg.norm(scale * q)
    forcings = jax.vmap(derivative)(jnp.stack([q, q]), jnp.stack([q.conj(), q]))
    shifts = jnp.linalg.solve(jnp.stack([-jacobian, 2j * omega * identity - jacobian]), forcings[..., None])
    mean, double = jax.vmap(derivative)(jnp.stack([q, q.conj()]), shifts[..., 0])
    cubic = p @ (derivative(q, q, q.conj()) + 2 * mean + double) / (p @ q)
    return cubic.real / (2 * omega), scale * q
