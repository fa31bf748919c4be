"""Whether two special points are one, and onto which of them a branch of cycles shrinks."""

import numpy as np

from .curve import Branch, Curve, Path, Special, states

# Two points are one if their parameters agree to this share of their size, and the rest to the second.
SAME_VALUES, _SAME_LEVELS = 2e-6, 1e-3
# A cycle of the least size lies this near the point that it shrinks onto: in keys, and in log period.
_BESIDE_CAP, _SAME_PERIOD = 1e-2, 2e-2


def _levels(curve: Curve, path: Path, row: int) -> np.ndarray:
    """The states of an equilibrium or the means of a cycle, on a scale that all charts share."""
    chart, n = curve.chart, len(curve.chart.scale)
    y = path.extents[row, 2, :n] if curve.periodic else states(chart, path.z(row)[:n])
    return np.arcsinh(10 * y / np.abs(chart.scale)) / 5


def is_same(a: Special, b: Special) -> bool:
    if a.kind != b.kind or a.curve.periodic != b.curve.periodic or a.curve.line is not b.curve.line:
        return False
    if np.any(np.abs(a.values - b.values) > SAME_VALUES * a.curve.box.window.sizes(a.values)):
        return False
    # The period and the means at a homoclinic end depend on where the tracer stopped.
    if a.kind == "homoclinic":
        return True
    if a.curve.periodic and abs(np.log(a.period / b.period)) > _SAME_LEVELS:
        return False
    return bool(np.abs(_levels(a.curve, a.path, 0) - _levels(b.curve, b.path, 0)).max() < _SAME_LEVELS)


def cap_among(candidates: list[Special], branch: Branch, side: int) -> Special | None:
    """The one of some special points onto which a branch of cycles shrinks at an end."""
    curve, path, box = branch.curve, branch.path, branch.curve.box
    period = path.period[-side] / (2 if branch.ends[side] == "period_doubling" else 1)
    here = np.append(box.coordinates(path.values[-side]), _levels(curve, path, -side))

    def distance(special: Special) -> float:
        # A torus may be born from either of two oscillations.
        if curve.kind != "torus" and abs(np.log(special.period / period)) > _SAME_PERIOD:
            return np.inf
        there = np.append(box.coordinates(special.values), _levels(special.curve, special.path, 0))
        return float(np.abs(here - there).max())

    nearest = min(candidates, key=distance, default=None)
    return nearest if nearest is not None and distance(nearest) < _BESIDE_CAP else None
