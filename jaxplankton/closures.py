"""Closure terms: the loss L(Z) of zooplankton to predators that the model leaves out.

Any function of Z is a closure. Subclass `Closure` to give one parameters.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike as Numbers

from ._model.component import POSITIVE, Component, Value, parameter
from ._model.processes import power, ratio
from ._numerics.tracing import is_traced

__all__ = ["BY_NAME", "Closure", "Hyperbolic", "Linear", "Mixed", "Power", "Quadratic", "Sigmoid", "Spline"]


class Closure(Component):
    """A loss of zooplankton."""

    @abc.abstractmethod
    def __call__(self, Z: Array) -> Array:
        """The loss per unit time."""


class Linear(Closure):
    """q Z: predators whose number does not follow their prey's."""

    q: Value = parameter(meaning="higher predation on zooplankton", unit="{time}⁻¹")

    def __call__(self, Z: Array) -> Array:
        return self.q * Z


class Quadratic(Closure):
    """d Z²: predators whose number is proportional to their prey's."""

    d: Value = parameter(meaning="quadratic predation on zooplankton", unit="({state})⁻¹ {time}⁻¹")

    def __call__(self, Z: Array) -> Array:
        return self.d * Z**2


class Power(Closure):
    """d Z^m, for any m > 0."""

    d: Value = parameter(meaning="predation on zooplankton", unit="({state})¹⁻ᵐ {time}⁻¹")
    m: Value = parameter(meaning="exponent of the closure", limits=POSITIVE)

    def __call__(self, Z: Array) -> Array:
        return self.d * power(Z, self.m)


class Mixed(Closure):
    """q Z + d Z²."""

    q: Value = parameter(meaning="linear loss of zooplankton", unit="{time}⁻¹")
    d: Value = parameter(meaning="quadratic loss of zooplankton", unit="({state})⁻¹ {time}⁻¹")

    def __call__(self, Z: Array) -> Array:
        return self.q * Z + self.d * Z**2


class Hyperbolic(Closure):
    """q Z²/(kz + Z): predators that become sated."""

    q: Value = parameter(meaning="greatest loss rate of zooplankton", unit="{time}⁻¹")
    kz: Value = parameter(meaning="half-saturation of that loss", unit="{state}")

    def __call__(self, Z: Array) -> Array:
        return self.q * Z * ratio(Z, self.kz + Z, at_zero=1.0)


class Sigmoid(Closure):
    """q Z³/(kz² + Z²): predators that become sated, and ignore scarce prey."""

    q: Value = parameter(meaning="greatest loss rate of zooplankton", unit="{time}⁻¹")
    kz: Value = parameter(meaning="half-saturation of that loss", unit="{state}")

    def __call__(self, Z: Array) -> Array:
        return self.q * Z * ratio(Z**2, self.kz**2 + Z**2, at_zero=1.0)


class Spline(Closure):
    """Z μ(Z), for a loss per capita μ of any smooth, positive form. Fit `mortality` to let data draw it.

    Args:
        knots: Two or more increasing concentrations. They are fixed: only `mortality` is a parameter.
        mortality: μ at each knot.

    Examples:
        >>> quadratic = Spline(knots=[0.1, 1.0, 10.0], mortality=[0.2, 2.0, 20.0])
        >>> round(float(quadratic(3.0)), 9)
        18.0

    ln μ is the natural cubic spline in ln Z. It is straight beyond the ends, so a power law is exact.

    Wood (2001), Ecol. Monogr. 71, 1-25, fits such partially specified models.
    """

    knots: tuple[float, ...] = eqx.field(static=True)
    mortality: Value = parameter(meaning="loss per capita at a knot", unit="{time}⁻¹", limits=POSITIVE)

    def __init__(self, knots: Numbers, mortality: Numbers | Array) -> None:
        if is_traced(knots):
            raise ValueError("a spline's knots are fixed; give plain numbers, and vary `mortality`")
        knots = np.asarray(knots, float)
        values = jnp.asarray(mortality if is_traced(mortality) else np.asarray(mortality, float), float)
        if knots.ndim != 1 or len(knots) < 2 or values.shape != knots.shape:
            raise ValueError(
                "a spline needs two or more knots and a mortality for each, "
                f"not {knots.shape} and {values.shape}"
            )
        if not (np.isfinite(knots).all() and knots[0] > 0 and (np.diff(knots) > 0).all()):
            raise ValueError(f"a spline's knots must be positive and increasing, not {knots.tolist()}")
        if not is_traced(values) and not np.isfinite(values).all():
            raise ValueError(f"a spline's mortality must be finite, not {values.tolist()}")
        self.knots, self.mortality = tuple(knots.tolist()), values

    def __call__(self, Z: Array) -> Array:
        return _spline_loss(self.knots, self.mortality, jnp.asarray(Z, float))

    def curvature(self) -> Float[np.ndarray, "knots-2 knots"]:
        """The matrix C for which |C ln(mortality)|² is the integral of (d² ln μ / d(ln Z)²)²."""
        widths = np.diff(np.log(self.knots))
        turns = np.diff(np.diff(np.eye(len(self.knots)), axis=0) / widths[:, None], axis=0)
        return np.linalg.cholesky(_bends(self.knots)[1:-1]).T @ turns


@functools.partial(jax.jit, static_argnums=0)
def _spline_loss(knots: tuple[float, ...], mortality: Array, Z: Array) -> Array:
    x, y = np.log(knots), jnp.log(mortality)
    widths, chords = np.diff(x), jnp.diff(y) / np.diff(x)
    bends = jnp.sum(_bends(knots) * jnp.diff(chords)[None], axis=1)
    left, right = bends[:-1], bends[1:]
    # Each piece adds the part of its rise that lies below Z, and the last slope goes on from there.
    # Unlike `clip`, `where` gives one piece the whole derivative at a knot.
    low = knots[0] > Z
    at = jnp.log(jnp.where(low, 1.0, Z / knots[0]))[..., None]
    starts, ends = x[:-1] - x[0], x[1:] - x[0]
    run = jnp.where(at < starts, 0.0, jnp.where(at < ends, at - starts, widths))
    slopes = chords - widths * (2 * left + right) / 6
    rises = run * (slopes + run * (left / 2 + run * (right - left) / (6 * widths)))
    beyond = (chords[-1] + widths[-1] * left[-1] / 6) * (at[..., 0] - jnp.sum(run, axis=-1))
    above = Z * jnp.exp(y[0] + jnp.sum(rises, axis=-1) + beyond)
    below = mortality[0] * knots[0] * power(jnp.where(low, Z / knots[0], 1.0), 1 + slopes[0])
    return jnp.where(low, below, above)


def _bends(knots: tuple[float, ...]) -> Float[np.ndarray, "knots knots-2"]:
    """The matrix from the turns of the chords at the inner knots to the second derivative at every knot."""
    widths = np.diff(np.log(knots))
    inner = np.diag((widths[:-1] + widths[1:]) / 3)
    i = np.arange(len(inner) - 1)
    inner[i, i + 1] = inner[i + 1, i] = widths[1:-1] / 6
    return np.pad(np.linalg.inv(inner), ((1, 1), (0, 0)))


BY_NAME: dict[str, type[Closure]] = {
    closure.__name__.lower(): closure for closure in (Linear, Quadratic, Power, Mixed, Hyperbolic, Sigmoid)
}
