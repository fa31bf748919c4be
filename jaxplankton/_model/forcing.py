"""What solvers need to know about a forcing."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._stepping.breaks import Times
from .component import Component, parameter

Tree = TypeVar("Tree")


class Forcing(Component):
    """A function of time, held in a field of a model. A periodic one has an attribute `period`."""

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """The value at time t."""

    def rate(self, t: ArrayLike) -> Array:
        """The rate of change at time t, as entrainment needs."""
        return jax.jvp(self.__call__, (jnp.asarray(t, float),), (jnp.ones(jnp.shape(t)),))[1]

    def kinks(self) -> Times | None:
        """Fixed times at which it has a corner. The integrator steps onto them."""
        return None

    def switches(self) -> Times | None:
        """If it is constant in pieces, the times at which it jumps. They may hang on its parameters."""
        return None

    def span(self) -> tuple[float, float]:
        """The times between which it is known."""
        return -jnp.inf, jnp.inf


class Constant(Forcing):
    """A forcing held at one value."""

    level: Array = parameter(meaning="value of the frozen forcing", limits=(-jnp.inf, jnp.inf))

    def __call__(self, t: ArrayLike) -> Array:
        return self.level + jnp.zeros(jnp.shape(t))


class Held(Forcing):
    """A stand-in with a forcing's attributes, whose value is `held` whatever the time."""

    original: Forcing
    held: Array

    def __call__(self, t: ArrayLike) -> Array:
        return self.held + jnp.zeros(jnp.shape(t))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "original":
            raise AttributeError(name)
        return getattr(self.original, name)


def is_forcing(node: object) -> bool:
    return isinstance(node, Forcing)


def forcings(model: object) -> list[Forcing]:
    return [node for node in jax.tree.leaves(model, is_leaf=is_forcing) if is_forcing(node)]


def _is_sharp(node: Any) -> bool:
    """Whether a node is a forcing with corners or switches. Its class tells, so no value is touched."""
    kind = type(node)
    return is_forcing(node) and (kind.kinks is not Forcing.kinks or kind.switches is not Forcing.switches)


def sharp_forcings(model: object) -> list[Forcing]:
    """The forcings with corners or switches, including those that are parts of other forcings."""
    return [node for node in jax.tree.leaves(model, is_leaf=_is_sharp) if _is_sharp(node)]


def with_sharp_forcings(model: Tree, replace: Callable[[Forcing], Forcing]) -> Tree:
    return jax.tree.map(lambda node: replace(node) if _is_sharp(node) else node, model, is_leaf=_is_sharp)
