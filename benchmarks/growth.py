"""How time and memory grow: with ten times the points of each scan, and with the states of a food web."""

import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import jaxplankton as jp

from . import cycles, equilibria, hopf_points, runs
from .harness import Disagreement, Row, Timing, agree, measure, once


def size_structured(states: int) -> jp.Model:
    """A nutrient, and size classes of phytoplankton and of zooplankton, each with a preferred prey size."""
    producers = states // 2
    p_sizes, z_sizes = np.linspace(0, 1, producers), np.linspace(0, 1, states - 1 - producers)
    taste = np.exp(-(((z_sizes[:, None] - p_sizes) / 0.3) ** 2))
    names = ("N", *(f"P{i}" for i in range(len(p_sizes))), *(f"Z{i}" for i in range(len(z_sizes))))

    class Web(jp.Model):
        states = names
        y0 = (0.4, *[0.1 / len(p_sizes)] * len(p_sizes), *[0.05 / len(z_sizes)] * len(z_sizes))
        N0: float = 0.6
        d: float = 1.0

        def rates(self, t: jax.Array, y: jax.Array) -> jax.Array:
            N, P, Z = y[0], y[1 : 1 + producers], y[1 + producers :]
            uptake = 2**-p_sizes * N / (0.03 + N) * P
            effort = 0.6 * Z / (0.1 + taste @ P)
            grazed, eaten = P * (effort @ taste), effort * (taste @ P)
            # Each class limits itself, which lets them all coexist.
            dying, preyed_on = 0.15 * P + 4 * len(P) * P**2, self.d * len(Z) * Z**2
            recycled = jnp.sum(0.5 * dying - uptake) + jnp.sum(0.33 * eaten + 0.5 * preyed_on)
            supply = 0.05 * (self.N0 - N) + recycled
            return jnp.concatenate([supply[None], uptake - grazed - dying, 0.25 * eaten - preyed_on])

    return Web()


def _with_memory(call: Callable[[], Any]) -> tuple[Timing, float]:
    """A call's time, and the most megabytes that the process held meanwhile."""
    process, done, sizes = psutil.Process(), threading.Event(), []

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        timing = once(call)
        sizes.append(process.memory_info().rss)
    finally:
        done.set()
        watcher.join()
    return timing._replace(result=None), max(sizes) / 1e6


def _tenfold(job: str, fn: Callable, grid: dict[str, np.ndarray]) -> Row:
    name, axis = next(iter(grid.items()))
    larger = {**grid, name: np.linspace(axis[0], axis[-1], 10 * len(axis))}
    scan = functools.partial(jp.scan, fn, jp.models.NPZ(), progress=False)
    scan({name: axis[:1]})
    (usual, before), (large, after) = (_with_memory(lambda g=g: scan(g)) for g in (grid, larger))
    note = f"peak memory {after:.0f} MB against {before:.0f} MB"
    size = np.prod([len(values) for values in larger.values()])
    return Row(f"{size:,} {job}", large, "ten scans of a tenth", usual.scaled(10), note=note)


def _web(states: int, count: int) -> Iterator[Row]:
    scan = functools.partial(jp.scan, model=size_structured(states), progress=False)
    values = {"N0": np.linspace(0.4, 1.0, count)}
    run = measure(lambda: scan(lambda m: jp.simulate(m, [0.0, 1000.0], rtol=1e-8).ys[-1], values=values))
    yield Row(f"{states} states: {count} runs", run)
    steady = measure(lambda: scan(jp.equilibrium, values=values))
    if not steady.result.stable.all():
        raise Disagreement(f"the web of {states} states has no stable equilibrium at some points")
    difference = agree("equilibria and the ends of runs", steady.result.y, run.result.value, 1e-3)
    yield Row(
        f"{states} states: {count} equilibria, no guess", steady, note=f"runs end within {difference:.0e}"
    )


def rows(small: bool) -> Iterator[Row]:
    final = functools.partial(runs.final_state, rtol=3e-8)
    yield _tenfold("runs", final, dict(zip(("q", "N0"), runs.grid(small), strict=True)))
    yield _tenfold("equilibria", equilibria.state_and_stability, equilibria.grid(2000 if small else 10**6))
    yield _tenfold("Hopf points", hopf_points.value_and_gradient, hopf_points.grid(200 if small else 10_000))
    yield _tenfold("cycles", cycles.cycle, cycles.grid(16 if small else 10_000))
    for states in (3, 10) if small else (3, 10, 30, 100):
        yield from _web(states, 64)
