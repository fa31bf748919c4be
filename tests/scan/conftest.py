import jax.numpy as jnp
import pytest

import jaxplankton as jp
from jaxplankton._scan.program import Program
from jaxplankton._solvers.budget import within_budget
from jaxplankton._solvers.result import Labels


@pytest.fixture
def pieces(monkeypatch):
    """The values and the budget of each piece that is computed."""
    seen, call = [], Program.__call__

    def recording(self, values, budget):
        seen.append((values, budget))
        return call(self, values, budget)

    monkeypatch.setattr(Program, "__call__", recording)
    return seen


@pytest.fixture
def needs_K_steps():
    """A stand-in for a search, which is decided only with K steps, and then has `ys` = 2 K."""

    def solver(m, max_steps=3_000_000):
        def search(steps):
            status = jnp.where(steps >= m.K, 0, jp.Status.undecided)
            return jp.Trajectory(0.0, jnp.where(status, jnp.nan, 2 * m.K), status=status, labels=Labels.of(m))

        return within_budget(search, m, max_steps)

    return solver
