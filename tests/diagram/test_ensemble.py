"""Diagrams of many samples."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from diagram_cases import LINEAR, in_q

import jaxplankton as jp
from jaxplankton._cli import main

Q = {"q": (0.015, 0.15)}
SAMPLES = pd.DataFrame({"N0": [0.6, 0.3, np.nan, 0.6], "q": 0.5, "alpha": [0.25, 0.25, 0.25, 0.9]})


@pytest.fixture(scope="module")
def ensemble(brief):
    with pytest.warns(UserWarning, match="2 of 4 samples failed"):
        return jp.diagrams(LINEAR, Q, SAMPLES)


def test_each_sample_has_the_points_of_its_own_diagram(ensemble):
    first = ensemble.points.query("sample == 0").drop(columns="sample")
    pd.testing.assert_frame_equal(first, in_q().points)
    assert list(ensemble.points.query("sample == 1").kind) == ["branch_point"]
    assert (
        list(ensemble.failed) == [2, 3]
        and "N0" in ensemble.failed[2]
        and "alpha + beta" in ensemble.failed[3]
    )


def test_shares_count_the_samples_that_did_not_fail(ensemble):
    # At N0 = 0.6 the Hopf points are AUTO's, and at 0.3 there are none.
    cycling = (ensemble.shares.q > 0.08409663) & (ensemble.shares.q < 0.12969748)
    np.testing.assert_array_equal(ensemble.shares.stable_cycle, 0.5 * cycling)
    np.testing.assert_array_equal(ensemble.shares.stable_equilibrium, 1 - 0.5 * cycling)
    level = ensemble.levels.equilibrium.sel(sample=1, state="P", q=slice(0, 0.1))
    np.testing.assert_allclose(level, 0.035 * np.sqrt(level.q / (0.15 - level.q)), rtol=1e-3)


def test_it_saves_opens_and_is_drawn(ensemble, tmp_path):
    ensemble.save(tmp_path / "e.nc")
    loaded = jp.load(tmp_path / "e.nc")
    pd.testing.assert_frame_equal(loaded.points, ensemble.points)
    pd.testing.assert_frame_equal(loaded.samples, ensemble.samples)
    xr.testing.assert_identical(loaded.levels, ensemble.levels)
    xr.testing.assert_identical(loaded.shares, ensemble.shares)
    assert (loaded.failed, loaded.attrs, repr(loaded)) == (ensemble.failed, ensemble.attrs, repr(ensemble))
    assert [ax.get_ylabel() for ax in loaded.plot(y="Z")] == [
        "Z (g C m⁻³)",
        "points per sample",
        "share of samples",
    ]
    plt.close("all")


def test_the_command(tmp_path):
    command = ["diagram", "npz", "--vary", "q=0.015:0.15", "--sample", "2", "--out", str(tmp_path)]
    assert main([*command, "--over", "N0=0.55:0.65"]) == 0
    assert list(pd.read_csv(tmp_path / "npz-diagrams-points.csv")["sample"]) == [0, 0, 0, 1, 1, 1]
    assert len(jp.load(tmp_path / "npz-diagrams.nc").samples) == 2
    assert main([*command, "--over", "q"]) == 2


@pytest.mark.parametrize(
    ("ranges", "samples", "message"),
    [
        ({**Q, "N0": (0.1, 1)}, SAMPLES, "one parameter"),
        (Q, {"N0": [1]}, "DataFrame"),
        (Q, pd.DataFrame({"n0": [1]}), "did you mean 'N0'"),
    ],
)
def test_bad_input_is_refused(ranges, samples, message):
    with pytest.raises(ValueError, match=message):
        jp.diagrams(LINEAR, ranges, samples)


@pytest.mark.slow
def test_a_cluster_gives_the_same(ensemble):
    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        found = jp.diagrams(LINEAR, Q, SAMPLES[:2], kinds=["equilibrium"], client=client)
    pd.testing.assert_frame_equal(found.points, ensemble.points)
    assert found.shares.stable_cycle.isnull().all()
