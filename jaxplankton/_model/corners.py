"""Whether a model's rates are smooth, as a method of high order needs them to be."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from .._programs.jaxprs import jaxprs_of
from .abstract import per_structure
from .events import has_breaks
from .model import Model
from .processes import GUARD
from .states import state_count

# The operations that choose between two smooth pieces.
_SWITCHES = frozenset(
    "abs argmax argmin ceil clamp floor ge gt le lt max min reduce_max reduce_min rem round sign sort".split()  # noqa: SIM905
)


@per_structure
def has_corners(model: Model) -> bool:
    """Whether the rates switch between formulas as time or the state goes by, or the state jumps."""
    if has_breaks(model):
        return True
    traced = jax.make_jaxpr(lambda t, y, model: model(t, y))(
        jnp.zeros(()), jnp.zeros(state_count(model)), model
    )
    return _switches(traced.jaxpr, [i < 2 for i in range(len(traced.jaxpr.invars))])


def _switches(jaxpr: core.Jaxpr, moving: Sequence[bool]) -> bool:
    """Whether a switch is made on any of the inputs that are `moving`, or on what is computed from them."""
    known = {var for var, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        moves = [isinstance(var, core.Var) and var in known for var in equation.invars]
        if not any(moves):
            continue
        known.update(equation.outvars)
        if equation.params.get("name") == GUARD:
            continue
        if equation.primitive.name in _SWITCHES:
            return True
        is_call = "jit" in equation.primitive.name or "call" in equation.primitive.name
        for inner in jaxprs_of(equation):
            # Only a call hands on its inputs one for one.
            passed = is_call and len(moves) == len(inner.invars)
            if _switches(inner, moves if passed else [True] * len(inner.invars)):
                return True
    return False
