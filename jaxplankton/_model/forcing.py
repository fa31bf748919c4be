"""What solvers need to know about a forcing."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._stepping.integrate import Kinks
from .component import Component, parameter


class Forcing(Component):
    """A function of time, held in a field of a model. A periodic one has an attribute `period`."""

    @abc.abstractmethod
    def __call__(self, t: Any) -> Array:
        """The value at time t."""

    def rate(self, t: Any) -> Array:
        """The rate of change at time t, as entrainment needs."""
        return jax.jvp(self.__call__, (jnp.asarray(t, float),), (jnp.ones(jnp.shape(t)),))[1]

    def kinks(self) -> Kinks | None:
        """The times that the integrator must step onto."""
        return None

    def span(self) -> tuple[float, float]:
        """The times between which it is known."""
        return -jnp.inf, jnp.inf


class Constant(Forcing):
    """A forcing held at one value."""

    level: Array = parameter(meaning="value of the frozen forcing", limits=(-jnp.inf, jnp.inf))

    def __call__(self, t: Any) -> Array:
        return self.level + jnp.zeros(jnp.shape(t))


def is_forcing(node: Any) -> bool:
    return isinstance(node, Forcing)


def forcings(model: Any) -> list[Forcing]:
    return [node for node in jax.tree.leaves(model, is_leaf=is_forcing) if is_forcing(node)]
