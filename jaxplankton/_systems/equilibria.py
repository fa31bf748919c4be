"""Equilibria, and what the systems of their bifurcations share with them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._numerics.eigen import UNDAMPED, graded_spectrum
from .chart import DEEPEST, ROUNDING
from .system import AbstractSystem, End, Findings, first_end

# The rounding error that `graded_spectrum` leaves in a slow mode, in units of the chart's rate.
_SLOW_ROUNDING = 1e-22
# A branch ends at this share of the deepest logarithm, past which the model no longer sees the state.
_NEARLY = 0.95


class AbstractSteady(AbstractSystem):
    """A system whose unknowns start with the coordinates of an equilibrium."""

    def sizes(self, z: Array) -> Array:
        own = z[: -self.free]
        return 1 + jnp.abs(own) * jnp.pad(self.chart.relative, (0, len(own) - self.n), constant_values=1)

    def weights(self, z: Array) -> Array:
        return jnp.pad(self.coordinate_weights(z[: self.n]), (0, len(z) - self.free - self.n))

    def jacobian(self, z: Array) -> Float[Array, "n n"]:
        """The matrix whose eigenvalues decide stability."""
        return self.chart.jacobian(self.model(z), z[: self.n])

    def other_modes(self, z: Array, jacobian: Float[Array, "n n"]) -> Complex[Array, " modes"]:
        """The eigenvalues without those that the system holds on the imaginary axis."""
        return graded_spectrum(jacobian)

    def is_stable(self, z: Array) -> Bool[Array, ""]:
        """Whether all the other modes are damped."""
        findings = AbstractSteady.examine(self, z, z, None)
        return jnp.all(findings.exponents.real < -findings.noise)

    def examine(self, z: Array, tangent: Array, learnt: None) -> Findings:
        x, jacobian = z[: self.n], self.jacobian(z)
        exponents = self.padded(self.other_modes(z, jacobian))
        # The growth rate of an extinct species is a difference of rates, and may be nothing but rounding.
        floor = jnp.where(jnp.any(self.chart.pinned), ROUNDING, _SLOW_ROUNDING)
        underflows = jnp.any(self.chart.log & (x < _NEARLY * DEEPEST) & (tangent[: self.n] < 0))
        return Findings(
            exponents=exponents,
            noise=UNDAMPED * jnp.abs(exponents.imag) + floor,
            decline=self.decline(x, tangent[: self.n]),
            end=first_end((self.is_unbounded(x), End.unbounded), (underflows, End.underflow)),
            details=jacobian,
        )


class Equilibria(AbstractSteady):
    """Unknowns: the coordinates x."""

    def residual(self, z: Array, anchor: Array) -> Array:
        return self.chart.residual(self.model(z), z[: self.n])
