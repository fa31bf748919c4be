"""The diagram in q with jaxcont, as a program: equilibria, Hopf points, cycles and a figure.

It prints the Hopf points. jaxcont switches no branches, so its first cycle comes from a run.
"""

import sys

import jax
import jax.numpy as jnp
import jaxcont
import matplotlib.pyplot as plt
import numpy as np
from jaxcont.core.collocation import Collocation
from jaxcont.problems.periodic import periodic_orbit_problem
from scipy.integrate import solve_ivp

from . import npz


def field(y: jax.Array, q: jax.Array, _: None) -> jax.Array:
    return jnp.stack(npz.rates(y[0], y[1], y[2], npz.values_with(q=q)))


def main(figure: str) -> None:
    jax.config.update("jax_enable_x64", True)
    settings = jaxcont.ContinuationPar(ds=1e-3, ds_max=5e-3, max_steps=250, newton_tol=1e-9)
    problem = jaxcont.bif_problem(field, jnp.array([0.49238937, 0.01166667, 0.13243217]), 0.015)
    steady = jaxcont.continuation(problem, p_span=(0.015, 0.149), settings=settings, events=[jaxcont.Hopf()])
    plt.plot(steady.branch.params, steady.branch.states[:, 1])
    first, second = sorted(float(event.p) for event in steady.events)

    q, period, values = 0.086, 34.0, npz.values_with(q=0.086)
    run = solve_ivp(lambda t, y: npz.rates(*y, values), (0, 1000), npz.START, rtol=1e-6, dense_output=True)
    ts = np.linspace(0, period, 200)
    problem = periodic_orbit_problem(field, run.sol(960 + ts).T, ts, period, q, Collocation(ntst=50, ncol=4))
    settings = jaxcont.ContinuationPar(ds=0.05, ds_max=0.3, max_steps=100, newton_tol=1e-8)
    events = [jaxcont.PeriodDoubling(raw_f=field, mesh=Collocation(ntst=50, ncol=4))]
    cycles = jaxcont.continuation(problem, p_span=(q, second - 1e-3), settings=settings, events=events).branch
    plt.plot(cycles.params, np.asarray(cycles.states)[:, 1:-1:3].max(axis=1))
    plt.savefig(figure)
    print(first, second, float(cycles.params[-1]), len(cycles.params))


if __name__ == "__main__":
    main(sys.argv[1])
