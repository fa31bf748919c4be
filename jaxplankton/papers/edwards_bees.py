"""Edwards & Bees (2001): the closure d Z^m, from m = 1 to 2."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jaxplankton as jp

from ..plot import style
from .branches import branches, crossings, kind_of, only, points, stretches
from .claims import number, statement
from .drawing import in_space, label, letter, one_legend, settled_run
from .paper import Figure, Paper, Products

PAPER = Paper("edwards-bees-2001", "Edwards & Bees (2001)")
MODELS = {1: jp.models.NPZ(), 2: jp.models.NPZ(closure=jp.closures.Quadratic(d=1.0))}
POWER = jp.models.NPZ(closure=jp.closures.Power(d=0.3, m=1.5))

EMPTY, UNGRAZED, FULL = "(N₀, 0, 0)", "(N₁*, P₁*, 0)", "(N*, P*, Z*)"
_NAMES = {"P, Z": EMPTY, "Z": UNGRAZED, "": FULL}
_COLOURS = {EMPTY: style.GREEN, UNGRAZED: style.PURPLE, FULL: style.VERMILION}
_LINES = ("-", ":", "--", "-.")
_ZERO = 1e-9


@functools.cache
def _steady_states(m: int) -> jp.Diagram:
    """The three steady states that are realistic somewhere, followed on to negative values."""
    diagram = jp.diagram(MODELS[m], {"r": (0.0, 1.0)}, kinds=["equilibrium"], admissible=False)
    return only(diagram, lambda branch: (branch[["N", "P", "Z"]].to_array() > -1e-6).all("variable").any())


def _growing(branch: xr.Dataset) -> Any:
    return (branch.eigenvalues.real > _ZERO).sum("mode").to_numpy()


def _draw_steady_states(m: int) -> Figure:
    diagram, axes = _steady_states(m), style.panels(2, 2, (10, 8))
    axes[3] = space = in_space(axes[3])
    for branch in diagram.branches:
        colour = _COLOURS[name := _NAMES[branch.attrs["extinct"]]]
        axes[0].plot([], [], color=colour, label=name)
        # Both lie at Z = 0, where one would hide the other.
        shift = {EMPTY: -6e-4, UNGRAZED: 6e-4}.get(name, 0)
        for part, growing in stretches(branch, _growing(branch)):
            for ax, height in zip(axes, (part.N, part.P, part.Z + shift), strict=False):
                ax.plot(part.r, height, _LINES[growing], color=colour)
            space.plot(part.N, part.P, part.Z, "o" if name == EMPTY else _LINES[growing], color=colour)
    for line, text in zip(_LINES, ("stable", "one growing mode", "two growing modes"), strict=False):
        axes[1].plot([], [], line, color=style.BLACK, label=text)
    labels = [style.model_label(MODELS[m], state) for state in "NPZ"]
    for ax, text in zip(axes, labels, strict=False):
        ax.set(xlim=(0, 1), xlabel=style.model_label(MODELS[m], "r"), ylabel=text)
    space.set(xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
    space.locator_params(nbins=5)
    space.set_box_aspect(None, zoom=0.95)
    letter(axes)
    one_legend(axes, 6)
    return Figure(axes, {"diagram": diagram})


def _meetings(m: int) -> Any:
    """The values of r at which the branches cross."""
    return np.unique(points(_steady_states(m), "branch_point").r.round(7))


@PAPER.part("figure-2", "Steady states under linear closure (m = 1, d = 0.075)")
def linear() -> Products:
    yield _draw_steady_states(1)
    omega, phi, third = _meetings(1)
    yield number("r at the transcritical point Omega = 0", "0.80", omega)
    yield number("r at the transcritical point Phi = 0", "0.86", phi)
    yield number("r at the third transcritical point", "0.94", third)


@PAPER.part("figure-3", "Steady states under quadratic closure (m = 2, d = 1)")
def quadratic() -> Products:
    yield _draw_steady_states(2)
    yield statement("transcritical points", 1, len(_meetings(2)))
    yield number("r at the three-way transcritical point", "0.86", _meetings(2)[0])


@PAPER.part("figure-4", "The Hopf points persist from m = 1 to 2")
def hopf_curves() -> Products:
    diagram = jp.diagram(POWER, {"d": (0.0, 2.0), "m": (1.0, 2.0)}, kinds=["hopf"])
    ax = diagram.plot()
    curves = sorted((curve.sortby("m") for curve in branches(diagram, "hopf")), key=lambda c: float(c.d[0]))
    for name, curve, offset in zip("AB", curves, ((-12, 4), (6, -12)), strict=True):
        label(ax, name, np.interp(1.7, curve.m, curve.d), 1.7, offset)
    ax.text(np.mean([np.interp(1.9, c.m, c.d) for c in curves]), 1.9, "cycles", ha="center", va="center")
    style.legend(ax, loc="lower right")
    yield Figure(ax, {"diagram": diagram})
    whole = sum(np.allclose(curve.m[[0, -1]], (1, 2)) for curve in curves)
    yield statement("Hopf curves that run from m = 1 to 2", 2, whole)


@PAPER.part("figure-5", "Chaos beside a cycle of three loops, at m = 2")
def chaos() -> Products:
    model = POWER.replace(m=2, d=0.5, a=0.25, c=0.5, e=0.02, k=0.01, s=0.05, N0=1.02)
    model = model.replace(alpha=0.2, beta=0.6, lam=0.3972, mu=0.02)
    starts = {"a": (0.3, 0.1, 0.05), "b": (0.4, 0.1, 0.05)}
    runs = {panel: settled_run(model, 5000, 6000, y0) for panel, y0 in starts.items()}
    axes = [in_space(ax, -60) for ax in style.panels(1, 2, (11, 5.4))]
    for ax, run, width in zip(axes, runs.values(), (0.3, 0.8), strict=True):
        jp.plot.phase_portrait(run, ax=ax, linewidth=width)
        ax.set(xlim=axes[0].get_xlim(), ylim=axes[0].get_ylim(), zlim=axes[0].get_zlim())
    letter(axes, [f"from (N, P, Z) = {y0}" for y0 in starts.values()])
    yield Figure(axes, runs)

    yield statement(f"attractor from {starts['a']}", "chaotic", kind_of(model, starts["a"]))
    cycle = jp.attractor(model, starts["b"])
    yield statement(f"loops of the cycle from {starts['b']}", 3, int(cycle.loops))
    yield number("days in one loop of that cycle", "45", cycle.period / cycle.loops)
    near_linear = POWER.replace(m=1.01, d=0.1453, N0=1.0)
    yield statement("attractor at m = 1.01, d = 0.1453, N0 = 1", "chaotic", kind_of(near_linear))


# Each entry of the table, and a value of r that meets its condition.
_ENTRIES = (
    *((EMPTY, m, "Phi < 0", 0.9, "stable") for m in (1, 2)),
    *((EMPTY, m, "Phi > 0", 0.15, "unstable") for m in (1, 2)),
    *((UNGRAZED, m, "Phi < 0", 0.9, "unrealistic") for m in (1, 2)),
    (UNGRAZED, 1, "Phi > 0, Omega < 0", 0.83, "stable"),
    (UNGRAZED, 1, "Phi > 0, Omega > 0", 0.15, "unstable"),
    (UNGRAZED, 2, "Phi > 0", 0.83, "unstable"),
    (FULL, 1, "Omega < 0", 0.83, "unrealistic"),
    (FULL, 1, "Omega just above 0", 0.78, "stable"),
    (FULL, 2, "Phi < 0", 0.87, "unrealistic"),
    (FULL, 2, "Phi just above 0", 0.85, "stable"),
)


def _verdict(name: str, m: int, r: float) -> str:
    named = [branch for branch in _steady_states(m).branches if _NAMES[branch.attrs["extinct"]] == name]
    place = next(place for branch in named for place in crossings(branch, "r", r))
    y, leading = np.array([place[state] for state in "NPZ"]), float(place.eigenvalues.real.max())
    if y.min() < 0:
        return "unrealistic"
    if abs(leading) < _ZERO:
        # The eigenvalues cannot tell, so a run from nearby must.
        end = jp.simulate(MODELS[m].replace(r=r), np.array([0, 1e4]), y + 1e-3).ys[-1]
        leading = np.abs(end - y).max() - 5e-4
    return "stable" if leading < 0 else "unstable"


@PAPER.part("table-2", "The stability of the steady states")
def stabilities() -> Products:
    rows = []
    for name, m, condition, r, _ in _ENTRIES:
        model = MODELS[m].replace(r=r)
        omega = float(model.Omega) if m == 1 else np.nan
        rows.append((name, m, condition, r, float(model.Phi), omega, _verdict(name, m, r)))
    table = pd.DataFrame(rows, columns=["steady state", "m", "condition", "r", "Phi", "Omega", "computed"])
    yield table

    for (name, m, condition, _, printed), computed in zip(_ENTRIES, table.computed, strict=True):
        yield statement(f"{name} at m = {m}, {condition}", printed, computed)
    for m, name, top, printed in ((1, "q", 0.15, False), (2, "d", 2.0, True)):
        diagram = jp.diagram(MODELS[m].replace(N0=1.5), {name: (0.01, top)}, kinds=["equilibrium"])
        yield statement(f"{FULL} folds at m = {m} (N0 = 1.5)", printed, len(points(diagram, "fold")) > 0)
