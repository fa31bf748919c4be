"""What a regime map needs at each point: where the run ends up, and whether coexistence is stable."""

from typing import Any

from jaxtyping import Array, Bool

from .._model.model import Model
from .._solvers.attractor import Attractor, attractor
from .._solvers.equilibrium import equilibrium
from .._solvers.result import dims


class Regime(Attractor):
    """An attractor, and the verdict on the coexistence state. Both may be stable at once."""

    coexistence_exists: Bool[Array, ""] = dims()
    coexistence_stable: Bool[Array, ""] = dims()


def regime(model: Model, **options: Any) -> Regime:
    """`attractor` and `equilibrium` of an unforced model, for a scan. `options` go to `attractor`."""
    found, steady = attractor(model, throw=False, **options), equilibrium(model, throw=False)
    return Regime(**vars(found), coexistence_exists=steady.ok, coexistence_stable=steady.stable)
