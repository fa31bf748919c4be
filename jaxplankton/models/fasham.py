"""A reconstruction of Fasham (1993), as used by Edwards & Yool (2000)."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .. import physics
from .._model.component import FRACTION, Value, parameter
from .._model.model import Model
from .._model.processes import ratio
from ..closures import Hyperbolic, Linear, Quadratic, Sigmoid
from ..forcing import Table

_CONC = "mmol N m⁻³"
# Monthly mixed-layer depths at station India (60° N, 20° W) in metres, from EMPOWER-1.0: Anderson,
# Gentleman & Yool (2015), Geosci. Model Dev. 8, 2231-2262, as tabulated in Phydra.
_DEPTHS = (669.6, 638.9, 696.8, 492.2, 74.6, 44.7, 38.0, 45.5, 60.0, 94.7, 229.6, 506.8)


class Fasham(Model):
    """Seven compartments of nitrogen in a mixed layer: a calibrated reconstruction, not the original.

    Fasham's (1993) equations were not available. These were assembled from related public codes and from
    memory, and `Vp` and `M` were fitted to Table II of Edwards & Yool (2000), J. Plankton Res. 22, 1085-1112.
    docs/models.md says where it misses that paper.

    Light and depth are frozen on `day`. `Fasham.annual()` follows the year instead; its `forcing` is the
    depth, and it uses neither `M` nor `day`.
    """

    states = ("P", "Z", "B", "D", "Nn", "Nr", "Nd")
    state_meanings = {
        "P": "phytoplankton",
        "Z": "zooplankton",
        "B": "bacteria",
        "D": "detritus",
        "Nn": "nitrate",
        "Nr": "ammonium",
        "Nd": "dissolved organic nitrogen",
        "new_production": "uptake of nitrate",
        "regenerated_production": "uptake of ammonium by P",
        "grazing": "grazing on P, B and D",
        "closure_loss": "loss of Z through the closure",
        "export": "sinking of D, and the closure's share that leaves",
    }
    state_unit = _CONC
    time_unit = "day"
    _output_units = {
        **dict.fromkeys(
            ("new_production", "regenerated_production", "grazing", "closure_loss"), "{state} {time}⁻¹"
        ),
        "export": "mmol N m⁻² day⁻¹",
    }
    y0 = (0.5, 0.3, 0.2, 0.1, 2.0, 0.1, 0.1)
    symbols = {"closure.d": "mu1", "closure.q": "mu2", "closure.kz": "k6"}

    Vp: Value = parameter(0.969, "maximum growth rate of P (calibrated)", "day⁻¹")
    M: Value = parameter(27.33, "frozen mixed-layer depth (calibrated)", "m")
    day: Value = parameter(197.0, "day on which light is frozen", "day")
    N0: Value = parameter(12.0, "deep nitrate", _CONC)
    p1: Value = parameter(0.5, "preference for P")
    p2: Value = parameter(0.25, "preference for B")
    p3: Value = parameter(0.25, "preference for D")
    delta: Value = parameter(0.2, "share of the closure to Nd", limits=FRACTION)
    epsilon: Value = parameter(0.7, "share of the closure to Nr", limits=FRACTION)
    V: Value = parameter(10.0, "sinking speed of D", "m day⁻¹")
    m: Value = parameter(0.3, "mixing across the thermocline", "m day⁻¹")
    k1: Value = parameter(0.5, "half-saturation for nitrate", _CONC)
    k2: Value = parameter(0.5, "half-saturation for ammonium", _CONC)
    psi: Value = parameter(1.5, "inhibition by ammonium", f"({_CONC})⁻¹")
    alpha: Value = parameter(0.025, "initial slope of the light curve", "(W m⁻²)⁻¹ day⁻¹")
    kw: Value = parameter(0.04, "light attenuation by water", "m⁻¹")
    kc: Value = parameter(0.03, "self-shading", f"m⁻¹ ({_CONC})⁻¹")
    gamma: Value = parameter(0.05, "exuded share of production", limits=FRACTION)
    muP: Value = parameter(0.05, "maximum death rate of P", "day⁻¹")
    k5: Value = parameter(0.2, "half-saturation of that death", _CONC)
    g: Value = parameter(1.0, "maximum grazing rate", "day⁻¹")
    k3: Value = parameter(1.0, "half-saturation of grazing", _CONC)
    beta: Value = parameter(0.75, "assimilated share of grazing", limits=FRACTION)
    Vb: Value = parameter(2.0, "maximum growth rate of B", "day⁻¹")
    k4: Value = parameter(0.5, "half-saturation for bacterial uptake", _CONC)
    eta: Value = parameter(0.6, "ratio of ammonium to Nd in that uptake")
    mu3: Value = parameter(0.05, "excretion by B", "day⁻¹")
    mu4: Value = parameter(0.05, "breakdown of D", "day⁻¹")
    closure: Any = eqx.field(default_factory=lambda: Hyperbolic(q=0.325, kz=0.2))
    forcing: Any = None

    def rates(self, t: Array | float, y: Any) -> tuple[Array, ...]:
        P, Z, B, D, Nn, Nr, Nd = y
        _, M, h = self._season(t)
        w = (self.m + jnp.maximum(h, 0)) / M
        (un, ur), (G1, G2, G3) = self._uptakes(t, y), self._grazing(y)
        R = self.muP * P**2 / (self.k5 + P)
        S = jnp.minimum(Nr, self.eta * Nd)
        U1, U2 = (self.Vb * B * X / (self.k4 + S + Nd) for X in (Nd, S))
        L = self.closure(Z)
        return (
            (1 - self.gamma) * (un + ur) - G1 - R - w * P,
            self.beta * (G1 + G2 + G3) - L - h * Z / M,
            U1 + U2 - G2 - self.mu3 * B - w * B,
            (1 - self.beta) * (G1 + G2) - self.beta * G3 + R - self.mu4 * D - (w + self.V / M) * D,
            -un + w * (self.N0 - Nn),
            -ur - U2 + self.mu3 * B + self.epsilon * L - w * Nr,
            self.gamma * (un + ur) + self.mu4 * D + self.delta * L - U1 - w * Nd,
        )

    def outputs(self, t: Array | float, y: Array) -> dict[str, Any]:
        (un, ur), L, M = self._uptakes(t, y), self.closure(y[1]), self._season(t)[1]
        return {
            "new_production": un,
            "regenerated_production": ur,
            "grazing": sum(self._grazing(y)),
            "closure_loss": L,
            "export": self.V * y[3] + (1 - self.epsilon - self.delta) * L * M,
        }

    def _season(self, t: Array | float) -> tuple[Any, Any, Any]:
        """The day, the mixed layer's depth, and its rate of deepening."""
        return (self.day, self.M, 0.0) if self.forcing is None else (t, self.forcing(t), self.forcing.rate(t))

    def _uptakes(self, t: Array | float, y: Any) -> tuple[Array, Array]:
        P, _, _, _, Nn, Nr, _ = y
        day, M, _ = self._season(t)
        J = self.light_limited_growth(day, M, P)
        return J * P * Nn * jnp.exp(-self.psi * Nr) / (self.k1 + Nn), J * P * Nr / (self.k2 + Nr)

    def _grazing(self, y: Any) -> list[Array]:
        P, Z, B, D, *_ = y
        foods = ((self.p1, P), (self.p2, B), (self.p3, D))
        clearance = self.g * Z * ratio(1.0, sum(p * X * (self.k3 + X) for p, X in foods))
        return [clearance * p * X**2 for p, X in foods]

    def light_limited_growth(self, day: Array | float, M: Array | float, P: Array | float) -> Array:
        """J: the Smith curve averaged over the layer and a triangular day (Evans & Parslow 1985)."""
        noon, daylength = surface_light(day)
        K = (self.kw + self.kc * P) * M
        a = self.alpha * noon / self.Vp
        top, bottom = (jnp.arcsinh(x) - x / (1 + jnp.sqrt(1 + x**2)) for x in (a, a * jnp.exp(-K)))
        return daylength * self.Vp * (top - bottom) / K

    @classmethod
    def annual(cls, **parameters: ArrayLike) -> Self:
        """The model through the year at station India, under EMPOWER's depths, which are not Fasham's."""
        depth = Table([15 + 365 * month / 12 for month in range(12)], _DEPTHS, period=365)
        return cls(forcing=depth).replace(**parameters)

    def constraints(self) -> dict[str, tuple[Any, tuple[float, float]]]:
        return {"epsilon + delta": (self.epsilon + self.delta, FRACTION)}

    def published_closures(self) -> dict[str, Any]:
        return {
            "linear": Linear(q=0.325),
            "quadratic": Quadratic(d=0.325),
            "hyperbolic": Hyperbolic(q=0.325, kz=0.2),
            "sigmoid": Sigmoid(q=0.325, kz=0.2),
        }


def surface_light(day: Array | float) -> tuple[Array, Array]:
    """Usable light at noon (W m⁻²) and the lit share of the day, at 60° N under 6 oktas of cloud."""
    return physics.noon_light(day, 60.0, cloud=6 / 8), physics.day_length(day, 60.0)
