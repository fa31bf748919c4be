"""Runs and cycles: in phase space, and as sections."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._scan.regimes import required_field, varied_names
from .._solvers.section import Section
from .._solvers.variables import layout_of
from . import style
from .series import chosen_names, unit

# The state that defines a section varies on it by no more than this share, the error of locating it.
_FIXED = 1e-9


def _numbers(result: Any, states: Sequence[str] | None) -> list[str]:
    """The names of numbers to draw: those given, or else every entry of the flat state."""
    names = chosen_names(result, states, getattr(getattr(result, "labels", None), "states", ()))
    layout = layout_of(result)
    return [layout.elements[layout.index(name)] for name in names]


def phase_portrait(
    result: Any, states: Sequence[str] | None = None, *, ax: Axes | None = None, **line: object
) -> Axes:
    """A trajectory, cycle or section in two or three states or outputs, by default the first three states.

    `line` goes to matplotlib's `plot`. Draw again on the same axes to add an orbit.

    Examples:
        >>> ax = jp.plot.phase_portrait(jp.cycle(jp.models.NPZ().replace(q=0.11)), ["P", "Z"])
    """
    names = _numbers(result, states)
    if states is None:
        names = names[: 2 if isinstance(result, Section) and ax is None else 3]
        names = names if ax is None or ax.name == "3d" else names[:2]
    if len(names) not in (2, 3):
        raise ValueError(f"a phase portrait needs two or three states, not {len(names)}")
    ax = style.axes(ax, (6.0, 5.2), **({"projection": "3d"} if len(names) == 3 else {}))
    if (ax.name == "3d") != (len(names) == 3):
        raise ValueError("three states need axes with projection='3d', and two need plain axes")
    if isinstance(result, Section):
        look = {"linestyle": "none", "marker": ".", "markersize": 3}
    else:
        look = {"linestyle": style.line_style(getattr(result, "stable", True)), "linewidth": 0.9}
    (drawn,) = ax.plot(
        *(np.asarray(result[name]) for name in names), color=style.colour(len(ax.lines)), **look
    )
    drawn.set(**line)
    labels = [style.with_unit(name, unit(result, name)) for name in names]
    ax.set(**{f"{axis}label": label for axis, label in zip("xyz", labels, strict=False)})
    if len(names) == 3:
        ax.set_box_aspect(None, zoom=0.88)  # pyright: ignore[reportCallIssue]
        ax.locator_params(nbins=5)
    return ax


def poincare(section: Section, states: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """A section's points in two states, by default the first two that vary on it.

    Examples:
        >>> ax = jp.plot.poincare(jp.maxima(jp.models.NPZ().replace(q=0.142, N0=1.0), "N"))
    """
    if states is None and len(names := _numbers(section, None)) > 2:
        ys = np.asarray(section.ys)
        fixed = np.ptp(ys, axis=0) <= _FIXED * np.abs(ys).max(axis=0)
        states = [names[i] for i in np.argsort(fixed, kind="stable")[:2]]
    return phase_portrait(section, states, ax=ax)


def return_map(pairs: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """What `jp.return_map` found, with the diagonal on which a cycle's points lie.

    Examples:
        >>> ax = jp.plot.return_map(jp.return_map(jp.models.NPZ().replace(q=0.142, N0=1.0), "N"))
    """
    if not isinstance(pairs, xr.Dataset) or not {"current", "next"} <= set(pairs):
        raise ValueError("expected the result of jp.return_map")
    ax = style.axes(ax, (5.4, 5.0))
    ax.plot(pairs["current"], pairs["next"], ".", color=style.BLUE, markersize=3)
    first = float(pairs["current"][0])
    ax.axline((first, first), slope=1, color=style.GREY, linewidth=0.8)
    state, units = pairs.attrs["state"], pairs["current"].attrs.get("units")
    ax.set_xlabel(style.with_unit(f"maximum n of {state}", units))
    ax.set_ylabel(style.with_unit(f"maximum n + {pairs.attrs['lag']} of {state}", units))
    return ax


def orbit_diagram(scan: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """What `jp.orbit_diagram` found. A cross on the axis marks a run that failed.

    Examples:
        >>> ax = jp.plot.orbit_diagram(jp.orbit_diagram(jp.models.NPZ(), {"q": [0.09, 0.11]}, "N"))
    """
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


def multipliers(cycle: object, *, ax: Axes | None = None) -> Axes:
    """A cycle's Floquet multipliers and the unit circle. One far outside it is labelled at the edge.

    Examples:
        >>> ax = jp.plot.multipliers(jp.cycle(jp.models.NPZ().replace(q=0.11)))
    """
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
