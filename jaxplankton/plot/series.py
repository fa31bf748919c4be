"""States and outputs against time: lines for numbers, and heat maps for arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from .._model.dimensions import coords_of
from . import style

# Lines share one panel if their peaks are within this factor, on a plain axis and on a logarithmic one.
# If not, they are parted into groups within its square root.
_SIMILAR, _SIMILAR_IN_LOGS = 10.0, 1e4
# A logarithmic scale ends at this share of the peak, or a species that dies out would flatten the rest.
_FLOOR = 1e-6
_MOST_PANELS, _MOST_NAMES_IN_LABEL, _MOST_TICK_NAMES = 8, 7, 30


def chosen_names(result: Any, names: Sequence[str] | str | None, default: Sequence[str]) -> list[str]:
    """The names to draw, once the result is known to be one run or cycle that was found."""
    if not hasattr(result, "labels") or np.ndim(getattr(result, "ys", ())) != 2:
        raise ValueError(
            "expected one result of jp.simulate, jp.cycle, jp.poincare or jp.maxima, not a batch"
        )
    if not result.ok:
        raise ValueError(f"there is nothing to draw: {result.message}")
    return list(default if names is None else [names] if isinstance(names, str) else names)


def time_series(
    result: Any,
    states: Sequence[str] | str | None = None,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    log: bool = False,
    floor: float | None = None,
) -> Axes:
    """A trajectory's or a cycle's states or outputs against time. An unstable cycle is dashed.

    An array is a heat map over time and its coordinate. It gets a panel of its own, as do lines whose units
    differ or whose sizes are more than ten times apart.

    Args:
        result: What `jp.simulate` or `jp.cycle` returned.
        states: The states, outputs or elements (`"P[3]"`) to draw, by default every state.
        ax: Axes on which to draw all the lines or one heat map, or a list with axes for each name.
        log: Whether values are on a logarithmic scale.
        floor: Where that scale ends, by default at a millionth of the peak.

    Returns:
        The axes of the top panel. `ax.figure.axes` has the others.

    Examples:
        >>> ax = jp.plot.time_series(jp.cycle(jp.models.NPZ().replace(q=0.11)), ["P", "grazing"])
    """
    layout = getattr(getattr(result, "labels", None), "layout", None)
    names = chosen_names(result, states, layout.names if layout else ())
    if not names:
        raise ValueError("name at least one state or output to draw")
    if floor is not None and not 0 < floor < np.inf:
        raise ValueError(f"floor must be a positive number, not {floor!r}")
    values = {name: np.asarray(result[name]) for name in names}
    groups, panels = _panels(result, values, ax, log)
    for group, panel in zip(groups, panels, strict=True):
        if values[group[0]].ndim > 1:
            _heat_map(panel, result, group[0], values[group[0]], log, floor)
        else:
            _lines(panel, result, {name: values[name] for name in group}, names, log, floor)
    for panel in panels if ax is not None else panels[-1:]:
        panel.set_xlabel(style.with_unit("time", result.labels.time_unit))
    if ax is None:
        style.figure_of(panels).align_ylabels(panels)
    return panels[0]


def _panels(
    result: object, values: dict[str, np.ndarray], ax: Any, log: bool
) -> tuple[list[list[str]], list[Axes]]:
    """The names in each panel, and its axes."""
    if isinstance(ax, Axes):
        if len(values) > 1 and (arrays := [name for name, v in values.items() if v.ndim > 1]):
            raise ValueError(f"{arrays[0]} is an array and needs axes of its own; give ax= one for each name")
        return [list(values)], [ax]
    if ax is not None:
        if len(ax) != len(values):
            raise ValueError(f"ax lists {len(ax)} axes, but there are {len(values)} names to draw")
        return [[name] for name in values], list(ax)
    similar, fewest = _SIMILAR_IN_LOGS if log else _SIMILAR, _grouped(result, values, np.inf)
    groups = fewest if _grouped(result, values, similar) == fewest else _grouped(result, values, similar**0.5)
    if len(groups) > _MOST_PANELS:
        groups = fewest
    height = style.SIZE[1] if len(groups) == 1 else 1.0 + 1.7 * len(groups)
    return groups, style.panels(len(groups), size=(style.SIZE[0], height), sharex=True)


def _grouped(result: object, values: dict[str, np.ndarray], similar: float) -> list[list[str]]:
    peaks = {name: float(np.abs(v[np.isfinite(v)]).max(initial=0.0)) for name, v in values.items()}
    groups: list[list[str]] = []
    for name in sorted(values, key=lambda name: -peaks[name]):
        for group in groups:
            first = group[0]
            alike = values[name].ndim == values[first].ndim == 1 and unit(result, name) == unit(result, first)
            if alike and not 0 < similar * peaks[name] < peaks[first]:
                group.append(name)
                break
        else:
            groups.append([name])
    place = list(values).index
    return sorted((sorted(group, key=place) for group in groups), key=lambda group: place(group[0]))


def unit(result: Any, name: str) -> str:
    labels = result.labels
    return labels.units[labels.states.index(name)] if labels.model is None else labels.model.unit_of(name)


def _lowest(values: Sequence[np.ndarray], floor: float | None) -> float | None:
    """Where a logarithmic scale is cut off, or None if the values do not reach that far down."""
    peaks = [peak for v in values if (peak := np.nanmax(v, initial=0.0)) > 0]
    if floor is not None or not peaks:
        return floor
    lowest = _FLOOR * min(peaks)
    return lowest if any((v < lowest).any() for v in values if (v > 0).any()) else None


def _lines(
    ax: Axes, result: Any, values: dict[str, np.ndarray], drawn: list[str], log: bool, floor: float | None
) -> None:
    units, states = {unit(result, name) for name in values}, result.labels.layout.names
    # A state keeps its colour from one figure to the next.
    order = [*states, *(name for name in drawn if name not in states)] if set(drawn) <= set(states) else drawn
    for name, series in values.items():
        ax.plot(
            np.asarray(result.ts),
            series,
            color=style.colour(order.index(name)),
            linestyle=style.line_style(getattr(result, "stable", True)),
            label=style.with_unit(name, unit(result, name) if len(units) > 1 else ""),
        )
    listed = ", ".join(values) if len(values) <= _MOST_NAMES_IN_LABEL else "state"
    label = style.with_unit(listed, units.pop() if len(units) == 1 else "")
    ax.set_ylabel(label if len(values) == len(drawn) else label.replace(" (", "\n(", 1))
    ax.margins(x=0)
    if log:
        ax.set_yscale("log")
        if (lowest := _lowest(list(values.values()), floor)) is not None:
            ax.set_ylim(lowest, 2 * max(lowest, *(np.nanmax(series) for series in values.values())))
    if len(values) > 1:
        style.legend(ax, **style.BESIDE)


def _heat_map(ax: Axes, result: Any, name: str, values: np.ndarray, log: bool, floor: float | None) -> None:
    model, ts = result.labels.model, np.asarray(result.ts)
    values, coords = values.reshape(len(ts), -1), coords_of(model, name)
    dim, labels = next(iter(coords.items()))
    if len(coords) > 1:
        dim, labels = f"element ({' × '.join(coords)})", np.arange(values.shape[1])
    numeric = labels.dtype.kind in "iuf" and len(np.unique(labels)) == len(labels)
    places = labels.astype(float) if numeric else np.arange(len(labels), dtype=float)
    order, norm, lowest = np.argsort(places), Normalize(), None
    if log and (values > 0).any():
        lowest = _lowest([values], floor)
        norm, values = LogNorm(lowest), values if lowest is None else np.maximum(values, lowest)
    rows = style.cell_edges(places[order], beyond=True)
    look = {"cmap": style.COLOUR_MAP, "norm": norm, "rasterized": True}
    cells = ax.pcolormesh(style.cell_edges(ts), rows, values.T[order], **look)
    ax.set(yscale=style.scale_of(places[order]), ylabel=style.with_unit(dim, model.unit_of(dim)))
    if not numeric and len(labels) <= _MOST_TICK_NAMES:
        ax.set_yticks(places, [style.plain(label) for label in labels])
    elif labels.dtype.kind in "iu":
        ax.yaxis.get_major_locator().set_params(**({"integer": True} if ax.get_yscale() == "linear" else {}))
    style.plain_log_ticks(ax.yaxis)
    if "depth" in dim.lower() and places.min() >= 0:
        ax.set_ylim(rows[-1], rows[0])
    label = style.with_unit(name, unit(result, name))
    ax.figure.colorbar(cells, ax=ax, label=label, extend="neither" if lowest is None else "min", pad=0.02)
