"""What the papers' figures share."""

from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any

import numpy as np

import jaxplankton as jp

from ..plot import style


def letter(axes: Sequence[Any], titles: Sequence[str] = ()) -> None:
    """Head the panels (a), (b) and so on."""
    for i, ax in enumerate(axes):
        ax.set_title(f"({ascii_lowercase[i]}) {titles[i] if titles else ''}", loc="left", fontsize="medium")


def label(ax: Any, text: str, x: Any, y: Any, offset: tuple[float, float] = (6, 6)) -> None:
    """Name a point."""
    ax.annotate(text, (float(x), float(y)), offset, textcoords="offset points", zorder=6)


def in_space(ax: Any, azimuth: float = -115) -> Any:
    """Three-dimensional axes in the place of `ax`, seen from an angle in degrees."""
    figure, place = ax.figure, ax.get_subplotspec()
    ax.remove()
    space = figure.add_subplot(place, projection="3d", elev=24, azim=azimuth)
    space.tick_params(labelsize="small")
    space.zaxis.labelpad = 10
    return space


def thin_labels(ax: Any, room: float = 0.08) -> None:
    """Drop each text that is within a share of the axes of an earlier one, or repeats one nearby."""
    kept: list[tuple[str, Any]] = []
    for text in list(ax.texts):
        words, spot = text.get_text(), ax.transLimits.transform(text.get_position())
        if any(np.hypot(*(spot - at)) < room * (3 if words == other else 1) for other, at in kept):
            text.remove()
        else:
            kept.append((words, spot))


def one_legend(axes: Sequence[Any], columns: int = 5) -> None:
    """A legend under the figure, in the place of each panel's own."""
    entries = {}
    for ax in axes:
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        if ax.get_legend():
            ax.get_legend().remove()
    options = {"loc": "outside lower center", "ncols": columns, "frameon": False, "fontsize": "small"}
    axes[0].figure.legend(entries.values(), entries.keys(), **options)


def dashed_key(ax: Any, text: str = "unstable") -> None:
    ax.plot([], [], "--", color=style.GREY, lw=1, label=text)


def settled_run(model: jp.Model, transient: float, duration: float, y0: object = None) -> jp.Trajectory:
    """A run whose first `transient` is left out."""
    ts = np.linspace(0, 1, 20001)
    return jp.simulate(model, duration * ts, jp.simulate(model, transient * ts, y0).ys[-1])
