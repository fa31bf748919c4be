"""A model with some parameters set free. Which ones is data, so every choice shares one compiled program."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .model import Model
from .names import Parameter


class Family(eqx.Module):
    """The models in which free parameter i has the value `origin[i] + width[i] * position[i]`."""

    values: Float[Array, " parameters"]
    chosen: Float[Array, "free parameters"]
    origin: Float[Array, " free"]
    width: Float[Array, " free"]
    tree: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, chosen: Any, origin: Any, width: Any) -> "Family":
        leaves, tree = jax.tree.flatten(model)
        values = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])
        origin, width = jnp.asarray(origin, float), jnp.asarray(width, float)
        return cls(values, jnp.asarray(chosen), origin, width, tree, tuple(map(np.shape, leaves)))

    def at(self, position: Float[Array, " free"]) -> "Member":
        return Member(self, position)


class Member(eqx.Module):
    """One model of a family. Differentiating it in `position` moves a few leaves, not all the model's."""

    family: Family
    position: Float[Array, " free"]

    @property
    def model(self) -> Model:
        family = self.family
        values = family.values
        for i, value in enumerate(family.origin + family.width * self.position):
            values = jnp.where(family.chosen[i] > 0, value, values)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in family.shapes])
        parts = zip(np.append(0, ends), ends, family.shapes, strict=False)
        return jax.tree.unflatten(family.tree, [values[a:b].reshape(shape) for a, b, shape in parts])

    def __call__(self, t: Any, y: Array) -> Array:
        return self.model(t, y)


def as_model(source: Model | Member) -> Model:
    return source.model if isinstance(source, Member) else source


def choose(model: Model, parameters: Sequence[Parameter]) -> np.ndarray:
    """For each parameter, a row that marks its place among all the model's numbers."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(model)]
    starts = np.cumsum([0] + [np.prod(shape, dtype=int) for shape in shapes])
    places = [
        starts[p.leaf] + (np.ravel_multi_index(p.element, shapes[p.leaf]) if p.element else 0)
        for p in parameters
    ]
    return (np.arange(starts[-1])[None] == np.array(places)[:, None]).astype(float)
