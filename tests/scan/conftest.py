import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxplankton as jp
from jaxplankton._scan.program import Program
from jaxplankton._solvers.budget import within_budget
from jaxplankton._solvers.result import Labels


@pytest.fixture
def compilations():
    """A list that grows by one with each program that is compiled or fetched from the cache."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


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

        return within_budget(search, max_steps)

    return solver


@pytest.fixture
def script(tmp_path):
    """Runs a user's script in a new process, in the test's own folder."""

    def run(text, status=0, **environment):
        (tmp_path / "script.py").write_text(textwrap.dedent(text))
        environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1]), **environment}
        done = subprocess.run(
            [sys.executable, "script.py"],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == status, done.stderr
        return done.stdout

    return run
