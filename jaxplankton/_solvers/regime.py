"""What a regime map needs at each point: where the run ends up, and whether coexistence is stable."""

from typing import Any

from jaxtyping import Array, Bool

from .._model.model import Model
from .attractor import Attractor, attractor
from .cycle import BUDGETS
from .equilibrium import equilibrium


class Regime(Attractor):
    """An attractor, and the verdict on the coexistence state. Both may be stable at once."""

    coexistence_exists: Bool[Array, ""]
    coexistence_stable: Bool[Array, ""]


def regime(model: Model, *, max_steps: Any = BUDGETS[-1]) -> Regime:
    """`attractor` and `equilibrium` of an unforced model, for a scan."""
    found, steady = attractor(model, max_steps=max_steps, throw=False), equilibrium(model, throw=False)
    return Regime(**vars(found), coexistence_exists=steady.ok, coexistence_stable=steady.stable)
