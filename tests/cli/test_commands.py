"""The commands `models`, `simulate`, `scan` and `sensitivity`, and what all commands share.

Expected values are closed forms, or were computed with AUTO-07p and mpmath.
"""

import os
import subprocess
import sys
from pathlib import Path

import array_cases
import attractor_cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._cli import main
from jaxplankton._cli.options import read_grid
from jaxplankton._model.states import state_names

RING = f"{attractor_cases.__file__}:Ring"
DECAY = """
import jaxplankton as jp

class Decay(jp.Model):
    states = ("P",)
    y0 = (1.0,)
    k: float = 1.0

    def rates(self, t, y):
        return (-1 * self.k * y[0],)
"""


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("decay.py").write_text(DECAY)


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        code = main([RING if word == "RING" else word for word in command.split()])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def test_models_are_listed_and_shown(run):
    listing = run("models").out
    assert all(f"\n{name} " in listing for name in (*jp.models.BY_NAME, *jp.closures.BY_NAME))
    shown = run("models npz --closure quadratic --set d=1.25 --set P=0.375").out
    assert "Quadratic" in shown and "1.25" in shown and "0.375" in shown and "g C m⁻³" in shown


def test_a_users_model_is_simulated(run):
    printed = run("simulate decay.py --set k=0.5 --set P=3 --time 1:5 --points 5 --log --out a/b").out
    table = pd.read_csv("a/b/decay-simulate.csv")
    assert_allclose(table["P"], 3 * np.exp(-0.5 * np.arange(5)), rtol=1e-8)
    assert table["time"].tolist() == [1, 2, 3, 4, 5] and f"{3 * np.exp(-2):.6g}" in printed
    assert_allclose(jp.load("a/b/decay-simulate.nc")["P"], table["P"])
    assert Path("a/b/decay-simulate.png").read_bytes().startswith(b"\x89PNG")


def test_arrays_and_outputs_are_simulated(run):
    model = f"{array_cases.__file__}:Decays"
    assert "3 size" in run(f"models {model}").out
    run(f"simulate {model} --set P[0]=5 --time 2 --points 3 --show P --show chl")
    P = np.array([5, 2, 3]) * np.exp(-2 * np.array([0.1, 0.2, 0.4]))
    last, stored = pd.read_csv("out/Decays-simulate.csv").iloc[-1], jp.load("out/Decays-simulate.nc")
    assert_allclose([last["P[0]"], last["chl"]], [P[0], 1.6 * P.sum()], rtol=1e-8)
    assert_allclose(stored["P"].sel(time=2, size=[1, 4, 16]), P, rtol=1e-8)
    assert "P (7)" in run("models size-spectrum --set n=7").out


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_an_output_is_scanned_and_differentiated(run):
    model = f"{array_cases.__file__}:Competitors"
    run(f"scan {model} --vary r[0]=1:2:3 --show total --max-steps 100000")
    assert_allclose(pd.read_csv("out/Competitors-scan.csv")["mean_total"], [3, 3.5, 4], rtol=1e-8)
    run(f"sensitivity {model}")
    table = pd.read_csv("out/Competitors-sensitivity.csv", index_col=["quantity", "parameter"])
    assert table.loc[("equilibrium:total", "r[1]"), "elasticity"] == pytest.approx(1 / 3)


def test_a_users_names_stay_text(run):
    Path("odd.py").write_text(DECAY.replace('"P"', r'"=a/[red]$\\x$\x1b[2J"'))
    printed = run("simulate odd.py:Decay --time 1 --points 5").out
    assert "=a/[red]$" in printed and "\x1b" not in printed
    assert pd.read_csv("out/Decay-simulate.csv").columns[1].startswith("'=a")


def test_sensitivities_of_an_equilibrium(run):
    printed = run("sensitivity rosenzweig-macarthur --set K=1").out
    table = pd.read_csv("out/rosenzweig-macarthur-sensitivity.csv", index_col=["quantity", "parameter"])
    # P = h q / (e g - q).
    expected = {"h": 1.0, "q": 1.25, "e": -1.25, "g": -1.25, "r": 0.0, "K": 0.0}
    assert_allclose(table.loc["equilibrium:P"]["elasticity"][list(expected)], [*expected.values()], atol=1e-9)
    assert "equilibrium:P = 0.25\n" in printed


@pytest.mark.usefixtures("unoptimised")
def test_a_scan_maps_periods(run):
    printed = run("scan RING --vary mu=-1.5:1.5:4 --vary omega=1:4:3:log").out
    table = pd.read_csv("out/Ring-scan.csv")
    cycles = table["mu"] > 0
    assert table["kind"].tolist() == ["equilibrium"] * 6 + ["cycle"] * 6
    assert table["coexistence_stable"].equals(~cycles) and set(table["omega"].round(9)) == {1, 2, 4}
    assert_allclose(table["period"][cycles], 2 * np.pi / table["omega"][cycles], rtol=1e-7)
    assert_allclose(table["maximum_x"][cycles], np.sqrt(table["mu"][cycles]), rtol=1e-6)
    assert_allclose(jp.load("out/Ring-scan.nc")["period"].values.ravel(), table["period"])
    assert "6.2832" in printed and Path("out/Ring-scan.png").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_scans_of_other_shapes_and_a_store(run):
    run("scan RING --vary mu=0.5:1:3 --store ring.zarr")
    assert_allclose(jp.load("ring.zarr")["period"], np.pi, rtol=1e-7)
    assert "error" in run("scan RING --vary mu=0.5:1:4 --store ring.zarr", 2).err
    run("scan RING --vary mu=0.5:1 --vary omega=1:2 --sample 7")
    assert len(pd.read_csv("out/Ring-scan.csv")) == 7
    assert "slice at x = 2" in run("scan RING --vary mu=1:2:2 --vary omega=1:2:2 --vary x=1:2:2").out
    assert "cycle, period 3.14159 day" in run("scan RING --vary x=1:2:2 --vary y=1:2:2").out


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_scan_on_a_scheduler(run):
    from distributed import LocalCluster

    # The worker is a thread: on a busy machine a process that holds JAX misses Dask's deadline for exiting.
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        run(f"scan RING --vary omega=1:2:2 --scheduler {cluster.scheduler_address}")
    assert_allclose(pd.read_csv("out/Ring-scan.csv")["period"], [2 * np.pi, np.pi], rtol=1e-7)


@pytest.mark.slow
def test_sensitivities_of_a_period(run):
    run("sensitivity npz --set q=0.11")
    table = pd.read_csv("out/npz-sensitivity.csv", index_col="parameter")
    assert_allclose(
        table.loc["q", ["derivative", "result"]].astype(float), [169.0955129, 33.82939604], rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", jp.models.BY_NAME)
def test_every_built_in_model_is_simulated(run, name):
    run(f"simulate {name}")
    table = pd.read_csv(f"out/{name}-simulate.csv", index_col="time")
    states = list(state_names(jp.models.BY_NAME[name]()))
    assert list(table)[: len(states)] == states and (table[states].to_numpy() >= 0).all()
    assert np.isfinite(table["closure_loss"]).all()


def test_a_failed_computation_has_status_1(run):
    Path("boom.py").write_text(DECAY.replace("-1 * self.k * y[0]", "y[0] ** 2"))
    assert "blows up" in run("simulate boom.py --time 5", 1).err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulat npz", "simulate"),
        ("simulate", "MODEL"),
        ("simulate nzp", "did you mean 'npz'"),
        ("simulate npz --set n0=1", "did you mean 'N0'"),
        ("simulate npz --set q", "like --set N0=1"),
        ("simulate npz --set q=nan", "finite number"),
        ("simulate npz --set q=1 --set q=2", "twice"),
        ("simulate npz --set y0=1,2", "3 states"),
        ("simulate npz --set P=-1", "at least 0"),
        ("simulate npz --closure cubic", "no closure"),
        ("simulate npz --show exprt", "did you mean 'export'"),
        ("simulate water-column --set n=2.5", "whole number"),
        ("sensitivity water-column --of mean:P", "name one element"),
        ("simulate npz --time 0", "positive"),
        ("simulate npz --points 1", "--points"),
        ("simulate npz --out decay.py/figures", "is a file"),
        ("simulate missing.py:Web", "no file"),
        ("simulate decay.py:decay", "did you mean 'Decay'"),
        ("simulate decay.py:jp", "not a subclass"),
        ("scan npz", "--vary"),
        ("scan npz --vary q=0.1:0.2", "COUNT"),
        ("scan npz --vary q=0.2:0.1:5", "reversed"),
        ("scan npz --vary q=0.1:0.1:5", "empty"),
        ("scan npz --vary q=0.1:0.2:2.5", "whole number"),
        ("scan npz --vary q=0:0.2:5:log", "positive"),
        ("scan npz --vary Q=0.1:0.2:5", "did you mean 'q'"),
        ("sensitivity npz --of size", "choose from period"),
        ("sensitivity npz --of mean:Q", "no state"),
        ("sensitivity steele-henderson-forced --of trace", "forced"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, command, message):
    printed = run(command, 2)
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("class Decay", "clas Decay", "bad.py, line 4: invalid syntax"),
        ("import jaxplankton", "import nosuchthing", "bad.py, line 2: ModuleNotFoundError"),
        ("self.k *", "kk *", "bad.py, line 10: NameError"),
        ("y[0],", "__import__('math').exp(y[0]),", "jnp.exp"),
        ("k: float = 1.0", "k: float", "needs a default"),
        ("def rates", "def rate", "needs a method"),
    ],
)
def test_a_fault_in_a_users_file_is_pointed_out(run, old, new, message):
    Path("bad.py").write_text(DECAY.replace(old, new))
    error = run("simulate bad.py:Decay", 2).err
    assert message in error and error.count("\n") == 1


@given(low=st.floats(-1e9, 1e9), width=st.floats(1e-3, 1e9), count=st.integers(2, 50))
def test_a_grid_runs_from_end_to_end(low, width, count):
    values = read_grid([f"a.b={low}:{low + width}:{count}"])["a.b"]
    assert (values[0], values[-1], len(values)) == (low, low + width, count)


def in_a_process(*arguments):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": os.path.abspath("cache"), "MPLCONFIGDIR": os.path.abspath("mpl")}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )


def test_help_loads_no_plotting_or_table_library():
    done = in_a_process("-X", "importtime", "-m", "jaxplankton", "--help")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "sensitivity" in done.stdout and "jax" in loaded
    assert not loaded & {"matplotlib", "pandas", "xarray", "rich"}


@pytest.mark.slow
def test_programs_are_cached_and_an_edit_is_seen():
    def simulate():
        in_a_process("-m", "jaxplankton", "simulate", "decay.py", "--time", "1")
        return pd.read_csv("out/decay-simulate.csv")["P"].iloc[-1], set(Path("cache/jaxplankton").iterdir())

    first, cached = simulate()
    assert cached and simulate() == (first, cached)
    times = os.stat("decay.py")
    Path("decay.py").write_text(DECAY.replace("-1 *", "-2 *"))
    os.utime("decay.py", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert_allclose([first, simulate()[0]], np.exp([-1, -2]), rtol=1e-8)
