"""`jaxplankton fit`."""

import os
import signal
import time
from importlib.resources import files
from pathlib import Path

import fitting_cases
import numpy as np
import pandas as pd
import pytest
from fitting_cases import TIMES, decay_data, integrate
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._cli import main
from jaxplankton._fit.search.stages import Search

DECAY = f"{fitting_cases.__file__}:Decay"


@pytest.fixture(autouse=True)
def counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"Day": [-1, *TIMES], "Algae (per ml)": [99, *decay_data().value]})
    table.to_csv("counts.csv", sep=";", decimal=",", index=False)


def test_a_fit_is_printed_and_written(capsys):
    options = "--time day --column P=algae --from 0 --free k=0.01:5 --profile k --out results"
    assert main(["fit", DECAY, "counts.csv", *options.split()]) == 0
    k = -np.polyfit(TIMES, np.log(decay_data().value), 1)[0]
    printed = capsys.readouterr().out
    assert f"{k:.4f}" in printed and "settles on an equilibrium, without P" in printed
    assert_allclose(pd.read_csv("results/Decay-fit.csv", index_col="parameter").estimate["k"], k, rtol=1e-6)
    assert_allclose(jp.load("results/Decay-fit.nc", model=fitting_cases.Decay).model.k, k, rtol=1e-6)
    endings = {path.name.removeprefix("Decay-fit") for path in Path("results").iterdir()}
    assert endings == {".csv", ".nc", ".png", "-residuals.csv", "-profile.csv", "-profile.png"}


@pytest.mark.slow
def test_closures_are_compared_and_the_cycle_is_reported(capsys):
    def rates(t, y):
        grazing = y[0] * y[1] / (1 + y[0])
        return y[0] * (1 - y[0] / 3) - grazing, 0.5 * grazing - 0.2 * y[1]

    times = np.linspace(0, 60, 31)
    P, Z = integrate(rates, times, [1.0, 0.5])
    pd.DataFrame({"time": times, "P": P, "Z": Z}).to_csv("cycle.csv", index=False)
    assert (
        main(["fit", "rosenzweig-macarthur", "cycle.csv", "--free", "r,K", "--compare", "quadratic,linear"])
        == 0
    )
    assert "oscillates, with period" in capsys.readouterr().out
    assert list(pd.read_csv("out/rosenzweig-macarthur-fit-closures.csv").closure) == ["linear", "quadratic"]
    best = jp.load("out/rosenzweig-macarthur-fit.nc")
    assert_allclose(best.parameters.estimate, [1, 3, 0.2], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("counts.csv --column P=algae", "--free q"),
        ("absent.csv --free k", "absent.csv"),
        ("counts.csv --free k", "--column STATE=COLUMN"),
        ("counts.csv --free k --column P=rotifers", "rotifers"),
        ("counts.csv --free K --column P=algae", "did you mean 'k'"),
        ("counts.csv --vary k=2:1 --column P=algae", "reversed"),
        ("counts.csv --free k,k --column P=algae", "twice"),
        ("counts.csv --free k --column P=algae --from 50", "from -1 to 8"),
        ("counts.csv --free k --column P=algae --detection-limit x", "--detection-limit"),
        ("counts.csv --free k --column P=algae --scale P=x", "--scale P"),
        ("counts.csv --free k --column P=algae --starts 0", "--starts"),
        ("counts.csv --free k --column P=algae --compare all", "no field `closure`"),
        ("counts.csv --free k --column P=algae --profile K", "did you mean 'k'"),
        ("counts.csv --free k --column P=algae --condition factor=2", "low:N0=0.4"),
        ("counts.csv --free k --column P=algae --condition 7:factor=2", "series '7'"),
        ("counts.csv --free k --column P=algae --regime cycle", "--regime"),
        ("counts.csv --free k --column P=algae --prior k=normal:0:1", "--posterior"),
        ("counts.csv --free k --column P=algae --time-limit 0", "--time-limit"),
        ("counts.csv --free k --column P=algae --solver kvaerno", "did you mean 'Kvaerno"),
        ("counts.csv --closure spline --free k", "--knots"),
    ],
)
def test_bad_input_gets_one_line(capsys, options, message):
    assert main(["fit", DECAY, *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


def test_a_second_fit_leaves_none_of_the_firsts_files(capsys):
    command = [
        "fit",
        DECAY,
        "counts.csv",
        "--column",
        "P=algae",
        "--free",
        "k",
        "--starts",
        "2",
        "--from",
        "0",
    ]
    assert main([*command, "--profile", "k"]) == 0 and main(command) == 0
    assert not list(Path("out").glob("*profile*")) and "removed" in capsys.readouterr().out


def test_ctrl_c_writes_the_fit_so_far(monkeypatch, capsys):
    start = Search.start

    def interrupted(search, number, seed):
        if number == 0:
            os.kill(os.getpid(), signal.SIGINT)
        while not search.clock.stopped:
            time.sleep(0.01)
        return start(search, number, seed)

    monkeypatch.setattr(Search, "start", interrupted)
    assert (
        main(
            [
                "fit",
                DECAY,
                "counts.csv",
                "--column",
                "P=algae",
                "--free",
                "k",
                "--from",
                "0",
                "--starts",
                "500",
            ]
        )
        == 130
    )
    assert "was interrupted" in capsys.readouterr().out
    assert len(jp.load("out/Decay-fit.nc", model=fitting_cases.Decay).start_sse) < 500


@pytest.mark.slow
def test_treatments_a_spline_and_its_posterior():
    pytest.importorskip("numpyro")
    options = (
        "--series tank --condition low:N0=0.4 --condition middle:N0=0.7 --condition high:N0=1,y0.N=0.4 "
        "--knots 0.04,0.08,0.16 --smoothness 0.01 --noise variable --starts 4 --posterior 40 "
        "--prior mortality=lognormal:-2:1"
    )
    assert (
        main(["fit", "npz", str(files("jaxplankton") / "examples/tanks.csv"), "--to", "45", *options.split()])
        == 0
    )
    truth = 0.35 * np.array([0.04, 0.08, 0.16]) ** 0.4  # From which the sample was made.
    draws = pd.read_csv("out/npz-fit-posterior.csv")
    assert_allclose(draws.filter(like="mortality").median(), truth, rtol=0.1)
    assert len(list(Path("out").glob("*.png"))) == 4 and len(draws) == 40


@pytest.mark.slow
def test_steady_states_from_a_column_for_each_series():
    pd.DataFrame({"a": [0.5, 0.5], "b": [2.0, 2.0]}).to_csv("steady.csv", index=False)
    Path("fed.py").write_text(
        "import jaxplankton as jp\nclass Fed(jp.Model):\n    states = ('N',)\n    y0 = (1.0,)\n"
        "    supply: float = 1.0\n    loss: float = 1.0\n"
        "    def rates(self, t, y):\n        return self.supply - self.loss * y\n"
    )
    options = "--column N=a --column N=b --regime equilibrium --condition b:supply=4 --free loss"
    assert main(["fit", "fed.py:Fed", "steady.csv", *options.split()]) == 0
    assert_allclose(pd.read_csv("out/Fed-fit.csv").estimate, 2, rtol=1e-6)
