"""The penalty on the curvature of splines."""

import jax
import numpy as np

from ..._model.model import Model
from ..._model.names import find_parameter
from ...closures import Spline
from ..objective.likelihood import Roughness


def roughness(models: list[Model], names: list[str], slots: np.ndarray, smoothness: float) -> Roughness:
    """Residuals whose squares sum to `smoothness` times the roughness of each spline that is being fitted.

    `models` has each series' model, and `slots` the places of its values of the free parameters `names`.
    """
    count = int(slots.max(initial=-1)) + 1
    blocks: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    for model, places in zip(models, slots, strict=True) if smoothness else ():
        free = {
            (p.path, p.element): place
            for name, place in zip(names, places, strict=True)
            for p in [find_parameter(model, name)]
        }
        for keys, part in jax.tree.leaves_with_path(model, is_leaf=lambda part: isinstance(part, Spline)):
            if not isinstance(part, Spline):
                continue
            path = jax.tree_util.keystr(keys, simple=True, separator=".") + ".mortality"
            own = np.array([free.get((path, (i,)), -1) for i in range(len(part.knots))])
            rows = np.sqrt(smoothness) * part.curvature()
            matrix = rows @ (own[:, None] == np.arange(count))
            if matrix.any():
                blocks[own.tobytes()] = (
                    matrix,
                    rows @ np.where(own < 0, np.log(np.asarray(part.mortality)), 0),
                )
    if smoothness and not blocks:
        raise ValueError(
            "smoothness= needs a closures.Spline of three or more knots whose `mortality` is in free="
        )
    return Roughness(
        matrix=np.vstack([np.zeros((0, count)), *(matrix for matrix, _ in blocks.values())]),
        offset=np.concatenate([np.zeros(0), *(offset for _, offset in blocks.values())]),
    )
