"""Compiled diagrams beside AUTO: in q, the twelve Hopf panels, and the period contours in (q, N0).

AUTO is told where to start and which branches to switch to. `jp.diagram` also has to find them.
"""

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxplankton as jp

from . import auto, npz
from .harness import Row, agree, measure, skipped

Q = (0.015, 0.15)
# The tops of Table 1, but r passes its default, where AUTO starts, and beta keeps alpha + beta within 1.
_PANELS = {
    "a": 0.28, "c": 1.2, "e": 0.15, "k": 0.13, "r": 0.16, "s": 0.08,
    "N0": 2.0, "alpha": 0.5, "beta": 0.75, "gamma": 0.9, "lam": 1.4, "mu": 0.1,
}  # fmt: skip
_PERIODS = [*range(35, 101, 5), 125, 150, 175]
_CONTOUR_BOX = {"q": (0.075, 0.15), "N0": (0.1, 2.0)}
diagram = functools.partial(jp.diagram, jp.models.NPZ(), progress=False)


def auto_in_q(peer: auto.Auto, cycles: bool = True) -> auto.Branch:
    rising = peer.equilibria()
    peer.equilibria(-1)
    crossing = rising, rising.labels[rising.where(auto.BRANCH_POINT)][0]
    peer.run(["q"], {"q": list(Q)}, crossing, ISW=-1, DS=-1e-3, DSMAX=0.005)
    if cycles:
        peer.cycles(rising)
    return rising


def _check_in_q(ours: Any, rising: auto.Branch) -> float:
    special = rising.where(auto.HOPF) | rising.where(auto.BRANCH_POINT)
    return agree("special points", np.sort(ours.points.q), rising.values[special, 0], 1e-6)


def _panel(name: str) -> dict[str, tuple[float, float]]:
    return {"q": (1e-3, 0.15), name: (0.01 * _PANELS[name], _PANELS[name])}


def _auto_panels(peer: auto.Auto, names: list[str]) -> list[np.ndarray]:
    """For each panel, (q, the other parameter) along the curves through the two Hopf points."""
    rising, panels = peer.equilibria(), []
    first, second = rising.labels[rising.where(auto.HOPF)]
    for name in names:
        stop = {key: list(span) for key, span in _panel(name).items()}

        def curve(label: int, name: str = name, stop: Any = stop) -> np.ndarray:
            halves = (
                peer.run(["q", name], stop, (rising, label), ISW=2, ILP=0, DS=step, DSMAX=0.02, NMX=300)
                for step in (1e-3, -1e-3)
            )
            return np.concatenate([half.values[:, [0, -1]] for half in halves])

        found = curve(first)
        crosses = np.diff(np.sign(found[:, 1] - npz.DEFAULTS[name])) != 0
        reaches_second = np.any(
            crosses & (np.abs(found[1:, 0] - rising.values[rising.labels == second, 0]) < 0.005)
        )
        panels.append(found if reaches_second else np.concatenate([found, curve(second)]))
    return panels


def _auto_contours(peer: auto.Auto, periods: list[int], lengths: dict[Any, int]) -> np.ndarray:
    """(q, N0) along the contours, which are picked up on the cycles at N0 = 1.5.

    AUTO runs through the Hopf point at a contour's end. The first call fills in the `lengths` that stop it.
    """
    cheap = {"IPS": 2, "ILP": 0, "DSMAX": 0.05}
    rising = peer.equilibria()
    hopf = rising, rising.labels[rising.where(auto.HOPF)][0]
    curve = peer.run(["q", "N0"], {"N0": 1.5}, hopf, ISW=2, ILP=0, DS=-1e-3, DSMAX=0.02)
    steady = peer.run(["q"], {"q": 0.1}, (curve, curve.labels[-1]), DS=-1e-4, NMX=3, ISP=0)
    steady = peer.run(["q"], {"q": 0.1}, (steady, steady.labels[-1]), DS=1e-4)
    hopf = steady, steady.labels[steady.where(auto.HOPF)][0]
    marks = {auto.INDEX["period"]: [float(period) for period in periods]}
    cycles = peer.run(
        ["q", "period"], {"period": periods[-1] + 1.0}, hopf, UZR=marks, THL={11: 0.01}, **cheap
    )
    stop = {name: list(span) for name, span in _CONTOUR_BOX.items()}
    marked, halves = np.flatnonzero(cycles.where(auto.USER_POINT)), []
    for period, step in itertools.product(periods, (1e-2, -1e-2)):
        label = cycles.labels[marked[np.abs(cycles.values[marked, -1] - period) < 1][0]]
        most = lengths.get((period, step), 300)
        half = peer.run(["q", "N0"], stop, (cycles, label), DS=step, ISP=1, NMX=most, **cheap).values
        amplitude = np.linalg.norm(half[:, 2:5], axis=1) / half[:, 1] - 1
        ended = (amplitude[:-1] < 0.03) & (np.diff(amplitude) >= -1e-6)
        lengths.setdefault((period, step), int(np.argmax(ended)) if ended.any() else most)
        halves.append(half[:, [0, -1]])
    return np.concatenate(halves)


def _on_our_curves(theirs: np.ndarray, ours: Any, kind: str, box: dict[str, tuple[float, float]]) -> float:
    """How far AUTO's points lie from the chords of our curves, as a share of the box."""
    widths = np.ptp(list(box.values()), axis=1)
    curves = [
        np.column_stack([b[name] for name in box]) / widths for b in ours.branches if b.attrs["kind"] == kind
    ]
    starts = np.concatenate([c[:-1] for c in curves])
    chords = np.concatenate([np.diff(c, axis=0) for c in curves])
    offsets = theirs[:, None] / widths - starts
    along = np.clip(np.sum(offsets * chords, axis=2) / (np.sum(chords**2, axis=1) + 1e-300), 0, 1)
    distances = np.linalg.norm(offsets - along[..., None] * chords, axis=2).min(axis=1)
    return agree(f"{kind} curves in {', '.join(box)}", 1 + distances.max(), 1, 5e-3)


def _compare(job: str, ours: Callable, theirs: Callable, check: Callable, reach: float) -> Row:
    own = measure(ours)
    if not auto.available():
        return skipped(job, own, "AUTO")
    with tempfile.TemporaryDirectory() as folder:
        peer = auto.Auto(folder).measure(theirs)
    return Row(job, own, "AUTO", peer, reach, f"agree to {check(own.result, peer.result):.0e}")


def rows(small: bool) -> Iterator[Row]:
    yield _compare("diagram in q", lambda: diagram({"q": Q}), auto_in_q, _check_in_q, 1)
    names, periods = (["a"], [55]) if small else (list(_PANELS), _PERIODS)

    def check_panels(ours: list[jp.Diagram], theirs: list[np.ndarray]) -> float:
        panels = zip(theirs, ours, names, strict=True)
        return max(_on_our_curves(points, found, "hopf", _panel(name)) for points, found, name in panels)

    auto_panels = functools.partial(_auto_panels, names=names)
    yield _compare(
        f"{len(names)} Hopf panels, with the search",
        lambda: [diagram(_panel(name), kinds=["hopf"]) for name in names],
        auto_panels,
        check_panels,
        1 / 3,
    )
    points = diagram({"q": Q}, kinds=["equilibrium"]).points
    starts = [row for _, row in points[points.kind == "hopf"].iterrows()]
    yield _compare(
        "the same from given starts",
        lambda: [diagram(_panel(name), kinds=["hopf"], start=starts, search=False) for name in names],
        auto_panels,
        check_panels,
        2,
    )
    yield _compare(
        f"{len(periods)} period contours in (q, N0)",
        lambda: diagram(_CONTOUR_BOX, periods=periods, kinds=[]),
        functools.partial(_auto_contours, periods=periods, lengths={}),
        lambda ours, theirs: _on_our_curves(theirs, ours, "period_contour", _CONTOUR_BOX),
        1,
    )
