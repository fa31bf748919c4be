"""The faces of the non-negative region: the sets of states that may be extinct together."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._model.model import Model
from .._numerics.linalg import generic
from .._systems.chart import Chart


def candidate_faces(n: int, most: int) -> np.ndarray:
    """Masks of extinct states: all if they number at most `most`, else those with few extinct or alive."""
    masks: list[np.ndarray] = []
    for size in range(n // 2 + 1):
        for chosen in itertools.combinations(range(n), size):
            if len(masks) >= most:
                return np.array(masks[:most])
            mask = np.isin(np.arange(n), chosen)
            masks += [mask] if 2 * size == n else [mask, ~mask]
    return np.array(masks)


def is_invariant(model: Model, chart: Chart, faces: Bool[Array, "faces n"]) -> Bool[Array, " faces"]:
    """For each face, whether its extinct states stay extinct."""
    states = jnp.where(faces, 1e-60, generic(len(chart.scale))[None]) * chart.scale[None]
    rates = jax.vmap(lambda y: model(0.0, y))(states)
    return jnp.all(~faces | (jnp.abs(rates) < 1e-14 * chart.rate * chart.scale[None]), axis=1)
