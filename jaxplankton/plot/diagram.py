"""Bifurcation diagrams in one parameter and in two."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.interpolate import PchipInterpolator

from .._diagram.result import Diagram
from .._model.layout import whole_name
from .._model.names import suggestion
from .._tracer.course import ON_EDGE
from . import style

# How many pieces each step of a curve is drawn in.
_SUBDIVISIONS = 6
# Two rows are one point if they differ by this share, which is rounding.
_SAME_POINT = 1e-12
# A special point is a row of a branch if their parameters agree to this share.
_SAME_VALUE = 1e-9
# More labels than this, longer ones, or more elements in a legend cannot be read.
_MOST_LABELS, _LONGEST_LABEL, _ELEMENTS_NAMED = 8, 30, 6
_CURVES = {
    "hopf": (style.BLUE, "Hopf"),
    "fold": (style.VERMILION, "fold"),
    "branch_point": (style.BLACK, "branch point"),
    "cycle_fold": (style.GREEN, "fold of cycles"),
    "period_doubling": (style.PURPLE, "period doubling"),
    "torus": (style.ORANGE, "torus"),
    "homoclinic": (style.SKY, "homoclinic orbits"),
}
MARKS = {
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
    """Draw a diagram, as `Diagram.plot` does.

    Examples:
        >>> line = jp.diagram(jp.models.NPZ(), {"q": (0.015, 0.15)}, kinds=["equilibrium"])
        >>> ax = jp.plot.diagram(line, y="Z")
    """
    names = list(result.ranges)
    if y is not None and len(names) == 2:
        raise ValueError("a diagram in two parameters shows both of them, so it takes no y")
    variables = [*result.states, *result.outputs]
    wholes = list(dict.fromkeys(map(whole_name, variables)))
    y = y or ("P" if "P" in wholes else wholes[0])
    elements = [
        name for name in (*variables, "period") if y.replace(" ", "") in (name, whole_name(name)) or y == name
    ]
    if not elements:
        raise ValueError(f"cannot plot {y!r}; {suggestion(y, [*wholes, 'period'])}")
    ax = style.axes(ax)
    fresh = not ax.has_data()
    if len(names) == 2:
        _draw_plane(result, ax, *names)
        column = y = names[1]
    elif y == "period" or len(elements) == 1:
        column = _column(result, elements[0])
        _draw_line(result, ax, names[0], elements[0])
    else:
        column = _column(result, elements[0])
        _draw_elements(result, ax, names[0], elements)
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


def _runs(flags: object, drawn: npt.ArrayLike = True) -> Iterator[tuple[slice, bool]]:
    """Stretches of `drawn` steps, and whether a flag holds on each, as it does on a step if at either end."""
    flags = np.asarray(flags, bool)
    start = 0
    for flag, steps in itertools.groupby(np.where(drawn, flags[:-1] | flags[1:], -1)):
        stop = start + len(list(steps))
        if flag >= 0:
            yield slice(start, stop + 1), bool(flag)
        start = stop


def _stable_runs(result: Diagram, branch: xr.Dataset, name: str) -> Iterator[tuple[slice, bool]]:
    """`_runs` of stability, without a step from where a family leaves the box to where it comes back."""
    on_edge = np.isclose(branch[name].to_numpy()[:, None], result.ranges[name], rtol=ON_EDGE, atol=0)
    return _runs(branch[result.column("stable")], ~(on_edge[:-1] & on_edge[1:]).any(axis=1))


def _mark(ax: Axes, kind: str, x: Any, y: Any) -> None:
    marker, colour, label = MARKS[kind]
    size = 11 if marker == "*" else 6
    ax.plot(x, y, marker, ms=size, mfc=colour, mec=style.BLACK, mew=0.8, label=label, zorder=4)


def _column(result: Diagram, y: str) -> str:
    return result.states.get(y) or (y if y in result.outputs else result.column("period"))


def _on_cycles(result: Diagram, branch: xr.Dataset, field: str, y: str) -> np.ndarray:
    """The minimum, maximum or mean of a state or output."""
    if y in result.states:
        return branch[result.column(field)].sel({result.column("state"): y}).to_numpy()
    return branch[f"{result.column(field)}_{y}"].to_numpy()


def _is_forced(result: Diagram) -> bool:
    return result.attrs.get("forced") == "true"


def _heights(result: Diagram, branch: xr.Dataset, y: str) -> list[np.ndarray]:
    """What a branch shows on the vertical axis: one curve, a cycle's two extremes, or nothing."""
    if branch.attrs["kind"] == "cycle" and (y in result.states or y in result.outputs):
        return [_on_cycles(result, branch, end, y) for end in ("minimum", "maximum")]
    return [branch[column].to_numpy()] if (column := _column(result, y)) in branch else []


def _smooth(*columns: np.ndarray) -> list[np.ndarray]:
    """Columns that are drawn against each other, with points between theirs that round off the polygon."""
    points = np.column_stack(columns)
    lengths = np.linalg.norm(np.diff(points, axis=0) / (np.ptp(points, axis=0) + 1e-300), axis=1)
    along = np.append(0, np.cumsum(lengths))
    distinct = np.append(True, lengths > _SAME_POINT)
    if distinct.sum() < 3 or not np.isfinite(along[-1]):
        return list(columns)
    # This spline never overshoots its points, so a fold stays where it is and a corner stays sharp.
    spline = PchipInterpolator(along[distinct], points[distinct])
    dense = spline(
        np.interp(
            np.arange(0, distinct.sum() - 1, 1 / _SUBDIVISIONS), np.arange(distinct.sum()), along[distinct]
        )
    )
    return list(np.vstack([dense, points[-1:]]).T)


def _draw_line(result: Diagram, ax: Axes, name: str, y: str) -> None:
    shown = set()
    for branch in result.branches:
        x, heights = branch[name].to_numpy(), _heights(result, branch, y)
        colour, label = (
            (style.BLUE, "cycle") if branch.attrs["kind"] == "cycle" else (style.BLACK, "equilibrium")
        )
        # A forced model's response is read by its mean, within the band of its extremes.
        means = [_on_cycles(result, branch, "mean", y)] if len(heights) == 2 and _is_forced(result) else []
        if heights and label not in shown:
            shown.add(label)
            ax.plot(
                [],
                [],
                color=colour,
                label="mean" if means else "cycle extremes" if len(heights) == 2 else label,
            )
        for part, stable in _stable_runs(result, branch, name) if heights else ():
            xs, *lines = _smooth(x[part], *(height[part] for height in heights + means))
            for line in lines[2:] or lines:
                ax.plot(xs, line, style.line_style(stable), color=colour, lw=1.7 if stable else 1.0)
            if stable and len(heights) == 2:
                ax.fill_between(
                    xs, lines[0], lines[1], color=colour, alpha=0.1, lw=0, label="range" if means else None
                )
    for _, point in result.points.iterrows():
        if np.isfinite(height := _height_at(result, point, name, y)):
            _mark(ax, str(point[result.column("kind")]), point[name], height)
    _hide_poles(result, ax, y)
    _label_absences(result, ax, name, y)


def _draw_elements(result: Diagram, ax: Axes, name: str, elements: list[str]) -> None:
    """An array as a line for each element: its value, or on a cycle its mean."""
    colours = colormaps[style.COLOUR_MAP](np.linspace(0, 0.9, len(elements)))
    for i, (element, colour) in enumerate(zip(elements, colours, strict=True)):
        if i % -(-len(elements) // _ELEMENTS_NAMED) == 0:
            ax.plot([], [], color=colour, label=style.plain(element))
        parts: dict[bool, list[np.ndarray]] = {True: [], False: []}
        for branch in result.branches:
            cyclic = branch.attrs["kind"] == "cycle"
            height = (
                _on_cycles(result, branch, "mean", element)
                if cyclic
                else branch[_column(result, element)].to_numpy()
            )
            for part, stable in _stable_runs(result, branch, name):
                parts[stable] += [
                    np.column_stack([branch[name].to_numpy(), height])[part],
                    np.full((1, 2), np.nan),
                ]
        for stable, pieces in parts.items():
            if pieces:
                ax.plot(
                    *np.concatenate(pieces).T,
                    style.line_style(stable),
                    color=colour,
                    lw=1.4 if stable else 0.9,
                )


def _height_at(result: Diagram, row: pd.Series, name: str, y: str) -> float:
    """Where to mark a special point: on a cycle at its maximum, or under forcing at its mean."""
    point, states = row.to_dict(), list(result.states.values())
    kind, period = (point[result.column(field)] for field in ("kind", "period"))
    of_cycle = kind == "homoclinic" and y in result.outputs or (kind != "hopf" and np.isfinite(period))
    if _column(result, y) in point and not (of_cycle and y in result.states):
        return float(point[_column(result, y)])
    places = []
    for branch in (branch for branch in result.branches if (branch.attrs["kind"] == "cycle") == of_cycle):
        for i in np.flatnonzero(np.isclose(branch[name], point[name], rtol=_SAME_VALUE, atol=0)):
            gap = sum(abs(branch[state].to_numpy()[i] - point[state]) for state in states)
            height = (
                _on_cycles(result, branch, "mean", y)
                if _is_forced(result)
                else _heights(result, branch, y)[-1]
            )
            places.append((gap, height[i]))
    return float(min(places)[1]) if places else float(point.get(_column(result, y), np.nan))


def _label_absences(result: Diagram, ax: Axes, name: str, y: str) -> None:
    """Write on each branch which species it lacks, unless they are too many to read."""
    lacking = [
        branch for branch in result.branches if branch.attrs["extinct"] and _heights(result, branch, y)
    ]
    (low, high), (bottom, top), taken = result.ranges[name], ax.get_ylim(), []
    for branch in lacking if len(lacking) <= _MOST_LABELS else ():
        heights = _heights(result, branch, y)
        height = (
            _on_cycles(result, branch, "mean", y) if _is_forced(result) and len(heights) == 2 else heights[-1]
        )
        spots = np.column_stack(
            [(branch[name].to_numpy() - low) / (high - low), (height - bottom) / (top - bottom)]
        )
        room = np.minimum(np.minimum(spots[:, 0], 1 - spots[:, 0]), 0.2) - 9 * (
            np.abs(spots[:, 1] - 0.5) > 0.5
        )
        for spot in taken:
            room = np.minimum(room, np.linalg.norm((spots - spot) * [1, 3], axis=1) - 0.1)
        text = f"no {branch.attrs['extinct']}"
        if room.max() > 0 and len(text) < _LONGEST_LABEL:
            taken.append(spots[row := np.argmax(room)])
            place = (float(branch[name][row]), float(height[row]))
            ax.annotate(
                style.plain(text),
                place,
                (0, 3),
                textcoords="offset points",
                ha="center",
                fontsize="x-small",
                color=style.GREY,
            )


def _hide_poles(result: Diagram, ax: Axes, y: str) -> None:
    """Keep a branch that runs to infinity from setting the scale."""
    heights, endless = [np.asarray(result.points.get(_column(result, y), []), float)], False
    for branch in result.branches:
        runs_off = "unbounded" in branch.attrs["ends"]
        endless |= runs_off
        x = branch[next(iter(result.ranges))].to_numpy()
        travel = np.append(0, np.cumsum(np.abs(np.diff(x))))
        for height in _heights(result, branch, y):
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
                ax.plot(
                    *_smooth(x[part], y[part]),
                    style.line_style(stable),
                    color=style.GREY,
                    lw=0.9,
                    label=label,
                )
            _label_contour(result, ax, x, y, branch.attrs["period"])
            continue
        colour, label = _CURVES[kind]
        # With several species, many curves belong to a state that an absent one invades, which no run shows.
        seen = branch[result.column("stable")].to_numpy() | (not branch.attrs["extinct"])
        for stretch, matters in _runs(seen):
            xs, ys = x[stretch], y[stretch]
            if not matters:
                ax.plot(*_smooth(xs, ys), color=colour, lw=1.0, alpha=0.3, label=f"{label}, already unstable")
            elif kind != "hopf":
                ax.plot(
                    *_smooth(xs, ys), color=colour, lw=1.0 if kind == "branch_point" else 1.4, label=label
                )
            else:
                for part, supercritical in _runs(branch[result.column("supercritical")][stretch]):
                    text = f"Hopf, {'supercritical' if supercritical else 'subcritical'}"
                    line = style.line_style(supercritical)
                    ax.plot(*_smooth(xs[part], ys[part]), line, color=colour, lw=1.7, label=text, zorder=3)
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
