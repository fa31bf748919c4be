"""`jaxplankton diagram`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._io.clock import Clock
from .._model.model import Model
from .._model.names import find_scalar
from .._model.outputs import variable_layout
from .._model.states import state_layout, state_names
from .._programs.compiler import briefly
from .._systems.collocation import Collocation
from .cluster import connected
from .loading import load_model, short_name
from .options import (
    OUT,
    ClosureName,
    Freeze,
    ModelName,
    Out,
    Ranges,
    Settings,
    read_number,
    read_range,
    read_ranges,
)
from .output import Files, print_rows, print_table, say

if TYPE_CHECKING:
    import pandas as pd

    from .._ensemble.result import Ensemble


def diagram(
    name: ModelName,
    vary: Ranges = None,
    periods: Annotated[
        list[str] | None,
        typer.Option(
            "--periods", metavar="T,T,...", help="With two ranges, the periods whose contours to trace."
        ),
    ] = None,
    kinds: Annotated[
        list[str] | None,
        typer.Option("--kinds", metavar="KIND,...", help="Trace only these, such as hopf,fold."),
    ] = None,
    doublings: Annotated[
        int | None, typer.Option(metavar="N", help="How many period doublings in a row to switch at.")
    ] = None,
    show: Annotated[
        str | None,
        typer.Option(metavar="STATE", help="With one range, the state or output to draw, or period."),
    ] = None,
    negative: Annotated[
        bool, typer.Option("--negative", help="Include branches with negative states.")
    ] = False,
    uninvadable: Annotated[
        bool | None,
        typer.Option("--uninvadable/--invadable", help="Keep to states that no absent species invades."),
    ] = None,
    max_steps: Annotated[
        int, typer.Option(metavar="N", help="The most steps each way along a branch.")
    ] = 1500,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Write what is found by then. Ctrl-C does so too.")
    ] = None,
    sample: Annotated[
        int | None,
        typer.Option(metavar="N", help="With one range, draw it for N samples of the other parameters."),
    ] = None,
    over: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]", help="A parameter to sample. By default, all with a published range."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the samples.")] = 0,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler for the samples.")
    ] = None,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = OUT,
) -> None:
    """Draw a bifurcation diagram in one parameter or two."""
    ranges = read_ranges(vary)
    model = load_model(name, closure, settings, freeze)
    contours = [read_number(text, "--periods") for text in _listed(periods)]
    if show is not None and (len(ranges) > 1 or (show != "period" and show not in variable_layout(model))):
        raise ValueError(
            f"--show needs one range, and one of {', '.join(variable_layout(model).names)} or period"
        )
    files, clock = Files(out, f"{short_name(name)}-diagram"), Clock(time_limit)

    if sample is not None:
        if len(ranges) > 1 or contours or negative or time_limit is not None:
            raise ValueError("--sample takes one range, and none of --periods, --negative and --time-limit")
        if show is not None and show not in state_names(model):
            raise ValueError(f"with --sample, --show needs a state: {state_layout(model)}")
        options = {"kinds": _listed(kinds) or None, "doublings": doublings, "uninvadable": uninvadable}
        ensemble = _ensemble(
            model,
            ranges,
            _samples(model, sample, over, seed, ranges),
            scheduler,
            max_steps=max_steps,
            **options,
        )
        return _report_ensemble(ensemble, show, Files(out, f"{short_name(name)}-diagrams"))
    if over or scheduler:
        raise ValueError("--over and --scheduler go with --sample N")

    from .._diagram.diagram import computed
    from .._diagram.meshes import first_segments
    from .._diagram.request import read_request

    request = read_request(
        model,
        ranges,
        periods=contours,
        kinds=_listed(kinds) or None,
        doublings=doublings,
        admissible=not negative,
        uninvadable=uninvadable,
        max_steps=max_steps,
    )
    # One line of a small, smooth model takes a second even unoptimised, and the command draws no second one.
    brief = len(ranges) == 1 and not request.box.forced and isinstance(first_segments(model), Collocation)
    with clock.stopped_by_interrupt(), briefly(brief):
        result = computed(request, clock)
    if len(result.points):
        print_table(
            result.points.loc[:, (result.points.notna() & (result.points != "")).any()], "Special points"
        )
    else:
        say("No special points.\n")
    rows = [
        (
            _title(branch.attrs),
            branch.attrs["extinct"],
            *(f"{float(branch[n].min()):.6g} to {float(branch[n].max()):.6g}" for n in ranges),
            ", ".join(branch.attrs["ends"]),
        )
        for branch in result.branches
    ]
    print_rows(("branch", "extinct", *ranges, "ends"), rows)
    files.result(result)
    files.table(result.points, "-points.csv")
    files.table(result.table(), "-branches.csv")
    files.figure(result.plot(y=show))
    if clock.stopped:
        raise KeyboardInterrupt


def _samples(
    model: Model, count: int, over: list[str] | None, seed: int, varied: Iterable[str]
) -> "pd.DataFrame":
    """Samples of the parameters that `--over` names, or else of all others that have a published range."""
    from .._scan.sample import sample

    pairs = [text.partition("=") for text in _listed(over)]
    spans = {name: read_range(name, text, "--over") if equals else None for name, equals, text in pairs}
    table = sample(model, count, spans or None, seed=seed)
    table = table.drop(columns=[find_scalar(model, name).name for name in varied], errors="ignore")
    if table.columns.empty:
        raise ValueError("there is nothing else to sample; name a parameter, as in --over N0=0.4:1")
    return table


def _ensemble(
    model: Model, ranges: dict, samples: "pd.DataFrame", scheduler: str | None, **options: Any
) -> "Ensemble":
    from .._ensemble.diagrams import diagrams

    with connected(scheduler) as client:
        return diagrams(model, ranges, samples, client=client, **options)


def _report_ensemble(ensemble: "Ensemble", show: str | None, files: Files) -> None:
    say(f"{ensemble!r}\n")
    files.result(ensemble)
    files.table(ensemble.points, "-points.csv")
    files.table(ensemble.shares.to_dataframe(), "-shares.csv")
    files.table(ensemble.samples.rename_axis("sample"), "-samples.csv")
    files.figure(ensemble.plot(y=show))


def _title(attrs: dict) -> str:
    if "period" in attrs:
        return f"{attrs['kind']} {attrs['period']:g}"
    return f"{attrs['kind']} of {attrs['invader']}" if attrs.get("invader") else attrs["kind"]


def _listed(texts: list[str] | None) -> list[str]:
    return [part for text in texts or () for part in text.replace(",", " ").split()]
