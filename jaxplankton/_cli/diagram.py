"""`jaxplankton diagram`."""

from typing import Annotated

import typer

from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Ranges, Settings, read_number, read_ranges
from .output import Files, print_rows, print_table, say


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
        str | None, typer.Option(metavar="STATE", help="With one range, the state to draw, or period.")
    ] = None,
    negative: Annotated[
        bool, typer.Option("--negative", help="Include branches with negative states.")
    ] = False,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = OUT,
) -> None:
    """Draw a bifurcation diagram in one parameter or two."""
    ranges = read_ranges(vary)
    model = load_model(name, closure, settings, freeze)
    contours = [read_number(text, "--periods") for text in _listed(periods)]
    if show is not None and (len(ranges) > 1 or show not in (*model.states, "period")):
        raise ValueError(f"--show needs one range, and one of {', '.join(model.states)} or period")
    files = Files(out, f"{short_name(name)}-diagram")

    from .._continuation.diagram import diagram as compute

    options = {"periods": contours, "kinds": _listed(kinds) or None, "doublings": doublings}
    result = compute(model, ranges, admissible=not negative, **options)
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


def _title(attrs: dict) -> str:
    if "period" in attrs:
        return f"{attrs['kind']} {attrs['period']:g}"
    return f"{attrs['kind']} of {attrs['invader']}" if attrs.get("invader") else attrs["kind"]


def _listed(texts: list[str] | None) -> list[str]:
    return [part for text in texts or () for part in text.replace(",", " ").split()]
