"""Rosenzweig & MacArthur (1963)."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from .._model.component import parameter
from .._model.model import Model
from ..closures import Linear


class RosenzweigMacArthur(Model):
    """Logistic prey and a predator that becomes sated, for fitting cultures. Its units are the data's.

    Rosenzweig & MacArthur (1963), Am. Nat. 97, 209-223.
    """

    states = ("P", "Z")
    state_meanings = {"P": "prey", "Z": "predator"}
    y0 = (1.0, 0.5)

    r: Any = parameter(1.0, "growth rate of P")
    K: Any = parameter(3.0, "carrying capacity of P")
    g: Any = parameter(1.0, "maximum grazing rate")
    h: Any = parameter(1.0, "half-saturation of grazing")
    e: Any = parameter(0.5, "Z gained for each P eaten")
    closure: Any = eqx.field(default_factory=lambda: Linear(q=0.1))

    def rates(self, t: Any, y: Any) -> tuple[Array, ...]:
        P, Z = y
        grazing = self.g * P * Z / (self.h + P)
        return self.r * P * (1 - P / self.K) - grazing, self.e * grazing - self.closure(Z)

    def published_closures(self) -> dict[str, Any]:
        return {"linear": Linear(q=0.1)}
