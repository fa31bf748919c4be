"""A fit beside its data, and its profile likelihoods."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from .._fit.result import Fit
from .._fit.settings import check_names, named
from . import style

_MOST_LABELS = 12


def fit(
    result: Fit, states: str | Sequence[str] | None = None, *, ax: Axes | None = None, log: bool | None = None
) -> Axes | list[Axes]:
    """Draw the data, the fitted curves and the residuals.

    Args:
        result: What `jp.fit` returned.
        states: The states to draw, observed or not. By default, those observed.
        ax: Axes on which to draw all the data and curves, without residuals.
        log: Whether the scale is logarithmic. By default it is if the residuals are.

    Returns:
        `ax`, or two axes for each state: its curves, then its residuals. An open triangle at the detection
        limit stands for a value below it.
    """
    model, data = result.model, result.observations
    observed = [state for state in model.states if (data["variable"] == state).any()]
    states = list(named(observed if states is None else states, "states")) or observed
    check_names(states, model.states, "states", "state")
    logarithmic = result.settings.residuals == "log"
    log = logarithmic if log is None else log
    origin, unit = data.attrs.get("origin", "").removesuffix("T00:00:00"), data.attrs.get("time_unit", "day")
    time = style.with_unit("time", f"{unit}s since {origin}" if origin else model.time_unit)
    curves, labels = result.predict(), result.series
    if ax is not None:
        for i, state in enumerate(states):
            for label in labels:
                _draw_series(ax, result, curves, state, label, style.colour(i), style.plain(state))
        _finish(ax, data.loc[data["variable"].isin(states)], log)
        ax.set(xlabel=time, ylabel=", ".join(_label(result, state) for state in states))
        style.legend(ax)
        return ax

    size = (9.5, 0.9 + 2.1 * len(states))
    panels = style.panels(len(states), 2, size, sharex=True, width_ratios=(5, 3))
    for i, (state, left, right) in enumerate(zip(states, panels[::2], panels[1::2], strict=True)):
        rows = data.loc[data["variable"] == state]
        for j, label in enumerate(labels):
            colour = style.colour(j if len(labels) > 1 else i)
            _draw_series(left, result, curves, state, label, colour, style.plain(label))
            _draw_points(right, rows.loc[rows["series"] == label], "residual", colour)
        _finish(left, rows, log)
        left.set_ylabel(_label(result, state))
        right.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
        right.set_ylabel("ln(observed / fitted)" if logarithmic else "observed − fitted")
        if rows.empty:
            right.set_yticks([])
            right.set_ylabel("not observed")
    for bottom in panels[-2:]:
        bottom.set_xlabel(time)
    figure = style.figure_of(panels)
    figure.align_ylabels()
    if 1 < len(labels) <= _MOST_LABELS:
        entries = panels[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside right upper", title="series", frameon=False, fontsize="small")
    return panels


def _label(result: Fit, state: str) -> str:
    """A scaled variable is in the data's unit, which the model does not know."""
    scaled = state in result.settings.scales
    return style.plain(f"{state} (as observed)") if scaled else style.model_label(result.model, state)


def _draw_series(
    ax: Axes, result: Fit, curves: pd.DataFrame, state: str, series: object, colour: str, label: str
) -> None:
    curve, rows = (
        t.loc[(t["variable"] == state) & (t["series"] == series)] for t in (curves, result.observations)
    )
    ax.plot(curve["time"], curve["value"], color=colour, linewidth=1.3, label=label)
    shown = rows["value"].mask(rows["censored"], result.settings.detection_limit.get(state, np.nan))
    _draw_points(ax, rows.assign(value=shown), "value", colour)


def _draw_points(ax: Axes, rows: pd.DataFrame, column: str, colour: str) -> None:
    seen, unseen = rows.loc[~rows["censored"]], rows.loc[rows["censored"]]
    ax.plot(seen["time"], seen[column], "o", color=colour, markersize=3.5, markeredgewidth=0)
    ax.plot(unseen["time"], unseen[column], "v", color=colour, markersize=4, markerfacecolor="none")


def _finish(ax: Axes, rows: pd.DataFrame, log: bool) -> None:
    if log:
        ax.set_yscale("log")
        # A curve may crash by tens of decades, which would flatten the data.
        least = rows.loc[rows["value"] > 0, "value"].min()
        if ax.get_ylim()[0] < least / 1000:
            ax.set_ylim(least / 1000, 2 * ax.dataLim.ymax)
        low, high = ax.get_ylim()
        if high < 300 * low:
            spacing = ticker.LogLocator(subs=(1, 2, 5)) if high > 10 * low else ticker.MaxNLocator(5)
            ax.yaxis.set_major_locator(spacing)
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_locator(ticker.NullLocator())


def profiles(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes | list[Axes]:
    """Draw what `Fit.profile` returned: a panel for each parameter, with its interval shaded."""
    if not isinstance(table, pd.DataFrame) or "threshold" not in table.attrs:
        raise ValueError("profiles draws the table that fit.profile() returns")
    names = list(dict.fromkeys(table["parameter"]))
    if ax is not None and len(names) > 1:
        raise ValueError(f"ax= holds one profile, not {len(names)}; pick one with fit.profile({names[0]!r})")
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    size = (1.6 + 2.8 * columns, 0.6 + 2.5 * rows)
    panels = [ax] if ax is not None else style.panels(rows, columns, size, sharey=True)
    for spare in panels[len(names) :]:
        spare.remove()
    for name, panel in zip(names, panels, strict=False):
        points = table.loc[table["parameter"] == name]
        values = points["value"].to_numpy(float)
        panel.plot(values, points["sse"], "o-", color=style.BLUE, markersize=3)
        level = f"{100 * table.attrs['level']:g}% limit"
        panel.axhline(table.attrs["threshold"], color=style.GREY, linestyle="--", linewidth=1, label=level)
        lower, upper = table.attrs["intervals"][name]
        ends = (values[0] if np.isnan(lower) else lower, values[-1] if np.isnan(upper) else upper)
        panel.axvspan(*ends, color=style.SKY, alpha=0.15, linewidth=0)
        if values[0] > 0 and values[-1] > 20 * values[0]:
            panel.set_xscale("log")
        panel.set_xlabel(style.with_unit(name, table.attrs["units"][name]))
    for panel in panels[: len(names) : columns]:
        panel.set_ylabel("sum of squares")
    style.legend(panels[0])
    return ax if ax is not None else panels[: len(names)]
