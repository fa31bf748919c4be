"""Hadley & Forbes (2009): cycles in a closed web of bacteria, phytoplankton and their grazers."""

import functools
from typing import Any

import numpy as np

import jaxplankton as jp

from ..plot import style
from .branches import branches, crossings, greatest, joined, points, stretches
from .claims import between, number, statement
from .drawing import dashed_key, letter, one_legend
from .paper import Figure, Paper, Products

PAPER = Paper("hadley-forbes-2009", "Hadley & Forbes (2009)")
MODEL = jp.models.HadleyForbes()

# The paper shows two cycles at the first value, but the unstable one is born just above it.
ONE_CYCLE, TWO_CYCLES = 0.368, 0.369
# The loops after which only the slowest mode of a perturbation is left.
_FAST = 20
_MISPLACED = "the paper is wrong: its Hopf points and fold, and their periods, are inexact"


@functools.cache
def _line() -> jp.Diagram:
    return jp.diagram(MODEL, {"beta": (0.335, 0.372)}, start=jp.equilibrium(MODEL), search=False)


@functools.cache
def _cycles(beta: float) -> list[jp.Cycle]:
    """Every cycle that the diagram has at this beta, the largest first."""
    places = [place for branch in branches(_line(), "cycle") for place in crossings(branch, "beta", beta)]
    found = [jp.cycle(MODEL.replace(beta=beta), [float(at[s]) for s in MODEL.states]) for at in places]
    return sorted(found, key=lambda cycle: -float(cycle.maximum[0]))


@PAPER.part("figure-2", "The Hopf curve")
def hopf_curve() -> Products:
    ranges = {"N0": (0.5, 12.0), "beta": (0.33, 0.375)}
    diagram = jp.diagram(MODEL, ranges, kinds=["hopf"], start=points(_line(), "hopf").iloc[0], search=False)
    yield Figure(diagram.plot(), {"diagram": diagram})

    curve = joined(diagram, "hopf")
    N0, beta = curve.N0.to_numpy(), curve.beta.to_numpy()
    ends = -greatest(-N0, beta), greatest(N0, beta)
    yield number("least N0 on the curve", "1.092", ends[0])
    yield number(
        "greatest N0 on the curve", "10.82", ends[1], why="the paper is wrong: the curve goes further"
    )
    upper = beta > np.interp(N0, N0[[N0.argmin(), N0.argmax()]], beta[[N0.argmin(), N0.argmax()]])
    bautin = " and ".join(f"{value:.6f}" for value in points(diagram, "bautin").N0)
    why = f"the paper is wrong: only between the Bautin points at N0 = {bautin}"
    yield statement(
        "the upper branch is all subcritical", True, not curve.supercritical[upper].any(), why=why
    )


@PAPER.part("figure-3", "The cycles at N0 = 2")
def amplitude() -> Products:
    diagram, (size, period) = _line(), style.panels(1, 2, (10, 4.2))
    for branch in branches(diagram, "cycle"):
        for part, stable in stretches(branch, branch.stable):
            half = (part.maximum - part.minimum).sel(state="B") / 2
            size.plot(part.beta, half, style.line_style(stable), color=style.BLUE, lw=1.7 if stable else 1)
    hopf, fold = points(diagram, "hopf"), points(diagram, "cycle_fold").iloc[0]
    size.plot(hopf.beta, 0 * hopf.beta, "s", color=style.BLACK, clip_on=False)
    size.set(xlabel="beta", ylabel="amplitude of B (half its range)", xlim=diagram.ranges["beta"])
    size.set_ylim(bottom=0)
    diagram.plot(period, "period", legend=False)
    dashed_key(period)
    letter([size, period])
    one_legend([size, period])
    yield Figure(size, {"diagram": diagram})

    lower, upper = hopf.iloc[0], hopf.iloc[1]
    for name, point, beta, time in (
        ("lower Hopf point", lower, "0.3375", "7.2236"),
        ("upper Hopf point", upper, "0.3675", "6.7416"),
        ("fold of cycles", fold, "0.369", "7.1079"),
    ):
        yield number(f"beta at the {name}", beta, point.beta, why=_MISPLACED)
        yield number(f"period at the {name}", time, point.period, why=_MISPLACED)
    yield between("l1 at the lower Hopf point (supercritical)", lower.l1, high=0)
    yield between("l1 at the upper Hopf point (subcritical)", upper.l1, low=0)
    yield statement("period doublings", 0, len(points(diagram, "period_doubling")))


@PAPER.part("figure-4", f"The cycles at the paper's β = {ONE_CYCLE}, and at {TWO_CYCLES}")
def coexisting_cycles() -> Products:
    axes, shown = style.panels(1, 2, (10, 4), sharey=True), {}
    for ax, beta in zip(axes, (ONE_CYCLE, TWO_CYCLES), strict=True):
        for cycle in _cycles(beta):
            jp.plot.time_series(cycle, "B", ax=ax)
            ax.lines[-1].set_label(stability := "stable" if cycle.stable else "unstable")
            shown[f"{stability} at beta = {beta}"] = cycle
    letter(axes, [f"β = {ONE_CYCLE}", f"β = {TWO_CYCLES}"])
    one_legend(axes)
    yield Figure(axes, shown)
    why = f"the paper is wrong: the unstable cycle is born at a greater beta, and is shown at {TWO_CYCLES}"
    yield statement(f"cycles at beta = {ONE_CYCLE}", 2, len(_cycles(ONE_CYCLE)), why=why)


def _multipliers(cycle: jp.Cycle) -> Figure:
    ax, values = jp.plot.multipliers(cycle, ax=style.axes(size=(6.6, 5.4))), np.asarray(cycle.multipliers)
    ax.plot(1, 0, "+", color=style.BLACK, ms=13, mew=0.8, label="phase and total, both 1")
    ax.annotate(f"{values[0].real:.5f}", (values[0].real, 0), (-9, 6), textcoords="offset points", ha="right")
    one_legend([ax])
    return Figure(ax, {"multipliers": {"real": np.real(values), "imag": np.imag(values)}})


@PAPER.part("figure-5", f"Multipliers of the stable cycle at β = {ONE_CYCLE}")
def stable_multipliers() -> Products:
    cycle = _cycles(ONE_CYCLE)[0]
    yield _multipliers(cycle)
    yield between("largest multiplier of the stable cycle", abs(cycle.multipliers[0]), high=1)


@PAPER.part("figure-6", f"Multipliers of the unstable cycle at β = {TWO_CYCLES}")
def unstable_multipliers() -> Products:
    cycle = _cycles(TWO_CYCLES)[1]
    yield _multipliers(cycle)
    values = np.asarray(cycle.multipliers)
    outside = ["complex" if abs(value.imag) > 1e-9 else "real" for value in values if abs(value) > 1]
    why = f"the paper is wrong: there is one, {values[0].real:.5f}"
    yield statement("multipliers outside the unit circle", ["complex"] * 2, outside, why=why)


def _perturbed(beta: float, cycle: jp.Cycle, nudges: dict[str, Any], loops: int) -> tuple[Figure, list]:
    """Runs from beside a cycle, and how each one's distance from it changes.

    N makes up for each nudge of B, P, Z and R, since another total would have another cycle.
    """
    model, (plane, series) = MODEL.replace(beta=beta), style.panels(1, 2, (10, 4.4))
    shown, growth, peak = {}, [], float(cycle.maximum[0])
    for colour, (name, nudge) in zip((style.BLUE, style.SKY), nudges.items(), strict=True):
        start = np.asarray(cycle.ys[0]) + np.append(nudge, -model.mu * np.sum(nudge))
        peaks = shown[name] = jp.maxima(model, "B", start, count=loops, skip=0)
        for state in peaks.ys[_FAST :: loops // 16]:
            loop = jp.simulate(model, np.linspace(0, 1.02 * float(cycle.period), 200), state)
            jp.plot.phase_portrait(loop, ("B", "P"), ax=plane, color=colour, linewidth=0.6)
        series.plot(peaks.ts, peaks.ys[:, 0], color=colour, label=name)
        growth.append(abs(peaks.ys[-1, 0] - peak) / abs(peaks.ys[_FAST, 0] - peak))
    jp.plot.phase_portrait(cycle, ("B", "P"), ax=plane, color=style.VERMILION, linewidth=1.8)
    line = style.line_style(cycle.stable)
    series.axhline(peak, color=style.VERMILION, ls=line, label="the cycle")
    series.set(xlabel="time", ylabel="maxima of B", xlim=(0, None))
    letter([plane, series], [f"one loop in {loops // 16}", ""])
    one_legend([series])
    return Figure(plane, {"cycle": cycle, **shown}), growth


@PAPER.part("figure-7", f"Runs from beside the stable cycle at β = {ONE_CYCLE}")
def approach() -> Products:
    nudges = {"B − 0.2, P − 0.3": (-0.2, -0.3, 0, 0), "B + 0.2, P − 0.3": (0.2, -0.3, 0, 0)}
    figure, growth = _perturbed(ONE_CYCLE, _cycles(ONE_CYCLE)[0], nudges, 800)
    yield figure
    yield between("distance from the stable cycle, last over first", max(growth), high=1)


@PAPER.part("figure-8", f"Runs from beside the unstable cycle at β = {TWO_CYCLES}")
def departure() -> Products:
    nudges = {"B, P, Z, R + 0.02": [0.02] * 4, "B, P, Z, R − 0.02": [-0.02] * 4}
    figure, growth = _perturbed(TWO_CYCLES, _cycles(TWO_CYCLES)[1], nudges, 8000)
    yield figure
    yield between("distance from the unstable cycle, last over first", min(growth), low=1)
