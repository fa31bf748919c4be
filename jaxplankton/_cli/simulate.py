"""`jaxplankton simulate`."""

from typing import TYPE_CHECKING, Annotated, Any

import diffrax
import numpy as np
import typer

from .._model.forcing import forcings
from .._model.model import Model
from .._model.names import free_name
from .._model.record import describe_model, state_attrs
from .._model.scales import rate_scale, state_scale
from .._model.structure import is_forced
from .._solvers.simulate import Trajectory
from .._solvers.simulate import simulate as run
from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Settings, read_number, read_range
from .output import Files, print_rows

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    name: ModelName,
    time: Annotated[
        str | None,
        typer.Option(metavar="[START:]END", help="The time to cover. By default, some tens of cycles."),
    ] = None,
    points: Annotated[int, typer.Option(min=3, max=10**7, metavar="N", help="Times to write out.")] = 2001,
    log: Annotated[bool, typer.Option("--log", help="Draw the states on a logarithmic scale.")] = False,
    stiff: Annotated[bool, typer.Option("--stiff", help="Use an implicit solver.")] = False,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = OUT,
) -> None:
    """Run a model and draw its states against time."""
    span = None if time is None else _read_span(time)
    files = Files(out, f"{short_name(name)}-simulate")
    model = load_model(name, closure, settings, freeze)
    ts = np.linspace(*(span or _default_span(model)), points)
    trajectory = run(model, ts, solver=diffrax.Kvaerno5() if stiff else None)

    ys, half = np.asarray(trajectory.ys), points // 2
    mean = np.trapezoid(ys[half:], ts[half:], axis=0) / (ts[-1] - ts[half])
    columns = (ys[0], ys[-1], ys[half:].min(axis=0), mean, ys[half:].max(axis=0))
    print_rows(
        ("state", "start", "end", "minimum", "mean", "maximum", "unit"),
        zip(model.states, *columns, map(model.unit_of, model.states), strict=True),
        f"Time {ts[0]:g} to {ts[-1]:g}{model.time_unit and f' ({model.time_unit})'}. Minimum, mean and "
        "maximum are of the points in the second half.",
        digits=6,
    )
    dataset = _dataset(model, ts, ys)
    files.table(dataset.to_dataframe())
    files.dataset(dataset, "trajectory")
    files.figure(_draw(trajectory, log))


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


def _dataset(model: Model, ts: np.ndarray, ys: np.ndarray) -> "xr.Dataset":
    import xarray as xr

    time = free_name("time", model.states)
    states = {state: (time, ys[:, i], state_attrs(model, state)) for i, state in enumerate(model.states)}
    units = {"units": model.time_unit} if model.time_unit else {}
    return xr.Dataset(states, {time: (time, ts, units)}, describe_model(model))


def _draw(trajectory: Trajectory, log: bool) -> Any:
    """A panel for each state, as their sizes differ; or one for all, if they are many."""
    from ..plot import style, time_series

    states = trajectory.labels.states
    if len(states) > 8:
        return time_series(trajectory, log=log)
    panels = style.panels(len(states), size=(7.5, 1.2 + 1.3 * len(states)), sharex=True)
    for state, ax in zip(states, panels, strict=True):
        time_series(trajectory, state, ax=ax, log=log).label_outer()
    style.figure_of(panels).align_ylabels()
    return panels
