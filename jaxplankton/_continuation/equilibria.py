"""`equilibria`."""

import warnings
from typing import Any

import equinox as eqx
import numpy as np

from .._model.component import is_traced
from .._model.model import Model
from .._model.structure import check_model, require_unforced
from .._numerics.status import Status
from .._solvers.equilibrium import Equilibrium, describe_equilibrium
from .box import Box, require_finite
from .curve import coordinates
from .survey import Survey

_describe: Any = eqx.filter_jit(describe_equilibrium)


def equilibria(model: Model, *, admissible: bool = True) -> list[Equilibrium]:
    """Find every steady state, those with extinct species too.

    Args:
        model: An unforced model.
        admissible: Whether to keep to non-negative states.

    Returns:
        A list of `Equilibrium` results, from the fewest extinct species to the most. Its length is not known
        in advance, so this does not work under `jit`; for that, give one to `equilibrium` as a guess.

    Newton's method runs from 32 starts for each set of species that can be extinct together.
    """
    check_model(model)
    require_unforced(model, "equilibria")
    if is_traced(model):
        raise ValueError(
            "jp.equilibria cannot be traced; under jit, vmap or grad use jp.equilibrium(model, guess)"
        )
    require_finite(model)
    position = np.full(2, 0.5)
    with np.errstate(all="ignore"):
        survey = Survey(Box(model, {}), position, admissible)
        found = survey.equilibria(position)
    if survey.degenerate:
        warnings.warn(f"some equilibria were left out. {Status.degenerate.message}", stacklevel=2)
    found.sort(key=lambda pair: (np.count_nonzero(pair[0].pinned), *pair[1]))
    return [_describe(model, chart, coordinates(chart, y), np.int32(Status.ok)) for chart, y in found]
