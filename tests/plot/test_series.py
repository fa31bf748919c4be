"""Time series of arrays and outputs, their panels, and the floor of a logarithmic scale."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from array_cases import Decays
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._solvers.result import Labels

TS = np.linspace(0, 1, 5)


@pytest.fixture(autouse=True)
def closes_its_figures():
    yield
    plt.close("all")


def made_up(model, ys):
    return jp.Trajectory(TS, np.asarray(ys, float), status=np.int32(0), labels=Labels.of(model))


ARRAYS = made_up(Decays(), 1 + np.arange(40).reshape(5, 8))


def test_an_array_is_a_heat_map_over_its_coordinate():
    ax = jp.plot.time_series(ARRAYS, "P")
    assert (ax.get_ylabel(), ax.get_yscale(), ax.figure.axes[1].get_ylabel()) == (
        "size (µm)",
        "log",
        "P (mmol)",
    )
    assert_allclose(ax.collections[0].get_array(), ARRAYS.ys[:, 1:4].T)
    assert_allclose(ax.get_ylim(), [0.5, 32])


def test_depth_runs_downwards():
    ax = jp.plot.time_series(made_up(jp.models.WaterColumn(n=4), np.ones((5, 12))), "Z")
    assert_allclose(ax.get_ylim(), [100, 0])


def test_outputs_and_elements_are_lines_beside_heat_maps():
    panels = jp.plot.time_series(ARRAYS, ["N", "P[1]", "chl", "G"]).figure.axes
    assert [len(ax.lines) for ax in panels[:3]] == [2, 1, 0] and panels[2].collections[
        0
    ].get_array().shape == (4, 5)
    assert_allclose(panels[1].lines[0].get_ydata(), 1.6 * ARRAYS.ys[:, 1:4].sum(1))
    with pytest.raises(ValueError, match="P is an array and needs axes of its own"):
        jp.plot.time_series(ARRAYS, ax=panels[0])


@pytest.mark.parametrize(
    ("sizes", "lines"), [([1, 0.5, 0.2], [3]), ([10, 1.2, 0.8], [1, 2]), ([1, 0, 1], [3])]
)
def test_states_of_different_size_get_their_own_panels(sizes, lines):
    ax = jp.plot.time_series(made_up(jp.models.NPZ(), np.tile(sizes, (5, 1))))
    assert [len(panel.lines) for panel in ax.figure.axes] == lines


def test_a_logarithmic_axis_has_a_floor():
    run = made_up(jp.models.NPZ(), np.column_stack([TS + 1, TS + 1, 10 ** (-200 * TS)]))
    assert jp.plot.time_series(run, log=True).get_ylim()[0] == pytest.approx(1e-6)
    assert jp.plot.time_series(run, log=True, floor=1e-3).get_ylim()[0] == pytest.approx(1e-3)


def test_a_phase_portrait_takes_outputs_and_elements():
    ax = jp.plot.phase_portrait(ARRAYS, ["P[0]", "chl"])
    assert ax.get_ylabel() == "chl (mg)"
    with pytest.raises(ValueError, match="name one element"):
        jp.plot.phase_portrait(ARRAYS, ["P", "chl"])
