"""Runs and cycles: against time, in phase space, and as sections."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._scan.regimes import required_field, varied_names
from .._solvers.section import Section, state_index
from . import style


def _columns(result: Any, states: Sequence[str] | str | None) -> list[int]:
    """The columns of a result's `ys` that hold these states."""
    if not hasattr(result, "labels") or np.ndim(getattr(result, "ys", ())) != 2:
        raise ValueError(
            "expected one result of jp.simulate, jp.cycle, jp.poincare or jp.maxima, not a batch"
        )
    if not result.ok:
        raise ValueError(f"there is nothing to draw: {result.message}")
    known = result.labels.states
    chosen = known if states is None else [states] if isinstance(states, str) else states
    return [state_index(known, state) for state in chosen]


def _label(result: Any, i: int) -> str:
    return style.with_unit(result.labels.states[i], result.labels.units[i])


def time_series(
    result: Any, states: Sequence[str] | str | None = None, *, ax: Axes | None = None, log: bool = False
) -> Axes:
    """A trajectory's or a cycle's states against time. An unstable cycle is dashed."""
    columns, ax = _columns(result, states), style.axes(ax)
    names, units = result.labels.states, {result.labels.units[i] for i in columns}
    for i in columns:
        ax.plot(
            np.asarray(result.ts),
            np.asarray(result.ys)[:, i],
            color=style.colour(i),
            linestyle=style.line_style(getattr(result, "stable", True)),
            label=style.plain(names[i]) if len(units) == 1 else _label(result, i),
        )
    ax.set_xlabel(style.with_unit("time", result.labels.time_unit))
    listed = ", ".join(names[i] for i in columns) if len(columns) <= 7 else "state"
    ax.set_ylabel(style.with_unit(listed, units.pop() if len(units) == 1 else ""))
    ax.margins(x=0)
    if log:
        ax.set_yscale("log")
    if len(columns) > 1:
        style.legend(ax, **style.BESIDE)
    return ax


def phase_portrait(
    result: Any, states: Sequence[str] | None = None, *, ax: Axes | None = None, **line: Any
) -> Axes:
    """A trajectory, cycle or section in two or three states, by default the first three.

    `line` goes to matplotlib's `plot`. Draw again on the same axes to add an orbit.
    """
    columns = _columns(result, states)
    if states is None:
        columns = columns[: 2 if isinstance(result, Section) and ax is None else 3]
        columns = columns if ax is None or ax.name == "3d" else columns[:2]
    if len(columns) not in (2, 3):
        raise ValueError(f"a phase portrait needs two or three states, not {len(columns)}")
    ax = style.axes(ax, (6.0, 5.2), **({"projection": "3d"} if len(columns) == 3 else {}))
    if (ax.name == "3d") != (len(columns) == 3):
        raise ValueError("three states need axes with projection='3d', and two need plain axes")
    if isinstance(result, Section):
        look = {"linestyle": "none", "marker": ".", "markersize": 3}
    else:
        look = {"linestyle": style.line_style(getattr(result, "stable", True)), "linewidth": 0.9}
    (drawn,) = ax.plot(*np.asarray(result.ys)[:, columns].T, color=style.colour(len(ax.lines)), **look)
    drawn.set(**line)
    ax.set(**{f"{axis}label": _label(result, i) for axis, i in zip("xyz", columns, strict=False)})
    if len(columns) == 3:
        ax.set_box_aspect(None, zoom=0.88)  # pyright: ignore[reportCallIssue]
        ax.locator_params(nbins=5)
    return ax


def poincare(section: Section, states: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """A section's points in two states, by default the first two that vary on it."""
    if states is None and len(columns := _columns(section, None)) > 2:
        ys = np.asarray(section.ys)
        fixed = np.ptp(ys, axis=0) <= 1e-9 * np.abs(ys).max(axis=0)
        states = [section.labels.states[i] for i in sorted(columns, key=lambda i: fixed[i])[:2]]
    return phase_portrait(section, states, ax=ax)


def return_map(pairs: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """What `jp.return_map` found, with the diagonal on which a cycle's points lie."""
    if not isinstance(pairs, xr.Dataset) or not {"current", "next"} <= set(pairs):
        raise ValueError("expected the result of jp.return_map")
    ax = style.axes(ax, (5.4, 5.0))
    ax.plot(pairs["current"], pairs["next"], ".", color=style.BLUE, markersize=3)
    first = float(pairs["current"][0])
    ax.axline((first, first), slope=1, color=style.GREY, linewidth=0.8)
    state, unit = pairs.attrs["state"], pairs["current"].attrs.get("units")
    ax.set_xlabel(style.with_unit(f"maximum n of {state}", unit))
    ax.set_ylabel(style.with_unit(f"maximum n + {pairs.attrs['lag']} of {state}", unit))
    return ax


def orbit_diagram(scan: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """What `jp.orbit_diagram` found. A cross on the axis marks a run that failed."""
    if not isinstance(scan, xr.Dataset) or "maxima" not in scan or len(names := varied_names(scan)) != 1:
        raise ValueError("expected the result of jp.orbit_diagram in one parameter")
    ax, x, peaks = style.axes(ax), scan[names[0]], scan["maxima"]
    dots = {"color": style.BLACK, "markersize": 1, "markeredgewidth": 0, "rasterized": True}
    ax.plot(np.repeat(x.values, peaks.shape[-1]), peaks.values.ravel(), "o", **dots)
    style.mark_on_axis(ax, x.values[required_field(scan, "status").values != 0], "failed", style.VERMILION)
    ax.set_xlabel(style.label_of(x))
    ax.set_ylabel(style.with_unit(f"maxima of {scan.attrs['state']}", peaks.attrs.get("units")))
    style.legend(ax)
    return ax


def multipliers(cycle: Any, *, ax: Axes | None = None) -> Axes:
    """A cycle's Floquet multipliers and the unit circle. One far outside it is labelled at the edge."""
    values = np.asarray(getattr(cycle, "multipliers", cycle))
    if values.dtype.kind not in "fci" or values.ndim != 1 or np.isnan(values).any():
        raise ValueError("expected a cycle that was found, or a list of multipliers")
    ax, angles = style.axes(ax, (5.4, 5.0)), np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angles), np.sin(angles), color=style.GREY, linewidth=1)
    ax.axhline(0, color=style.GREY, linewidth=0.4)
    ax.axvline(0, color=style.GREY, linewidth=0.4)
    size, edge = np.abs(values), 2.0
    shown = np.minimum(size, edge) * np.exp(1j * np.angle(values))
    for chosen, marker, colour, label in (
        (size < 1, "o", style.BLUE, "stable"),
        (size >= 1, "D", style.VERMILION, "unstable"),
    ):
        if chosen.any():
            ax.plot(np.real(shown[chosen]), np.imag(shown[chosen]), marker, color=colour, label=label)
    for place, modulus in zip(shown[size > edge], size[size > edge], strict=True):
        where = {"xytext": (0, 8), "textcoords": "offset points", "ha": "center"}
        ax.annotate(f"|μ| = {modulus:.3g}", (place.real, place.imag), fontsize="small", **where)
    reach = 1.25 * np.abs(shown).max(initial=1.0)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="Re μ", ylabel="Im μ", aspect="equal")
    style.legend(ax, loc="upper left")
    return ax
