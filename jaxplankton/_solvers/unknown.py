"""The parameter that a solver solves for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.family import Family, choose
from .._model.model import Model
from .._model.names import find_scalar
from .._model.scales import start_of
from .._systems.chart import Chart
from .._tracer.course import Window

# A search goes this many times the parameter's size at most. Below the second share of it, steps are even.
_FURTHEST, _FLOOR = 1e8, 1e-2


class Unknown(NamedTuple):
    """Its place among the model's numbers, and where it has a meaning."""

    chosen: Float[np.ndarray, "1 parameters"]
    limits: Float[np.ndarray, " 2"]

    @classmethod
    def named(cls, model: Model, name: str) -> "Unknown":
        parameter = find_scalar(model, name)
        limits = parameter.description.limits
        if model.nonnegative and not parameter.description.meaning:
            limits = (0.0, np.inf)
        return cls(choose(model, [parameter]), np.array(limits))

    def family(self, model: Model) -> Family:
        return Family.of(model, self.chosen)

    def value(self, model: Model) -> Float[Array, " 1"]:
        """Its present value."""
        return jnp.sum(jnp.where(self.chosen > 0, jnp.asarray(self.family(model).values)[None], 0.0), axis=1)

    def window(self, model: Model, chart: Chart, value: Float[Array, " 1"]) -> Window:
        """Where to search from a value. Steps are relative to the parameter's size."""
        # A parameter at 0 has no size of its own, so it takes that which would double the rates.
        y, family = start_of(model), self.family(model)
        x = chart.coordinates(jnp.where(y == 0, chart.scale, y))
        effect = jnp.max(jnp.abs(jax.jacfwd(lambda p: chart.velocity(family.at(p), x))(value)))
        size = jnp.where(value != 0, jnp.abs(value), jnp.where(effect > 0, 1 / effect, 1.0))
        # A value that is already past a limit has its reasons.
        low = jnp.where(value < self.limits[0], -jnp.inf, self.limits[0])
        high = jnp.where(value > self.limits[1], jnp.inf, self.limits[1])
        reach = _FURTHEST * size
        return Window(jnp.maximum(low, -reach), jnp.minimum(high, reach), jnp.full(1, jnp.inf), _FLOOR * size)
