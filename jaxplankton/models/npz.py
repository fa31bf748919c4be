"""Edwards & Brindley (1999) and Edwards & Bees (2001)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._model.component import FRACTION, Value, parameter
from .._model.model import Model
from ..closures import Linear, Quadratic


class NPZ(Model):
    """Nutrient, phytoplankton and zooplankton in a mixed layer.

    Equations 1 to 3 and Table 1 of Edwards & Brindley (1999), Bull. Math. Biol. 61, 303-339, with any
    closure, as in Edwards & Bees (2001), Chaos Solitons Fractals 12, 289-300.
    """

    states = ("N", "P", "Z")
    state_meanings = {
        "N": "nutrient",
        "P": "phytoplankton",
        "Z": "zooplankton",
        "uptake": "uptake of N by P",
        "grazing": "grazing on P",
        "closure_loss": "loss of Z through the closure",
        "export": "organic matter that leaves the mixed layer",
    }
    state_unit = "g C m⁻³"
    time_unit = "day"
    _output_units = dict.fromkeys(("uptake", "grazing", "closure_loss", "export"), "{state} {time}⁻¹")
    y0 = (0.4, 0.1, 0.05)

    a: Value = parameter(0.2, "a/b is the maximum growth rate of P", "m⁻¹ day⁻¹", (0.07, 0.28))
    b: Value = parameter(0.2, "light attenuation by water", "m⁻¹", (0.04, 0.2))
    c: Value = parameter(0.4, "self-shading of P", "m² (g C)⁻¹", (0.3, 1.2))
    e: Value = parameter(0.03, "half-saturation of uptake", "g C m⁻³", (0.02, 0.15))
    k: Value = parameter(0.05, "exchange across the thermocline", "day⁻¹", (0.0008, 0.13))
    r: Value = parameter(0.15, "respiration of P", "day⁻¹", (0.05, 0.15))
    s: Value = parameter(0.04, "sinking of P", "day⁻¹", (0.032, 0.08))
    N0: Value = parameter(0.6, "nutrient below the mixed layer", "g C m⁻³", (0.1, 2.0))
    alpha: Value = parameter(0.25, "growth efficiency of Z", "", (0.2, 0.5), FRACTION)
    beta: Value = parameter(0.33, "excreted share of grazing", "", (0.33, 0.8), FRACTION)
    gamma: Value = parameter(0.5, "regenerated share of the closure", "", (0.5, 0.9), FRACTION)
    lam: Value = parameter(0.6, "maximum grazing rate", "day⁻¹", (0.6, 1.4))
    mu: Value = parameter(0.035, "half-saturation of grazing", "g C m⁻³", (0.02, 0.1))
    closure: Any = eqx.field(default_factory=lambda: Linear(q=0.075))

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        N, P, _ = y
        uptake, grazing, predation = self._fluxes(y)
        return (
            -uptake + self.r * P + self.beta * grazing + self.gamma * predation + self.k * (self.N0 - N),
            uptake - self.r * P - grazing - (self.s + self.k) * P,
            self.alpha * grazing - predation,
        )

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        uptake, grazing, predation = self._fluxes(y)
        pellets = (1 - self.alpha - self.beta) * grazing
        export = (self.s + self.k) * y[1] + pellets + (1 - self.gamma) * predation
        return {"uptake": uptake, "grazing": grazing, "closure_loss": predation, "export": export}

    def _fluxes(self, y: Any) -> tuple[Array, Array, Array]:
        N, P, Z = y
        uptake = N * self.a * P / ((self.e + N) * (self.b + self.c * P))
        return uptake, self.lam * P**2 / (self.mu**2 + P**2) * Z, self.closure(Z)

    @property
    def Phi(self) -> Value:
        """Φ, the growth rate of rare phytoplankton at (N0, 0, 0)."""
        return self.a * self.N0 / (self.b * (self.e + self.N0)) - self.r - self.s - self.k

    @property
    def Omega(self) -> Array:
        """Ω (equation 9), zero where zooplankton under a linear closure die out; NaN if q ≥ αλ."""
        if not isinstance(self.closure, Linear):
            raise ValueError("Omega is defined for closures.Linear only")
        q, loss = self.closure.q, self.r + self.s + self.k
        P = self.mu * jnp.sqrt(q / (self.alpha * self.lam - q))
        return (self.N0 - (self.s + self.k) / self.k * P) * (
            self.a / (self.b + self.c * P) - loss
        ) - loss * self.e

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        ranges = {Linear: {"closure.q": (0.015, 0.15)}, Quadratic: {"closure.d": (0.25, 2.0)}}
        return ranges.get(type(self.closure), {})

    def constraints(self) -> dict[str, tuple[Any, tuple[float, float]]]:
        return {"alpha + beta": (self.alpha + self.beta, FRACTION)}

    def published_closures(self) -> dict[str, Any]:
        return {"linear": Linear(q=0.075), "quadratic": Quadratic(d=1.0)}
