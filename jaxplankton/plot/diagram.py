"""Bifurcation diagrams in one parameter and in two."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._continuation.result import Diagram
from .._model.names import suggestion
from . import style

_CURVES = {
    "hopf": (style.BLUE, "Hopf"),
    "fold": (style.VERMILION, "fold"),
    "branch_point": (style.BLACK, "branch point"),
    "cycle_fold": (style.GREEN, "fold of cycles"),
    "period_doubling": (style.PURPLE, "period doubling"),
}
_MARKS = {
    "hopf": ("s", style.BLACK, "Hopf"),
    "fold": ("o", style.VERMILION, "fold"),
    "branch_point": ("s", "white", "branch point"),
    "cycle_fold": ("o", style.GREEN, "fold of cycles"),
    "period_doubling": ("v", style.PURPLE, "period doubling"),
    "torus": ("D", style.ORANGE, "torus"),
    "homoclinic": ("*", style.YELLOW, "homoclinic"),
    "bautin": ("D", style.GREEN, "Bautin"),
    "bogdanov_takens": ("o", style.YELLOW, "Bogdanov-Takens"),
    "cusp": ("^", style.VERMILION, "cusp"),
    "zero_hopf": ("P", style.ORANGE, "zero-Hopf"),
    "double_hopf": ("X", style.SKY, "double Hopf"),
}


def diagram(result: Diagram, ax: Axes | None = None, y: str | None = None, legend: bool = True) -> Axes:
    """Draw a diagram, as `Diagram.plot` does."""
    names = list(result.ranges)
    if y is not None and len(names) == 2:
        raise ValueError("a diagram in two parameters shows both of them, so it takes no y")
    y = y or ("P" if "P" in result.states else next(iter(result.states)))
    if y not in (*result.states, "period"):
        raise ValueError(f"cannot plot {y!r}; {suggestion(y, [*result.states, 'period'])}")
    ax = style.axes(ax)
    fresh = not ax.has_data()
    if len(names) == 2:
        _draw_plane(result, ax, *names)
        column = y = names[1]
    else:
        column = result.states.get(y) or result.column("period")
        _draw_line(result, ax, names[0], y, column)
    if fresh:
        ax.set_xlim(result.ranges[names[0]])
        if len(names) == 2:
            ax.set_ylim(result.ranges[names[1]])
    ax.set(
        xlabel=style.with_unit(names[0], result.unit(names[0])),
        ylabel=style.with_unit(y, result.unit(column)),
    )
    if legend:
        dashed = len(names) == 1 and any(line.get_linestyle() == "--" for line in ax.lines)
        style.legend(ax, {"unstable": Line2D([], [], color=style.GREY, ls="--")} if dashed else None)
    return ax


def _runs(flags: Any) -> Iterator[tuple[slice, bool]]:
    """Stretches of a branch, and whether a flag holds on each, which it does on a step if at either end."""
    flags = np.asarray(flags, bool)
    start = 0
    for flag, steps in itertools.groupby(flags[:-1] | flags[1:]):
        stop = start + len(list(steps))
        yield slice(start, stop + 1), bool(flag)
        start = stop


def _mark(ax: Axes, kind: str, x: Any, y: Any) -> None:
    marker, colour, label = _MARKS[kind]
    size = 11 if marker == "*" else 6
    ax.plot(x, y, marker, ms=size, mfc=colour, mec=style.BLACK, mew=0.8, label=label, zorder=4)


def _heights(result: Diagram, branch: xr.Dataset, y: str, column: str) -> list[np.ndarray]:
    """What a branch shows on the vertical axis: one curve, a cycle's two extremes, or nothing."""
    if branch.attrs["kind"] == "cycle" and y in result.states:
        return [
            branch[result.column(end)].sel({result.column("state"): y}).to_numpy()
            for end in ("minimum", "maximum")
        ]
    return [branch[column].to_numpy()] if column in branch else []


def _draw_line(result: Diagram, ax: Axes, name: str, y: str, column: str) -> None:
    kinds, periods = (result.points[result.column(field)].to_numpy() for field in ("kind", "period"))
    cycles = [branch for branch in result.branches if branch.attrs["kind"] == "cycle"]
    shown = set()
    for branch in result.branches:
        x, heights = branch[name].to_numpy(), _heights(result, branch, y, column)
        colour, label = (
            (style.BLUE, "cycle") if branch.attrs["kind"] == "cycle" else (style.BLACK, "equilibrium")
        )
        if heights and label not in shown:
            shown.add(label)
            ax.plot([], [], color=colour, label="cycle extremes" if len(heights) == 2 else label)
        for part, stable in _runs(branch[result.column("stable")]):
            for height in heights:
                ax.plot(
                    x[part], height[part], style.line_style(stable), color=colour, lw=1.7 if stable else 1.0
                )
            if stable and len(heights) == 2:
                ax.fill_between(x[part], heights[0][part], heights[1][part], color=colour, alpha=0.1, lw=0)
    for i, kind in enumerate(kinds):
        value, height = (result.points[c].to_numpy()[i] for c in (name, column))
        of_cycle = kind != "hopf" and np.isfinite(periods[i])
        if y in result.states and of_cycle:
            height = _peak(result, cycles, name, value, periods[i], y, height)
        if np.isfinite(height):
            _mark(ax, str(kind), value, height)
    _hide_poles(result, ax, y, column)


def _peak(
    result: Diagram, cycles: list, name: str, value: float, period: float, y: str, default: float
) -> float:
    """The maximum of a state on the cycle at a special point."""
    for branch in cycles:
        here = (branch[name] == value) & (branch[result.column("period")] == period)
        if here.any():
            return float(_heights(result, branch, y, y)[1][np.argmax(here.to_numpy())])
    return default


def _hide_poles(result: Diagram, ax: Axes, y: str, column: str) -> None:
    """Keep a branch that runs to infinity from setting the scale."""
    heights, endless = [result.points[column].to_numpy()], False
    for branch in result.branches:
        runs_off = "unbounded" in branch.attrs["ends"]
        endless |= runs_off
        x = branch[next(iter(result.ranges))].to_numpy()
        travel = np.append(0, np.cumsum(np.abs(np.diff(x))))
        for height in _heights(result, branch, y, column):
            heights.append(
                np.interp(np.linspace(0.15, 0.85, 30) * travel[-1], travel, height) if runs_off else height
            )
    values = np.concatenate(heights)
    values = values[np.isfinite(values)]
    if endless and len(values) and np.ptp(values) > 0:
        ax.set_ylim(values.min() - 0.08 * np.ptp(values), values.max() + 0.08 * np.ptp(values))


def _draw_plane(result: Diagram, ax: Axes, across: str, up: str) -> None:
    for branch in result.branches:
        kind, x, y = branch.attrs["kind"], branch[across].to_numpy(), branch[up].to_numpy()
        if kind == "period_contour":
            for part, stable in _runs(branch[result.column("stable")]):
                label = f"period ({unit})" if (unit := result.unit(result.column("period"))) else "period"
                label = style.plain(label if stable else f"{label}, unstable")
                ax.plot(x[part], y[part], style.line_style(stable), color=style.GREY, lw=0.9, label=label)
            _label_contour(result, ax, x, y, branch.attrs["period"])
            continue
        colour, label = _CURVES[kind]
        # With several species, many curves belong to a state that an absent one invades, which no run shows.
        seen = branch[result.column("stable")].to_numpy() | (not branch.attrs["extinct"])
        for stretch, matters in _runs(seen):
            xs, ys = x[stretch], y[stretch]
            if not matters:
                ax.plot(xs, ys, color=colour, lw=1.0, alpha=0.3, label=f"{label}, already unstable")
            elif kind != "hopf":
                ax.plot(xs, ys, color=colour, lw=1.0 if kind == "branch_point" else 1.4, label=label)
            else:
                for part, supercritical in _runs(branch[result.column("supercritical")][stretch]):
                    text = f"Hopf, {'supercritical' if supercritical else 'subcritical'}"
                    line = style.line_style(supercritical)
                    ax.plot(xs[part], ys[part], line, color=colour, lw=1.7, label=text, zorder=3)
    for kind, rows in result.points.groupby(result.column("kind")):
        _mark(ax, str(kind), rows[across], rows[up])


def _label_contour(result: Diagram, ax: Axes, x: np.ndarray, y: np.ndarray, period: float) -> None:
    """Write the period on a contour, where it is furthest from the edges, other labels and special points."""
    low, high = np.array(list(result.ranges.values())).T
    spots = (np.stack([x, y], axis=1) - low) / (high - low)
    room = np.minimum(np.minimum(spots, 1 - spots).min(axis=1) * 2, 0.15)
    for taken in [
        *(text.get_position() for text in ax.texts),
        *result.points[list(result.ranges)].to_numpy(),
    ]:
        room = np.minimum(room, np.linalg.norm(spots - (np.array(taken) - low) / (high - low), axis=1))
    travel = np.append(0, np.cumsum(np.linalg.norm(np.diff(spots, axis=0), axis=1)))
    if travel[-1] > 0.02:
        best = np.argmax(room - 0.02 * np.abs(travel / travel[-1] - 0.3))
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.6}
        ax.text(
            x[best],
            y[best],
            f"{period:g}",
            ha="center",
            va="center",
            fontsize="x-small",
            bbox=backing,
            clip_on=True,
        )
