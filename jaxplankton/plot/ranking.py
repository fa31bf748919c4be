"""Ranked sensitivities."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from . import style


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
    """
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise ValueError(f"expected a table from jp.sensitivity with the column {column!r}")
    values = np.asarray(table[column], float)
    # Rounding errors would be labelled as if they were effects.
    if column == "elasticity":
        values = np.where(np.abs(values) < 1e-12 * np.nanmax(np.abs(values), initial=0), 0.0, values)
    order = np.argsort(-np.abs(values), kind="stable")[:top]
    values, rows = values[order], np.arange(len(order))
    ax = style.axes(ax, (6.4, 1.2 + 0.28 * max(len(rows), 4)))
    bars = ax.barh(rows, np.nan_to_num(values), color=np.where(values < 0, style.VERMILION, style.BLUE))
    texts = ["undefined" if np.isnan(value) else f"{value + 0.0:.3g}" for value in values]
    ax.bar_label(bars, texts, padding=3, fontsize="small")
    ax.axvline(0, color=style.BLACK, linewidth=0.8)
    ax.set_yticks(rows, [style.plain(name) for name in table.index[order]])
    ax.use_sticky_edges = False
    ax.margins(x=0.18)
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel=style.plain(f"{column} of {of}" if of else column))
    return ax
