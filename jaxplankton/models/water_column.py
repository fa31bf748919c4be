"""After Edwards, Powell & Batchelder (2000)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import physics
from .._model.component import FRACTION, POSITIVE, Value, check_count, parameter
from .._model.model import Model
from ..closures import Linear

_CONC = "mmol N m⁻³"


class WaterColumn(Model):
    """Nutrient, phytoplankton and zooplankton in `n` layers of a closed column, with vertical mixing.

    After Edwards, Powell & Batchelder (2000), J. Mar. Res. 58, 37-60, with the biology of Franks, Wroblewski
    & Flierl (1986). The parameters are illustrative: they were not checked against either paper, and the
    total, the depth and the grid are ours. Weak mixing makes the column oscillate.
    """

    states = ("N", "P", "Z")
    state_meanings = {
        "N": "nutrient",
        "P": "phytoplankton",
        "Z": "zooplankton",
        "uptake": "uptake of N by P",
        "total_P": "phytoplankton in the column",
        "total_Z": "zooplankton in the column",
        "production": "primary production in the column",
        "grazing": "grazing in the column",
        "closure_loss": "loss of Z through the closure in the column",
    }
    state_unit = _CONC
    time_unit = "day"
    _output_units = {
        "uptake": "{state} {time}⁻¹",
        **dict.fromkeys(("total_P", "total_Z"), "mmol N m⁻²"),
        **dict.fromkeys(("production", "grazing", "closure_loss"), "mmol N m⁻² day⁻¹"),
        "depth": "m",
    }
    dims = dict.fromkeys(("N", "P", "Z", "uptake"), "depth")

    n: int = eqx.field(static=True, default=30)
    kv: Value = parameter(8.64, "vertical diffusivity; 8.64 is 10⁻⁴ m² s⁻¹", "m² day⁻¹")
    H: Value = parameter(100.0, "depth of the column", "m", limits=POSITIVE)
    Vm: Value = parameter(2.0, "maximum growth rate of P at the surface", "day⁻¹")
    kext: Value = parameter(0.06, "light attenuation", "m⁻¹")
    ks: Value = parameter(0.1, "half-saturation of uptake", _CONC)
    m: Value = parameter(0.1, "mortality of P", "day⁻¹")
    Rm: Value = parameter(0.5, "maximum grazing rate", "day⁻¹")
    lam: Value = parameter(0.2, "Ivlev constant", f"({_CONC})⁻¹")
    gamma: Value = parameter(0.3, "unassimilated share of grazing", limits=FRACTION)
    closure: Any = eqx.field(default_factory=lambda: Linear(q=0.2))

    @property
    def y0(self) -> tuple[Any, ...]:
        n = check_count("n", self.n)
        return np.full(n, 7.0), np.full(n, 2.0), np.full(n, 1.0)

    @property
    def coords(self) -> dict[str, ArrayLike]:
        return {"depth": self.H / self.n * (np.arange(self.n) + 0.5)}

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        N, P, Z = y
        uptake, grazing, predation = self._fluxes(y)
        mixed_N, mixed_P, mixed_Z = (physics.mixing(c, self.kv, self.H / self.n) for c in (N, P, Z))
        return (
            mixed_N - uptake + self.gamma * grazing + self.m * P + predation,
            mixed_P + uptake - grazing - self.m * P,
            mixed_Z + (1 - self.gamma) * grazing - predation,
        )

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        _, P, Z = y
        uptake, grazing, predation = self._fluxes(y)
        summed = {
            "total_P": P,
            "total_Z": Z,
            "production": uptake,
            "grazing": grazing,
            "closure_loss": predation,
        }
        return {"uptake": uptake, **{name: self.H * jnp.mean(layers) for name, layers in summed.items()}}

    def _fluxes(self, y: Any) -> tuple[Array, Array, Array]:
        N, P, Z = y
        uptake = self.Vm * jnp.exp(-self.kext * self.coords["depth"]) * N / (self.ks + N) * P
        return uptake, -self.Rm * jnp.expm1(-self.lam * P) * Z, self.closure(Z)
