"""A model with some parameters set free. Which ones is data, so every choice shares one compiled program."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Float

from .._numerics.tracing import is_traced
from .._programs.digest import digest_of
from .model import Model
from .names import Parameter


class Family(eqx.Module):
    """The models that differ only in their free parameters, each of which a row of `chosen` marks."""

    values: Float[ArrayLike, " parameters"]
    chosen: Float[Array, "free parameters"]
    tree: PyTreeDef = eqx.field(static=True)  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, chosen: Float[ArrayLike, "free parameters"]) -> "Family":
        leaves, tree = jax.tree.flatten(model)
        xp = jnp if is_traced(leaves) else np
        values = xp.concatenate([np.zeros(0), *map(xp.ravel, leaves)])
        return cls(values, chosen, tree, tuple(map(np.shape, leaves)))  # pyright: ignore[reportArgumentType]

    def _computed(self) -> object:
        """The equations, by which compiled programs are filed."""
        return digest_of(jax.tree.unflatten(self.tree, [jax.ShapeDtypeStruct(s, float) for s in self.shapes]))

    @property
    def blank(self) -> Model:
        """A model of the family with no particular values, which tells what all of them share."""
        return jax.tree.unflatten(self.tree, [np.ones(shape) for shape in self.shapes])

    def at(self, position: Float[ArrayLike, " free"]) -> "Member":
        return Member(self, jnp.asarray(position))


class Member(eqx.Module):
    """One model of a family. Differentiating it in `position` moves a few leaves, not all the model's."""

    family: Family
    position: Float[Array, " free"]

    @property
    def model(self) -> Model:
        family = self.family
        values = jnp.asarray(family.values)
        for i, value in enumerate(self.position):
            values = jnp.where(family.chosen[i] > 0, value, values)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in family.shapes])
        parts = zip(np.append(0, ends), ends, family.shapes, strict=False)
        return jax.tree.unflatten(family.tree, [values[a:b].reshape(shape) for a, b, shape in parts])

    def __call__(self, t: ArrayLike, y: Array) -> Array:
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
