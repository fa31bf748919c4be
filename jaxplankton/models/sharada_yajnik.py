"""Sharada & Yajnik (1999)."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._model.component import FRACTION, Value, parameter
from .._model.model import Model
from ..closures import Mixed
from ..grazing import MichaelisMenten


class SharadaYajnik(Model):
    """A closed NPZ system with a choice of grazing. Concentrations are shares of the total, P + Z + N = 1.

    After Sharada & Yajnik (1999). docs/papers.md says where the printed equations need mending.
    """

    states = ("P", "Z", "N")
    state_meanings = {
        "P": "phytoplankton",
        "Z": "zooplankton",
        "N": "nutrient",
        "uptake": "uptake of N by P",
        "grazing": "grazing on P",
        "closure_loss": "loss of Z through the closure",
    }
    time_unit = "day"
    _output_units = dict.fromkeys(("uptake", "grazing", "closure_loss"), "{time}⁻¹")
    y0 = (0.1, 0.3, 0.6)
    symbols = {"closure.q": "omega1", "closure.d": "omega2"}

    vp: Value = parameter(0.6, "maximum growth rate of P", "day⁻¹")
    k1: Value = parameter(0.5, "half-saturation of uptake")
    eps: Value = parameter(0.05, "mortality of P", "day⁻¹")
    gamma: Value = parameter(0.3, "unassimilated share of grazing", limits=FRACTION)
    grazing: Any = eqx.field(default_factory=MichaelisMenten)
    closure: Any = eqx.field(default_factory=lambda: Mixed(q=0.05, d=0.0))

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        P, Z, N = y
        g1, g2 = self.grazing(P, Z)
        dP = P * (self.vp * N / (self.k1 + N) - self.eps - g1 * Z)
        dZ = Z * ((1 - self.gamma) * g1 * P - self.gamma * g2 * Z) - self.closure(Z)
        return dP, dZ, -dP - dZ

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        P, Z, N = y
        return {
            "uptake": self.vp * N / (self.k1 + N) * P,
            "grazing": self.grazing(P, Z)[0] * P * Z,
            "closure_loss": self.closure(Z),
        }

    def published_closures(self) -> dict[str, Any]:
        return {"mixed": Mixed(q=0.05, d=0.0)}
