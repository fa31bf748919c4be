"""Banas (2011)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._model.component import ANY, FRACTION, POSITIVE, Value, check_count, parameter
from .._model.model import Model

_CONC = "µmol N L⁻¹"


class SizeSpectrum(Model):
    """One nutrient, and `n` sizes each of phytoplankton and of the zooplankton that graze them by size.

    ASTroCAT of Banas (2011), Ecol. Modelling 222, 2663-2675, with the numbers of the third example of Phydra
    (github.com/ben1post/phydra). Phytoplankton are 1 to 20 µm across, and each rate is a power of size.
    Not every size persists: `jp.equilibrium(model, uninvadable=True)` finds those that do.
    """

    states = ("N", "P", "Z")
    state_meanings = {
        "N": "nutrient",
        "P": "phytoplankton",
        "Z": "zooplankton",
        "total_P": "all phytoplankton",
        "total_Z": "all zooplankton",
        "production": "primary production",
        "grazing": "grazing on all P",
        "closure_loss": "loss of all Z to higher predators",
        "size": "diameter of phytoplankton",
        "grazer_size": "diameter of zooplankton",
    }
    state_unit = _CONC
    time_unit = "day"
    _output_units = {
        **dict.fromkeys(("total_P", "total_Z"), "{state}"),
        **dict.fromkeys(("production", "grazing", "closure_loss"), "{state} {time}⁻¹"),
        **dict.fromkeys(("size", "grazer_size"), "µm"),
    }
    dims = {"P": "size", "Z": "grazer_size"}

    n: int = eqx.field(static=True, default=10)
    supply: Value = parameter(1.0, "supply of nutrient", f"{_CONC} day⁻¹")
    width: Value = parameter(0.25, "width of a grazer's taste, in log₁₀ of size", limits=POSITIVE)
    zeta: Value = parameter(1.0, "quadratic mortality of Z: the closure", f"({_CONC})⁻¹ day⁻¹")
    mu0: Value = parameter(2.6, "maximum growth rate of P at 1 µm", "day⁻¹")
    mu_power: Value = parameter(-0.45, "its power of size", limits=ANY)
    ks0: Value = parameter(0.1, "half-saturation of uptake at 1 µm", _CONC)
    m: Value = parameter(0.1, "mortality of P, as a share of its maximum growth")
    I0: Value = parameter(26.0, "maximum grazing rate at 1 µm", "day⁻¹")
    I_power: Value = parameter(-0.4, "its power of size", limits=ANY)
    KP: Value = parameter(3.0, "half-saturation of grazing", _CONC, limits=POSITIVE)
    epsilon: Value = parameter(1 / 3, "growth efficiency of Z", limits=FRACTION)
    feg: Value = parameter(1 / 3, "egested share of grazing, which is lost", limits=FRACTION)

    @property
    def y0(self) -> tuple[Any, ...]:
        n = check_count("n", self.n)
        return 1.0, np.full(n, 0.5 / n), np.full(n, 0.1 / n)

    @property
    def coords(self) -> dict[str, np.ndarray]:
        size = np.geomspace(1, 20, self.n)
        return {"size": size, "grazer_size": 2.16 * size**1.79}

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        _, P, Z = y
        uptake, (grazed, eaten) = self._uptake(y), self._grazing(y)
        return (
            self.supply - uptake.sum() + (1 - self.epsilon - self.feg) * eaten.sum(),
            uptake - self.m * self._maximum_growth() * P - grazed,
            self.epsilon * eaten - self.zeta * Z * Z.sum(),
        )

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        _, P, Z = y
        return {
            "total_P": P.sum(),
            "total_Z": Z.sum(),
            "production": self._uptake(y).sum(),
            "grazing": self._grazing(y)[0].sum(),
            "closure_loss": self.zeta * Z.sum() ** 2,
        }

    def constraints(self) -> dict[str, tuple[Any, tuple[float, float]]]:
        return {"epsilon + feg": (self.epsilon + self.feg, FRACTION)}

    def _maximum_growth(self) -> Array:
        return self.mu0 * jnp.exp(self.mu_power * np.log(self.coords["size"]))

    def _uptake(self, y: Any) -> Array:
        N, P, _ = y
        return self._maximum_growth() * N / (self.ks0 * self.coords["size"] + N) * P

    def _grazing(self, y: Any) -> tuple[Array, Array]:
        """What each size of phytoplankton loses, and what each size of zooplankton eats."""
        _, P, Z = y
        size, grazer = self.coords["size"], self.coords["grazer_size"]
        favourite = 0.65 * grazer**0.56
        taste = jnp.exp(-(np.log10(size[:, None] / favourite[None]) ** 2) / self.width**2)
        food = P @ taste
        effort = self.I0 * jnp.exp(self.I_power * np.log(grazer)) * Z / (self.KP + food)
        return P * (taste @ effort), effort * food
