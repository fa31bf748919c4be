"""Size spectra and water columns: many equilibria, and a community's diagram."""

from collections.abc import Iterator

import numpy as np

import jaxplankton as jp

from .harness import Row, agree, allowed, measure


def _equilibria(layers: int, count: int) -> Row:
    model, values = jp.models.WaterColumn(n=layers), {"kv": np.geomspace(0.2, 20, count)}
    ours = measure(lambda: jp.scan(jp.equilibrium, model, values, progress=False))
    agree("the columns' totals", ours.result.y.sum("state") / layers, np.full(count, 10.0), 1e-9)
    return Row(f"{count} equilibria of a column of {3 * layers} states, no guess", ours, "1 s", allowed(1), 1)


def _diagram(classes: int) -> Row:
    model = jp.models.SizeSpectrum(n=classes)
    ours = measure(lambda: jp.diagram(model, {"supply": (0.1, 2.0)}, kinds=["equilibrium"], uninvadable=True))
    job = f"uninvadable equilibria of {classes} + {classes} size classes along their supply"
    return Row(job, ours, "10 s", allowed(10), 1, f"{len(ours.result.points)} special points")


def rows(small: bool) -> Iterator[Row]:
    yield _equilibria(*((9, 4) if small else (33, 64)))
    yield _diagram(3 if small else 40)
