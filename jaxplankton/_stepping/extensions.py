"""Fields that carry tangents or integrals along a solution."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.derivatives import present
from .breaks import AbstractExtension, Break, nudged
from .piece import Field


class AbstractStack(AbstractExtension):
    """An extension whose state has the solution in row 0, then tangents, then `integrals` other rows."""

    integrals: ClassVar[int] = 0


def solution_field(field: PyTree) -> Field:
    """The field of a stack's first row."""
    return solution_field(field.field) if isinstance(field, AbstractStack) else field


class Variational(AbstractStack):
    """A field with its linearisation.

    `directions` holds, for each tangent, how the field's own leaves move (None where they do not).
    """

    directions: Any = None

    def _along_each(self, rule: Callable[..., tuple[Array, Array]], stack: Array) -> Array:
        """The stack of `rule(field_at, moving, direction, tangent)`, which gives a value and its tangent."""
        moving, fixed = eqx.partition(self.field, self.directions is not None and present(self.directions))

        def along(direction: PyTree, tangent: Array) -> tuple[Array, Array]:
            direction = moving if self.directions is None else direction
            return rule(lambda moving: eqx.combine(moving, fixed), moving, direction, tangent)

        value, tangents = jax.vmap(along, out_axes=(None, 0))(self.directions, stack[1:])
        return jnp.concatenate([value[None], tangents])

    def extend(self, rates: Callable[[Any], Field], t: Array, state: Array) -> Array:
        def rule(
            field_at: Callable, moving: PyTree, direction: PyTree, tangent: Array
        ) -> tuple[Array, Array]:
            return jax.jvp(lambda m, y: rates(field_at(m))(t, y), (moving, state[0]), (direction, tangent))

        return self._along_each(rule, state)

    def cross(self, find: Callable[[Any], Break], t: Array, state: Array) -> Array:
        """If the break comes later, the solution runs longer under the field before it and less after."""
        here = find(self.field)
        just_before = nudged(jax.lax.stop_gradient(t), -1, [here.times])

        def rule(
            field_at: Callable, moving: PyTree, direction: PyTree, tangent: Array
        ) -> tuple[Array, Array]:
            delay = jax.jvp(lambda m: find(field_at(m)).times.after(just_before), (moving,), (direction,))[1]
            y, tangent = jax.jvp(
                lambda m, t, y: find(field_at(m)).jump(t, y),
                (moving, t, state[0]),
                (direction, delay, tangent + delay * here.before(t, state[0])),
            )
            return y, tangent - delay * here.after(t, y)

        return self._along_each(rule, state)


class Accumulating(AbstractExtension):
    """A field whose n states are followed by the integral of `integrand(field, t, y)`."""

    integrand: Callable[[Any, Array, Array], Array]
    n: int = eqx.field(static=True)

    def extend(self, rates: Callable[[Any], Field], t: Array, state: Array) -> Array:
        side, y = rates(self.field), state[: self.n]
        return jnp.concatenate([side(t, y), self.integrand(side, t, y)])

    def cross(self, find: Callable[[Any], Break], t: Array, state: Array) -> Array:
        return jnp.concatenate([find(self.field).jump(t, state[: self.n]), state[self.n :]])
