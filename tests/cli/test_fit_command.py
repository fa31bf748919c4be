"""`jaxplankton fit`."""

from pathlib import Path

import fitting_cases
import numpy as np
import pandas as pd
import pytest
from fitting_cases import TIMES, decay_data, integrate
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._cli import main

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
    ],
)
def test_bad_input_gets_one_line(capsys, options, message):
    assert main(["fit", DECAY, *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()
