"""Sharada & Yajnik (1999): quadratic mortality and self-grazing suppress cycles."""

from typing import Any

import jax
import numpy as np

import jaxplankton as jp

from ..plot import style
from .claims import between, number, statement
from .drawing import label, letter
from .paper import Figure, Paper, Products

PAPER = Paper("sharada-yajnik-1999", "Sharada & Yajnik (1999)")

# Grazing B1 is A1 at p2 = 0, so one model serves every figure.
MODEL = jp.models.SharadaYajnik(grazing=jp.grazing.NonSwitching())


def _trace(model: jp.Model) -> Any:
    return jp.equilibrium(model).trace


@jax.jit
def _slopes(model: jp.Model) -> dict[str, Any]:
    return jax.grad(_trace)(model).parameters


@PAPER.part("figure-1", "The phase plane of model A1")
def phase_plane() -> Products:
    moved = MODEL.replace(omega2=0.05)
    ax = jp.plot.phase_plane(MODEL, {"P": (0, 1), "Z": (0, 1)})
    steady = {"C": jp.equilibrium(MODEL).y, "C′": jp.equilibrium(moved).y}
    steady |= {"A": np.array([0.0, 0.0, 1.0]), "B": jp.equilibrium(MODEL, (0.9, 0.0, 0.1)).y}
    P, Z = np.meshgrid(*[np.linspace(1e-6, 1, 301)] * 2)
    growth = np.ma.masked_where(P + Z > 1, moved.rates(0.0, (P, Z, 1 - P - Z))[1])
    ax.contour(P, Z, growth, [0], colors=style.VERMILION, linestyles="--", linewidths=1.4)
    (key,) = ax.plot([], [], "--", color=style.VERMILION)
    ax.plot([0, 1], [1, 0], color=style.GREY, lw=1)
    ax.plot(*steady["C′"][:2], "o", color=style.BLACK, zorder=5)
    for name, y in steady.items():
        label(ax, name, y[0], y[1], (-15, 6) if name == "C" else (5, 6))
    old = ax.get_legend()
    keys = {text.get_text(): line for text, line in zip(old.get_texts(), old.legend_handles, strict=True)}  # pyright: ignore
    style.legend(ax, keys | {"dZ/dt = 0 at ω₂ = 0.05": key}, loc="upper right")
    ax.set_aspect("equal")
    yield Figure(
        ax, {name: dict(zip("PZN", np.array(y)[:, None], strict=True)) for name, y in steady.items()}
    )

    yield number("P* at C", "0.077", steady["C"][0])
    yield number("Z* at C", "0.3039", steady["C"][1], why="the paper is wrong: it prints Z* at C′")
    yield statement("C is stable", False, bool(jp.equilibrium(MODEL).stable))
    yield statement("C′, at omega2 = 0.05, is stable", True, bool(jp.equilibrium(moved).stable))


def _trace_against(name: str, symbol: str) -> Figure:
    scan = jp.scan(_trace, MODEL, {"vp": [0.2, 0.6], name: np.linspace(0, 0.05, 101)})
    ax = style.axes()
    ax.axhspan(0, 1, color=style.GREY, alpha=0.12, lw=0, label="unstable")
    for i, vp in enumerate(scan.vp.values):
        ax.plot(scan[name], scan.value[i], color=style.colour(i), label=f"vp = {vp:g} day⁻¹")
    low, high = float(scan.value.min()), float(scan.value.max())
    ax.set(xlim=(0, 0.05), ylim=(1.05 * low, high - 0.15 * low), xlabel=symbol, ylabel="trace T (day⁻¹)")
    style.legend(ax, loc="lower left")
    return Figure(ax, {"trace": scan.value.to_dataframe("trace").reset_index()})


@PAPER.part("figure-2", "Quadratic mortality lowers the trace")
def trace_against_mortality() -> Products:
    yield _trace_against("omega2", "quadratic mortality ω₂ (day⁻¹)")
    slope = _slopes(MODEL)["omega2"]
    why = "the paper is wrong: equations 8, 10 and 11 leave out the term -Z*"
    yield number("dT/d omega2", "-0.028", slope, why=why)
    yield between("sign of dT/d omega2", slope, high=0)


def _run(printed: str, **values: float) -> Products:
    model = MODEL.replace(**values)
    run = jp.simulate(model, np.linspace(0, 1500, 6001), (0.25, 0.3, 0.45))
    plane, series = style.panels(1, 2, (10, 4), width_ratios=(2, 3))
    jp.plot.phase_portrait(run, ("P", "Z"), ax=plane, linewidth=0.6)
    steady, end = jp.equilibrium(model), jp.attractor(model)
    if end.kind == jp.Kind.cycle:
        loop = jp.simulate(model, np.linspace(0, float(end.period), len(run.ts)), end.y)
        jp.plot.phase_portrait(loop, ("P", "Z"), ax=plane, color=style.BLACK, linewidth=1.8)
    plane.plot(*steady.y[:2], "o", color=style.BLACK, mfc=style.BLACK if steady.stable else "white", ms=5)
    plane.set(xlim=(0, 0.27), ylim=(0.15, 0.5))
    jp.plot.time_series(run, ax=series)
    letter([plane, series])
    yield Figure(plane, {"run": run})
    (setting,) = (f"{name} = {value:g}" for name, value in values.items())
    yield statement(f"attractor at {setting}", printed, jp.Kind(int(end.kind)).name)


@PAPER.part("figure-3", "A cycle under linear mortality (ω₂ = 0)")
def cycle() -> Products:
    return _run("cycle", omega2=0.0)


@PAPER.part("figure-4", "No cycle under quadratic mortality (ω₂ = 0.02)")
def no_cycle_with_mortality() -> Products:
    return _run("equilibrium", omega2=0.02)


@PAPER.part("figure-5", "Self-grazing lowers the trace (model B1)")
def trace_against_self_grazing() -> Products:
    yield _trace_against("p2", "preference for zooplankton p₂")
    yield between("sign of dT/d p2", _slopes(MODEL)["p2"], high=0)


@PAPER.part("figure-6", "No cycle under self-grazing (model B1, p₂ = 0.05)")
def no_cycle_with_self_grazing() -> Products:
    return _run("equilibrium", p2=0.05)
