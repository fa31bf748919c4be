"""Hopf points, and their normal form."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.component import changed
from .._model.model import Model
from .._numerics.eigen import graded_spectrum
from .._numerics.linalg import null_vectors, times
from .chart import Chart
from .equilibria import AbstractSteady
from .system import End, Findings, first_end, without

# A first Lyapunov coefficient below this, for an oscillation as large as the states, is rounding error.
_LEAST_COEFFICIENT = 1e-9
# An ω² below this share of |w|² is rounding error, and a guessed ω is taken no lower than the second share.
_LEAST_SQUARE, _LEAST_FREQUENCY = 1e-14, 0.1


class HopfPoints(AbstractSteady):
    """Eigenvalues ±iω, as J v = w and J w = -ω² v. Unknowns: the coordinates x, v, w and ω².

    Unlike a complex eigenvector this stays regular where ω reaches 0, at a Bogdanov-Takens point (Roose &
    Hlaváček 1985). Their J² + ω² is not formed, as it would square the spread of a stiff model's rates.
    """

    def near(self, equilibrium: Array, omega: Array) -> Array:
        """The unknowns at an equilibrium's z, for the eigenvalue nearest iω or, if that is NaN, the axis."""
        jacobian = self.jacobian(equilibrium)
        values = graded_spectrum(jacobian)
        omega = jnp.where(jnp.isnan(omega), leading_pair(values).imag, omega)
        value = values[jnp.argmin(jnp.abs(values - 1j * omega))]
        # At a double zero the eigenvector is real, and the mode just off the real axis spans the plane.
        frequency = jnp.maximum(jnp.abs(value.imag), _LEAST_FREQUENCY * omega)
        mode = null_vectors(jacobian - (value.real + 1j * frequency) * np.eye(self.n))[0]
        # The short axis of the ellipse is the one that the Jacobian moves most.
        mode *= jnp.exp(-0.5j * jnp.angle(jnp.sum(mode**2)))
        v, w = jnp.stack([mode.imag, frequency * mode.real]) / jnp.linalg.norm(mode.imag)
        return jnp.insert(equilibrium, self.n, jnp.concatenate([v, w, value.imag[None] ** 2]))

    def _plane(self, z: Array) -> Float[Array, "2 n"]:
        return z[self.n : 3 * self.n].reshape(2, self.n)

    def square(self, z: Array) -> Array:
        """ω², in units of the chart's rate. It is negative at a neutral saddle."""
        return z[..., 3 * self.n]

    def oscillates(self, z: Array) -> Array:
        """Whether a root is a Hopf point, and neither a neutral saddle nor a double zero."""
        return self.square(z) > _LEAST_SQUARE * jnp.sum(self._plane(z)[1] ** 2)

    def sizes(self, z: Array) -> Array:
        turning = jnp.linalg.norm(self._plane(z)[1]) + jnp.sqrt(jnp.abs(self.square(z)))
        return jnp.append(super().sizes(z)[:-1].at[2 * self.n :].set(turning), turning**2)

    def residual(self, z: Array, anchor: Array) -> Array:
        model, x, plane = self.model(z), z[: self.n], self._plane(z)
        (v, w), (v0, w0) = plane, self._plane(anchor)
        moved = jax.vmap(lambda u: self.chart.tangent(model, x, u))(plane)
        turned = jnp.sum((w0 - jnp.sum(w0 * v0) / jnp.sum(v0**2) * v0) * (v - v0))
        equations = [self.chart.residual(model, x), moved[0] - w, moved[1] + self.square(z) * v]
        return jnp.concatenate([*equations, jnp.stack([jnp.sum(v**2) - 1, turned])])

    def adapt(self, z: Array, directions: Array, findings: Findings) -> tuple[Array, Array]:
        # v is turned back onto the short axis of the ellipse, which at ω = 0 is not the eigenvector.
        v, w = self._plane(z)
        across = w - jnp.sum(w * v) * v
        across /= jnp.linalg.norm(across)
        moved = times(findings.details, across)
        angle = jnp.arctan2(2 * jnp.sum(w * moved), jnp.sum(w**2) - jnp.sum(moved**2)) / 2
        share = jnp.sin(angle) / jnp.sum(across * w)

        def turned(z: Array) -> Array:
            plane = self._plane(z)
            image = jnp.stack([plane[1], -self.square(z) * plane[0]])
            plane = (jnp.cos(angle) - share * jnp.sum(w * v)) * plane + share * image
            return z.at[self.n : 3 * self.n].set(plane.ravel())

        return turned(z), jax.vmap(lambda dz: jax.jvp(turned, (z,), (dz,))[1])(directions)

    def other_modes(self, z: Array, jacobian: Array) -> Array:
        eigenvalues, critical = graded_spectrum(jacobian), jnp.sqrt(-self.square(z) + 0j)
        for value in (critical, -critical):
            eigenvalues = without(eigenvalues, jnp.argmin(jnp.abs(eigenvalues - value)))
        return eigenvalues

    def examine(self, z: Array, tangent: Array, learnt: None) -> Findings:
        """The tests are ω², for a Bogdanov-Takens point, and `l1`, for a Bautin point."""
        findings, x, square = super().examine(z, tangent, learnt), z[: self.n], self.square(z)
        l1, mode = normal_form(self.model(z), self.chart, x, jnp.sqrt(square))
        felt = jnp.abs(l1) / jnp.sum(jnp.abs(mode / self.chart.slope(self.chart.point(x))) ** 2)
        return findings._replace(
            tests=jnp.stack([square, l1]),
            faint=jnp.array([False, ~(felt > _LEAST_COEFFICIENT)]),
            end=first_end((square <= 0, End.bogdanov_takens), (True, findings.end)),
        )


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
    flat = changed(chart, scale=scale, log=jnp.zeros_like(chart.log))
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
