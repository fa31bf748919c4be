"""The linearised fit: standard errors, correlations and Student's t."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

# Singular values below this share of the greatest are within the Jacobian's own error of zero.
SINGULAR = 1e-7


class Inverse(NamedTuple):
    """Standard errors for unit noise, correlations, and the projector onto the directions with no effect.

    `leverage` is how much of each residual the fit absorbs.
    """

    spread: np.ndarray
    correlation: np.ndarray
    null: np.ndarray
    leverage: np.ndarray


def t_quantile(level: float, dof: ArrayLike) -> np.ndarray:
    return stdtrit(dof, (1 + level) / 2)


def invert(jacobian: np.ndarray) -> Inverse:
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    left, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    kept = singular > SINGULAR * singular[0]
    root = directions[kept] / singular[kept, None]
    covariance = root.T @ root
    spread = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    return Inverse(
        spread=spread / lengths,
        correlation=np.clip(covariance / np.outer(spread, spread), -1, 1),
        null=directions[~kept].T @ directions[~kept],
        leverage=np.sum(left[:, kept] ** 2, axis=1),
    )
