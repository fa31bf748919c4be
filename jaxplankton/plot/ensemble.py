"""Diagrams under uncertainty."""

import numpy as np
from matplotlib.axes import Axes

from .._ensemble.result import Ensemble
from .._model.names import suggestion
from . import style
from .diagram import MARKS

# The band holds this middle share of the samples, and is drawn where the second share has the branch.
_BAND, _FEWEST = 0.9, 0.05
_BINS = 100


def ensemble(result: Ensemble, y: str | None = None, axes: list[Axes] | None = None) -> list[Axes]:
    """Draw an ensemble, as `Ensemble.plot` does.

    Examples:
        >>> samples = jp.sample(npz := jp.models.NPZ(), 4, {"N0": (0.55, 0.7)})
        >>> axes = jp.plot.ensemble(jp.diagrams(npz, {"q": (0.015, 0.15)}, samples), "Z")
    """
    y = y or ("P" if "P" in result.states else next(iter(result.states)))
    if y not in result.states:
        raise ValueError(f"cannot plot {y!r}; {suggestion(y, result.states)}")
    ((name, span),) = result.ranges.items()
    axes = axes or style.panels(3, size=(8.2, 7.0), sharex=True, height_ratios=(3, 1.2, 1.2))
    branches, points, shares = axes
    _draw_bands(result, branches, name, y)
    _draw_spread(result, points, name, span)
    grid = result.shares[name].to_numpy()
    shares.plot(grid, result.shares["stable_equilibrium"], color=style.BLACK, label="stable equilibrium")
    if result.shares["stable_cycle"].notnull().any():
        shares.plot(grid, result.shares["stable_cycle"], color=style.BLUE, label="stable cycle")
    shares.set(
        xlim=span,
        ylim=(-0.04, 1.04),
        xlabel=style.with_unit(name, result.unit(name)),
        ylabel="share of samples",
    )
    branches.set_ylabel(style.with_unit(y, result.unit(result.states[y])))
    for ax in axes:
        style.legend(ax, **style.BESIDE)
    return axes


def _draw_bands(result: Ensemble, ax: Axes, name: str, y: str) -> None:
    grid, levels = result.levels[name].to_numpy(), result.levels.sel({result.column("state"): y})
    looks = [(style.BLACK, "stable equilibrium"), (style.BLUE, "cycle extremes"), (style.BLUE, None)]
    for level, (colour, label) in zip(levels.data_vars.values(), looks, strict=True):
        values = level.to_numpy()
        enough = np.isfinite(values).sum(axis=0) >= max(_FEWEST * len(values), 1)
        if enough.any():
            low, middle, high = quantiles = np.full((3, len(grid)), np.nan)
            quantiles[:, enough] = np.nanquantile(
                values[:, enough], [(1 - _BAND) / 2, 0.5, (1 + _BAND) / 2], axis=0
            )
            ax.fill_between(grid, low, high, color=colour, alpha=0.18, lw=0)
            ax.plot(grid, middle, color=colour, lw=1.7, label=label)
    ax.fill_between([], [], color=style.GREY, alpha=0.3, lw=0, label=f"{_BAND:.0%} of samples")


def _draw_spread(result: Ensemble, ax: Axes, name: str, span: tuple[float, float]) -> None:
    count = max(len(result.samples) - len(result.failed), 1)
    for i, (kind, rows) in enumerate(result.points.groupby(result.column("kind"))):
        heights, edges = np.histogram(rows[name], _BINS, span)
        ax.stairs(
            heights / count, edges, fill=True, color=style.colour(i + 1), alpha=0.6, label=MARKS[str(kind)][2]
        )
    ax.set_ylabel("points per sample")
