"""Equilibria with a zero eigenvalue: folds, invasions, and the crossings of two branches."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.eigen import deflated, graded_spectrum
from .._numerics.linalg import null_vectors
from .equilibria import AbstractSteady
from .system import Findings


class AbstractSingular(AbstractSteady):
    """Unknowns: the coordinates x, a null vector of unit length, and perhaps more.

    The zero is deflated before the other eigenvalues are found. Rounding splits a double zero by its square
    root, so the second could otherwise be located to only half the digits.
    """

    def vector(self, z: Array) -> Float[Array, " n"]:
        return z[self.n : 2 * self.n]

    def null_vectors(self, z: Array) -> tuple[Array, Array]:
        """The right and left eigenvectors of the eigenvalue nearest 0, for z that starts with x."""
        jacobian = self.jacobian(z)
        values = graded_spectrum(jacobian)
        return null_vectors(jacobian - values[jnp.argmin(jnp.abs(values))].real * np.eye(self.n))


class Folds(AbstractSingular):
    """J v = 0: a fold or, if v is among the extinct states, an invasion (Moore & Spence 1980)."""

    def near(self, equilibrium: Array) -> Array:
        """The unknowns at an equilibrium's z."""
        return jnp.insert(equilibrium, self.n, self.null_vectors(equilibrium)[0])

    def residual(self, z: Array, anchor: Array) -> Array:
        model, x, v = self.model(z), z[: self.n], self.vector(z)
        length = jnp.sum(v**2, keepdims=True) - 1
        return jnp.concatenate([self.chart.residual(model, x), self.chart.tangent(model, x, v), length])

    def other_modes(self, z: Array, jacobian: Array) -> Array:
        return graded_spectrum(deflated(jacobian, self.vector(z)))


class Crossings(AbstractSingular):
    """Two branches cross: the left null vector w also annihilates a parameter's effect (Moore 1980).

    After w come a number that unfolds the crossing, and is 0 at a true one, and the direction in the
    parameters that counts. On a curve of crossings that direction is kept across the curve.
    """

    def near(self, equilibrium: Array, across: Float[Array, " free"]) -> Array:
        """The unknowns at an equilibrium's z."""
        w = self.null_vectors(equilibrium)[1]
        return jnp.insert(equilibrium, self.n, jnp.concatenate([w, jnp.zeros(1), across]))

    def unfolding(self, z: Array) -> Array:
        return z[..., 2 * self.n]

    def _across(self, z: Array) -> Array:
        return z[-2 * self.free : -self.free]

    def residual(self, z: Array, anchor: Array) -> Array:
        w, across = self.vector(z), self._across(anchor)

        def steady(x: Array, shift: Array) -> Array:
            return self.chart.residual(self.model(z[-self.free :] + shift * across), x)

        value, pull_back = jax.vjp(steady, z[: self.n], jnp.zeros(1))
        length = jnp.sum(w**2, keepdims=True) - 1
        return jnp.concatenate(
            [value + self.unfolding(z) * w, *pull_back(w), length, self._across(z) - across]
        )

    def other_modes(self, z: Array, jacobian: Array) -> Array:
        return graded_spectrum(deflated(jacobian.T, self.vector(z)))

    def adapt(self, z: Array, directions: Array, findings: Findings) -> tuple[Array, Array]:
        # Each parameter is measured by its own size, so that no choice of units makes the angle small.
        sizes = jnp.abs(z[-2:]) + jnp.abs(self._across(z))
        across = np.array([-1.0, 1.0]) * (directions[0, -2:] / sizes)[::-1]
        across *= jnp.abs(z[-2:]) / jnp.max(jnp.abs(across))
        return z.at[-4:-2].set(jnp.where(jnp.any(across != 0), across, self._across(z))), directions
