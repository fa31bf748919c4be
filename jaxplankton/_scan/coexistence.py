"""What a regime map needs at each point: where the run ends up, and whether coexistence is stable."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.model import Model
from .._solvers.attractor import Attractor, attractor
from .._solvers.equilibrium import equilibrium
from .._solvers.result import dims
from .._solvers.settle import Kind


class Regime(Attractor):
    """An attractor, and the verdict on the coexistence state. Both may be stable at once."""

    coexistence_exists: Bool[Array, ""] = dims()
    coexistence_stable: Bool[Array, ""] = dims()


def regime(model: Model, **options: Any) -> Regime:
    """`attractor` and `equilibrium` of an unforced model, for a scan. `options` go to `attractor`."""
    found = attractor(model, throw=False, **options)

    def search() -> tuple[Array, Array]:
        steady = equilibrium(model, throw=False)
        return steady.ok, steady.stable

    coexisting = (found.kind == Kind.equilibrium) & ~jnp.any(found.extinct)
    exists, stable = jax.lax.cond(coexisting, lambda: (coexisting, coexisting), search)
    return Regime(**vars(found), coexistence_exists=exists, coexistence_stable=stable)
