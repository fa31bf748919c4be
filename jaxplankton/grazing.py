"""The five grazing forms of Sharada & Yajnik (1999).

Each gives (g1, g2): zooplankton eat g1 P Z of phytoplankton and g2 Z² of themselves.
"""

import abc
from typing import Any

import jax.numpy as jnp

from ._model.component import FRACTION, Component, Value, parameter
from ._model.processes import ratio, saturation_over

__all__ = ["BY_NAME", "Grazing", "Ivlev", "MayzaudPoulet", "MichaelisMenten", "NonSwitching", "Switching"]


class Grazing(Component):
    """A grazing form."""

    @abc.abstractmethod
    def __call__(self, P: Value, Z: Value) -> tuple[Value, Value]:
        """The clearance rates (g1, g2) of phytoplankton and of zooplankton."""


class _Saturating(Grazing):
    vg: Value = parameter(1.0, "maximum grazing rate", "{time}⁻¹")
    k2: Value = parameter(1.0, "half-saturation of grazing", "{state}")


class _Exponential(Grazing):
    Rm: Value = parameter(0.5, "maximum ration", "{time}⁻¹")
    lam: Value = parameter(2.0, "Ivlev constant", "({state})⁻¹")


class _Omnivorous(_Saturating):
    p2: Value = parameter(0.0, "preference for zooplankton", limits=FRACTION)


class MichaelisMenten(_Saturating):
    """Form A1: g1 = vg/(k2 + P)."""

    def __call__(self, P: Value, Z: Value) -> tuple[Value, Value]:
        return self.vg / (self.k2 + P), 0.0


class Ivlev(_Exponential):
    """Form A2: g1 = Rm (1 - exp(-lam P))/P."""

    def __call__(self, P: Value, Z: Value) -> tuple[Value, Value]:
        return self.Rm * self.lam * saturation_over(self.lam * P), 0.0


class MayzaudPoulet(_Exponential):
    """Form A3: g1 = Rm lam (1 - exp(-lam P))."""

    def __call__(self, P: Value, Z: Value) -> tuple[Value, Value]:
        return -self.Rm * self.lam * jnp.expm1(-self.lam * P), 0.0


class NonSwitching(_Omnivorous):
    """Form B1: self-grazing with fixed preferences p1 = 1 - p2 and p2."""

    def __call__(self, P: Value, Z: Value) -> tuple[Value, Value]:
        p1, p2 = 1 - self.p2, self.p2
        food = self.k2 + p1 * P + p2 * Z
        return self.vg * p1 / food, self.vg * p2 / food


class Switching(_Omnivorous):
    """Form B2: self-grazing with preferences that follow the more plentiful food."""

    def __call__(self, P: Value, Z: Value) -> tuple[Value, Value]:
        p1, p2 = 1 - self.p2, self.p2
        food = self.k2 * (p1 * P + p2 * Z) + p1 * P**2 + p2 * Z**2
        return self.vg * ratio(p1 * P, food, at_zero=1 / self.k2), self.vg * ratio(p2 * Z, food)


BY_NAME: dict[str, Any] = {
    "michaelis-menten": MichaelisMenten,
    "ivlev": Ivlev,
    "mayzaud-poulet": MayzaudPoulet,
    "non-switching": NonSwitching,
    "switching": Switching,
}
