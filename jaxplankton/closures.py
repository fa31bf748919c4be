"""Closure terms: the loss L(Z) of zooplankton to predators that the model leaves out.

Any function of Z is a closure. Subclass `Closure` to give one parameters.
"""

import abc
from typing import Any

from jaxtyping import Array

from ._model.component import POSITIVE, Component, parameter
from ._model.processes import power, ratio

__all__ = ["BY_NAME", "Closure", "Hyperbolic", "Linear", "Mixed", "Power", "Quadratic", "Sigmoid"]


class Closure(Component):
    """A loss of zooplankton."""

    @abc.abstractmethod
    def __call__(self, Z: Any) -> Array:
        """The loss per unit time."""


class Linear(Closure):
    """q Z: predators whose number does not follow their prey's."""

    q: Any = parameter(meaning="higher predation on zooplankton", unit="{time}⁻¹")

    def __call__(self, Z: Any) -> Array:
        return self.q * Z


class Quadratic(Closure):
    """d Z²: predators whose number is proportional to their prey's."""

    d: Any = parameter(meaning="quadratic predation on zooplankton", unit="({state})⁻¹ {time}⁻¹")

    def __call__(self, Z: Any) -> Array:
        return self.d * Z**2


class Power(Closure):
    """d Z^m, for any m > 0."""

    d: Any = parameter(meaning="predation on zooplankton", unit="({state})¹⁻ᵐ {time}⁻¹")
    m: Any = parameter(meaning="exponent of the closure", limits=POSITIVE)

    def __call__(self, Z: Any) -> Array:
        return self.d * power(Z, self.m)


class Mixed(Closure):
    """q Z + d Z²."""

    q: Any = parameter(meaning="linear loss of zooplankton", unit="{time}⁻¹")
    d: Any = parameter(meaning="quadratic loss of zooplankton", unit="({state})⁻¹ {time}⁻¹")

    def __call__(self, Z: Any) -> Array:
        return self.q * Z + self.d * Z**2


class Hyperbolic(Closure):
    """q Z²/(kz + Z): predators that become sated."""

    q: Any = parameter(meaning="greatest loss rate of zooplankton", unit="{time}⁻¹")
    kz: Any = parameter(meaning="half-saturation of that loss", unit="{state}")

    def __call__(self, Z: Any) -> Array:
        return self.q * Z * ratio(Z, self.kz + Z, at_zero=1.0)


class Sigmoid(Closure):
    """q Z³/(kz² + Z²): predators that become sated, and ignore scarce prey."""

    q: Any = parameter(meaning="greatest loss rate of zooplankton", unit="{time}⁻¹")
    kz: Any = parameter(meaning="half-saturation of that loss", unit="{state}")

    def __call__(self, Z: Any) -> Array:
        return self.q * Z * ratio(Z**2, self.kz**2 + Z**2, at_zero=1.0)


BY_NAME: dict[str, Any] = {
    closure.__name__.lower(): closure for closure in (Linear, Quadratic, Power, Mixed, Hyperbolic, Sigmoid)
}
