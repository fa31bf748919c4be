"""Edwards & Yool (2000): the closure in the models of Steele & Henderson and, reconstructed, of Fasham."""

import functools
from typing import Any

import numpy as np
import pandas as pd

import jaxplankton as jp

from ..plot import style
from .branches import branches, coexisting, greatest, joined, only, points, stretches
from .claims import between, number, statement
from .drawing import dashed_key, in_space, letter, one_legend
from .paper import Figure, Paper, Products

PAPER = Paper("edwards-yool-2000", "Edwards & Yool (2000)")

MODEL = jp.models.SteeleHenderson()
UNCORRECTED, CORRECTED = 0.5, 0.29
YEARS = np.linspace(0, 400, 8001)

CLOSURES = ("linear", "quadratic", "hyperbolic", "sigmoid")
FASHAM: dict[str, Any] = {name: jp.with_closure(jp.models.Fasham(), name) for name in CLOSURES}
_LINES: dict[str, str] = dict(zip(CLOSURES, ("-", "--", ":", "-."), strict=True))
_RATES = (0.05, 1.0)
_RECONSTRUCTED = "(from a reconstruction of Fasham's model)"
_MISSED = "the reconstruction of Fasham's model misses this; the paper may be right"


@PAPER.part("figure-1", "The four closures")
def closure_terms() -> Products:
    Z, ax = np.linspace(1e-9, 1.5, 301), style.axes()
    rates = {name: np.asarray(model.closure(Z) / Z) for name, model in FASHAM.items()}
    for i, (name, rate) in enumerate(rates.items()):
        ax.plot(Z, rate, _LINES[name], color=style.colour(i), label=name)
    ax.set(xlabel=style.model_label(FASHAM["linear"], "Z"), ylabel="specific loss rate (day⁻¹)")
    ax.set(xlim=(0, 1.5), ylim=(0, 0.5))
    style.legend(ax, loc="lower right")
    yield Figure(ax, {"closures": {"Z": Z, **rates}})


@functools.cache
def _runs(a: float, alpha: float, closure: str = "quadratic") -> tuple[jp.Trajectory, jp.Trajectory]:
    """A forced run and an unforced one."""
    form = {"linear": jp.closures.Linear, "quadratic": jp.closures.Quadratic}[closure]
    model = jp.models.SteeleHenderson.seasonal(closure=form(a), alpha=alpha)
    return jp.simulate(model, YEARS), jp.simulate(model.replace(amplitude=0.0), YEARS)


def _draw_runs(runs: tuple[jp.Trajectory, jp.Trajectory], forcing: bool = False) -> Figure:
    axes = style.panels(2 + forcing, 1, (8, 6 + forcing), height_ratios=(3, 3, 1)[: 2 + forcing], sharex=True)
    for ax, run in zip(axes, runs, strict=False):
        jp.plot.time_series(run, ax=ax)
        ax.set_ylim(0, 1.05 * max(float(run.ys.max()) for run in runs))
    if forcing:
        axes[2].plot(YEARS, jp.models.SteeleHenderson.seasonal().forcing(YEARS), color=style.BLACK)
        axes[2].set(ylabel="growth", ylim=(0, 2))
    for ax in axes:
        ax.set(xlim=(0, 200), xlabel="time τ (100 is about a year)" if ax is axes[-1] else "")
    letter(axes, ["forced", "unforced", "the forcing"])
    one_legend(axes)
    return Figure(axes, dict(zip(("forced", "unforced"), runs, strict=True)))


def _last_year(run: jp.Trajectory) -> Any:
    return np.asarray(run.ys)[YEARS[-1] - 100 < YEARS]


@PAPER.part("figure-2", "Linear closure, a = 0.7, α = 0.5")
def linear_runs() -> Products:
    yield _draw_runs(runs := _runs(0.7, UNCORRECTED, "linear"), forcing=True)
    p = np.asarray(runs[0].ys[:, 1])
    peaks = YEARS[1:-1][(p[1:-1] > p[:-2]) & (p[1:-1] > p[2:])]
    yield number("forced cycles in a year", "5", 100 / np.diff(peaks).mean())


@PAPER.part("figure-3", "Quadratic closure, a = 0.1, α = 0.5")
def weak_predation() -> Products:
    yield _draw_runs(runs := _runs(0.1, UNCORRECTED))
    ratio = _last_year(runs[0])[:, 1].mean() / runs[1].ys[-1, 1]
    yield number("forced mean of p over its steady state", "1", ratio, within=0.03)


@PAPER.part("figure-4", "Quadratic closure, a = 0.5, α = 0.5")
def middling_predation() -> Products:
    yield _draw_runs(runs := _runs(0.5, UNCORRECTED))
    yield number("least forced n, close to", "0.5", _last_year(runs[0])[:, 0].min().round(4), within=0.15)
    yield number("steady p, just below", "2", runs[1].ys[-1, 1])


@PAPER.part("figure-5", "Quadratic closure, a = 0.5, with the corrected α = 0.29")
def corrected() -> Products:
    yield _draw_runs(runs := _runs(0.5, CORRECTED))
    yield number("least forced n, about", "1.0", _last_year(runs[0])[:, 0].min().round(4), within=0.15)
    yield number("steady p, just above", "6", runs[1].ys[-1, 1])
    _, p, z = runs[1].ys[-1] / _runs(0.5, UNCORRECTED)[1].ys[-1]
    yield number("steady p over that of figure 4", "3", p)
    why = "the paper is wrong: z rises by a quarter"
    yield number("rise of steady z from figure 4, a third", "0.33", z - 1, within=0.15, why=why)


def _hysteresis(name: str, span: tuple[float, float], text: str) -> Products:
    ax, diagrams = style.axes(), {}
    for alpha, colour in ((UNCORRECTED, style.BLUE), (CORRECTED, style.VERMILION)):
        diagram = coexisting(jp.diagram(MODEL.replace(alpha=alpha), {name: span}, kinds=["equilibrium"]))
        diagrams[f"alpha = {alpha}"] = diagram
        for branch in diagram.branches:
            for part, stable in stretches(branch, branch.stable):
                ax.plot(part[name], part.p, style.line_style(stable), color=colour)
        ax.plot([], [], color=colour, label=f"α = {alpha}")
    dashed_key(ax)
    ax.set(xlabel=text, ylabel="steady state of p", xlim=span, ylim=(0, 10))
    style.legend(ax, loc="upper left")
    yield Figure(ax, diagrams)
    for (setting, diagram), printed in zip(diagrams.items(), (0, 2), strict=True):
        yield statement(f"folds in {name} at {setting}", printed, len(points(diagram, "fold")))


@PAPER.part("figure-6", "Hysteresis in the predation on zooplankton")
def against_predation() -> Products:
    return _hysteresis("a", (0.01, 1.0), "predation on zooplankton a")


@PAPER.part("figure-7", "Hysteresis in the growth rate, at a = 0.5")
def against_growth() -> Products:
    return _hysteresis("g", (0.5, 1.5), "maximum growth rate of p")


@PAPER.part("figure-8", "Quadratic closure, a = 1, α = 0.5")
def strong_predation() -> Products:
    yield _draw_runs(_runs(1.0, UNCORRECTED))


@PAPER.part("figure-9", "Cycles under quadratic closure, at n0 = 10")
def quadratic_cycles() -> Products:
    printed = {"s": "0.05", "n0": "17", "alphahat": "0.15", "k": "0.86", "a": "0.39", "c": "29"}
    model = MODEL.replace(alpha=0.25, **{name: float(value) for name, value in printed.items()})
    diagram = coexisting(jp.diagram(model.replace(n0=10.0), {"a": (0.01, 0.78)}))
    ax = diagram.plot(y="n")
    ax.set(xlim=(0, 0.78), ylim=(0, 10))
    yield Figure(ax, {"diagram": diagram})

    dimensional = {"S": 0.05, "alpha": 0.25, "N0": 0.6, "lam": 0.6, "k": 0.03, "mu": 0.035}
    scaled = jp.models.SteeleHenderson.from_dimensional(**dimensional, beta=1, delta=4, gamma=1)
    for name, value in printed.items():
        yield number(f"nondimensional {name}", value, scaled.parameters[name])
    yield statement("Hopf points at n0 = 10", 2, len(points(diagram, "hopf")))
    yield statement("a range of stable cycles at n0 = 10", True, _has_stable_cycles(diagram))
    yield statement(
        "a range of stable cycles at n0 = 17", False, _has_stable_cycles(jp.diagram(model, diagram.ranges))
    )


def _has_stable_cycles(diagram: jp.Diagram) -> bool:
    """Whether they span more than 1e-6 in a. Beside a homoclinic orbit there is a far narrower range."""
    spans = (branch.a[branch.stable].to_numpy() for branch in branches(diagram, "cycle"))
    return any(len(span) and np.ptp(span) > 1e-6 for span in spans)


def _rate(closure: str) -> str:
    return "mu1" if closure == "quadratic" else "mu2"


@functools.cache
def _fasham_line(closure: str, span: tuple[float, float] = _RATES, **values: float) -> jp.Diagram:
    """The attractors that are joined to the coexistence state, against the closure's rate."""
    model = FASHAM[closure].replace(**values)
    diagram = jp.diagram(model, {_rate(closure): span}, start=jp.equilibria(model)[0], search=False)
    return only(diagram, lambda branch: branch.stable.any())


def _attractors(diagram: jp.Diagram, state: str) -> list[tuple[Any, Any, Any]]:
    """For each stable stretch, the rates and the state's least and greatest values."""
    (rate,), found = diagram.ranges, []
    for branch in diagram.branches:
        for part in (part for part, stable in stretches(branch, branch.stable) if stable):
            ends = (part.minimum, part.maximum) if "minimum" in part else ()
            low, high = [end.sel(state=state) for end in ends] or (part[state], part[state])
            found.append((part[rate].to_numpy(), low.to_numpy(), high.to_numpy()))
    return found


@PAPER.part("figure-10", f"Steady states and cycles under each closure {_RECONSTRUCTED}")
def fasham_lines() -> Products:
    axes = style.panels(4, 3, (11, 11.5), sharey="col")
    diagrams = {closure: _fasham_line(closure) for closure in CLOSURES}
    for i, (closure, diagram) in enumerate(diagrams.items()):
        for ax, state in zip(axes[3 * i :], ("Nn", "P", "Z"), strict=False):
            diagram.plot(ax, state, legend=False)
            default = float(FASHAM[closure].parameters[_rate(closure)])
            ax.axvline(default, color=style.GREY, ls=":", label="baseline")
    dashed_key(axes[0])
    letter(axes, [closure for closure in CLOSURES for _ in range(3)])
    one_legend(axes, 6)
    yield Figure(axes, diagrams)

    close = functools.partial(number, within=0.03, why=_MISSED)
    linear = diagrams["linear"]
    hopf, cycles = points(linear, "hopf"), joined(linear, "cycle")
    yield close("least mu2 with cycles", "0.14", hopf.mu2.min())
    yield close("greatest mu2 with cycles", "0.26", hopf.mu2.max())
    for mu2, span, printed in ((0.14, (0.1, 0.14), "37.5"), (0.26, (0.26, 0.3), "30.8")):
        # A branch has a point exactly on the edge of its range.
        cut = joined(_fasham_line("linear", span, mu2=sum(span) / 2), "cycle")
        yield close(f"period at mu2 = {mu2}", printed, cut.period[np.isclose(cut.mu2, mu2)][0])
    yield close("mu2 at which Z dies out", "0.50", points(linear, "branch_point").mu2.max())
    steady = joined(linear, "equilibrium")
    ratio = cycles.maximum.sel(state="Z").max() / steady.Z[steady.stable].max()
    yield between("greatest Z on cycles over greatest steady Z", ratio.round(2), low=2)
    yield statement("closures with cycles", "linear", [c for c in CLOSURES if branches(diagrams[c], "cycle")])


@PAPER.part("figure-11", f"Steady states and cycles against mu2 and k6 {_RECONSTRUCTED}")
def fasham_surfaces() -> Products:
    axes = [in_space(ax, -140 if i % 3 == 0 else -65) for i, ax in enumerate(style.panels(2, 3, (14, 9)))]
    shown = {}
    for i, closure in enumerate(CLOSURES[2:]):
        for k6 in (0.01, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4):
            diagram = shown[f"{closure}, k6 = {k6}"] = _fasham_line(closure, k6=k6)
            for ax, state in zip(axes[3 * i :], ("P", "Z", "Nn"), strict=False):
                _draw_slice(ax, diagram, state, k6)
    letter(axes, [closure for closure in CLOSURES[2:] for _ in range(3)])
    one_legend(axes)
    yield Figure(axes, shown)

    for closure, printed in (("hyperbolic", "0.02"), ("sigmoid", "0.16")):
        start = points(shown[f"{closure}, k6 = 0.01"], "hopf").iloc[0]
        ranges = {"mu2": _RATES, "k6": (0.005, 0.4)}
        plane = jp.diagram(
            FASHAM[closure].replace(k6=0.01), ranges, kinds=["hopf"], start=start, search=False
        )
        curve = joined(plane, "hopf")
        limit = greatest(curve.k6, curve.mu2)
        yield number(f"greatest k6 with cycles, {closure}", printed, limit, within=0.03, why=_MISSED)


def _draw_slice(ax: Any, diagram: jp.Diagram, state: str, k6: float) -> None:
    for mu2, low, high in _attractors(diagram, state):
        cycling = bool((high > low).any())
        colour, text = (style.BLUE, "cycle extremes") if cycling else (style.BLACK, "stable equilibrium")
        for height in (low, high)[: 1 + cycling]:
            ax.plot(mu2, np.full_like(mu2, k6), height, color=colour, lw=1.1, label=text)
    x, y, z = (style.model_label(FASHAM["sigmoid"], name) for name in ("mu2", "k6", state))
    ax.set(xlabel=x, ylabel=y, zlabel=z, xlim=(0, 1), ylim=(0, 0.4))
    ax.locator_params(nbins=5)
    ax.set_box_aspect(None, zoom=0.84)


@PAPER.part("figure-12", f"The nutrient index {_RECONSTRUCTED}")
def nutrient_index() -> Products:
    ax, shown = style.axes(size=(8, 4.8)), {}
    for i, closure in enumerate(CLOSURES):
        parts = _attractors(_fasham_line(closure), "Nn")
        rate, low, high = (np.concatenate(column) for column in zip(*parts, strict=True))
        index = pd.DataFrame({"rate": rate, "index": (low + high) / 2 / float(FASHAM[closure].k1)})
        shown[closure] = index = index.sort_values("rate")
        ax.plot(index["rate"], index["index"], _LINES[closure], color=style.colour(i), label=closure)
    ax.axhline(1, color=style.GREY, lw=0.8)
    ax.set(xlabel="mu2 (day⁻¹), or mu1 ((mmol N m⁻³)⁻¹ day⁻¹)", xlim=_RATES, yscale="log")
    ax.set_ylabel("N*/k (on a cycle, midway between the extremes)")
    ax.set_yticks(ticks := (0.2, 0.5, 1, 2, 5, 10, 20), map(str, ticks))
    style.legend(ax)
    yield Figure(ax, shown)
    both = [closure for closure, table in shown.items() if table["index"].min() < 1 < table["index"].max()]
    yield statement("closures under which N*/k passes 1", 4, len(both))


@PAPER.part("table-2", f"The nutrient index at the baseline {_RECONSTRUCTED}")
def baseline_index() -> Products:
    indices = {}
    for closure, model in FASHAM.items():
        indices[closure] = float(jp.equilibria(model)[0].y[model.states.index("Nn")] / model.k1)
    yield pd.DataFrame({"closure": CLOSURES, "N*/k": indices.values()})
    for closure, printed in zip(CLOSURES, ("0.93", "3.04", "3.40", "1.42"), strict=True):
        text = f"N*/k, {closure} (the reconstruction was fitted to it)"
        yield number(text, printed, indices[closure], within=0.03, why=_MISSED)
