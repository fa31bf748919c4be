import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import pytest

from jaxplankton._scan.program import Program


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
