"""What each figure holds."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from attractor_cases import made_up_scan
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._solvers.result import Labels
from jaxplankton.plot import style

TS = np.linspace(0, 1, 5)
YS = np.column_stack([TS + 1, TS**2 + 1, 2 - TS])
LABELS = Labels.of(jp.models.NPZ())
RUN = jp.Trajectory(TS, YS, status=np.int32(0), labels=LABELS)


@pytest.fixture(autouse=True)
def leaves_matplotlib_as_it_was():
    plt.close(plt.figure())
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_a_time_series_has_units_and_a_line_for_each_state():
    ax = jp.plot.time_series(RUN, ["Z", "P"], log=True)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("time (day)", "Z, P (g C m⁻³)", "log")
    assert_allclose([line.get_ydata() for line in ax.lines], YS.T[[2, 1]])


def test_phase_portraits_in_two_states_and_three():
    flat = jp.plot.phase_portrait(RUN, ["P", "Z"], color="red")
    assert_allclose(flat.lines[0].get_xydata(), YS[:, 1:])
    assert flat.lines[0].get_color() == "red"
    solid = jp.plot.phase_portrait(RUN)
    assert_allclose(solid.lines[0].get_data_3d(), YS.T)
    assert solid.get_zlabel() == "Z (g C m⁻³)"


def test_a_section_is_drawn_in_the_states_that_vary_on_it():
    section = jp.Section(TS, YS * [1, 0, 1] + [0, 0.1, 0], status=np.int32(0), labels=LABELS)
    assert_allclose(jp.plot.poincare(section).lines[0].get_xydata(), YS[:, [0, 2]])


def test_a_return_map_names_its_lag():
    pairs = xr.Dataset({"current": ("event", TS), "next": ("event", TS**2)}, attrs={"state": "P", "lag": 2})
    ax = jp.plot.return_map(pairs)
    assert_allclose(ax.lines[0].get_xydata().T, [TS, TS**2])
    assert ax.get_ylabel() == "maximum n + 2 of P"


def test_a_huge_multiplier_stays_in_view():
    ax = jp.plot.multipliers([0.5j, -0.5j, -1e6])
    drawn = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert_allclose(drawn["stable"], [[0, 0.5], [0, -0.5]], atol=1e-12)
    assert ax.get_xlim()[0] < drawn["unstable"][0, 0] < -1 and "1e+06" in ax.texts[0].get_text()


def equilibria_in(ax):
    marks = [dots for dots in ax.collections if dots.get_label() in ("stable", "unstable")]
    return sorted((*np.round(dots.get_offsets()[0], 6).tolist(), dots.get_label()) for dots in marks)


def test_a_phase_plane_has_nullclines_and_equilibria():
    ax = jp.plot.phase_plane(jp.models.RosenzweigMacArthur(K=1), {"P": (0, 1.2), "Z": (0, 2)})
    assert equilibria_in(ax) == [(0, 0, "unstable"), (0.25, 0.9375, "stable"), (1, 0, "unstable")]
    prey, predator = (c.get_paths()[0].vertices for c in ax.collections if hasattr(c, "levels"))
    assert_allclose(prey[:, 1], 1 - prey[:, 0] ** 2, atol=1e-3)
    assert_allclose(predator[:, 0], 0.25, atol=1e-4)


def test_a_closed_models_plane_keeps_its_total():
    ax = jp.plot.phase_plane(jp.models.SharadaYajnik(), {"P": (0, 1), "Z": (0, 1)})
    assert (round(1 / 13, 6), pytest.approx(0.3036885, abs=1e-6), "unstable") in equilibria_in(ax)


def test_a_slice_says_so_and_marks_no_equilibrium():
    ax = jp.plot.phase_plane(jp.models.NPZ(), ["P", "Z"])
    assert ax.get_title() == "slice at N = 0.4" and not equilibria_in(ax)


def test_a_regime_map_puts_each_period_in_its_cell():
    scan = made_up_scan([[1, 2, 4], [2, 1, 0]], period=[[0, 30, 0], [50, 0, 0]])
    ax = jp.plot.regime_map(scan)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("q (m)", "N0 (m)")
    assert legend_of(ax) == ["equilibrium", "chaotic", "undecided"]
    assert ax.collections[1].get_array().tolist() == [[None, 50], [30, None], [None, None]]
    assert ax.figure.axes[1].get_ylabel() == "period of the cycle (day)"
    assert jp.plot.regime_map(scan, x="N0").collections[1].get_array().shape == (2, 3)


def test_a_regime_map_lays_a_diagram_over_itself():
    class Curve:
        ranges = {"q": (0, 9), "N0": (0, 9)}

        def plot(self, ax):
            ax.plot([0, 9], [0, 9], label="Hopf")

    scan = made_up_scan([[1, 2], [2, 1]])
    ax = jp.plot.regime_map(scan, diagram=Curve())
    assert legend_of(ax) == ["equilibrium", "cycle, period 30 day", "Hopf"] and ax.get_xlim() == (1, 2)
    with pytest.raises(ValueError, match="N0 and then q"):
        jp.plot.regime_map(scan, diagram=Curve(), x="N0")


def test_a_regime_map_of_one_name_or_of_a_table():
    line = jp.plot.regime_map(made_up_scan([1, 2, 0], ("q",), level=[3, 4, 5]), state="Z")
    assert [each.get_xydata().tolist() for each in line.lines[:2]] == [[[1, 3]], [[1.5, 4]]]
    table = made_up_scan([1, 2, 1], ("point",)).assign_coords(a=("point", [3, 1, 2]), b=("point", [7, 8, 9]))
    assert jp.plot.regime_map(table).collections[0].get_offsets().tolist() == [[3, 7], [1, 8], [2, 9]]


def test_basins_have_a_colour_each():
    ax = jp.plot.basins(made_up_scan([[4, 4], [2, 0]], ("y0.P", "Z")))
    assert legend_of(ax) == ["no verdict", "chaotic", "cycle, period 30 day"]
    assert ax.collections[0].get_array().tolist() == [[1, 2], [1, 0]] and ax.get_xlabel() == "starting P (m)"


def test_sensitivities_are_ranked_by_size():
    table = pd.DataFrame({"elasticity": [0.1, np.nan, -2.0, 0.5]}, index=list("abcd"))
    ax = jp.plot.sensitivities(table, top=3, of="period")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "d", "a"]
    assert [bar.get_width() for bar in ax.patches] == [-2.0, 0.5, 0.1]


@pytest.mark.filterwarnings("error")
@settings(max_examples=12)
@given(name=st.text("$\\_^{}a\x1b", min_size=1, max_size=8).map(lambda text: f"_${text}$"))
def test_any_name_is_drawn_as_text(name):
    run = jp.Trajectory(TS, YS[:, :2], status=np.int32(0), labels=Labels((name, "b"), (name, name), name))
    ax = jp.plot.time_series(run)
    ax.figure.draw_without_rendering()
    assert len(legend_of(ax)) == 2 and not matplotlib.cbook.is_math_text(ax.get_ylabel())


def test_a_failed_save_leaves_the_old_file(tmp_path):
    style.save(jp.plot.time_series(RUN), tmp_path / "run.png")
    old = (tmp_path / "run.png").read_bytes()
    ax = jp.plot.time_series(RUN)
    ax.set_title(r"$\nosuch$")
    with pytest.raises(ValueError, match="nosuch"):
        style.save(ax, tmp_path / "run.png")
    assert old.startswith(b"\x89PNG") and [path.read_bytes() for path in tmp_path.iterdir()] == [old]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: jp.plot.time_series(RUN, "Q"), "no state 'Q'"),
        (lambda: jp.plot.time_series(YS), "one result"),
        (lambda: jp.plot.time_series(jp.Trajectory(TS, YS, status=np.int32(5), labels=LABELS)), "blows up"),
        (lambda: jp.plot.phase_portrait(RUN, ["P"]), "two or three"),
        (lambda: jp.plot.phase_plane(jp.models.NPZ(), {"P": (1, 0), "Z": (0, 1)}), "low < high"),
        (lambda: jp.plot.regime_map(xr.Dataset()), "jp.attractor"),
        (lambda: jp.plot.regime_map(made_up_scan(np.ones((2, 2, 2)), ("a", "b", "c"))), "isel"),
        (lambda: jp.plot.multipliers([np.nan]), "was found"),
    ],
)
def test_bad_input_is_refused(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


@pytest.mark.parametrize(("extinct", "pale"), [("Z", [[2, 3]]), ("", [])])
def test_a_curve_is_pale_where_its_state_lacks_a_species_and_is_already_unstable(extinct, pale):
    columns = {
        "a": range(4),
        "b": range(4),
        "stable": [True, True, False, False],
        "supercritical": [True] * 4,
    }
    curve = xr.Dataset(
        {name: ("point", list(values)) for name, values in columns.items()},
        attrs={"kind": "hopf", "extinct": extinct},
    )
    attrs = {
        "ranges": '{"a": [0, 3], "b": [0, 3]}',
        "state_columns": '{"P": "P"}',
        "field_columns": "{}",
        "units": "{}",
    }
    ax = jp.Diagram(pd.DataFrame(columns=["kind", "a", "b"]), [curve], attrs).plot()
    assert [list(line.get_xdata()) for line in ax.lines if line.get_alpha()] == pale
    assert ax.lines[0].get_label() == "Hopf, supercritical"
