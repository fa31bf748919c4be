"""The cache on disk saves tracing and compiling, and no state of it costs more than time."""

import gc
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._model.scales import rate_scale
from jaxplankton._programs import disk, executables, routine
from jaxplankton._programs.compiler import briefly
from jaxplankton._programs.program import program
from jaxplankton._programs.recent import Recent

FACTOR = [1.0]


class Decay(jp.Model):
    states = ("P",)
    y0 = (1.0,)
    k: float = 3.0

    def rates(self, t, y):
        return -FACTOR[0] * self.k * y


@pytest.fixture
def setting():
    """Changes a setting of JAX for one test."""
    before = {}

    def change(name, value):
        before.setdefault(name, jax.config.values[name])
        jax.config.update(name, value)

    yield change
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture
def work(monkeypatch):
    """Calls a program as a new process would, and returns its result with what had to be done for it."""
    done, trace, compile_ = [], routine.trace_as_call, routine.compile_program

    def traced(*args):
        done.append("trace")
        return trace(*args)

    def compiled(*args, name, **options):
        done.append("compile")
        return compile_(*args, name=name + os.urandom(8).hex(), **options)  # JAX's own cache must miss.

    monkeypatch.setattr(routine, "trace_as_call", traced)
    monkeypatch.setattr(routine, "compile_program", compiled)

    def call(transform=lambda function: function):
        done.clear()
        monkeypatch.setattr(executables, "_slots", Recent(8))
        speed = program(rate_scale)  # It is |k| for this model.
        return transform(lambda k: speed(Decay(k=k), np.ones(1)))(3.0), set(done)

    return call


ALL = {"trace", "compile"}


@pytest.mark.parametrize(
    ("transform", "expected"), [(lambda f: f, 3), (lambda f: lambda k: jax.vmap(f)(np.full(2, k))[1], 3)]
)
def test_a_later_process_neither_traces_nor_compiles(folder, work, transform, expected):
    assert work(transform) == (expected, ALL)
    assert work(transform) == (expected, set())
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}


def test_other_equations_or_another_machine_get_other_entries(folder, work, monkeypatch):
    work()
    monkeypatch.setitem(globals(), "FACTOR", [2.0])
    assert work() == (6, ALL)
    monkeypatch.setattr(disk, "machine", lambda: "another release, JAX or processor")
    assert work() == (6, ALL)


def test_nothing_is_kept_if_the_model_changed_after_its_digest(folder, work, monkeypatch):
    trace = routine.trace_as_call

    def change_first(*args):
        monkeypatch.setitem(globals(), "FACTOR", [2.0])
        return trace(*args)

    monkeypatch.setattr(routine, "trace_as_call", change_first)
    work()
    assert not folder.exists()


def test_damage_costs_only_time_and_is_mended(folder, work):
    work()
    first, second = folder.iterdir()
    damages = [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:60] + b"x" + path.read_bytes()[61:]),
        lambda path: path.chmod(0o666),
    ]
    for damage in damages:
        damage(first), damage(second)
        assert work() == (3, ALL)
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    assert work() == (3, ALL)
    assert work() == (3, set())


def test_a_folder_that_cannot_be_made_or_is_full_costs_only_time(folder, work, monkeypatch):
    folder.write_text("a file in its place")
    assert work() == (3, ALL) and folder.read_text() == "a file in its place"
    folder.unlink()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert work() == (3, ALL) and not list(folder.iterdir())


def test_the_oldest_entries_go_first_and_other_files_stay(folder, setting):
    setting("jax_compilation_cache_max_size", 3500)
    content = np.random.default_rng(0).bytes(1000)
    folder.mkdir()
    (folder / "notes.txt").write_bytes(content * 9)
    for age, key in enumerate("abc"):
        disk.write(key, content)
        os.utime(disk._path(key), (age, age))
    assert disk.read("a") == content  # It is now the newest.
    disk.write("d", content)
    disk.write("too large", content + os.urandom(4000))
    assert [key for key in ("a", "b", "c", "d", "too large") if disk.read(key)] == ["a", "c", "d"]
    assert (folder / "notes.txt").exists()


def test_readers_see_all_of_an_entry_or_none(folder):
    contents = [bytes([i]) * 200_000 for i in range(4)]

    def use(content):
        disk.write("shared", content)
        return disk.read("shared")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(use, contents * 3)) <= set(contents)
    assert len(list(folder.iterdir())) == 1


def test_jax_settings_move_the_cache_or_turn_it_off(setting, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    setting("jax_compilation_cache_dir", None)
    assert disk.cache_folder() == tmp_path / "jaxplankton"
    setting("jax_compilation_cache_dir", str(tmp_path / "moved"))
    assert disk.cache_folder().parent == tmp_path / "moved"
    setting("jax_enable_compilation_cache", False)
    assert disk.cache_folder() is None


SCRIPT = """
    import jax, numpy as np
    import jaxplankton as jp
    from jaxplankton._programs import routine

    class Chain(jp.Model):
        states = ("A", "B")
        y0 = (1.0, 1.0)
        k: float = 2.0

        def rates(self, t, y):
            return 1 - self.k * y[0], y[0] - y[1]

    traces, trace = [], routine.trace_as_call
    routine.trace_as_call = lambda *args: traces.append(args) or trace(*args)

    def fastest(model):
        return jp.equilibrium(model, (1.0, 1.0)).eigenvalues[1].real

    scanned = jp.scan(fastest, Chain(), {"k": [3.0]}).value.item()
    print(fastest(Chain()), jax.grad(fastest)(Chain()).k, scanned, len(traces))
"""


@pytest.mark.slow
def test_a_script_finds_its_solves_gradients_and_scans_on_disk(script, tmp_path):
    def run():
        printed = script(SCRIPT, XDG_CACHE_HOME=str(tmp_path / "cache"), JAX_COMPILATION_CACHE_DIR=None)
        *values, traces = map(float, printed.split())
        assert_allclose(values, [-2, -1, -3])
        return traces, sorted((tmp_path / "cache" / "jaxplankton").iterdir())

    traces, entries = run()
    assert traces and run() == (0, entries)


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_kept_without_its_code(script, tmp_path):
    text = """
        import jaxplankton as jp
        from classics import RosenzweigMacArthur

        print(jp.simulate(RosenzweigMacArthur().replace(Z=0.0), [0.0, 99.0]).ys[-1, 0])
    """
    moved = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    script(text, **moved)
    for path in (tmp_path / "jaxplankton-programs").iterdir():
        path.unlink()
    assert_allclose([float(script(text, **moved)) for _ in range(3)], 3)


@pytest.mark.skipif(not executables.share_of_maps(), reason="this system does not limit memory maps")
@pytest.mark.slow
def test_a_long_session_does_not_use_up_its_memory_maps(folder, monkeypatch):
    """Linux allows a process only so many, and XLA aborts when it gets no more."""
    speed, model = program(lambda model, y: jax.vmap(model, (None, 0))(0.0, y).sum()), Decay()
    monkeypatch.setattr(executables, "_slots", Recent(512))

    def use(sizes):
        gc.collect()
        before = executables.share_of_maps()
        for size in sizes:
            assert speed(model, np.ones((size, 1))) == -3 * size
        return executables.share_of_maps() - before

    # Earlier tests may have filled this process already.
    monkeypatch.setattr(executables, "_SHARE_OF_MAPS", 1.0)
    use([1])
    unlimited = use(range(2, 22))
    monkeypatch.setattr(executables, "_SHARE_OF_MAPS", executables.share_of_maps())
    assert use(range(22, 62)) < unlimited / 2
    use(range(2, 22))  # Those that were let go come back.


def test_a_brief_block_skips_the_optimising_of_a_hot_program(folder, monkeypatch):
    asked, compile_ = [], routine.compile_program

    def compiled(*args, optimise, name):
        asked.append(optimise)
        return compile_(*args, optimise=optimise, name=name)

    monkeypatch.setattr(routine, "compile_program", compiled)
    triple = program(lambda x: 3 * x, hot=True)
    for brief in (True, False, True):
        with briefly(brief):
            assert triple(np.float64(2)) == 6
    assert asked == [False, True]
