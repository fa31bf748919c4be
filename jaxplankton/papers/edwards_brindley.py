"""Edwards & Brindley (1999): linear and quadratic closure compared across every parameter."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxplankton as jp

from ..plot import style
from .branches import branches, coexisting, greatest, joined, kind_of, points, stretches
from .claims import between, number, statement
from .drawing import dashed_key, in_space, label, letter, one_legend, settled_run, thin_labels
from .paper import Figure, Paper, Products

PAPER = Paper("edwards-brindley-1999", "Edwards & Brindley (1999)")

# Each model goes by the name of its closure's rate.
MODELS = {"q": jp.models.NPZ(), "d": jp.models.NPZ(closure=jp.closures.Quadratic(d=1.0))}
GREATEST = {"q": 0.15, "d": 2.0}
# The twelve panels, each up to its parameter's maximum in Table 1.
PANELS = {"a": 0.28, "c": 1.2, "e": 0.15, "k": 0.13, "r": 0.15, "s": 0.08}
PANELS |= {"N0": 2.0, "alpha": 0.5, "beta": 0.8, "gamma": 0.9, "lam": 1.4, "mu": 0.1}

Planes = dict[str, jp.Diagram]


@functools.cache
def _line(rate: str) -> jp.Diagram:
    return jp.diagram(MODELS[rate], {rate: (0.0, GREATEST[rate])})


def _planes(rate: str, low: float, periods: Callable[[str], list[int]] = lambda _: []) -> Planes:
    with warnings.catch_warnings():
        # The paper's panel in beta runs past alpha + beta = 1.
        warnings.filterwarnings("ignore", "the diagram passes a limit of meaning")
        return {
            name: jp.diagram(
                MODELS[rate],
                {rate: (low, GREATEST[rate]), name: (0.0, top)},
                kinds=["hopf", "fold"],
                periods=periods(name),
            )
            for name, top in PANELS.items()
        }


def _with_stable_contours(diagram: jp.Diagram) -> jp.Diagram:
    """The paper leaves a gap in a contour where its cycles are unstable."""
    kept = [branch for branch in diagram.branches if branch.attrs["kind"] != "period_contour"]
    contours = branches(diagram, "period_contour")
    parts = [part for contour in contours for part, stable in stretches(contour, contour.stable) if stable]
    # Those that come first get the best places for their labels.
    parts.sort(key=lambda part: (part.attrs["period"] % 10, -part.sizes["point"]))
    return dataclasses.replace(diagram, branches=kept + parts)


def _draw_planes(rate: str, planes: Planes) -> Figure:
    model, axes, line = MODELS[rate], style.panels(4, 3, (12, 14.5)), coexisting(_line(rate))
    hopf = points(line, "hopf")[rate]
    for ax, (name, diagram) in zip(axes, planes.items(), strict=True):
        _with_stable_contours(diagram).plot(ax, legend=False)
        thin_labels(ax)
        default = float(model.parameters[name])
        for branch in branches(line, "equilibrium"):
            for part, stable in stretches(branch, branch.stable):
                look = {"color": style.BLACK, "lw": 0.8, "label": f"default, {'' if stable else 'un'}stable"}
                ends = part[rate][[0, -1]]
                ax.plot(ends, [default] * 2, style.line_style(stable), **look)
        ax.plot(hopf, [default] * len(hopf), "s", color=style.BLACK, ms=5, zorder=4)
        ax.set_ylim(0, 1.02 * PANELS[name])
        ax.locator_params(axis="x", nbins=5)
    ticks = np.linspace(0, 1.4, 8)
    axes[0].set_yticks(ticks * float(model.b), [f"{tick:.1f}" for tick in ticks])
    axes[0].set_ylabel("a/b (day⁻¹)")
    for name, value, offset in zip("AB", hopf, ((-12, 5), (3, 5)), strict=True):
        label(axes[0], name, value, model.a, offset)
    letter(axes)
    one_legend(axes)
    return Figure(axes, planes)


def _where(planes: Planes, holds: Callable[[jp.Diagram], Any]) -> list[str]:
    return [name for name, diagram in planes.items() if holds(diagram)]


def _subcritical(diagram: jp.Diagram) -> bool:
    return bool((joined(diagram, "hopf").l1 > 0).any())


def _spans_axis(diagram: jp.Diagram) -> bool:
    """Whether there is a Hopf point at every value of the second parameter."""
    name, (reached, top) = list(diagram.ranges.items())[1]
    for low, high in sorted((float(c[name].min()), float(c[name].max())) for c in branches(diagram, "hopf")):
        if low <= reached + 1e-6 * top:
            reached = max(reached, high)
    return reached >= top * (1 - 1e-6)


def _doubled(diagram: jp.Diagram) -> list[float]:
    """The periods whose contours have a multiplier below -1."""
    contours = branches(diagram, "period_contour")
    return [contour.attrs["period"] for contour in contours if (contour.multipliers.real < -1).any()]


@PAPER.part("figure-2", "A steady state and a cycle")
def runs() -> Products:
    axes, shown = style.panels(2, 2, (11, 8.4), width_ratios=(6, 5)), {}
    for series, space, q in zip(axes[::2], axes[1::2], (0.075, 0.11), strict=True):
        run = shown[f"q = {q}"] = jp.simulate(MODELS["q"].replace(q=q), np.linspace(0, 200, 20001))
        jp.plot.time_series(run, ax=series)
        jp.plot.phase_portrait(run, ax=in_space(space))
    letter(axes[::2], [f"{setting} day⁻¹" for setting in shown])
    one_legend(axes[::2])
    yield Figure(axes, shown)

    for state, printed, value in zip(
        "NPZ", ("0.30", "0.035", "0.071"), jp.equilibrium(MODELS["q"]).y, strict=True
    ):
        yield number(f"{state}* at q = 0.075", printed, value)
    cycle = jp.attractor(MODELS["q"].replace(q=0.11))
    yield number(
        "period at q = 0.11, roughly",
        "35",
        cycle.period,
        why="the paper is wrong: the period is a day shorter",
    )
    yield number("greatest P at q = 0.11", "0.18", cycle.maximum[1])


@PAPER.part("figure-3", "Steady states and cycles under linear closure")
def one_parameter() -> Products:
    diagram, axes = coexisting(_line("q")), style.panels(2, 2, (10, 7.6))
    hopf = points(diagram, "hopf")
    for ax, (y, top) in zip(axes, {"N": 0.6, "P": 0.35, "Z": 0.15, "period": 50}.items(), strict=True):
        diagram.plot(ax, y, legend=False)
        ax.set_ylim(0, top)
        ax.locator_params(axis="x", nbins=6)
        for name, (_, point), offset in zip("AB", hopf.iterrows(), ((-12, -12), (8, 0)), strict=True):
            label(ax, name, point.q, point[y], offset)
    dashed_key(axes[0])
    letter(axes)
    one_legend(axes[:1])
    yield Figure(axes, {"diagram": diagram})

    yield number("q at Hopf point A", "0.0841", hopf.q[0])
    yield number("q at Hopf point B", "0.130", hopf.q[1])
    yield between("greater l1 of A and B (supercritical)", hopf.l1.max(), high=0)
    end = points(diagram, "branch_point").iloc[-1]
    yield number("q at which Z dies out", "0.148", end.q)
    yield number("N without Z", "0.0196", end.N)
    yield number("P without Z", "0.322", end.P)
    secondary = diagram.points.kind.isin(["cycle_fold", "period_doubling", "torus"]).sum()
    yield statement("bifurcations of the cycles", 0, secondary)


@PAPER.part("figure-4", "Hopf curves under linear closure")
def linear_curves() -> Products:
    planes = _planes("q", 0.0)
    yield _draw_planes("q", planes)
    yield statement("cycles along the whole axis of", "c, e, r, s, beta, gamma", _where(planes, _spans_axis))
    why = "the paper is wrong: A stays supercritical, and its cycles fold twice just past it"
    yield statement("subcritical Hopf points in", "mu", _where(planes, _subcritical), why=why)
    yield statement("folds in", [], _where(planes, lambda diagram: branches(diagram, "fold")))


@PAPER.part("figure-5", "Hopf and fold curves under quadratic closure")
def quadratic_curves() -> Products:
    planes = _planes("d", 0.0)
    yield _draw_planes("d", planes)
    yield statement("cycles along the whole axis of", "r, s, gamma", _where(planes, _spans_axis))
    yield statement("panels with subcritical Hopf points", 6, len(_where(planes, _subcritical)))
    yield statement("folds in", "k, N0, beta", _where(planes, lambda diagram: branches(diagram, "fold")))
    cycles = joined(_line("d"), "cycle")
    peak = round(greatest(cycles.maximum.sel(state="P"), cycles.d), 5)
    yield number("greatest P on any cycle in d", "0.125", peak, why="the paper is wrong in the last digit")


@PAPER.part("figure-6", "Periods of the stable cycles under linear closure")
def linear_periods() -> Products:
    longest = {"a": (105, 110, 115, 120)}
    planes = _planes("q", 0.075, lambda name: [*range(15, 101, 5), *longest.get(name, (125, 150, 175))])
    yield _draw_planes("q", planes)
    yield statement("period doublings in", "k, N0, beta, mu", _where(planes, _doubled))
    for name, printed in (("k", "55"), ("N0", "55"), ("beta", "55"), ("mu", "50")):
        yield number(f"lowest contour with a doubling, in {name}", printed, min(_doubled(planes[name])))

    slopes = jp.sensitivity(lambda model: jp.cycle(model).period, MODELS["q"].replace(q=0.11)).derivative
    for name in ("a", "s"):
        yield between(f"d period/d {name} at q = 0.11", slopes[name], high=0)
    for name in ("c", "e", "r", "N0", "gamma"):
        yield between(f"d period/d {name} at q = 0.11", slopes[name], low=0)
    why = "the paper is wrong: lam shortens the period, as a/b does"
    yield between("d period/d lam at q = 0.11", slopes["lam"], low=0, why=why)


@PAPER.part("figure-7", "Chaos at N0 = 1 and q = 0.142")
def chaos() -> Products:
    model = MODELS["q"].replace(N0=1.0, q=0.142)
    run, (series, space) = settled_run(model, 5000, 4000), style.panels(1, 2, (12, 5), width_ratios=(6, 5))
    jp.plot.time_series(run, ax=series).set_xlim(0, 1500)
    jp.plot.phase_portrait(run, ax=in_space(space), linewidth=0.4)
    one_legend([series])
    yield Figure(series, {"run": run})
    yield statement("attractor at N0 = 1, q = 0.142", "chaotic", kind_of(model))


@PAPER.part("figure-8", "Periods of the stable cycles under quadratic closure")
def quadratic_periods() -> Products:
    planes = _planes("d", 1.0, lambda _: [*range(15, 101, 5), 125])
    yield _draw_planes("d", planes)

    def slow(diagram: jp.Diagram) -> bool:
        return any(c.attrs["period"] > 55 and c.stable.any() for c in branches(diagram, "period_contour"))

    why = "the paper misses a sliver at d near 2, with mu just under its range in Table 1"
    yield statement("stable periods above 55 days in", "k, N0, beta", _where(planes, slow), why=why)
    line = jp.diagram(MODELS["d"].replace(N0=1.0), {"d": (1.0, 2.0)}, doublings=0)
    doublings = points(line, "period_doubling")
    places = "; ".join(f"d = {row.d:.8f}, period {row.period:.3f}" for _, row in doublings[:1].iterrows())
    why = f"the paper is wrong: the first is at {places}"
    yield statement("period doubling at N0 = 1", False, len(doublings) > 0, why=why)
