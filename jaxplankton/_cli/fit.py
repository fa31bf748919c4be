"""`jaxplankton fit`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer.models import OptionInfo

from .._model.layout import whole_name
from .._model.names import suggestion
from ..closures import BY_NAME
from .fit_options import (
    naming_flags,
    number,
    one_or_each,
    read_conditions,
    read_lists,
    read_names,
    read_priors,
    read_solver,
    read_spline,
    split,
)
from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Settings, read_range
from .output import Files

if TYPE_CHECKING:
    import pandas as pd

    from .._fit.posing.arguments import Options
    from .._fit.posing.problem import Problem

Text = str | None
Texts = list[str] | None
Number = float | None

_FEWEST_DRAWS = 16


def _option(metavar: str, text: str, *names: str) -> OptionInfo:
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
    time: Annotated[
        Texts,
        _option(
            "[STATE=]COLUMN",
            "The time column, or one for each state. Repeat it for a date and a time of day.",
        ),
    ] = None,
    column: Annotated[
        Texts,
        _option(
            "STATE=COLUMN",
            "The column that observes a state or output. Repeat a state for a series in each column.",
        ),
    ] = None,
    series: Annotated[Texts, _option("COLUMN", "A column that tells tanks apart. Repeatable.")] = None,
    condition: Annotated[
        Texts, _option("SERIES:NAME=VALUE", "What is known of one series. Repeatable.")
    ] = None,
    separate: Annotated[Texts, _option("NAME", "A free parameter that each series has its own of.")] = None,
    regime: Annotated[str, _option("run|cycle|equilibrium", "What the observations show.")] = "run",
    noise: Annotated[
        str, _option("equal|variable", "One size of noise, or one for each variable.")
    ] = "equal",
    autocorrelation: Annotated[
        bool, typer.Option("--autocorrelation", help="Errors persist in time.")
    ] = False,
    knots: Annotated[Text, _option("Z1,Z2,...", "Fit a spline with these knots as the closure.")] = None,
    smoothness: Annotated[float, _option("FACTOR", "The penalty on the spline's roughness.")] = 0.0,
    posterior: Annotated[int | None, _option("DRAWS", "Take this many draws from the posterior.")] = None,
    prior: Annotated[
        Texts, _option("NAME=KIND:A:B", "A prior, such as m=normal:1.5:0.3. Repeatable.")
    ] = None,
    time_limit: Annotated[Number, _option("SECONDS", "End the search by then. Ctrl-C ends it too.")] = None,
    first: Annotated[Number, _option("TIME", "Leave out earlier observations.", "--from")] = None,
    last: Annotated[Number, _option("TIME", "Leave out later observations.", "--to")] = None,
    profile: Annotated[Texts, _option("NAME", "An estimate to profile. Repeatable.", "--profile")] = None,
    compare: Annotated[Text, _option("A,B|all", "Rank these closures by AICc, and show the best.")] = None,
    residuals: Annotated[Text, _option("log|linear", "The scale of the residuals.")] = None,
    weight: Annotated[Text, _option("COLUMN", "A column of weights.")] = None,
    weights: Annotated[Texts, _option("STATE=FACTOR", "A weight for one variable. Repeatable.")] = None,
    detection_limit: Annotated[Texts, _option("[STATE=]VALUE", "The least that could be seen.")] = None,
    scale: Annotated[Texts, _option("STATE[=VALUE]", "Fit, or give, a factor from state to data.")] = None,
    fixed_y0: Annotated[Texts, _option("STATE[=VALUE]", "An initial value that is not fitted.")] = None,
    level: Annotated[float, _option("P", "The confidence level.")] = 0.95,
    starts: Annotated[int, _option("N", "The number of starting points.")] = 32,
    seed: Annotated[int, _option("N", "The seed from which they are drawn.")] = 0,
    segments: Annotated[int | None, _option("N", "The most segments into which a series is cut.")] = None,
    max_steps: Annotated[int | None, _option("N", "The most time steps in one run.")] = None,
    solver: Annotated[Text, _option("NAME", "An adaptive diffrax solver, such as Kvaerno5.")] = None,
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
    from .._fit.comparison import pose_each, rank
    from .._fit.fitting import solve
    from .._fit.posing.arguments import pose, unit_for
    from .._io.clock import Clock
    from .._observations import read_observations
    from .fit_report import report_fates, report_fit, report_posterior, report_profile

    wanted = read_names(free, "--free", "q=0.01:1", read_range)
    if not wanted and compare is None and knots is None:
        raise ValueError("name what to fit, such as --free q or --free q=0.01:1")
    if closure == "spline" and knots is None:
        raise ValueError("a spline needs concentrations for its knots, such as --knots 0.02,0.05,0.1")
    if (prior and posterior is None) or (posterior is not None and posterior < _FEWEST_DRAWS):
        raise ValueError(f"--posterior needs {_FEWEST_DRAWS} or more draws, such as --posterior 1000")
    priors = {} if posterior is None else read_priors(prior)
    options: Options = {
        "conditions": read_conditions(condition),
        "separate": split(separate),
        "regime": regime,
        "residuals": residuals,
        "weights": one_or_each(weights, "--weights", "Z=4"),
        "detection_limit": one_or_each(detection_limit, "--detection-limit", "Z=0.1"),
        "noise": noise,
        "autocorrelation": autocorrelation,
        "scales": read_names(scale, "--scale", "P=50", number),
        "fixed_y0": read_names(fixed_y0, "--fixed-y0", "N=0.4", number),
        "smoothness": smoothness,
        "level": level,
        "segments": segments,
        "max_steps": max_steps,
        "solver": None if solver is None else read_solver(solver),
    }
    files = Files(out, f"{short_name(name)}-fit")
    model = load_model(name, None if closure == "spline" else closure, settings, freeze)
    splines = [] if knots is None else [read_spline(model, knots)]

    def place(text: str) -> str | int:
        """Only a file with no header has its columns numbered, since a name may be a number too."""
        return int(text) if header == 0 and text.isdecimal() else text

    def places(texts: Texts, option: str, example: str) -> dict[str, list[str | int]]:
        return {name: list(map(place, each)) for name, each in read_lists(texts, option, example).items()}

    shared = time is not None and not any("=" in text for text in time)
    times = list(map(place, time or ())) if shared else places(time, "--time", "P=prey_time")
    timeless = regime == "equilibrium" and first is None and last is None
    with naming_flags():
        clock = Clock(time_limit)
        observations = read_observations(
            file,
            times or (False if timeless else None),
            places(column, "--column", "P=Hare") or None,
            series=[place(text) for text in series] if series else None,
            variable=variable and place(variable),
            value=value and place(value),
            weight=weight and place(weight),
            replicates=replicates,
            missing=missing or (),
            decimal=decimal,
            dayfirst=dayfirst,
            date_format=date_format,
            origin=origin,
            time_unit=unit_for(model),
            sheet=sheet,
            header=False if header == 0 else header,
            skip=skip or (),
            separator=separator,
            encoding=encoding,
        )
        observations = _between(observations, first, last)
        if compare is not None:
            closures = list(BY_NAME) if compare == "all" else split([compare])
            closures = [each for each in closures if each != "spline" or not splines]
            problems = pose_each(model, observations, wanted, [*closures, *splines], options)
        elif splines:
            problems = pose_each(model, observations, wanted, splines, options)
        else:
            problems = {"": pose(model, observations, wanted, **options)}
        _check_estimates(split(profile), priors, problems)
        with clock.stopped_by_interrupt():
            # Not `jp.fit`, which would issue the warnings that the summary shows.
            ranking = None if compare is None else rank(problems, starts, seed, None, clock)
            result = (
                solve(next(iter(problems.values())), starts, seed, None, clock)
                if ranking is None
                else ranking.attrs["fits"][ranking.index[0]]
            )
        report_fit(result, ranking, files)
        if clock.stopped:
            raise KeyboardInterrupt
        if profile:
            report_profile(result, split(profile), files)
        if posterior is not None:
            report_posterior(result, posterior, priors, seed, files)
    report_fates(result)


def _check_estimates(
    profiled: list[str], priors: Mapping[str, object], problems: dict[str, "Problem"]
) -> None:
    """Refuse a wrong name before the fit, and not after it."""
    known = list(dict.fromkeys(problem.labels[i] for problem in problems.values() for i in problem.fitted))
    wholes = {*known, *map(whole_name, known), *(whole_name(whole_name(name)) for name in known)}
    wrong = [("--profile", name) for name in profiled if name not in known]
    wrong += [
        ("--prior", name) for name in priors if name not in wholes and name.partition(".")[0] != "noise"
    ]
    for option, name in wrong:
        raise ValueError(f"{option} {name} is no estimate of this fit; {suggestion(name, known)}")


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
