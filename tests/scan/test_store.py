import json
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from classics import RosenzweigMacArthur
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplankton as jp

WEB = RosenzweigMacArthur()
GRID = {"K": np.linspace(1, 5, 6), "q": np.linspace(0.05, 0.2, 7)}


def fn(m):
    return {"ratio": m.K / m.q, "y": jnp.array([m.K, m.e]), "rich": m.K > 2, "status": jnp.int32(0)}


def contents(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }


@pytest.fixture
def store(tmp_path):
    jp.scan(fn, WEB, GRID, store=tmp_path / "scan.zarr", chunk=14)
    return tmp_path / "scan.zarr"


@settings(max_examples=8)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(2, 30))
def test_any_chunking_gives_the_result_in_memory(tmp_path_factory, shape, chunk):
    grid = {name: 1.0 + np.arange(size) for name, size in zip("Kqe", shape, strict=False)}
    stored = jp.scan(fn, WEB, grid, store=tmp_path_factory.mktemp("empty"), chunk=chunk)
    xr.testing.assert_identical(stored, jp.scan(fn, WEB, grid))


def test_units_flags_labels_and_times_survive(tmp_path):
    def run(m):
        return jp.simulate(m, np.arange(3.0))

    table = pd.DataFrame({"q": [0.1, np.nan], "y0.P": [0.1, 0.2]}, index=["fjord", "Öresund"])
    expected = jp.scan(run, jp.models.NPZ(), table)
    jp.scan(run, jp.models.NPZ(), table, store=tmp_path / "a")
    loaded = jp.load(tmp_path / "a")
    xr.testing.assert_identical(loaded, expected)
    assert dict(loaded.dtypes) == dict(expected.dtypes)
    loaded.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    xr.testing.assert_equal(jp.load(tmp_path / "a.nc"), expected)


def test_xarray_alone_reads_a_store(store):
    found = xr.open_zarr(store, consolidated=False, chunks=None)
    np.testing.assert_allclose(found.ratio, found.K / found.q)


def test_any_name_stays_inside_the_store(tmp_path):
    names = ["../out", "P/Z", "k", "zarr.json", "..", "µ", "β"]
    found = jp.scan(
        lambda m: {n: i * m.K for i, n in enumerate(names)}, WEB, {"K": [1]}, store=tmp_path / "s"
    )
    assert [found[name].item() for name in names] == list(range(len(names)))
    assert [path.name for path in tmp_path.iterdir()] == ["s"]
    assert len({path.name.lower() for path in (tmp_path / "s").iterdir()}) == len(names) + 2


def test_only_what_is_missing_is_computed(store, pieces):
    expected = jp.scan(fn, WEB, GRID, store=store)
    assert not pieces
    (store / "ratio" / "c.0.0").unlink()
    (store / "y" / "c.2.0.0").write_bytes(b"")
    xr.testing.assert_identical(jp.scan(fn, WEB, GRID, store=store), expected)
    assert sum(values.shape[1] for values, _ in pieces) == 28


def test_an_unfinished_store_loads_with_a_warning(store):
    for file in store.glob("*/c.1.*"):
        file.unlink()
    with pytest.warns(UserWarning, match="14 of 42 points"):
        found = jp.load(store)
    assert found.ratio[2:4].isnull().all() and (found.status[2:4] == jp.Status.undecided).all()
    assert found.ratio[:2].notnull().all()


def test_a_chunk_waits_for_its_slow_lanes(tmp_path, needs_K_steps):
    K = 10.0 ** np.random.default_rng(0).integers(2, 7, 500)
    found = jp.scan(
        lambda m: needs_K_steps(m).ys, WEB, pd.DataFrame({"K": K}), store=tmp_path / "s", chunk=70
    )
    np.testing.assert_array_equal(found.value, 2 * K)


class Doubled(RosenzweigMacArthur):
    pass


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ((fn, WEB, {**GRID, "q": GRID["q"] * (1 + 1e-15)}), "other points"),
        ((fn, WEB, {"K": GRID["K"], "e": GRID["q"]}), "other points"),
        ((fn, WEB.replace(e=0.4), GRID), "another model"),
        ((fn, WEB.replace(P=0.4), GRID), "another model"),
        ((fn, Doubled(), GRID), "another model"),
        ((lambda m: {**fn(m), "rich": m.K > 3}, WEB, GRID), "another function"),
    ],
)
def test_a_foreign_store_is_refused_and_untouched(store, call, message):
    before = contents(store)
    with pytest.raises(ValueError, match=message):
        jp.scan(*call, store=store)
    assert contents(store) == before


def test_other_files_are_refused_and_untouched(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(ValueError, match="not a scan's store"):
            jp.scan(fn, WEB, GRID, store=path)
    with pytest.raises(ValueError, match="not a scan's store"):
        jp.load(tmp_path)
    assert contents(tmp_path) == before


def test_damage_and_a_later_format_are_reported(store):
    chunk = store / "ratio" / "c.0.0"
    damaged = bytearray(chunk.read_bytes())
    damaged[40] ^= 1
    chunk.write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        jp.load(store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["jaxplankton_format_version"] += 1
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match="upgrade"):
        jp.load(store)


def test_a_killed_scan_resumes_in_another_process(script, tmp_path, pieces):
    text = """
        import os, signal, numpy as np
        from classics import RosenzweigMacArthur
        import jaxplankton as jp

        replace, files = os.replace, []

        def dying(source, target):
            if "c." in os.path.basename(target):
                files.append(target)
            if len(files) == 3 + 8 * 5 + 4:  # 3 coordinates, then 5½ chunks of 8 variables.
                os.kill(os.getpid(), signal.SIGKILL)
            replace(source, target)

        os.replace = dying
        q = np.linspace(0.05, 0.6, 1000)
        jp.scan(jp.equilibrium, RosenzweigMacArthur(), {"q": q}, store="scan.zarr", chunk=100)
    """
    script(text, status=-signal.SIGKILL)
    grid = {"q": np.linspace(0.05, 0.6, 1000)}
    resumed = jp.scan(jp.equilibrium, WEB, grid, store=tmp_path / "scan.zarr")
    assert sum(values.shape[1] for values, _ in pieces) == 500
    xr.testing.assert_identical(resumed, jp.scan(jp.equilibrium, WEB, grid))


@pytest.mark.slow
def test_ten_million_points_take_under_one_and_a_half_gigabytes(script):
    text = """
        import re, numpy as np, jax.numpy as jnp
        from classics import RosenzweigMacArthur
        import jaxplankton as jp

        grid = {"K": np.arange(4000.0), "q": np.arange(2500.0)}
        found = jp.scan(lambda m: m.K + m.q * jnp.arange(25), RosenzweigMacArthur(), grid, store="scan.zarr")
        assert found.nbytes > 2e9 and found.value[3999, 2499, 24] == 3999 + 2499 * 24
        print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    """
    if not Path("/proc/self/status").exists():
        pytest.skip("peak memory is read from /proc")
    assert 1024 * int(script(text)) < 1.5e9
