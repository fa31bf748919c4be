"""Hadley & Forbes (2009)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._model.component import Value, parameter
from .._model.model import Model


class HadleyForbes(Model):
    """A closed, nondimensional web in which bacteria and phytoplankton compete for one nutrient.

    Equation 2.6 of Hadley & Forbes (2009). It conserves N + mu (B + P + Z + R). `N0` is not in the equations:
    through `y0` it picks the total at which the coexistence state has N = N0.
    """

    states = ("B", "P", "Z", "R", "N")
    state_meanings = {
        "B": "bacteria",
        "P": "phytoplankton",
        "Z": "zooplankton",
        "R": "protozoa",
        "N": "nutrient",
        "uptake": "uptake of N by B and P",
        "grazing": "grazing of Z on P",
        "bacterivory": "grazing of R on B",
        "closure_loss": "mortality of Z and R",
    }

    alpha: Value = parameter(0.4, "grazing of Z on P")
    beta: Value = parameter(0.34, "growth rate of B")
    gamma: Value = parameter(1.2, "mortality of R")
    delta: Value = parameter(0.4, "mortality of Z")
    eta: Value = parameter(0.01, "interaction of B and P")
    cb0: Value = parameter(0.1, "saturation of uptake by B")
    cp0: Value = parameter(0.1, "saturation of uptake by P")
    mu: Value = parameter(0.1, "nutrient content of an organism")
    N0: Value = parameter(2.0, "nutrient at the coexistence state")

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        B, P, Z, R, N = y
        K, K1 = self._uptakes(N)
        return (
            self.beta * K * B - R * B + self.eta * B * P,
            K1 * P - self.alpha * P * Z - self.eta * B * P,
            self.alpha * P * Z - self.delta * Z,
            R * B - self.gamma * R,
            self.mu * (-self.beta * K * B - K1 * P + self.gamma * R + self.delta * Z),
        )

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        B, P, Z, R, N = y
        K, K1 = self._uptakes(N)
        return {
            "uptake": self.mu * (self.beta * K * B + K1 * P),
            "grazing": self.alpha * P * Z,
            "bacterivory": R * B,
            "closure_loss": self.delta * Z + self.gamma * R,
        }

    @property
    def y0(self) -> Array:
        """The coexistence state with a tenth of R moved to B, which leaves the total as it is."""
        K, K1 = self._uptakes(self.N0)
        P = self.delta / self.alpha
        Z = (K1 - self.eta * self.gamma) / self.alpha
        R = self.beta * K + self.eta * P
        # Where Z would be negative there is no coexistence state, and the level is kept by scaling the rest.
        web = jnp.stack([self.gamma + 0.1 * R, P, jnp.abs(Z), 0.9 * R])
        return jnp.append(web * (self.gamma + P + Z + R) / jnp.sum(web), self.N0)

    def _uptakes(self, N: Value) -> tuple[Value, Value]:
        return N / (1 + self.cb0 * (N - 1)), N / (1 + self.cp0 * (N - 1))
