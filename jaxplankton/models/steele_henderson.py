"""Steele & Henderson (1992), as corrected by Edwards & Yool (2000)."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._model.component import FRACTION, POSITIVE, Value, parameter
from .._model.model import Model
from .._model.processes import power
from ..closures import Linear, Power, Quadratic
from ..forcing import Sinusoid

_SYMBOLS = {"closure.q": "a", "closure.d": "a"}


def _published() -> dict[str, Any]:
    return {"linear": Linear(q=0.5), "quadratic": Quadratic(d=0.5)}


class SteeleHenderson(Model):
    """A nondimensional NPZ model, optionally with seasonal growth.

    Steele & Henderson (1992), J. Plankton Res. 14, 157-172, as corrected by Edwards & Yool (2000),
    J. Plankton Res. 22, 1085-1112. `alpha = 0.5` gives the uncorrected model.
    """

    states = ("n", "p", "z")
    state_meanings = {
        "n": "nutrient",
        "p": "phytoplankton",
        "z": "zooplankton",
        "uptake": "uptake of n by p",
        "grazing": "grazing on p",
        "closure_loss": "loss of z through the closure",
    }
    y0 = (4.0, 1.0, 1.0)
    symbols = _SYMBOLS

    s: Value = parameter(0.3, "mixing rate")
    alphahat: Value = parameter(0.5, "maximum growth rate of z")
    alpha: Value = parameter(0.29, "growth efficiency of z", limits=FRACTION)
    n0: Value = parameter(4.0, "nutrient below the mixed layer")
    k: Value = parameter(0.5, "half-saturation of uptake")
    c: Value = parameter(10.0, "carrying capacity of p")
    g: Value = parameter(1.0, "mean growth factor of p")
    closure: Any = eqx.field(default_factory=lambda: Quadratic(d=0.5))
    forcing: Any = None

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        n, _, z = y
        uptake, grazing = self._fluxes(t, y)
        return (
            -uptake + (1 - self.alpha) * grazing + self.s * (self.n0 - n),
            uptake - grazing,
            self.alphahat * (grazing - self.closure(z)),
        )

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        uptake, grazing = self._fluxes(t, y)
        return {"uptake": uptake, "grazing": grazing, "closure_loss": self.alphahat * self.closure(y[2])}

    def _fluxes(self, t: ArrayLike, y: Any) -> tuple[Array, Array]:
        n, p, z = y
        f = self.g if self.forcing is None else self.g * self.forcing(t)
        return f * n / (self.k + n) * p * (1 - p / self.c), p**2 / (1 + p**2) * z

    @classmethod
    def seasonal(cls, **parameters: ArrayLike) -> Self:
        """The model under the papers' forcing: amplitude 0.5, period 100."""
        return cls(forcing=Sinusoid(amplitude=0.5, period=100.0)).replace(**parameters)

    @classmethod
    def from_dimensional(
        cls,
        *,
        S: Value,
        alpha: Value,
        N0: Value,
        lam: Value,
        k: Value,
        mu: Value,
        beta: Value,
        delta: Value,
        gamma: Value,
        m: float = 2,
    ) -> Self:
        """The model for dimensional parameters. One unit of its time is 1/beta.

        Args:
            S: Mixing rate.
            alpha: Growth efficiency of zooplankton.
            N0: Nutrient below the mixed layer.
            lam: Maximum grazing rate.
            k: Half-saturation of uptake.
            mu: Half-saturation of grazing.
            beta: Maximum growth rate of phytoplankton.
            delta: Rate of the closure.
            gamma: Carrying capacity of phytoplankton.
            m: Exponent of the closure.
        """
        a = delta * (beta * mu) ** (m - 1) / lam**m
        closure = Linear(a) if m == 1 else Quadratic(a) if m == 2 else Power(a, m)
        return cls(
            s=S / beta,
            alphahat=lam * alpha / beta,
            alpha=alpha,
            n0=N0 / mu,
            k=k / mu,
            c=gamma / mu,
            closure=closure,
        )

    def published_closures(self) -> dict[str, Any]:
        return _published()


class SteeleHendersonPZ(Model):
    """The nondimensional two-species model of Steele & Henderson (1992), with grazing p^nu/(1 + p^nu)."""

    states = ("p", "z")
    state_meanings = {
        "p": "phytoplankton",
        "z": "zooplankton",
        "growth": "growth of p",
        "grazing": "grazing on p",
        "closure_loss": "loss of z through the closure",
    }
    y0 = (1.0, 1.0)
    symbols = _SYMBOLS

    alphahat: Value = parameter(0.5, "maximum growth rate of z")
    c: Value = parameter(10.0, "carrying capacity of p")
    nu: Value = parameter(2.0, "exponent of grazing", limits=POSITIVE)
    closure: Any = eqx.field(default_factory=lambda: Quadratic(d=0.5))

    def rates(self, t: ArrayLike, y: Any) -> tuple[Array, ...]:
        growth, grazing = self._fluxes(y)
        return growth - grazing, self.alphahat * (grazing - self.closure(y[1]))

    def outputs(self, t: ArrayLike, y: Array) -> dict[str, Any]:
        growth, grazing = self._fluxes(y)
        return {"growth": growth, "grazing": grazing, "closure_loss": self.alphahat * self.closure(y[1])}

    def _fluxes(self, y: Any) -> tuple[Array, Array]:
        p, z = y
        food = power(p, self.nu)
        return p * (1 - p / self.c), food / (1 + food) * z

    def published_closures(self) -> dict[str, Any]:
        return _published()
