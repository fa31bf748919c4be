"""Each batched solver lowers for CUDA, with no call back to the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import models

SOLVERS = {
    "simulate": lambda model: jp.simulate(model, np.arange(3.0)),
    "equilibrium": jp.equilibrium,
    "hopf": lambda model: jp.hopf(model, "q"),
    "fold": lambda model: jp.fold(model, "q"),
    "branch_point": lambda model: jp.branch_point(model, "q"),
    "cycle": jp.cycle,
    "cycle_fold": lambda model: jp.cycle_fold(model, "q"),
    "period_doubling": lambda model: jp.period_doubling(model, "q"),
    "torus": lambda model: jp.torus(model, "q"),
    "margin": jp.margin,
    "attractor": jp.attractor,
    "lyapunov": jp.lyapunov,
    "gradient": jax.grad(lambda model: jp.equilibrium(model).eigenvalues[0].real),
}
QUICK = ("simulate", "equilibrium", "hopf", "cycle")


def host_calls(function, argument):
    text = jax.jit(jax.vmap(function)).trace(argument).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @([\w.$]+)", text))
    return {
        name for name in targets if re.search("callback|lapack|hybrid|geev|eig|schur", name, re.IGNORECASE)
    }


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in SOLVERS]
)
def test_no_host_call(name):
    assert host_calls(lambda q: SOLVERS[name](models.NPZ().replace(q=q)), np.full(4, 0.11)) == set()


def test_a_host_routine_would_be_seen():
    assert host_calls(jnp.linalg.eigvals, np.ones((4, 3, 3)))
