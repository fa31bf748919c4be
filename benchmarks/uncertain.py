"""Margins and diagrams for many samples of the NPZ model's parameters."""

import tempfile
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import jaxplankton as jp

from . import auto, npz
from .diagrams import Q, auto_in_q
from .harness import Row, agree, allowed, measure, skipped

# Each parameter is drawn within this share of its default.
_SPREAD = 0.1
# The time of a diagram does not depend on how many there are, so this many stand for 1,000.
_TIMED_DIAGRAMS = 50


def _samples(count: int) -> pd.DataFrame:
    ranges = {name: (value * (1 - _SPREAD), value * (1 + _SPREAD)) for name, value in npz.DEFAULTS.items()}
    return jp.sample(jp.models.NPZ(), count, ranges)


def _margins(count: int) -> Row:
    samples, model = _samples(count), jp.models.NPZ()

    def distance(model: jp.Model) -> dict:
        return {"distance": jp.margin(model).distance}

    ours = measure(lambda: jp.scan(distance, model, samples, progress=False))
    found = int(np.isfinite(ours.result.distance).sum())
    return Row(f"{count:,} margins in 14 parameters", ours, "2 s", allowed(2), 1, f"{found:,} found")


def _diagrams(count: int, what: str, kinds: list[str] | None, study: Callable, reach: float) -> Row:
    job, samples = f"1,000 diagrams in q, {what}", _samples(count)
    samples.iloc[0] = [npz.DEFAULTS[name] for name in samples.columns]
    ours = measure(lambda: jp.diagrams(jp.models.NPZ(), {"q": Q}, samples, kinds=kinds, progress=False))
    ours = ours.scaled(1000 / count)
    if not auto.available():
        return skipped(job, ours, "AUTO")
    with tempfile.TemporaryDirectory() as folder:
        theirs = auto.Auto(folder).measure(study).scaled(1000)
    hopf, rising = ours.result.points.query("sample == 0 and kind == 'hopf'").q, theirs.result
    agree("Hopf points", hopf, rising.values[rising.where(auto.HOPF), 0], 1e-6)
    return Row(job, ours, "AUTO", theirs, reach, f"from the time of {count}")


def rows(small: bool) -> Iterator[Row]:
    count = 4 if small else _TIMED_DIAGRAMS
    yield _diagrams(count, "equilibria alone", ["equilibrium"], lambda peer: auto_in_q(peer, False), 10)
    yield _diagrams(count, "with their cycles", None, auto_in_q, 3)
    yield _margins(8 if small else 1000)
