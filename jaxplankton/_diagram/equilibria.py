"""`equilibria`."""

import itertools
import warnings

import numpy as np
from jaxtyping import Array

from .._model.model import Model
from .._model.structure import check_model, require_unforced
from .._numerics.status import Status
from .._numerics.tracing import is_traced
from .._programs.digest import unchanged
from .._solvers.equilibrium import Equilibrium, describe_equilibrium
from .._solvers.steady import Found, settle_on
from .._systems.chart import Chart
from .box import Box
from .curve import states
from .faces import TOO_MANY, Faces
from .programs import from_python
from .request import require_finite

_describe = from_python(describe_equilibrium)
# Two equilibria are the same if their coordinates agree to this.
_SAME = 1e-6


@from_python
def _settled(model: Model, chart: Chart, x: Array) -> Found:
    return settle_on(model, chart, x)[0]


def _on_face(faces: Faces, chart: Chart) -> list[np.ndarray]:
    """The coordinates of each equilibrium of a face."""
    found = [z[:-2] for z in faces.equilibria(chart, faces.box.own[None])]
    # A saddle with a narrow basin may lie between two others.
    for (a, b), share in itertools.product(itertools.combinations(list(found), 2), (0.25, 0.5, 0.75)):
        x, status = _settled(faces.box.model, chart, share * a + (1 - share) * b)
        if status == Status.ok and not any(np.allclose(x, known, rtol=_SAME, atol=_SAME) for known in found):
            found.append(np.asarray(x))
    return found


@unchanged()
def equilibria(model: Model, *, admissible: bool = True) -> list[Equilibrium]:
    """Find every steady state, those with extinct species too.

    Args:
        model: An unforced model.
        admissible: Whether to keep to non-negative states.

    Returns:
        A list of `Equilibrium` results, from the fewest extinct species to the most. Its length is not known
        in advance, so this does not work under `jit`; for that, give one to `equilibrium` as a guess.

    Examples:
        >>> [round(float(found["P"]), 4) for found in jp.equilibria(jp.models.NPZ())]
        [0.035, 0.3225, 0.0]

    Newton's method runs from 16 starts for each set of species that can be extinct together, and then from
    between each two equilibria found. Each search is that of `equilibrium` (Kelley & Keyes 1998).
    """
    check_model(model)
    require_unforced(model, "equilibria")
    if is_traced(model):
        raise ValueError(
            "jp.equilibria cannot be traced; under jit, vmap or grad use jp.equilibrium(model, guess)"
        )
    require_finite(model)
    with np.errstate(all="ignore"):
        faces = Faces(Box(model, {}), admissible)
        faces.rescale(faces.states(faces.box.own))
        found = [(chart, x) for chart in faces.charts() for x in _on_face(faces, chart)]
    if faces.too_many:
        warnings.warn(
            f"{TOO_MANY}; equilibria with many species both extinct and present may be missed", stacklevel=3
        )
    if faces.degenerate:
        warnings.warn(f"some equilibria were left out. {Status.degenerate.message}", stacklevel=3)
    found.sort(key=lambda pair: (np.count_nonzero(pair[0].pinned), *states(*pair)))
    return [_describe(model, chart, x, np.int32(Status.ok)) for chart, x in found]
