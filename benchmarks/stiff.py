"""Stiff runs beside SciPy's LSODA, at matched error."""

import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxplankton as jp

from .harness import Disagreement, Row, Timing, agree, measure, once

ACCURACY = 1e-6


class Robertson(jp.Model):
    states = ("A", "B", "C")
    y0 = (1.0, 0.0, 0.0)
    k: float = 0.04

    def rates(self, t: Any, y: Any) -> Any:
        A, B, C = y
        return 1e4 * B * C - self.k * A, self.k * A - 1e4 * B * C - 3e7 * B**2, 3e7 * B**2


class Oregonator(jp.Model):
    """Field and Noyes's reaction, as in Hairer & Wanner, Solving ODEs II, section IV.10."""

    states = ("x", "y", "z")
    y0 = (1.0, 2.0, 3.0)
    s: float = 77.27

    def rates(self, t: Any, y: Any) -> Any:
        x, v, z = y
        return self.s * (v + x * (1 - 8.375e-6 * x - v)), (z - (1 + x) * v) / self.s, 0.161 * (x - z)


def column_rates(xp: Any, y: Any, kv: Any) -> Any:
    """A closed NPZ column of 100 m, after Edwards, Powell & Batchelder (2000)."""
    N, P, Z = layers = y.reshape(3, -1)
    dz = 100 / len(N)
    uptake = 2 * np.exp(-0.06 * dz * (np.arange(len(N)) + 0.5)) * N / (0.1 + N) * P
    grazed = -0.5 * xp.expm1(-0.2 * P) * Z
    biology = xp.stack(
        [0.3 * grazed + 0.1 * P + 0.2 * Z - uptake, uptake - grazed - 0.1 * P, 0.7 * grazed - 0.2 * Z]
    )
    return (biology + kv / dz**2 * xp.diff(xp.pad(xp.diff(layers), ((0, 0), (1, 1))))).ravel()


class Column(jp.Model):
    layers: int = eqx.field(static=True, default=30)
    kv: float = 8.64

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(f"{name}{i}" for name in "NPZ" for i in range(self.layers))

    @property
    def y0(self) -> np.ndarray:
        return np.repeat([7.0, 2.0, 1.0], self.layers)

    def rates(self, t: Any, y: Any) -> Any:
        return column_rates(jnp, y, self.kv)


class Problem(NamedTuple):
    name: str
    model: jp.Model
    end: float

    @property
    def times(self) -> np.ndarray:
        """The error is judged at several times, since a run that has come to rest hides it."""
        return np.linspace(0, self.end, 13)

    def in_numpy(self) -> Callable[[float, np.ndarray], Any]:
        values = types.SimpleNamespace(**{name: float(x) for name, x in self.model.parameters.items()})
        if isinstance(self.model, Column):
            return lambda t, y: column_rates(np, y, values.kv)
        return lambda t, y: type(self.model).rates(values, t, y)

    def scipy(self, rtol: float) -> np.ndarray:
        span, start = (0, self.end), np.asarray(self.model.y0)
        return solve_ivp(
            self.in_numpy(), span, start, "LSODA", self.times[1:], rtol=rtol, atol=1e-8 * rtol
        ).y.T

    def ours(self, rtol: float) -> np.ndarray:
        return np.asarray(jp.simulate(self.model, self.times, rtol=rtol).ys[1:])


def _matched(run: Callable[[float], np.ndarray], truth: np.ndarray) -> tuple[Timing, float]:
    """The time at the loosest tolerance that is accurate enough, and that tolerance."""
    first, again = (once(lambda: run(1e-4)) for _ in range(2))
    for rtol in 10 ** np.arange(-4, -10, -0.5):
        if np.max(np.abs(run(rtol) / truth - 1)) <= ACCURACY:
            timing = measure(lambda rtol=rtol: run(rtol))
            return timing._replace(compile=max(0.0, first.seconds - again.seconds)), rtol
    raise Disagreement(f"no tolerance gives an error of {ACCURACY:.0e}")


def _batch(problem: Problem, rtol: float, count: int) -> Timing:
    ((name, value),) = problem.model.parameters.items()
    values = {name: float(value) * np.linspace(1, 1.1, count)}

    def final(model: jp.Model) -> Any:
        return jp.simulate(model, problem.times, rtol=rtol).ys[1:]

    return measure(lambda: jp.scan(final, problem.model, values, progress=False).value.values[0])


def rows(small: bool) -> Iterator[Row]:
    kinetics = [
        Problem("Robertson's problem", Robertson(), 1e5),
        Problem("the Oregonator", Oregonator(), 360.0),
    ]
    columns = [
        Problem(f"a year of 90 states, mixing {kv:,} m²/day", Column(kv=kv), 365.0) for kv in (86, 864, 8640)
    ]
    count = 32 if small else 1024
    for problem in kinetics[:1] if small else kinetics + columns:
        truth = problem.scipy(1e-10)
        (ours, rtol), (theirs, their_rtol) = _matched(problem.ours, truth), _matched(problem.scipy, truth)
        theirs, note = theirs._replace(compile=None), f"tolerances {rtol:.0e} and {their_rtol:.0e}"
        yield Row(problem.name, ours, "SciPy's LSODA", theirs, 1, note)
        if not isinstance(problem.model, Column):
            batch = _batch(problem, rtol, count)
            agree(problem.name, batch.result, truth, 2 * ACCURACY)
            each = batch.per_core().scaled(1 / count)
            yield Row(
                f"the same, each run of {count:,}, per core", each, "SciPy's LSODA", theirs.per_core(), 10
            )
