"""Maps of a scan: what happens where, and which start leads to which attractor."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from .._model.layout import whole_name
from .._model.names import suggestion
from .._scan.regimes import Regimes, attractor_names, regimes, required_field, result_field, varied_names
from .._scan.regimes import basins as find_basins
from .._solvers.settle import Kind
from . import style

# Equilibria are pale, so that the cycles' colours and a diagram's curves stand out.
_STEADY = "#E9EEF2"
_EXTINCT = ("#E3CFA8", "#B9A27E", "#C9B8D6", "#A9C4C9", "#8A7B66", "#D9B3B3")
_WANDERING = {Kind.chaotic: style.VERMILION, Kind.quasiperiodic: style.PURPLE}
_NO_VERDICT = (style.BLACK, "#555555", style.GREY)
# Periods that differ by less than this share are one period, and need no colour bar.
_SAME_PERIOD = 1e-6


def regime_map(
    scan: xr.Dataset,
    *,
    diagram: Any = None,
    x: str | None = None,
    y: str | None = None,
    state: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """What a scan of `jp.attractor` found at each point. Cycles are coloured by their period.

    Args:
        scan: A grid in one or two names, or a table of points. Pick from a larger grid with `scan.isel`.
        diagram: A `Diagram` in the same parameters, whose curves are laid over the map.
        x: The name on the horizontal axis, by default the first.
        y: The name on the vertical axis, by default the next.
        state: In a scan of one name, the state whose extremes and mean are drawn. By default P, or the first.
            An output is drawn from the variables `minimum_NAME`, `maximum_NAME` and `mean_NAME`.
        ax: The axes to draw on.

    Examples:
        >>> scan = jp.scan(jp.attractor, jp.models.NPZ(), {"q": [0.05, 0.11], "N0": [0.6, 1]})
        >>> ax = jp.plot.regime_map(scan)
    """
    found = regimes(scan)
    names = _axis_names(scan, found.labels, x, y)
    if diagram is not None:
        _check_diagram(diagram, names)
    colours, ax = _regime_colours(found), style.axes(ax, (7.4, 5.6))
    if len(names) == 1:
        keys = _draw_extremes(ax, scan, found, colours, names[0], state)
    else:
        keys = _draw_regimes(ax, scan, found, colours, names)
    if diagram is not None:
        frame = {
            "xlim": ax.get_xlim(),
            "ylim": ax.get_ylim(),
            "xlabel": ax.get_xlabel(),
            "ylabel": ax.get_ylabel(),
        }
        diagram.plot(ax=ax, **({"y": _shown_state(scan, state)} if len(names) == 1 else {}))
        if own := ax.get_legend():
            keys |= {text.get_text(): key for text, key in zip(own.texts, own.legend_handles, strict=True)}
        ax.set(**frame)
    _legend_below(ax, keys)
    return ax


def basins(scan: xr.Dataset, *, x: str | None = None, y: str | None = None, ax: Axes | None = None) -> Axes:
    """Which attractor each start of a scan reaches. It takes the scan, or what `jp.basins` made of it.

    Examples:
        >>> scan = jp.scan(jp.attractor, jp.models.NPZ(), {"P": [0.05, 0.1], "Z": [0.05, 0.1]})
        >>> ax = jp.plot.basins(scan)
    """
    found = scan if isinstance(scan, xr.Dataset) and "basin" in scan else find_basins(scan)
    labels = found["basin"]
    names = _axis_names(xr.Dataset({"status": labels}), labels, x, y)
    ax = style.axes(ax, (6.4, 5.6))
    texts = ["no verdict", *attractor_names(found)]
    palette = [colour for colour in style.PALETTE if colour != style.BLACK]
    colours = [style.BLACK, *(palette[i % len(palette)] for i in range(len(texts) - 1))]
    _fill(ax, labels + 1, names, cmap=ListedColormap(colours), norm=Normalize(-0.5, len(colours) - 0.5))
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        axis.set_label_text(
            style.with_unit(f"starting {name.removeprefix('y0.')}", labels[name].attrs.get("units"))
        )
    _legend_below(ax, {style.plain(texts[i]): Patch(color=colours[i]) for i in np.unique(labels + 1)})
    return ax


def _axis_names(scan: xr.Dataset, values: xr.DataArray, x: str | None, y: str | None) -> list[str]:
    varied = varied_names(scan)
    if not 1 <= values.ndim <= 2:
        raise ValueError(f"a map needs a grid in one or two names, not {values.ndim}; pick with scan.isel")
    for name in (x, y):
        if name is not None and name not in varied:
            raise ValueError(f"the scan does not vary {name!r}; {suggestion(name, varied)}")
    if x is not None and x == y:
        raise ValueError(f"x and y are both {x!r}")
    rest = iter(name for name in varied if name not in (x, y))
    return [name for name in (x or next(rest, None), y or next(rest, None)) if name is not None]


def _check_diagram(diagram: Any, names: list[str]) -> None:
    """A diagram puts its first parameter on the horizontal axis."""
    if list(diagram.ranges) != names:
        raise ValueError(f"the diagram must vary {' and then '.join(names)}, as the map does")


def _regime_colours(found: Regimes) -> list[str]:
    colours: list[str] = []
    for kind, extinct in zip(found.kinds, found.extinct, strict=True):
        if kind == Kind.undecided or extinct:
            choices = _EXTINCT if extinct else _NO_VERDICT
            colours.append(choices[sum(colour in choices for colour in colours) % len(choices)])
        else:
            colours.append({Kind.equilibrium: _STEADY, Kind.cycle: style.GREEN, **_WANDERING}[kind])
    return colours


def _fill(ax: Axes, values: xr.DataArray, names: list[str], **look: Any) -> Any:
    """Colour a grid's cells, or a table's points. NaN is left clear."""
    axes = [values[name] for name in names]
    ax.set(**{f"{axis}label": style.label_of(along) for axis, along in zip("xy", axes, strict=False)})
    if set(names) != set(values.dims):
        heights = axes[1] if len(axes) > 1 else np.zeros(values.size)
        size = np.clip(6e4 / values.size, 1, 30)
        # Pale dots need a rim, unless they are so many that rims would hide them.
        rim = {"linewidths": 0.3 if size > 10 else 0, "edgecolors": style.GREY}
        return ax.scatter(axes[0], heights, size, values, rasterized=True, **rim, **look)
    values = values.sortby(names).transpose(*names[::-1])
    ax.set(
        **{
            f"{axis}scale": style.scale_of(values[name].values)
            for axis, name in zip("xy", names, strict=False)
        }
    )
    edges = [style.cell_edges(values[name].values) for name in names]
    if len(names) == 1:
        edges.append(np.array([0.0, 1.0]))
        ax.set_yticks([])
    return ax.pcolormesh(*edges, np.atleast_2d(values.values), rasterized=True, **look)


def _draw_regimes(
    ax: Axes, scan: xr.Dataset, found: Regimes, colours: list[str], names: list[str]
) -> dict[str, Any]:
    _fill(ax, found.labels, names, cmap=ListedColormap(colours), norm=Normalize(-0.5, len(colours) - 0.5))
    keys: dict[str, Any] = {
        name: Patch(facecolor=c, edgecolor=style.GREY) for name, c in zip(found.names, colours, strict=True)
    }
    if "cycle" in keys:
        period = required_field(scan, "period")
        periods = period.where(found.labels == found.names.index("cycle"))
        low, high = float(periods.min()), float(periods.max())
        if high > low * (1 + _SAME_PERIOD):
            _draw_periods(
                ax, periods, names, style.with_unit("period of the cycle", period.attrs.get("units"))
            )
            del keys["cycle"]
        else:
            keys[f"cycle, period {low:.6g} {period.attrs.get('units', '')}".rstrip()] = keys.pop("cycle")
    stable = result_field(scan, "coexistence_stable")
    if (
        stable is not None
        and stable.ndim == 2
        and min(stable.shape) > 1
        and stable.any()
        and not stable.all()
    ):
        stable = stable.sortby(names).transpose(*names[::-1])
        ax.contour(stable[names[0]], stable[names[1]], stable, [0.5], colors=style.BLACK, linewidths=0.8)
        keys["edge of stable coexistence"] = Line2D([], [], color=style.BLACK, linewidth=0.8)
    return {style.plain(name): key for name, key in keys.items()}


def _draw_periods(ax: Axes, periods: xr.DataArray, names: list[str], label: str) -> None:
    # A few very long periods, in a cascade or near a homoclinic orbit, must not use up the colours.
    low, usual, high = np.nanquantile(periods, [0, 0.98, 1])
    top = usual if high > 1.5 * usual > 1.6 * low else high
    norm = LogNorm(low, top) if top > 4 * low else Normalize(low, top)
    cells = _fill(ax, periods, names, cmap=style.COLOUR_MAP, norm=norm)
    bar = ax.figure.colorbar(cells, ax=ax, label=label, extend="max" if top < high else "neither")
    if isinstance(norm, LogNorm):
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        bar.ax.yaxis.set_major_formatter(ScalarFormatter())
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _shown_state(scan: xr.Dataset, state: str | None) -> str:
    mean = required_field(scan, "mean")
    states = [str(name) for name in mean[mean.dims[-1]].values]
    outputs = [str(name).removeprefix("mean_") for name in scan if str(name).startswith("mean_")]
    outputs = [name for name in outputs if {f"minimum_{name}", f"maximum_{name}"} <= set(scan)]
    if state is None:
        return outputs[0] if outputs else "P" if "P" in states else states[0]
    if state not in (*states, *outputs):
        known = [name for name in states if whole_name(name) == state][:1] or [*states, *outputs]
        raise ValueError(f"no state {state!r} that is one number; {suggestion(state, known)}")
    return state


def _draw_extremes(
    ax: Axes, scan: xr.Dataset, found: Regimes, colours: list[str], name: str, state: str | None
) -> dict[str, Any]:
    """A state's range and mean against the one varied name."""
    state, along = _shown_state(scan, state), scan[name].values
    fields = [
        scan[f"{field}_{state}"]
        if f"{field}_{state}" in scan
        else (states := required_field(scan, field)).sel({states.dims[-1]: state})
        for field in ("minimum", "maximum", "mean")
    ]
    low, high, mean = (field.values for field in fields)
    for number, (label, kind) in enumerate(zip(found.names, found.kinds, strict=True)):
        here, colour = found.labels.values == number, colours[number].replace(_STEADY, style.BLUE)
        if kind == Kind.undecided:
            style.mark_on_axis(ax, along[here], label, colour)
        else:
            ax.vlines(along[here], low[here], high[here], color=colour, alpha=0.3, linewidth=1.5)
            ax.plot(along[here], mean[here], ".", color=colour, markersize=4, label=style.plain(label))
    ax.set(xlabel=style.label_of(scan[name]), xscale=style.scale_of(along))
    ax.set_ylabel(style.with_unit(f"mean and range of {state}", fields[0].attrs.get("units")))
    return {}


def _legend_below(ax: Axes, keys: dict[str, Any]) -> None:
    columns = 3 if max(map(len, keys), default=0) <= 26 else 2
    style.legend(ax, keys, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=columns)
