"""A diagram's file, table and figure, and bad input.

Expected values are closed forms, or were computed with AUTO-07p and mpmath.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from diagram_cases import LINEAR, complete, in_q

import jaxplankton as jp
from jaxplankton._cli import main

Q = {"q": (0.015, 0.15)}


@pytest.mark.parametrize(
    "make", [in_q, lambda: complete(LINEAR, {"q": (0.02, 0.05)})], ids=["points", "none"]
)
def test_a_saved_diagram_opens_whole(make, tmp_path):
    saved = make()
    saved.save(tmp_path / "d.nc")
    loaded = jp.load(tmp_path / "d.nc")
    pd.testing.assert_frame_equal(loaded.points, saved.points)
    assert loaded.attrs == saved.attrs and len(loaded.branches) == len(saved.branches)
    for one, other in zip(loaded.branches, saved.branches, strict=True):
        xr.testing.assert_identical(one, other)


def test_a_file_of_format_1_opens():
    loaded = jp.load(Path(__file__).with_name("format-1.nc"))
    np.testing.assert_allclose(loaded.points.q, [0.08409663], atol=1e-8)
    assert loaded.branches[-1].multipliers.dtype == complex and loaded.plot().lines
    plt.close("all")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    in_q().save(tmp_path / "d.nc")
    before = (tmp_path / "d.nc").read_bytes()
    with pytest.raises(TypeError):
        jp.Diagram(in_q().points, in_q().branches, {**in_q().attrs, "model": object()}).save(
            tmp_path / "d.nc"
        )
    assert (tmp_path / "d.nc").read_bytes() == before and len(list(tmp_path.iterdir())) == 1


def test_the_figure_follows_the_conventions():
    ax = in_q().plot(y="Z")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("q (day⁻¹)", "Z (g C m⁻³)")
    squares = [
        line.get_xdata()[0] for line in ax.lines if line.get_label() == "Hopf" and line.get_marker() == "s"
    ]
    np.testing.assert_allclose(squares, [0.08409663, 0.12969748], atol=1e-8)
    spans = [
        (min(line.get_xdata()), max(line.get_xdata())) for line in ax.lines if line.get_linestyle() == "--"
    ]
    assert tuple(squares) in spans
    assert in_q().plot(y="period").get_ylabel() == "period (day)"
    with pytest.raises(ValueError, match="did you mean 'Z'"):
        in_q().plot(y="z")
    plt.close("all")


def test_the_command_writes_a_figure_and_data(tmp_path, capsys):
    assert main(["diagram", "npz", "--vary", "q=0.015:0.15", "--out", str(tmp_path)]) == 0
    assert "0.084096625" in capsys.readouterr().out and (tmp_path / "npz-diagram.png").stat().st_size
    assert list(pd.read_csv(tmp_path / "npz-diagram-points.csv").kind) == ["hopf", "hopf", "branch_point"]
    assert "maximum_P" in pd.read_csv(tmp_path / "npz-diagram-branches.csv")
    assert jp.load(tmp_path / "npz-diagram.nc").ranges == Q
    assert main(["diagram", "npz", "--vary", "q=0.015:0.15", "--periods", "35", "--out", str(tmp_path)]) == 2


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"n0": (0, 1)}, {}, "did you mean 'N0'"),
        ({"q": (0.1, 0.1)}, {}, "empty"),
        ({"q": (0.2, 0.1)}, {}, "reversed"),
        ({"q": (0, np.inf)}, {}, "finite"),
        ({"q": np.linspace(0, 1, 5)}, {}, "two numbers"),
        ({}, {}, "one or two"),
        ({"P": (0, 1)}, {}, "starting value"),
        ({**Q, "closure.q": (0, 1)}, {}, "same parameter"),
        (Q, {"periods": [35]}, "two parameters"),
        ({**Q, "N0": (0, 2)}, {"periods": [-1]}, "positive"),
        ({**Q, "N0": (0, 2)}, {"kinds": ["hopfs"]}, "did you mean 'hopf'"),
        (Q, {"doublings": -1}, "whole number"),
        (Q, {"search": False}, "give a start"),
        (Q, {"start": (1, 2)}, "3 states"),
        (Q, {"start": {"N": 1, "P": 1, "Z": 1, "q": 0.5}}, "outside the ranges"),
    ],
)
def test_bad_input_is_refused(ranges, options, message):
    with pytest.raises(ValueError, match=message):
        jp.diagram(LINEAR, ranges, **options)


def test_a_nan_parameter_is_refused():
    with pytest.raises(ValueError, match="N0 is not finite"):
        jp.diagram(LINEAR.replace(N0=np.nan), Q)
