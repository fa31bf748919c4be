"""The space in which a margin is measured: the logarithms of some parameters, each over its scale."""

from collections.abc import Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._model.component import changed
from ..._model.family import Family, Member, choose
from ..._model.model import Model
from ..._model.names import Parameter, find_parameter, list_parameters
from ..._numerics.tracing import is_traced


class Ray(Family):
    """The models whose numbers are multiplied by exp(s `direction`). The free parameter is s."""

    direction: Float[Array, " parameters"]

    def at(self, position: Float[ArrayLike, " 1"]) -> Member:
        position = jnp.asarray(position)
        return Member(changed(self, values=self.values * jnp.exp(position[0] * self.direction)), position)


class Changes(eqx.Module):
    """Change k multiplies the model's number at `places[k]` by exp(`scales[k]` θ[k]).

    The `capped` changes have an upper limit, in `caps`, and the `floored` ones a positive lower one.
    """

    places: Int[np.ndarray, " k"]
    scales: Float[ArrayLike, " k"]
    capped: Int[np.ndarray, " c"]
    caps: Float[np.ndarray, " c"]
    floored: Int[np.ndarray, " f"]
    floors: Float[np.ndarray, " f"]

    @classmethod
    def of(cls, model: Model, chosen: list[tuple[Parameter, ArrayLike]]) -> "Changes":
        elements = [element for parameter, _ in chosen for element in parameter.elements()]
        xp = jnp if is_traced([scale for _, scale in chosen]) else np
        each = [xp.broadcast_to(scale, np.shape(parameter.value)).ravel() for parameter, scale in chosen]
        scales = xp.concatenate(each).astype(float)
        low, high = np.array([element.description.limits for element in elements]).T
        capped, floored = np.flatnonzero(np.isfinite(high)), np.flatnonzero(low > np.finfo(float).tiny)
        places = np.argmax(choose(model, elements), axis=1)
        return cls(places, scales, capped=capped, caps=high[capped], floored=floored, floors=low[floored])

    def ray(self, model: Model, origin: Float[Array, " k"], direction: Float[Array, " k"]) -> Ray:
        """The ray from one change in the direction of another. A number that is not positive stays put."""
        family = Family.of(model, np.zeros((1, 1)))
        values = jnp.asarray(family.values)
        scales = jnp.where(values[self.places] > 0, self.scales, 0.0)
        start, step = (
            jnp.zeros_like(values).at[self.places].set(scales * each) for each in (origin, direction)
        )
        return Ray(
            values * jnp.exp(start), jnp.zeros((1, len(values))), family.tree, family.shapes, direction=step
        )

    def applied(self, model: Model, change: Float[Array, " k"]) -> Model:
        return self.ray(model, change, change).at(jnp.zeros(1)).model

    def slack(self, model: Model, change: Float[Array, " k"]) -> Float[Array, " limits"]:
        """How far the changed model is within each limit and constraint, as a share of that limit."""
        ray = self.ray(model, change, change)
        values = jnp.asarray(ray.values)[self.places]
        rules = ray.at(jnp.zeros(1)).model.constraints().values()
        pairs = [(values[self.capped], self.caps, 1), (values[self.floored], self.floors, -1)]
        for value, limits in rules:
            pairs += [
                (jnp.ravel(value), b, side) for b, side in zip(limits, (-1, 1), strict=True) if np.isfinite(b)
            ]
        return jnp.concatenate(
            [side * (b - value) / jnp.where(b == 0, 1.0, jnp.abs(b)) for value, b, side in pairs]
        )


def read_over(
    model: Model, over: Iterable[str] | Mapping[str, ArrayLike] | None
) -> list[tuple[Parameter, ArrayLike]]:
    """The parameters that may change, each with the scale of its logarithm."""
    if over is None:
        chosen: list[tuple[Parameter, ArrayLike]] = [(parameter, 1.0) for parameter in list_parameters(model)]
    else:
        scales = (
            over.items()
            if isinstance(over, Mapping)
            else [(n, 1.0) for n in ([over] if isinstance(over, str) else over)]
        )
        chosen = [(find_parameter(model, name), scale) for name, scale in scales]
    if not chosen:
        raise ValueError("a margin needs a parameter to change; name one, as in over=['q']")
    names = [element.name for parameter, _ in chosen for element in parameter.elements()]
    if len(set(names)) < len(names):
        raise ValueError(f"over names {next(n for n in names if names.count(n) > 1)} twice")
    for parameter, scale in () if over is None else chosen:
        if not is_traced(parameter.value) and np.all(np.asarray(parameter.value) <= 0):
            raise ValueError(
                f"{parameter.name} is not positive, so it has no logarithm to change; leave it out"
            )
        if not is_traced(scale) and not _is_scale(scale, np.shape(parameter.value)):
            raise ValueError(
                f"the scale of {parameter.name} must be a positive number, such as 0.1, not {scale!r}"
            )
    return chosen


def _is_scale(scale: object, shape: tuple[int, ...]) -> bool:
    try:
        values = np.broadcast_to(np.asarray(scale, float), shape)
    except (TypeError, ValueError):
        return False
    return bool(np.all((values > 0) & np.isfinite(values)))
