"""Gradients in the weights of a neural closure beside diffrax's adjoint, and our loop beside diffrax's."""

from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxplankton as jp
from jaxplankton._stepping.tsit5 import LoopedTsit5

from .harness import Row, Timing, agree, measure

TIMES, RTOL = np.linspace(0, 100, 21), 1e-10


class Neural(jp.Model):
    """A predator and its prey, with a network that changes the predator's mortality."""

    states = ("P", "Z")
    y0 = (1.0, 0.5)
    network: eqx.nn.MLP

    def rates(self, t: Any, y: Any) -> Any:
        P, Z = y
        grazed = P * Z / (1 + P)
        return P * (1 - P / 3) - grazed, 0.5 * grazed - 0.2 * jnp.exp(0.2 * self.network(Z[None])[0]) * Z


def _by_diffrax(model: jp.Model, y0: Any, ts: Any, solver: diffrax.AbstractSolver) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, model: model(t, y)),
        solver,
        ts[0],
        ts[-1],
        None,
        jnp.asarray(y0),
        model,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(RTOL, 1e-3 * RTOL),
    ).ys


def _gradient(loss: Callable[[jp.Model], Any], model: jp.Model) -> Timing:
    slope = jax.jit(lambda model: ravel_pytree(jax.grad(loss)(model))[0])
    return measure(lambda: np.asarray(slope(model)))


def _close(what: str, ours: np.ndarray, theirs: np.ndarray) -> str:
    """Some entries are near 0, so all are measured against the largest."""
    size = np.max(np.abs(theirs))
    return f"agree to {agree(what, 2 + ours / size, 2 + theirs / size, 1e-5):.0e}"


def _cycle_row(model: jp.Model) -> Row:
    solve = jax.jit(lambda model: jp.cycle(model).period)
    slope = _gradient(lambda model: jp.cycle(model).period, model)
    return Row(
        "the same, of a cycle's period", slope, "one cycle solve", measure(lambda: float(solve(model))), 1 / 3
    )


def rows(small: bool) -> Iterator[Row]:
    for width, depth in [(32, 1)] if small else [(32, 1), (32, 2), (64, 2)]:
        model = Neural(eqx.nn.MLP(1, 1, width, depth, jnp.tanh, key=jax.random.key(0)))
        ours = _gradient(lambda m: jnp.sum(jp.simulate(m, TIMES, rtol=RTOL).ys ** 2), model)
        theirs = _gradient(lambda m: jnp.sum(_by_diffrax(m, m.y0, TIMES, diffrax.Tsit5()) ** 2), model)
        job = f"gradient of a run in {len(ours.result):,} weights"
        yield Row(job, ours, "diffrax's adjoint", theirs, 0.5, _close(job, ours.result, theirs.result))
        if (width, depth) == (32, 2):
            yield _cycle_row(model)

    grid = {"q": np.linspace(0.05, 0.12, 32 if small else 1024)}

    def scan(final: Callable[[jp.Model], Any]) -> Timing:
        return measure(lambda: jp.scan(final, jp.models.NPZ(), grid, progress=False).value.values)

    ts = np.array([0.0, 300.0])
    ours = scan(lambda m: jp.simulate(m, ts, rtol=RTOL).ys[-1])
    theirs = scan(lambda m: _by_diffrax(m, m.y0, ts, LoopedTsit5())[-1])
    note = f"agree to {agree('runs', ours.result, theirs.result, 1e-5):.0e}"
    yield Row(
        f"{len(grid['q']):,} NPZ runs in our loop", ours, "`diffeqsolve` with our Tsit5", theirs, note=note
    )
