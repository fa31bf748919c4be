"""A fit beside its data, and its profile likelihoods."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from .._fit.posing.problem import detection_limits
from .._fit.posing.settings import check_names, named
from .._fit.result import Fit
from .._model.outputs import variable_layout
from . import style

_MOST_LABELS = 12
_CURVE_POINTS = 500
# A steady state is a bar that reaches this far to each side of its series' place.
_HALF_WIDTH = 0.3


def fit(
    result: Fit, states: str | Sequence[str] | None = None, *, ax: Axes | None = None, log: bool | None = None
) -> Axes | list[Axes]:
    """Draw the data, the fitted curves and the residuals.

    Args:
        result: What `jp.fit` returned.
        states: The states or outputs to draw, observed or not. By default, those observed.
        ax: Axes on which to draw all the data and curves, without residuals.
        log: Whether the scale is logarithmic. By default it is if the residuals are.

    Returns:
        `ax`, or two axes for each state: its curves, then its residuals. An open triangle at the detection
        limit stands for a value below it.

    Examples:
        >>> from importlib.resources import files
        >>> counts = jp.read_observations(files("jaxplankton") / "examples/tanks.csv", series="tank")
        >>> known = {"low": {"N0": 0.4}, "middle": {"N0": 0.7}, "high": {"N0": 1.0}}
        >>> guess = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
        >>> fit = jp.fit(guess, counts, ["d", "m"], conditions=known, noise="variable", starts=4)
        >>> axes = jp.plot.fit(fit)
    """
    sheet = Sheet(result, states, log)
    names, labels = sheet.names, result.series
    curves = sheet.placed(result.predict(sheet.ts, names))
    if ax is not None:
        for i, name in enumerate(names):
            for label in labels:
                sheet.draw(ax, curves, name, label, style.colour(i), style.plain(name))
        sheet.finish(ax, names)
        sheet.label_time(ax)
        style.legend(ax)
        return ax

    panels = style.panels(len(names), 2, (9.5, 0.9 + 2.1 * len(names)), sharex=True, width_ratios=(5, 3))
    for i, (name, left, right) in enumerate(zip(names, panels[::2], panels[1::2], strict=True)):
        rows = sheet.data.loc[sheet.data["variable"] == name]
        for j, label in enumerate(labels):
            colour = style.colour(j if len(labels) > 1 else i)
            sheet.draw(left, curves, name, label, colour, style.plain(label))
            _draw_points(right, rows.loc[rows["series"] == label], "residual", colour)
        sheet.finish(left, [name])
        right.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
        right.set_ylabel(
            "ln(observed / fitted)" if result.settings.residuals == "log" else "observed − fitted"
        )
        if rows.empty:
            right.set_yticks([])
            right.set_ylabel("not observed")
    sheet.label_figure(panels, panels[-2:])
    return panels


class Sheet:
    """What the figures of a fit share: which variables to draw, and where their data and curves lie.

    A periodic response is drawn over one period, onto which the data are folded. Steady states are drawn
    side by side, a series at each place.
    """

    def __init__(self, result: Fit, states: str | Sequence[str] | None, log: bool | None) -> None:
        self.result, self.regime, data = result, result.settings.regime, result.observations
        layout = variable_layout(result.model)
        observed = [name for name in layout.elements if name in set(data["variable"])]
        wanted = list(named(observed if states is None else states, "states")) or observed
        check_names(
            [name for name in wanted if name not in layout], layout.names, "states", "state or output"
        )
        self.names = [layout.elements[i] for name in wanted for i in layout.indices(name).flat]
        self.log = result.settings.residuals == "log" if log is None else log
        self.ts, self._places = None, {label: i for i, label in enumerate(result.series)}
        data = data.assign(value=detection_limits(data, result.settings)[1])
        if self.regime == "cycle":
            periods = {label: float(model.forcing_period) for label, model in result.models.items()}
            self.ts = np.linspace(0, max(periods.values()), _CURVE_POINTS)
            data = data.assign(time=data["time"] % [periods[label] for label in data["series"]])
        elif self.regime == "equilibrium":
            self.ts, data = np.array([-_HALF_WIDTH, _HALF_WIDTH]), data.assign(time=0.0)
        self.data = self.placed(data)

    def placed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A tidy table with its times turned into places along the axis."""
        if self.regime != "equilibrium":
            return table
        return table.assign(time=table["time"] + [self._places[label] for label in table["series"]])

    def draw(
        self, ax: Axes, curves: pd.DataFrame, name: str, series: object, colour: str, label: str
    ) -> pd.DataFrame:
        """Draw one variable of one series, and return its rows of `curves`."""
        curve, rows = (t.loc[(t["variable"] == name) & (t["series"] == series)] for t in (curves, self.data))
        ax.plot(curve["time"], curve["value"], color=colour, linewidth=1.3, label=label)
        _draw_points(ax, rows, "value", colour)
        return curve

    def finish(self, ax: Axes, names: list[str]) -> None:
        ax.set_ylabel(", ".join(map(self._label, names)))
        if self.log:
            ax.set_yscale("log")
            # A curve may crash by tens of decades, which would flatten the data.
            least = self.data.loc[self.data["variable"].isin(names) & (self.data["value"] > 0), "value"].min()
            if ax.get_ylim()[0] < least / 1000:
                ax.set_ylim(least / 1000, 2 * ax.dataLim.ymax)
            log_scale(ax.yaxis)

    def label_time(self, ax: Axes) -> None:
        attrs = self.result.observations.attrs
        origin, unit = attrs.get("origin", "").removesuffix("T00:00:00"), attrs.get("time_unit", "day")
        what = "time in the period" if self.regime == "cycle" else "time"
        ax.set_xlabel(
            style.with_unit(what, f"{unit}s since {origin}" if origin else self.result.model.time_unit)
        )
        if self.regime == "equilibrium":
            ax.set_xlabel("series")
            turn = 0 if sum(len(str(label)) + 2 for label in self._places) < 40 else 90
            ax.set_xticks(list(self._places.values()), list(map(style.plain, self._places)), rotation=turn)

    def label_figure(self, panels: list[Axes], bottom: list[Axes]) -> None:
        for ax in bottom:
            self.label_time(ax)
        figure = style.figure_of(panels)
        figure.align_ylabels()
        if 1 < len(self._places) <= _MOST_LABELS and self.regime != "equilibrium":
            entries = panels[0].get_legend_handles_labels()
            figure.legend(
                *entries, loc="outside right upper", title="series", frameon=False, fontsize="small"
            )

    def _label(self, name: str) -> str:
        """A scaled variable is in the data's unit, which the model does not know."""
        scaled = name in self.result.settings.scales
        return style.with_unit(name, "as observed" if scaled else self.result.model.unit_of(name))


def _draw_points(ax: Axes, rows: pd.DataFrame, column: str, colour: str) -> None:
    seen, unseen = rows.loc[~rows["censored"]], rows.loc[rows["censored"]]
    ax.plot(seen["time"], seen[column], "o", color=colour, markersize=3.5, markeredgewidth=0)
    ax.plot(unseen["time"], unseen[column], "v", color=colour, markersize=4, markerfacecolor="none")


def log_scale(axis: Axis) -> None:
    """Plain numbers as the ticks of a logarithmic axis that spans few decades."""
    low, high = axis.get_view_interval()
    if high < 300 * low:
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5)) if high > 10 * low else ticker.MaxNLocator(5)
        )
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(ticker.NullLocator())


def profiles(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes | list[Axes]:
    """Draw what `Fit.profile` returned: a panel for each parameter, with its interval shaded.

    Examples:
        >>> from importlib.resources import files
        >>> counts = jp.read_observations(files("jaxplankton") / "examples/tanks.csv", series="tank")
        >>> known = {"low": {"N0": 0.4}, "middle": {"N0": 0.7}, "high": {"N0": 1.0}}
        >>> guess = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
        >>> fit = jp.fit(guess, counts, ["d", "m"], conditions=known, noise="variable", starts=4)
        >>> axes = jp.plot.profiles(fit.profile("m"))
    """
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
