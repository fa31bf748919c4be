"""What all figures share: colours, lines, labels with units, and saving. It changes none of `rcParams`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from .._io.files import printable, replacing
from .._model.model import Model
from .._model.names import find_parameter
from .._model.outputs import variable_layout

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, BLACK = "#CC79A7", "#56B4E9", "#F0E442", "#000000"
GREY = "#8C8C8C"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK, YELLOW)
COLOUR_MAP = "viridis"
SIZE = (7.0, 4.6)
BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0)}


def colour(i: int) -> str:
    return PALETTE[i % len(PALETTE)]


def line_style(stable: ArrayLike) -> str:
    return "-" if stable else "--"


def plain(text: object) -> str:
    """Text that matplotlib shows as it is: never as mathematics, nor left out of a legend."""
    text = printable(str(text)).replace("$", r"\$")
    return "\N{HAIR SPACE}" + text if text.startswith("_") else text


def with_unit(name: object, unit: str | None) -> str:
    """An axis label such as "q (day⁻¹)"."""
    return plain(f"{name} ({unit})" if unit else name)


def label_of(variable: xr.DataArray) -> str:
    """The axis label for a variable or coordinate of a dataset."""
    return with_unit(variable.name, variable.attrs.get("units"))


def model_label(model: Model, name: str) -> str:
    """The axis label for a model's state, output or parameter."""
    if name in variable_layout(model):
        return with_unit(name, model.unit_of(name))
    return with_unit(name, find_parameter(model, name).description.unit)


def scale_of(values: np.ndarray) -> str:
    """Logarithmic for values that are spaced by equal ratios."""
    if len(values) < 3 or values.min() <= 0 or np.allclose(np.diff(values), values[1] - values[0], atol=0):
        return "linear"
    return "log" if np.allclose(values[1:] / values[:-1], values[1] / values[0]) else "linear"


def cell_edges(centres: np.ndarray, beyond: bool = False) -> np.ndarray:
    """The edges of cells round increasing values. The outer cells are halves, or with `beyond` whole."""
    if scale_of(centres) == "log":
        return np.exp(cell_edges(np.log(centres), beyond))
    if len(centres) == 1:
        return centres + np.array([-0.05, 0.05]) * (abs(centres[0]) or 1.0)
    inner, ends = (centres[1:] + centres[:-1]) / 2, centres[[0, -1]]
    first, last = 2 * ends - inner[[0, -1]] if beyond else ends
    return np.concatenate([[first], inner, [last]])


def plain_log_ticks(axis: Axis) -> None:
    """Label a short logarithmic axis 1, 2, 5, 10, where matplotlib would label only powers of ten."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def axes(ax: Axes | None = None, size: tuple[float, float] = SIZE, **options: object) -> Axes:
    """The user's axes, or those of a new figure."""
    return ax if ax is not None else panels(1, size=size, subplot_kw=options)[0]


def panels(rows: int, columns: int = 1, size: tuple[float, float] = SIZE, **options: Any) -> list[Axes]:
    """The axes of a new figure, row by row. `options` go to `plt.subplots`."""
    _, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return list(grid.flat)


def legend(ax: Axes, extra: Mapping[str, Any] | None = None, **options: object) -> None:
    """A legend with each label once. `extra` adds handles by label."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := {**(extra or {}), **dict(zip(labels, handles, strict=True))}:
        ax.legend(entries.values(), entries.keys(), **{"frameon": False, "fontsize": "small", **options})


def mark_on_axis(ax: Axes, xs: Any, label: str, colour: str) -> None:
    """Crosses along the foot of the axes, for values at which there is nothing to draw."""
    if len(xs):
        ax.plot(
            xs, [0.02] * len(xs), "x", color=colour, label=plain(label), transform=ax.get_xaxis_transform()
        )


def figure_of(drawn: Any) -> Figure:
    """The figure behind a figure, axes, or a list or array of axes."""
    while not hasattr(drawn, "figure"):
        drawn = drawn[0]
    return drawn.figure.figure


def save(drawn: object, path: str | os.PathLike, dpi: int = 150) -> None:
    """Write the figure that a plot returned, and close it. A failure leaves an existing file whole.

    Examples:
        >>> jp.plot.save(jp.plot.multipliers([0.5, -0.2]), "multipliers.png")
    """
    figure = figure_of(drawn)
    try:
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=dpi, format=Path(path).suffix[1:] or "png")
    finally:
        plt.close(figure)
