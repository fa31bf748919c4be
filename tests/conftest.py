import gc
import os
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

# Workers and subprocesses share compiled programs, in a folder apart from the user's own cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / "jaxplankton-tests"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers keep every core busy, so sharing one compilation among threads only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# Tracing makes millions of objects that live on, and each collection would visit them all.
gc.set_threshold(200_000, 20, 50)

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

CROWDED = 0.6
UNOPTIMISED = "jax_disable_most_optimizations"
CONVERSIONS = ("jit(stage)", "jit(convert_element_type)")


def pytest_collection_modifyitems(items):
    """The notebooks take minutes each, and at the end of a run would leave the other worker idle."""
    items.sort(key=lambda item: not item.name.startswith("test_a_notebook_runs"))


@pytest.fixture(autouse=True)
def room_for_programs():
    """JAX keeps every program that a test compiles with its own `jit`, and with it many memory maps."""
    from jaxplankton._programs.executables import share_of_maps

    if share_of_maps() > CROWDED:
        jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows by one with each program that is compiled, or fetched from JAX's own cache."""
    events = []

    def listen(event, *_, fun_name="", **__):
        # JAX compiles its own conversion of a number to an array, the first time that a process needs it.
        if event.endswith("backend_compile_duration") and fun_name not in CONVERSIONS:
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def script(tmp_path):
    """Runs a user's script in a new process, in the test's own folder. A variable that is None is unset."""

    def run(text, status=0, **environment):
        (tmp_path / "script.py").write_text(textwrap.dedent(text))
        tests = Path(__file__).parent
        environment = {**os.environ, "PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}", **environment}
        environment = {name: value for name, value in environment.items() if value is not None}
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


@pytest.fixture(scope="module")
def brief():
    """A module uses each solver so briefly that optimising it would take far longer than it saves."""
    from jaxplankton._programs.compiler import briefly

    with briefly():
        yield


@pytest.fixture
def unoptimised():
    """The same for one test's scans, batches and `jit`."""
    before = jax.config.read(UNOPTIMISED)
    jax.config.update(UNOPTIMISED, True)
    yield
    jax.config.update(UNOPTIMISED, before)
