"""`jaxplankton simulate`."""

from typing import Annotated, Any

import numpy as np
import typer

from .._model.forcing import forcings
from .._model.model import Model
from .._model.outputs import variable_layout
from .._model.scales import rate_scale, state_scale
from .._model.structure import is_forced
from .._solvers.simulate import Trajectory
from .._solvers.simulate import simulate as run
from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Settings, read_number, read_range
from .output import Files, print_rows


def simulate(
    name: ModelName,
    time: Annotated[
        str | None,
        typer.Option(metavar="[START:]END", help="The time to cover. By default, some tens of cycles."),
    ] = None,
    points: Annotated[int, typer.Option(min=3, max=10**7, metavar="N", help="Times to write out.")] = 2001,
    log: Annotated[bool, typer.Option("--log", help="Draw the states on a logarithmic scale.")] = False,
    stiff: Annotated[bool, typer.Option("--stiff", help="Use an implicit solver.")] = False,
    show: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A state, output or element to draw. Repeatable. By default the states."
        ),
    ] = None,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = OUT,
) -> None:
    """Run a model and draw its states against time."""
    import pandas as pd

    span = None if time is None else _read_span(time)
    files = Files(out, f"{short_name(name)}-simulate")
    model = load_model(name, closure, settings, freeze)
    for shown in show or ():
        variable_layout(model).shape(shown)
    ts = np.linspace(*(span or _default_span(model)), points)
    trajectory = run(model.replace(stiff=True) if stiff else model, ts)

    dataset, layout = trajectory.to_xarray(), variable_layout(model)
    # One column for each number, as `N`, `P[0]`, `P[1]`.
    table = np.column_stack([dataset[name].values.reshape(points, -1) for name in layout.names])
    _print_summary(model, ts, table)
    time_name = dataset[layout.names[0]].dims[0]
    files.table(pd.DataFrame(table, pd.Index(ts, name=time_name), pd.Index(layout.elements)))
    files.dataset(dataset, "trajectory")
    files.figure(_draw(trajectory, show or list(model.states), log))


def _print_summary(model: Model, ts: np.ndarray, table: np.ndarray) -> None:
    """A row for each state and output. That of an array is over all its elements."""
    layout, half, rows = variable_layout(model), len(ts) // 2, []
    for name, values in zip(layout.names, layout.unpack(table), strict=True):
        late, size = values[half:], values[0].size
        mean = np.trapezoid(late, ts[half:], axis=0).mean() / (ts[-1] - ts[half])
        label = f"{name} (of {size})" if values.ndim > 1 else name
        rows.append(
            (label, values[0].mean(), values[-1].mean(), late.min(), mean, late.max(), model.unit_of(name))
        )
    title = (
        f"Time {ts[0]:g} to {ts[-1]:g}{model.time_unit and f' ({model.time_unit})'}. Minimum, mean and "
        "maximum are of the points in the second half."
    )
    arrays = " An array's start, end and mean are averages of its elements." if layout.has_arrays else ""
    print_rows(
        ("state", "start", "end", "minimum", "mean", "maximum", "unit"), rows, title + arrays, digits=6
    )


def _read_span(text: str) -> tuple[float, float]:
    if ":" in text:
        return read_range("time", text, "--time")
    if (end := read_number(text, "--time")) <= 0:
        raise ValueError(f"--time must be positive, not {text}")
    return 0.0, end


def _default_span(model: Model) -> tuple[float, float]:
    if is_forced(model):
        return 0.0, 5 * float(model.forcing_period)
    spans = np.array([(-np.inf, np.inf), *(forcing.span() for forcing in forcings(model))])
    if np.isfinite(spans).any():
        return spans[:, 0].max(), spans[:, 1].min()
    return 0.0, float(f"{300 / float(rate_scale(model, state_scale(model))):.0e}")


def _draw(trajectory: Trajectory, names: list[str], log: bool) -> Any:
    """A panel for each name, unless they are many."""
    from ..plot import style, time_series

    if len(names) > 8:
        return time_series(trajectory, names, log=log)
    height = 1.7 if trajectory.labels.layout.has_arrays else 1.3
    panels = style.panels(len(names), size=(7.5, 1.2 + height * len(names)), sharex=True)
    time_series(trajectory, names, ax=panels, log=log)
    for ax in panels:
        ax.label_outer()
    style.figure_of(panels).align_ylabels(panels)
    return panels
