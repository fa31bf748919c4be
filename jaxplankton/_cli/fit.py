"""`jaxplankton fit`."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._model.model import Model
from .._model.names import suggestion
from .._model.structure import require_repeating
from .._numerics.status import Status
from .._solvers.attractor import attractor
from .._solvers.settle import Kind
from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Settings, read_number, read_pairs, read_range
from .output import Files, print_rows, print_table, say

if TYPE_CHECKING:
    import pandas as pd

    from .._fit.result import Fit

Text = str | None
Texts = list[str] | None
Number = float | None

# The keywords that messages from the Python functions may suggest, and the options that stand for them.
_ALIKE = (
    "time series variable value weight replicates missing decimal date_format origin sheet header skip "
    "separator encoding free residuals detection_limit fixed_y0 level starts seed max_steps"
)
_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _ALIKE.split()} | {
    "columns": "--column STATE=COLUMN",
    "scales": "--scale",
    "closures": "--compare",
    "dayfirst": "--dayfirst or --monthfirst",
}


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def fit(
    name: ModelName,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The observations: CSV, TSV, text or .xlsx.")],
    free: Annotated[
        Texts, _option("NAME[=LOW:HIGH]", "A parameter to fit. Repeatable, or a,b,c.", "--free", "--vary")
    ] = None,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    time: Annotated[Texts, _option("[STATE=]COLUMN", "The time column, or one for each state.")] = None,
    column: Annotated[Texts, _option("STATE=COLUMN", "The column that observes a state. Repeatable.")] = None,
    series: Annotated[Texts, _option("COLUMN", "A column that tells tanks apart. Repeatable.")] = None,
    first: Annotated[Number, _option("TIME", "Leave out earlier observations.", "--from")] = None,
    last: Annotated[Number, _option("TIME", "Leave out later observations.", "--to")] = None,
    profile: Annotated[Texts, _option("NAME", "An estimate to profile. Repeatable.", "--profile")] = None,
    compare: Annotated[Text, _option("A,B|all", "Rank these closures by AICc, and show the best.")] = None,
    residuals: Annotated[Text, _option("log|linear", "The scale of the residuals.")] = None,
    weight: Annotated[Text, _option("COLUMN", "A column of weights.")] = None,
    detection_limit: Annotated[Texts, _option("[STATE=]VALUE", "The least that could be seen.")] = None,
    scale: Annotated[Texts, _option("STATE[=VALUE]", "Fit, or give, a factor from state to data.")] = None,
    fixed_y0: Annotated[Texts, _option("STATE[=VALUE]", "An initial value that is not fitted.")] = None,
    level: Annotated[float, _option("P", "The confidence level.")] = 0.95,
    starts: Annotated[int, _option("N", "The number of starting points.")] = 32,
    seed: Annotated[int, _option("N", "The seed from which they are drawn.")] = 0,
    max_steps: Annotated[int | None, _option("N", "The most time steps in one run.")] = None,
    variable: Annotated[Text, _option("COLUMN", "In a long layout, the column of names.")] = None,
    value: Annotated[Text, _option("COLUMN", "In a long layout, the column of values.")] = None,
    replicates: Annotated[bool, typer.Option("--replicates", help="Repeated times are replicates.")] = False,
    missing: Annotated[Texts, _option("TEXT", "A further mark for a missing value. Repeatable.")] = None,
    decimal: Annotated[Text, _option(".|,", "The decimal mark.")] = None,
    dayfirst: Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="Order in dates.")] = None,
    date_format: Annotated[Text, _option("FORMAT", "A strptime format for the dates.")] = None,
    origin: Annotated[Text, _option("DATE", "The date that is time zero.")] = None,
    sheet: Annotated[Text, _option("NAME", "The workbook's sheet.")] = None,
    header: Annotated[int | None, _option("LINE", "The line of column names, or 0 for none.")] = None,
    skip: Annotated[list[int] | None, _option("LINE", "A line to leave out. Repeatable.")] = None,
    separator: Annotated[Text, _option("CHARACTER", "What stands between cells.")] = None,
    encoding: Annotated[Text, _option("NAME", "The text encoding.")] = None,
    out: Out = OUT,
) -> None:
    """Fit a model's parameters to observations."""
    from .._fit.comparison import compare_closures
    from .._fit.fitting import pose, read_for, solve

    wanted = _read_names(free, "--free", "q=0.01:1", read_range)
    if not wanted and compare is None:
        raise ValueError("name what to fit, such as --free q or --free q=0.01:1")
    options: dict[str, Any] = {
        "residuals": residuals,
        "detection_limit": _one_or_each(detection_limit, "--detection-limit", "Z=0.1", _number),
        "scales": _read_names(scale, "--scale", "P=50", _number),
        "fixed_y0": _read_names(fixed_y0, "--fixed-y0", "N=0.4", _number),
        "level": level,
        "max_steps": max_steps,
    }
    files = Files(out, f"{short_name(name)}-fit")
    model = load_model(name, closure, settings, freeze)

    def place(text: Any) -> Any:
        """Only a file with no header has its columns numbered, since a name may be a number too."""
        return int(text) if header == 0 and isinstance(text, str) and text.isdecimal() else text

    with _naming_flags():
        observations = read_for(
            model,
            file,
            _one_or_each(time, "--time", "P=prey_time", lambda _name, text, _option: place(text)),
            {k: place(text) for k, text in read_pairs(column, "--column", "P=Hare").items()} or None,
            series=[place(text) for text in series] if series else None,
            variable=place(variable),
            value=place(value),
            weight=place(weight),
            replicates=replicates,
            missing=missing or (),
            decimal=decimal,
            dayfirst=dayfirst,
            date_format=date_format,
            origin=origin,
            sheet=sheet,
            header=False if header == 0 else header,
            skip=skip or (),
            separator=separator,
            encoding=encoding,
        )
        observations = _between(observations, first, last)
        if compare is None:
            # Not `jp.fit`, which would issue the warnings that the summary below shows.
            result = solve(pose(model, observations, wanted, **options), starts, seed, None)
        else:
            closures = None if compare == "all" else _split([compare])
            ranking = compare_closures(
                model, observations, wanted, closures, starts=starts, seed=seed, **options
            )
            print_table(ranking, "Closures by AICc", digits=6)
            files.table(ranking, "-closures.csv")
            result = ranking.attrs["fits"][ranking.index[0]]

    say(f"{result}\n")
    files.table(result.estimates)
    files.table(result.observations, "-residuals.csv")
    files.result(result)
    files.figure(result.plot())
    if profile:
        _profile(result, _split(profile), files)
    say(f"\n{_fate(result.model)}")


def _split(texts: Sequence[str] | None) -> list[str]:
    """Items given one an option, or with commas between them. A comma in `a[0,1]` parts nothing."""
    return [item.strip() for text in texts or () for item in re.split(r",(?![^\[]*\])", text)]


def _number(name: str, text: str, option: str) -> float:
    return read_number(text, f"{option} {name}".rstrip())


def _read_names(texts: Sequence[str] | None, option: str, example: str, read: Any) -> dict[str, Any]:
    """NAME or NAME=TEXT. A bare name gets None."""
    items = _split(texts)
    pairs = read_pairs([item for item in items if "=" in item], option, example)
    names = [item.partition("=")[0].strip() for item in items]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{option} names {twice[0]} twice")
    return {name: read(name, pairs[name], option) if name in pairs else None for name in names}


def _one_or_each(texts: Sequence[str] | None, option: str, example: str, read: Any) -> Any:
    """One TEXT for all variables, or NAME=TEXT for each."""
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return read("", texts[0], option)
    return {
        name: read(name, text, option) for name, text in read_pairs(texts, option, example).items()
    } or None


@contextlib.contextmanager
def _naming_flags() -> Iterator[None]:
    """Add to an error that suggests a keyword the option that stands for it."""
    try:
        yield
    except ValueError as error:
        flags = [
            _FLAGS[name] for name in dict.fromkeys(re.findall(r"\b(\w+)=", str(error))) if name in _FLAGS
        ]
        if not flags:
            raise
        raise ValueError(f"{error} (here: {', '.join(flags)})") from None


def _between(observations: "pd.DataFrame", first: Number, last: Number) -> "pd.DataFrame":
    times = observations["time"]
    kept = observations.loc[
        times.between(-math.inf if first is None else first, math.inf if last is None else last)
    ]
    if kept.empty:
        raise ValueError(
            f"--from and --to leave no observations; they run from {times.min():g} to {times.max():g}"
        )
    return kept


def _profile(result: "Fit", names: list[str], files: Files) -> None:
    from ..plot import profiles

    known = list(result.estimates.index)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"--profile {unknown[0]} is no estimate of this fit; {suggestion(unknown[0], known)}"
        )
    table = result.profile(names)
    rows = [
        (
            name,
            result.estimates["estimate"][name],
            *("not reached" if math.isnan(end) else end for end in ends),
        )
        for name, ends in table.attrs["intervals"].items()
    ]
    title = f"\n{100 * result.settings.level:g}% intervals from the profile likelihood"
    print_rows(("parameter", "estimate", "lower", "upper"), rows, title, digits=4)
    files.table(table, "-profile.csv")
    files.figure(profiles(table), "-profile.png")


def _fate(model: Model) -> str:
    """Whether the fitted system oscillates."""
    try:
        require_repeating(model)
    except ValueError:
        return "The fitted model has no long run to report, as its forcing does not repeat."
    end = attractor(model, throw=False)
    if not end.ok:
        return f"The long run of the fitted model is not known. {Status(int(end.status)).message}"
    fates = {
        Kind.equilibrium: "settles on an equilibrium",
        Kind.cycle: f"oscillates, with period {float(end.period):.4g} {model.time_unit}".rstrip(),
        Kind.quasiperiodic: "oscillates without repeating (quasiperiodic)",
        Kind.chaotic: "is chaotic",
    }
    extinct = [state for state, gone in zip(model.states, end.extinct, strict=True) if gone]
    without = f", without {', '.join(extinct)}" if extinct else ""
    return f"In the long run the fitted model {fates[Kind(int(end.kind))]}{without}."
