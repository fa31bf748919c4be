"""Parameters, ranked by their effect."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._model.layout import Layout
from .._solvers.margin.boundary import Crossing
from .._solvers.margin.solver import Margin
from . import style

# An effect within this share of the largest is zero but for rounding.
_ROUNDING = 1e-12


def sensitivities(
    table: pd.DataFrame,
    *,
    column: str = "elasticity",
    top: int | None = None,
    of: str = "",
    ax: Axes | None = None,
) -> Axes:
    """A table from `jp.sensitivity` as bars, the largest first.

    Args:
        table: The table.
        column: `"elasticity"`, or `"derivative"`.
        top: How many parameters to show, by default all.
        of: The name of the quantity, for the axis.
        ax: The axes to draw on.

    Examples:
        >>> table = jp.sensitivity(lambda m: jp.cycle(m).period, jp.models.NPZ().replace(q=0.11))
        >>> ax = jp.plot.sensitivities(table, top=5)
    """
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise ValueError(f"expected a table from jp.sensitivity with the column {column!r}")
    values = np.asarray(table[column], float)
    label = f"{column} of {of}" if of else column
    return _bars(
        list(table.index), _without_rounding(values) if column == "elasticity" else values, top, label, ax
    )


def margin(result: Margin, *, top: int | None = 20, ax: Axes | None = None) -> Axes:
    """The direction of a `jp.margin` as bars: which parameters must rise, and which fall.

    Args:
        result: The margin.
        top: How many parameters to show.
        ax: The axes to draw on.

    Examples:
        >>> ax = jp.plot.margin(jp.margin(jp.models.NPZ(), ["q"]))
    """
    if not isinstance(result, Margin) or np.ndim(result.distance) or not result.ok:
        raise ValueError("expected one margin that was found, as from jp.margin(model)")
    parts = Layout(tuple(result.direction), tuple(map(np.shape, result.direction.values())))
    values = np.concatenate([np.ravel(part) for part in result.direction.values()])
    ax = _bars(
        list(parts.elements), _without_rounding(values), top, "direction, in the logarithms (unit length)", ax
    )
    kind = {Crossing.hopf: "Hopf point", Crossing.fold: "fold"}.get(
        Crossing(int(result.kind)), "branch point"
    )
    ax.set_title(f"Nearest {kind} found, at a distance of {float(result.distance):.3g}", fontsize="medium")
    return ax


def _without_rounding(values: np.ndarray) -> np.ndarray:
    """Rounding errors would be labelled as if they were effects."""
    return np.where(np.abs(values) < _ROUNDING * np.nanmax(np.abs(values), initial=0), 0.0, values)


def _bars(names: list[str], values: np.ndarray, top: int | None, label: str, ax: Axes | None) -> Axes:
    order = np.argsort(-np.abs(values), kind="stable")[:top]
    values, rows = values[order], np.arange(len(order))
    ax = style.axes(ax, (6.4, 1.2 + 0.28 * max(len(rows), 4)))
    bars = ax.barh(rows, np.nan_to_num(values), color=np.where(values < 0, style.VERMILION, style.BLUE))
    texts = ["undefined" if np.isnan(value) else f"{value + 0.0:.3g}" for value in values]
    ax.bar_label(bars, texts, padding=3, fontsize="small")
    ax.axvline(0, color=style.BLACK, linewidth=0.8)
    ax.set_yticks(rows, [style.plain(name) for name in np.array(names, object)[order]])
    ax.use_sticky_edges = False
    ax.margins(x=0.18)
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel=style.plain(label))
    return ax
