"""`jaxplankton scan`."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from .._model.model import Model, is_start
from .._model.outputs import variable_layout
from .._model.states import state_layout
from .._model.structure import is_forced, require_repeating, structure
from .._numerics.status import Status
from .._scan.coexistence import regime
from .._solvers.attractor import Attractor, attractor
from .cluster import connected
from .errors import FAILED, note
from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Settings, read_grid, read_ranges
from .output import Files, print_rows, say

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LONGEST_CSV = 10**6
# The status's own message suggests what only Python offers, and what this command has already done.
_UNDECIDED = (
    "Their runs had not settled: they are at a bifurcation or very stiff, or the rates lose their digits "
    "in a deep trough (write 1 - exp(-x) as -jnp.expm1(-x)). Try a larger --max-steps."
)


def scan(
    name: ModelName,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH:COUNT",
            help="A parameter, or a state's start, and its values. Add :log for equal ratios. Repeatable.",
        ),
    ] = None,
    sample: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="Take N quasi-random points in the ranges NAME=LOW:HIGH, or else in all published ranges.",
        ),
    ] = None,
    store: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A Zarr store, from which the same command resumes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers do the computing.")
    ] = None,
    show: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="An output whose extremes and mean to add. The first is drawn, in a scan of one name.",
        ),
    ] = None,
    max_steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The most time steps to spend on one point.")
    ] = None,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = OUT,
) -> None:
    """Map where a run ends up, over parameters or starts."""
    from .._scan.sample import sample as draw_points
    from .._scan.scan import scan as run

    files = Files(out, f"{short_name(name)}-scan")
    model = load_model(name, closure, settings, freeze)
    require_repeating(model)
    for shown in show or ():
        variable_layout(model).index(shown)
    if sample is None:
        values = read_grid(vary)
    else:
        values = draw_points(model, sample, read_ranges(vary) if vary else None)
    only_starts = all(is_start(model, name) for name in values)
    with connected(scheduler) as client:
        fn = attractor if only_starts or is_forced(model) else regime
        fn = fn if max_steps is None else functools.partial(fn, max_steps=max_steps)
        if outputs := tuple(shown for shown in show or () if shown not in state_layout(model)):
            fn = functools.partial(_with_outputs, fn, outputs)
        found = run(fn, model, values, store=store, client=client)

    files.dataset(found, "scan")
    if (table := _flat_table(found)) is not None:
        files.table(table)
    _print_regimes(found, model)
    # A closed model's start sets its totals, and so moves the attractor as a parameter does.
    files.figure(_draw(found, only_starts and not structure(model).totals, show[0] if show else None))
    if not _explain_failures(found):
        raise typer.Exit(FAILED)


def _with_outputs(
    solve: Callable[[Model], Attractor], names: tuple[str, ...], model: Model
) -> dict[str, Any]:
    """The attractor's fields under their own names, and `mean_NAME` and its kin for each output."""
    found = solve(model)
    summaries = {"minimum": found.minimum_of, "maximum": found.maximum_of, "mean": found.mean_of}
    return {"": found} | {f"{kind}_{name}": of(name) for name in names for kind, of in summaries.items()}


def _flat_table(found: "xr.Dataset") -> "pd.DataFrame | None":
    """One row a point, with a column for each state of an array and with codes spelled out."""
    import pandas as pd

    from .._scan.regimes import required_field, varied_names

    status = required_field(found, "status")
    if status.size > _LONGEST_CSV:
        note(f"no CSV is written for more than {_LONGEST_CSV:,} points")
        return None
    columns: list[tuple[Any, Any]] = [
        (name, found[name].broadcast_like(status).transpose(*status.dims).values.ravel())
        for name in varied_names(found)
    ]
    for name, variable in found.data_vars.items():
        values = variable.values.reshape(status.size, -1)
        if "flag_meanings" in variable.attrs:
            words = dict(
                zip(variable.attrs["flag_values"], variable.attrs["flag_meanings"].split(), strict=True)
            )
            columns.append((name, pd.Series(values[:, 0]).map(words)))
        elif variable.ndim == status.ndim:
            columns.append((name, values[:, 0]))
        else:
            states = found[variable.dims[-1]].values
            columns += [(f"{name}_{state}", values[:, i]) for i, state in enumerate(states)]
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def _print_regimes(found: "xr.Dataset", model: Model) -> None:
    from .._scan.regimes import regimes, required_field, result_field

    grouped, period, rows = regimes(found), required_field(found, "period").values, []
    for number, name in enumerate(grouped.names):
        here = grouped.labels.values == number
        rows.append((name, int(here.sum()), 100 * here.mean(), *np.quantile(period[here], [0, 0.5, 1])))
    unit = model.time_unit and f" ({model.time_unit})"
    header = ("regime", "points", "%", f"shortest period{unit}", "median", "longest")
    print_rows(header, rows, "\nWhere the run ends up:", digits=5)
    if (stable := result_field(found, "coexistence_stable")) is not None:
        exists, stable = required_field(found, "coexistence_exists").values, stable.values
        cases = {"stable": stable, "unstable": exists & ~stable, "none found": ~exists}
        rows = [(name, int(here.sum()), 100 * here.mean()) for name, here in cases.items()]
        print_rows(("coexistence state", "points", "%"), rows, digits=5)


def _explain_failures(found: "xr.Dataset") -> bool:
    """Warn of each cause of failure, and tell whether any point succeeded."""
    from .._scan.regimes import required_field

    codes, counts = np.unique(required_field(found, "status").values, return_counts=True)
    for code, count in zip(codes, counts, strict=True):
        if code != Status.ok:
            cause = _UNDECIDED if code == Status.undecided else Status(code).message
            note(f"warning: {count:,} of {counts.sum():,} points have no verdict. {cause}")
    return Status.ok in codes


def _draw(found: "xr.Dataset", as_basins: bool, shown: str | None) -> Any:
    from .._scan.regimes import TooManyAttractors, attractor_names, basins, required_field
    from ..plot import basins as draw_basins
    from ..plot import regime_map, style

    middle = {dim: found.sizes[dim] // 2 for dim in required_field(found, "status").dims[2:]}
    ax = None
    if as_basins:
        with contextlib.suppress(TooManyAttractors):
            reached = basins(found)
            rows = zip(attractor_names(reached), 100 * reached["share"].values, strict=True)
            print_rows(("attractor", "% of starts"), rows, digits=5)
            ax = draw_basins(reached.isel(middle))
    ax = ax or regime_map(found.isel(middle), state=shown)
    if middle:
        held = ", ".join(f"{dim} = {float(found[dim][i]):.4g}" for dim, i in middle.items())
        ax.set_title(style.plain(f"at {held}"), fontsize="medium")
        say(f"The figure is the slice at {held}.")
    return ax
