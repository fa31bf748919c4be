"""How time and memory grow with the states of a water column, for a run and for an equilibrium."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

import jaxplankton as jp

from .growth import _with_memory
from .harness import Row, agree

# Long enough for the run to end close to the equilibrium, which checks them both.
_DAYS = 4000.0


def _run(model: jp.Model) -> np.ndarray:
    return np.asarray(jp.simulate(model, [0.0, _DAYS], rtol=1e-8).ys[-1])


def _equilibrium(model: jp.Model) -> np.ndarray:
    return np.asarray(jp.equilibrium(model).y)


def _timed(job: str, solve: Callable[[], np.ndarray]) -> tuple[Row, np.ndarray]:
    answers = []
    (first, _), (warm, megabytes) = (_with_memory(lambda: answers.append(solve())) for _ in range(2))
    timing = warm._replace(compile=max(0.0, first.seconds - warm.seconds))
    return Row(job, timing, note=f"peak memory {megabytes:.0f} MB"), answers[-1]


def of_size(layers: int) -> Iterator[Row]:
    model, title = jp.models.WaterColumn(n=layers), f"column of {3 * layers:,} states"
    run, end = _timed(f"{title}: a run of {_DAYS:,.0f} days", functools.partial(_run, model))
    steady, state = _timed(f"{title}: the equilibrium, no guess", functools.partial(_equilibrium, model))
    agree("the run's end and the equilibrium", end, state, 1e-3)
    yield from (run, steady)


def rows(small: bool) -> Iterator[Row]:
    for layers in (7,) if small else (7, 22, 67, 222, 667):
        yield from of_size(layers)
