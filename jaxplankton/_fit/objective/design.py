"""Which model each series follows, and how derivatives pass through functions of its state.

A stack is a state in row 0, then its derivatives in the series' free parameters, then those in the state at
which its segment began.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax import numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.model import Model, assign
from ..._model.names import find_parameter
from ..._stepping.flow import Variational
from .data import Data

Stack = Float[Array, "rows n"]


class Design(eqx.Module):
    """A model, what is known to differ between the series, and where each finds its free parameters."""

    model: Model
    known: dict[str, Float[Data, "series ..."]]
    slots: Int[Data, "series free"]
    names: tuple[str, ...] = eqx.field(static=True)


class Treatment(eqx.Module):
    """One series' model as a function of its free parameters, with their slopes in the unknowns."""

    base: Model
    values: Float[Array, " free"]
    slopes: Float[Array, " free"]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, design: Design, series: Int[Array, ""], values: Array, slopes: Array) -> "Treatment":
        base = assign(design.model, {name: jnp.asarray(each)[series] for name, each in design.known.items()})
        slots = jnp.asarray(design.slots)[series]
        return cls(base=base, values=values[slots], slopes=slopes[slots], names=design.names)

    def model_at(self, values: Array) -> Model:
        return assign(self.base, dict(zip(self.names, values, strict=True)))

    def push(self, function: Callable[[Model, Array], Array], stack: Stack) -> Float[Array, "rows k"]:
        """The stack of `function(model, state)`."""

        def along(direction: Array, tangent: Array) -> tuple[Array, Array]:
            point = (self.values, stack[0])
            return jax.jvp(lambda values, y: function(self.model_at(values), y), point, (direction, tangent))

        value, tangents = jax.vmap(along, out_axes=(None, 0))(self._directions(len(stack) - 1), stack[1:])
        return jnp.concatenate([value[None], tangents])

    def variational(self, rows: int) -> Variational:
        """The equations of a stack. Only free leaves move, since a zero tangent times inf would be NaN."""
        directions = self._directions(rows - 1)
        tangents = jax.vmap(lambda d: jax.jvp(self.model_at, (self.values,), (d,))[1])(directions)
        moving = {find_parameter(self.base, name).leaf for name in self.names}
        leaves, tree = jax.tree.flatten(tangents)
        leaves = [leaf if i in moving else None for i, leaf in enumerate(leaves)]
        return Variational(self.model_at(self.values), jax.tree.unflatten(tree, leaves))

    def _directions(self, count: int) -> Float[Array, "count free"]:
        return self.slopes[None] * np.eye(count, len(self.names))
