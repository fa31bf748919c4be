"""`equilibria`."""

import itertools
import warnings
from typing import Any

import equinox as eqx
import numpy as np

from .._model.model import Model
from .._model.structure import check_model, require_unforced
from .._numerics.status import Status
from .._numerics.tracing import is_traced
from .._solvers.equilibrium import Equilibrium, describe_equilibrium
from .._systems.chart import Chart
from .box import Box, require_finite
from .curve import coordinates
from .steady_curves import Equilibria
from .survey import Survey

_describe: Any = eqx.filter_jit(describe_equilibrium)


def _add_between(found: list[tuple[Chart, np.ndarray]], box: Box, position: np.ndarray) -> None:
    """Look between each two equilibria of a face, where a saddle with a narrow basin may lie."""
    for (chart, a), (other, b) in itertools.combinations(list(found), 2):
        for share in (0.25, 0.5, 0.75) if chart is other else ():
            curve = Equilibria(box, chart, 0)
            if point := curve.at(
                share * coordinates(chart, a) + (1 - share) * coordinates(chart, b), position
            ):
                y = curve.centre(point)
                if not any(
                    np.allclose(y, known, rtol=1e-6, atol=1e-9 * np.abs(curve.scale)) for _, known in found
                ):
                    found.append((chart, y))


def equilibria(model: Model, *, admissible: bool = True) -> list[Equilibrium]:
    """Find every steady state, those with extinct species too.

    Args:
        model: An unforced model.
        admissible: Whether to keep to non-negative states.

    Returns:
        A list of `Equilibrium` results, from the fewest extinct species to the most. Its length is not known
        in advance, so this does not work under `jit`; for that, give one to `equilibrium` as a guess.

    Newton's method runs from 32 starts for each set of species that can be extinct together, and then
    from between each two equilibria found.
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
        _add_between(found, survey.box, position)
    if survey.degenerate:
        warnings.warn(f"some equilibria were left out. {Status.degenerate.message}", stacklevel=2)
    found.sort(key=lambda pair: (np.count_nonzero(pair[0].pinned), *pair[1]))
    return [_describe(model, chart, coordinates(chart, y), np.int32(Status.ok)) for chart, y in found]
