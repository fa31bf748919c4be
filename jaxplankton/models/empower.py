"""Anderson, Gentleman & Yool (2015)."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .. import physics
from .._model.component import ANY, FRACTION, POSITIVE, Value, parameter
from .._model.model import Model
from .._model.processes import ratio

_CONC = "mmol N m⁻³"
# Monthly means at BIOTRANS (47° N, 20° W): the mixed layer's depth in metres, and its temperature in °C.
_DEPTHS = (242.4, 510.5, 547.3, 362.7, 65.2, 40.2, 22.1, 36.2, 52.7, 68.0, 88.0, 144.9)
_TEMPERATURES = (
    *(12.5492, 11.7366, 11.7832, 12.142, 13.0928, 14.6762),
    *(17.0528, 17.8028, 17.3385, 16.1696, 14.4091, 13.2659),
)
_CARBON_PER_NITROGEN = 6.625 * 12  # mg C per mmol N, at the Redfield ratio.
_EPPLEY = 1.066  # The factor by which photosynthesis quickens with each °C.


class Empower(Model):
    """Nutrient, phytoplankton, zooplankton and detritus in a seasonal mixed layer, at station BIOTRANS.

    EMPOWER-1.0 of Anderson, Gentleman & Yool (2015), Geosci. Model Dev. 8, 2231-2262, with the numbers and
    the choices of the second example of Phydra (github.com/ben1post/phydra): Smith's curve, Beer's law in
    one layer, and daily mean light. The year has 365 days, and monthly values stand at mid-month.

    That example's daily light has the factor sin(2/π) = 0.594, where the mean of a half sine is
    2/π = 0.637. It is kept as the default of `day_shape`; `physics.daylight` uses the true one.
    """

    states = ("N", "P", "Z", "D")
    state_meanings = {
        "N": "nitrate",
        "P": "phytoplankton",
        "Z": "zooplankton",
        "D": "detritus",
        "chl": "chlorophyll",
        "production": "primary production in the mixed layer",
        "export": "detritus sinking out of the mixed layer",
        "grazing": "grazing on P and D",
        "closure_loss": "loss of Z to higher predators",
    }
    state_unit = _CONC
    time_unit = "day"
    _output_units = {
        "chl": "mg m⁻³",
        **dict.fromkeys(("production", "export"), "mmol N m⁻² day⁻¹"),
        **dict.fromkeys(("grazing", "closure_loss"), "{state} {time}⁻¹"),
    }
    y0 = (10.0, 0.5, 0.1, 0.1)

    Vp0: Value = parameter(2.5, "maximum photosynthesis at 0 °C", "g C (g chl)⁻¹ h⁻¹", limits=POSITIVE)
    alpha: Value = parameter(0.15, "initial slope of the light curve", "g C (g chl)⁻¹ h⁻¹ (W m⁻²)⁻¹")
    theta: Value = parameter(75.0, "ratio of carbon to chlorophyll", "g C (g chl)⁻¹", limits=POSITIVE)
    kN: Value = parameter(0.85, "half-saturation of uptake", _CONC)
    kw: Value = parameter(0.04, "light attenuation by water", "m⁻¹")
    kc: Value = parameter(0.03, "self-shading", "m² (mmol N)⁻¹")
    mp: Value = parameter(0.015, "linear mortality of P", "day⁻¹")
    mp2: Value = parameter(0.025, "quadratic mortality of P", f"({_CONC})⁻¹ day⁻¹")
    Imax: Value = parameter(1.0, "maximum grazing rate", "day⁻¹")
    kz: Value = parameter(0.6, "half-saturation of grazing", _CONC)
    phiP: Value = parameter(0.67, "preference for P")
    phiD: Value = parameter(0.33, "preference for D")
    beta: Value = parameter(0.69, "absorbed share of grazing", limits=FRACTION)
    kNz: Value = parameter(0.75, "share of that which becomes growth", limits=FRACTION)
    mz: Value = parameter(0.02, "linear mortality of Z", "day⁻¹")
    mz2: Value = parameter(0.34, "quadratic mortality of Z: the closure", f"({_CONC})⁻¹ day⁻¹")
    vD: Value = parameter(6.43, "sinking speed of D", "m day⁻¹")
    mD: Value = parameter(0.06, "remineralisation of D", "day⁻¹")
    wmix: Value = parameter(0.13, "mixing across the thermocline", "m day⁻¹")
    aN: Value = parameter(0.0174, "rise of deep nitrate with depth", f"{_CONC} m⁻¹", limits=ANY)
    bN: Value = parameter(4.0, "deep nitrate, extended to the surface", _CONC)
    latitude: Value = parameter(47.0, "latitude", "° N", limits=(-90, 90))
    cloud: Value = parameter(6 / 8, "covered share of the sky", limits=FRACTION)
    day_shape: Value = parameter(
        float(np.sin(2 / np.pi)), "mean over noon light, dawn to dusk", limits=FRACTION
    )
    mld: Any = eqx.field(default_factory=lambda: physics.monthly(_DEPTHS))
    sst: Any = eqx.field(default_factory=lambda: physics.monthly(_TEMPERATURES))

    def rates(self, t: Array | float, y: Any) -> tuple[Array, ...]:
        N, P, Z, D = y
        H = self.mld(t)
        growth, (GP, GD) = self._growth(t, y), self._grazing(y)
        G, mix = GP + GD, physics.entrainment(H, self.mld.rate(t), self.wmix)
        dead = self.mp * P + self.mp2 * P**2
        return (
            -growth + self.beta * (1 - self.kNz) * G + self.mD * D + mix * (self.aN * H + self.bN - N),
            growth - GP - dead - mix * P,
            self.beta * self.kNz * G - self.mz * Z - self.mz2 * Z**2 - mix * Z,
            dead + self.mz * Z + (1 - self.beta) * G - GD - self.mD * D - mix * D - self.vD * D / H,
        )

    def outputs(self, t: Array | float, y: Array) -> dict[str, Any]:
        _, P, Z, D = y
        return {
            "chl": P * _CARBON_PER_NITROGEN / self.theta,
            "production": self._growth(t, y) * self.mld(t),
            "export": self.vD * D,
            "grazing": sum(self._grazing(y)),
            "closure_loss": self.mz2 * Z**2,
        }

    def _growth(self, t: Array | float, y: Any) -> Array:
        N, P, _, _ = y
        light = physics.daylight(t, self.latitude, self.cloud, shape=self.day_shape)
        maximum = self.Vp0 * _EPPLEY ** self.sst(t)
        hourly = physics.smith_over_layer(light, self.kw + self.kc * P, self.mld(t), maximum, self.alpha)
        return 24 * hourly / self.theta * N / (self.kN + N) * P

    def _grazing(self, y: Any) -> tuple[Array, Array]:
        _, P, Z, D = y
        effort = self.Imax * ratio(Z, self.kz**2 + self.phiP * P**2 + self.phiD * D**2)
        return effort * self.phiP * P**2, effort * self.phiD * D**2
