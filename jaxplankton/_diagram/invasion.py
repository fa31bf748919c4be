"""How the species that a branch lacks would fare if a trace of them came in."""

import numpy as np

from .._systems.chart import ROUNDING
from .._systems.periodic import NOISE
from .curve import Curve, Path

# A smaller share of an invading mode is rounding error.
_LEAST_SHARE = 1e-7
# At a located point, a mode is the critical one if it is no more than this many times as far from 0.
_CRITICAL = 10


def _modes(curve: Curve, path: Path, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The growth rates of the extinct species' modes, as `Path.exponents` has them, and those modes."""
    pinned, details = np.asarray(curve.chart.pinned), path.point(row).findings.details
    matrices = (details.blocks if curve.periodic else details[None])[:, pinned][:, :, pinned]
    if not np.any(matrices * ~np.eye(pinned.sum(), dtype=bool)):
        rates = (
            details.expansion.sum(axis=0) + curve.chart.neutral if curve.periodic else np.diagonal(details)
        )
        return rates[pinned], np.eye(pinned.sum())
    product, logarithm = np.eye(pinned.sum()), 0.0
    for matrix in matrices:
        product = matrix @ product
        logarithm, product = logarithm + np.log(np.abs(product).max()), product / np.abs(product).max()
    values, vectors = np.linalg.eig(product)
    return np.log(values + 0j) + logarithm if curve.periodic else values * np.exp(logarithm), vectors


def _noise(curve: Curve) -> float:
    return NOISE if curve.periodic else ROUNDING


def invaders_at(curve: Curve, point: Path) -> np.ndarray | None:
    """The shares of the extinct species in the mode that is critical at a point, if it is theirs."""
    pinned = np.asarray(curve.chart.pinned)
    if not pinned.any():
        return None
    rates, vectors = _modes(curve, point, 0)
    # On a curve of branch points the critical exponent is held at 0, and is not among the others.
    least = curve.system.tolerance**1.5 if curve.kind == "branch_point" else np.abs(point.exponents[0]).min()
    if np.abs(rates).min() > _CRITICAL * least + _noise(curve):
        return None
    mode = np.zeros(len(pinned))
    mode[pinned] = np.abs(vectors[:, np.argmin(np.abs(rates))])
    return np.where(mode > _LEAST_SHARE, mode, 0.0)


def is_invadable(curve: Curve, path: Path, row: int) -> bool:
    if not np.any(curve.chart.pinned):
        return False
    rates = np.sort(np.real(_modes(curve, path, row)[0]))
    return bool(np.any(rates[: len(rates) - (curve.kind == "branch_point")] > _noise(curve)))
