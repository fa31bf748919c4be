"""What `jaxplankton fit` prints and writes."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from .. import plot
from .._fit.result import Fit
from .._model.model import Model
from .._model.states import state_names
from .._model.structure import require_repeating
from .._numerics.status import Status
from .._solvers.attractor import attractor
from .._solvers.settle import Kind
from ..closures import Spline
from .output import Files, print_rows, print_table, say

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# The files that only some fits write. Beside a later fit's, they would pass for its own.
_OPTIONAL = (
    "-closures.csv",
    "-closure.png",
    "-profile.csv",
    "-profile.png",
    "-posterior.csv",
    "-posterior.png",
    "-predictive.png",
)
_MOST_PAIRS = 8


def report_fit(result: Fit, ranking: pd.DataFrame | None, files: Files) -> None:
    if ranking is not None:
        print_table(ranking, "Closures by AICc", digits=6)
    say(f"{result}\n")
    files.table(result.estimates)
    for ending in _OPTIONAL:
        if (path := files.folder / f"{files.stem}{ending}").is_file():
            path.unlink()
            say(f"removed {path}, which an earlier fit wrote")
    files.table(result.observations, "-residuals.csv")
    files.result(result)
    files.figure(result.plot())
    if ranking is not None:
        files.table(ranking, "-closures.csv")
    fits = [result] if ranking is None else ranking.attrs["fits"].values()
    for spline in (fit for fit in fits if isinstance(getattr(fit.model, "closure", None), Spline)):
        files.figure(plot.closure(spline, others=ranking), "-closure.png")


def report_profile(result: Fit, names: list[str], files: Files) -> None:
    if absent := [name for name in names if name not in result.estimates.index]:
        say(f"\nThe best closure has no {', '.join(absent)} to profile.")
    if not (names := [name for name in names if name not in absent]):
        return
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
    files.figure(plot.profiles(table), "-profile.png")


def report_posterior(
    result: Fit, count: int, priors: Mapping[str, "Distribution"], seed: int, files: Files
) -> None:
    draws, level = result.posterior(count, priors, seed), result.settings.level
    joint = draws.attrs["joint"].table
    rows = [(name, *joint[name].quantile([0.5, (1 - level) / 2, (1 + level) / 2])) for name in joint]
    print_rows(
        ("parameter", "median", "lower", "upper"), rows, f"\n{100 * level:g}% intervals of the posterior", 4
    )
    files.table(joint, "-posterior.csv")
    shown = list(result.parameters.index) or list(joint)
    files.figure(plot.posterior(draws, shown[:_MOST_PAIRS]), "-posterior.png")
    files.figure(plot.predictive(result, draws), "-predictive.png")


def report_fates(result: Fit) -> None:
    """Whether the fitted system oscillates, for each series if their models differ."""
    say("")
    if result.settings.conditions or result.settings.separate:
        for label, model in result.models.items():
            say(f"{label}: {_fate(model)}")
    else:
        say(_fate(result.model))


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
    extinct = [state for state, gone in zip(state_names(model), end.extinct, strict=True) if gone]
    without = f", without {', '.join(extinct)}" if extinct else ""
    return f"In the long run the fitted model {fates[Kind(int(end.kind))]}{without}."
