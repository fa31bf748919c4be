"""Giving a model another closure by name."""

from typing import Any

import jax.numpy as jnp

from ._model.model import Model
from ._model.names import suggestion
from ._model.scales import start_of
from ._model.structure import check_model, is_forced, structure
from ._programs.digest import unchanged
from ._solvers.equilibrium import equilibrium
from .closures import BY_NAME


@unchanged()
def with_closure(model: Model, name: str) -> Model:
    """The model with a closure picked by name: linear, quadratic, power, mixed, hyperbolic or sigmoid.

    The closure takes the values of the model's paper, if it gives any. Otherwise it starts with m = 1.5 and
    kz = Z/2, and the rate at which it loses as much as the present closure at the coexistence state Z (at
    `y0` if there is none). `Mixed` splits that loss evenly.

    Examples:
        >>> type(jp.with_closure(jp.models.NPZ(), "quadratic").closure).__name__
        'Quadratic'
    """
    check_model(model)
    if not callable(present := getattr(model, "closure", None)):
        raise ValueError(f"{type(model).__name__} has no field `closure` to replace")
    if (key := name.lower()) not in BY_NAME:
        raise ValueError(f"no closure {name!r}; {suggestion(name, BY_NAME)}")
    if type(present) is BY_NAME[key]:
        return model
    if key in model.published_closures():
        return model.replace(closure=model.published_closures()[key])
    Z = _consumer(model)
    rate = present(Z) / Z
    values = {
        "linear": (rate,),
        "quadratic": (rate / Z,),
        "power": (rate / Z**0.5, 1.5),
        "mixed": (rate / 2, rate / Z / 2),
        "hyperbolic": (1.5 * rate, Z / 2),
        "sigmoid": (1.25 * rate, Z / 2),
    }
    return model.replace(closure=BY_NAME[key](*values[key]))


def _consumer(model: Model) -> Any:
    """What the model passes to its closure at its coexistence state."""
    still = model.freeze(0.0) if is_forced(model) or structure(model).uses_time else model
    steady, seen = equilibrium(still, throw=False), []
    spy = still.replace(closure=lambda Z: seen.append(Z) or 0 * Z)
    spy(0.0, steady.y if steady.ok else start_of(model))
    if not seen or not jnp.mean(seen[0]) > 0:
        raise ValueError(
            "the closure is given nothing positive to match; pass one with values, such as "
            "closures.Power(d=0.3, m=1.5)"
        )
    return jnp.mean(seen[0])
