"""One sample's diagram, cut down to what an ensemble keeps of it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._diagram.box import Box
from .._diagram.curve import Branch, states
from .._diagram.diagram import explored
from .._diagram.request import Request, require_finite
from .._diagram.tables import point_rows, stability
from .._io.clock import Clock
from .._programs.digest import unchanged

LEVELS = ("equilibrium", "minimum", "maximum")
# A branch that ends on an edge reaches it to this share of the range.
_ROUNDING = 1e-12


class Member(NamedTuple):
    """Its special points, and its stable equilibrium and cycle along a grid: NaN where it has none."""

    rows: list[tuple]
    levels: np.ndarray
    losses: list[str]


@unchanged()
def members(request: Request, samples: list[Mapping[str, float]], grid: np.ndarray) -> list[Member | str]:
    """For each sample its diagram, or why it has none."""
    found: list[Member | str] = []
    for values in samples:
        try:
            found.append(_member(request, values, grid))
        except (ValueError, FloatingPointError, np.linalg.LinAlgError) as error:
            found.append(str(error))
    return found


def _member(request: Request, values: Mapping[str, float], grid: np.ndarray) -> Member | str:
    base = request.box
    model = base.model.replace(**values)
    require_finite(model)
    box = Box(model, base.ranges)
    with np.errstate(all="ignore"):
        explorer = explored(request._replace(box=box), Clock(), lambda kind: None)
        branches = explorer.listed(explorer.branches)
        if not branches:
            return "; ".join(explorer.losses)
        levels = np.full((len(grid), len(LEVELS), len(box.columns)), np.nan)
        # Of several stable states, the one that lacks the fewest species is kept.
        for branch in sorted(branches, key=lambda branch: -np.count_nonzero(branch.curve.chart.pinned)):
            _lay_on_grid(branch, grid, levels[:, 1:] if branch.curve.periodic else levels[:, :1])
        return Member(point_rows(box, explorer.listed(explorer.specials)), levels, explorer.losses)


def _lay_on_grid(branch: Branch, grid: np.ndarray, levels: np.ndarray) -> None:
    """Write a branch's levels wherever it is stable."""
    path, n, stable = branch.path, levels.shape[2], stability(branch)
    if branch.curve.periodic:
        own = path.extents[:, :2, :n]
    else:
        own = states(branch.curve.chart, np.array([path.z(i)[:n] for i in range(len(path))]))[:, None]
    first, second = path.values[:-1, :1], path.values[1:, :1]
    slack = _ROUNDING * np.ptp(grid)
    within = (np.minimum(first, second) - slack <= grid) & (grid <= np.maximum(first, second) + slack)
    steps, places = np.nonzero(within & (stable[:-1] | stable[1:])[:, None])
    shares = np.nan_to_num((grid[places] - first[steps, 0]) / (second - first)[steps, 0])[:, None, None]
    levels[places] = own[steps] + np.clip(shares, 0, 1) * (own[steps + 1] - own[steps])
