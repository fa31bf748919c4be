"""A map of periods with no guess, beside AUTO's time per cycle; and the cost of the period's gradient."""

import functools
import tempfile
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jaxplankton as jp

from . import auto
from .harness import Row, agree, measure, skipped

# Periods are then as accurate as AUTO's, with 50 intervals of 4 collocation points.
cycle = functools.partial(jp.cycle, rtol=1e-8)
_FROM_GUESS = "the same from one cycle as the guess"
_AUTO_Q = [0.09, 0.1, 0.11, 0.125]


def grid(size: int) -> dict[str, np.ndarray]:
    side = round(size**0.5)
    return {"q": np.linspace(0.09, 0.125, side), "N0": np.linspace(0.6, 1.5, side)}


def _period_maps(size: int) -> Iterator[Row]:
    model, job = jp.models.NPZ(), f"period map of {size:,} cells, per core"
    from_guess = functools.partial(cycle, guess=cycle(model.replace(q=0.11, N0=1.0)))
    ours, guessed = (
        measure(functools.partial(jp.scan, solver, model, grid(size), progress=False)).per_core()
        for solver in (cycle, from_guess)
    )
    both = (ours.result.ok & guessed.result.ok).values
    agree("periods from a guess", guessed.result.period.values[both], ours.result.period.values[both], 1e-5)
    if not auto.available():
        yield skipped(job, ours, "AUTO")
        yield skipped(_FROM_GUESS, guessed, "AUTO")
        return
    with tempfile.TemporaryDirectory() as folder:
        peer = auto.Auto(folder)
        starts = peer.cycles(peer.equilibria(), UZR={auto.INDEX["q"]: _AUTO_Q})
        marked = np.flatnonzero(starts.where(auto.USER_POINT))[: len(_AUTO_Q)]

        def across(peer: auto.Auto) -> list[auto.Branch]:
            labels = starts.labels[marked]
            return [peer.run(["N0", "period"], {"N0": 1.5}, (starts, label), IPS=2) for label in labels]

        theirs = peer.measure(across)
    tables = zip(starts.values[marked, 0], (branch.values for branch in theirs.result), strict=True)
    points = pd.concat(pd.DataFrame({"q": q, "N0": t[:, 0], "period": t[:, -1]}) for q, t in tables)
    found = jp.scan(cycle, model, points[["q", "N0"]], progress=False)
    difference = agree("periods", found.period, points.period, 1e-5)
    note = f"{int(ours.result.ok.sum()):,} found; agree to {difference:.0e}"
    theirs = theirs.scaled(size / len(points))
    yield Row(job, ours, "AUTO, for as many cycles", theirs, 2, note)
    yield Row(_FROM_GUESS, guessed, "AUTO, for as many cycles", theirs, 5, f"{both.sum():,} found")


def _gradient() -> Row:
    def period(model: jp.Model) -> jax.Array:
        return jp.cycle(model).period

    model, solve, slope = jp.models.NPZ().replace(q=0.11), jax.jit(period), jax.jit(jax.grad(period))
    ours = measure(lambda: jax.block_until_ready(slope(model)))
    theirs = measure(lambda: jax.block_until_ready(solve(model)))
    above, below = (solve(model.replace(q=0.11 + step)) for step in (1e-5, -1e-5))
    agree("the period's slope in q", ours.result.parameters["q"], (above - below) / 2e-5, 1e-5)
    return Row("gradient of the period in 14 parameters", ours, "one cycle solve", theirs, 1 / 3)


def rows(small: bool) -> Iterator[Row]:
    yield from _period_maps(64 if small else 10_000)
    yield _gradient()
