"""Standard pieces of plankton models: daylight, light in water, mixing, sinking and monthly climatologies.

Time is in days from 1 January, in a year of 365. The layers of a column are on the last axis, top first.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._model.processes import saturation_over
from .forcing import Table

__all__ = [
    "HALF_SINE",
    "YEAR",
    "day_length",
    "daylight",
    "entrainment",
    "layer_light",
    "mixing",
    "monthly",
    "noon_light",
    "sinking",
    "smith_over_layer",
]

YEAR = 365.0
HALF_SINE = 2 / np.pi
_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31.0])
_SOLAR_CONSTANT = 1368.0  # W m⁻²
_USABLE_SHARE = 0.43  # Of sunlight, for photosynthesis.
_ALBEDO = 0.04
# Below this optical thickness, the difference between a layer's top and bottom is mostly rounding.
_THIN = 1e-5


def _declination(t: Array | float) -> Array:
    return jnp.radians(23.45) * jnp.sin(2 * jnp.pi * (284 + t) / YEAR)


def day_length(t: Array | float, latitude: Array | float) -> Array:
    """The lit share of day `t`, from 0 in the polar night to 1 under the midnight sun.

    Args:
        t: The day.
        latitude: Degrees north.

    Examples:
        >>> round(float(jp.physics.day_length(172, latitude=0)), 3)
        0.5
    """
    cosine = -jnp.tan(jnp.radians(latitude)) * jnp.tan(_declination(t))
    sets = jnp.abs(cosine) < 1
    return jnp.where(sets, jnp.arccos(jnp.where(sets, cosine, 0.0)) / jnp.pi, cosine < 0)


def noon_light(
    t: Array | float, latitude: Array | float, cloud: Array | float = 0.0, vapour: Array | float = 12.0
) -> Array:
    """Photosynthetically active radiation just below the surface at noon, in W m⁻².

    Args:
        t: The day.
        latitude: Degrees north.
        cloud: The covered share of the sky, from 0 to 1: oktas over 8.
        vapour: The pressure of water vapour, in millibars.

    Examples:
        >>> bool(jp.physics.noon_light(172, 47) > jp.physics.noon_light(355, 47))
        True

    The clear-sky and cloud formulas are those of EMPOWER-1.0: Anderson, Gentleman & Yool (2015), Geosci.
    Model Dev. 8, 2231-2262.
    """
    zenith = jnp.radians(latitude) - _declination(t)
    height = jnp.maximum(jnp.cos(zenith), 0.0)
    above_air = _SOLAR_CONSTANT * (1 + 0.033 * jnp.cos(2 * jnp.pi * t / YEAR))
    clear = above_air * height**2 / (1.2 * height + 0.001 * vapour * (1 + height) + 0.0455)
    through_cloud = 1 - 0.62 * cloud + 0.0019 * (90 - jnp.degrees(jnp.abs(zenith)))
    return _USABLE_SHARE * (1 - _ALBEDO) * through_cloud * clear


def daylight(
    t: Array | float,
    latitude: Array | float,
    cloud: Array | float = 0.0,
    vapour: Array | float = 12.0,
    shape: Array | float = HALF_SINE,
) -> Array:
    """`noon_light` averaged over the 24 hours, in W m⁻².

    Args:
        t: The day.
        latitude: Degrees north.
        cloud: The covered share of the sky, from 0 to 1.
        vapour: The pressure of water vapour, in millibars.
        shape: The mean light from dawn to dusk over that at noon: 2/π for a half sine, 1/2 for a triangle.

    Examples:
        >>> float(jp.physics.daylight(355, latitude=80))  # The polar night
        0.0
    """
    return noon_light(t, latitude, cloud, vapour) * day_length(t, latitude) * shape


def layer_light(surface: Array | float, attenuation: Array | float, thickness: Array | float) -> Array:
    """The mean light in a layer under Beer's law: surface (1 - exp(-k H))/(k H).

    Args:
        surface: The light at the layer's top.
        attenuation: k, per unit of depth.
        thickness: H.

    Examples:
        >>> round(float(jp.physics.layer_light(100, attenuation=0.1, thickness=10)), 2)
        63.21
    """
    return surface * saturation_over(attenuation * thickness)


def smith_over_layer(
    surface: Array | float,
    attenuation: Array | float,
    thickness: Array | float,
    maximum: Array | float,
    slope: Array | float,
) -> Array:
    """Smith's curve of photosynthesis, V α I/√(V² + α² I²), averaged over a layer under Beer's law.

    Args:
        surface: The light at the layer's top.
        attenuation: Per unit of depth.
        thickness: The layer's.
        maximum: V, the rate in bright light.
        slope: α, the rate per unit of dim light.

    Examples:
        >>> round(float(jp.physics.smith_over_layer(1e6, 0.1, 10, maximum=2, slope=1)), 3)  # Saturated
        2.0
    """
    top, optical = slope * surface / maximum, attenuation * thickness
    thin = jnp.abs(optical) < _THIN
    middle, safe = top * jnp.exp(-optical / 2), jnp.where(thin, 1.0, optical)
    mean = (jnp.arcsinh(top) - jnp.arcsinh(top * jnp.exp(-safe))) / safe
    return maximum * jnp.where(thin, middle / jnp.sqrt(1 + middle**2), mean)


def entrainment(depth: Array | float, deepening: Array | float, exchange: Array | float = 0.0) -> Array:
    """The rate at which a mixed layer's water is replaced from below. A layer that shoals takes none in.

    Args:
        depth: The mixed layer's depth.
        deepening: Its rate of change, such as `table.rate(t)`.
        exchange: Mixing across its base, as a speed.

    Examples:
        >>> float(jp.physics.entrainment(depth=50, deepening=5))
        0.1
    """
    return (jnp.maximum(deepening, 0) + exchange) / depth


def mixing(concentration: Array | float, diffusivity: Array | float, thickness: Array | float) -> Array:
    """Each layer's rate of change by vertical diffusion. Nothing crosses the surface or the bottom.

    Args:
        concentration: One value for each of n layers.
        diffusivity: One number, or one for each of the n - 1 boundaries between layers.
        thickness: One number, or one for each layer.

    Examples:
        >>> jp.physics.mixing(jnp.array([1.0, 0.0]), diffusivity=1, thickness=1).tolist()
        [-1.0, 1.0]
    """
    concentration = jnp.asarray(concentration, float)
    layers = concentration.shape[-1]
    _check_length("diffusivity", diffusivity, layers - 1, "boundary between layers")
    _check_length("thickness", thickness, layers, "layer")
    thickness = jnp.asarray(thickness)
    spacing = (thickness[..., 1:] + thickness[..., :-1]) / 2 if thickness.size > 1 else thickness
    downward = -jnp.asarray(diffusivity) * jnp.diff(concentration) / spacing
    closed = [(0, 0)] * (downward.ndim - 1) + [(1, 1)]
    return -jnp.diff(jnp.pad(downward, closed)) / thickness


def sinking(
    concentration: Array | float, speed: Array | float, thickness: Array | float, open_bottom: bool = False
) -> Array:
    """Each layer's rate of change by sinking, in upwind differences, which keep it from going negative.

    Args:
        concentration: One value for each layer.
        speed: Downwards: one number, or one for each layer. What rises stops in the top layer.
        thickness: One number, or one for each layer.
        open_bottom: Whether matter leaves the last layer, at `speed * concentration[-1]`, or gathers in it.

    Examples:
        >>> jp.physics.sinking(jnp.array([1.0, 0.0]), speed=2, thickness=1).tolist()
        [-2.0, 2.0]
    """
    concentration = jnp.asarray(concentration, float)
    _check_length("speed", speed, concentration.shape[-1], "layer")
    _check_length("thickness", thickness, concentration.shape[-1], "layer")
    speed = jnp.asarray(speed)
    down, up = jnp.where(speed >= 0, speed, 0) * concentration, jnp.where(speed < 0, speed, 0) * concentration
    nothing = jnp.zeros_like(down[..., :1])
    through = [nothing, down[..., :-1] + up[..., 1:], down[..., -1:] if open_bottom else nothing]
    return -jnp.diff(jnp.concatenate(through, axis=-1)) / jnp.asarray(thickness)


def monthly(values: Any) -> Table:
    """A forcing that joins twelve monthly values, each at the middle of its month, and repeats every year.

    Examples:
        >>> round(float(jp.physics.monthly(np.arange(12.0))(15.5)), 6)  # The middle of January
        0.0
    """
    if len(values) != len(_MONTH_LENGTHS):
        raise ValueError(f"a monthly table needs 12 values, from January on, not {len(values)}")
    return Table(np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS / 2, values, period=YEAR)


def _check_length(name: str, value: object, length: int, place: str) -> None:
    if (shape := jnp.asarray(value).shape) and shape[-1] not in (1, length):
        raise ValueError(f"{name} must be one number or one for each {place} ({length}), not shape {shape}")
