"""Rosenzweig & MacArthur (1963)."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._model.component import Value, parameter
from .._model.model import Model
from ..closures import Linear


class RosenzweigMacArthur(Model):
    """Logistic prey and a predator that becomes sated, for fitting cultures. Its units are the data's.

    Rosenzweig & MacArthur (1963), Am. Nat. 97, 209-223.
    """

    states = ("P", "Z")
    state_meanings = {
        "P": "prey",
        "Z": "predator",
        "growth": "growth of P",
        "grazing": "grazing on P",
        "closure_loss": "loss of Z through the closure",
    }
    _output_units = dict.fromkeys(("growth", "grazing", "closure_loss"), "{state} {time}⁻¹")
    y0 = (1.0, 0.5)

    r: Value = parameter(1.0, "growth rate of P")
    K: Value = parameter(3.0, "carrying capacity of P")
    g: Value = parameter(1.0, "maximum grazing rate")
    h: Value = parameter(1.0, "half-saturation of grazing")
    e: Value = parameter(0.5, "Z gained for each P eaten")
    closure: Any = eqx.field(default_factory=lambda: Linear(q=0.1))

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        growth, grazing, predation = self._fluxes(y)
        return growth - grazing, self.e * grazing - predation

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        return dict(zip(("growth", "grazing", "closure_loss"), self._fluxes(y), strict=True))

    def _fluxes(self, y: Any) -> tuple[Array, Array, Array]:
        P, Z = y
        return self.r * P * (1 - P / self.K), self.g * P * Z / (self.h + P), self.closure(Z)

    def published_closures(self) -> dict[str, Any]:
        return {"linear": Linear(q=0.1)}
