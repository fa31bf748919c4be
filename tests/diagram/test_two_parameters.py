"""Diagrams of the NPZ model in two parameters. panels.json holds points from AUTO and mpmath."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from diagram_cases import (
    LINEAR,
    OF_EQUILIBRIA,
    QUADRATIC,
    assert_points,
    complete,
    crossings,
    gap,
    has_point,
    in_q,
    of_kind,
)

PANELS = json.loads(Path(__file__).with_name("panels.json").read_text())
TOPS = dict(a=0.28, c=1.2, e=0.15, k=0.13, r=0.15, s=0.08, N0=2, alpha=0.5, gamma=0.9, mu=0.1)
Q_N0 = {"q": (0.015, 0.15), "N0": (0.1, 2.0)}


def check_panel(model, closure, name, expected):
    found = complete(model, {name: (0, TOPS[name]), **closure}, kinds=OF_EQUILIBRIA)
    for kind in ("hopf", "fold"):
        assert all(gap(found, of_kind(found, kind), place) < 3e-4 for place in expected.get(kind, ()))
    assert_points(found, 1e-8, **{k: v for k, v in expected.items() if k not in ("hopf", "fold")})


@pytest.mark.parametrize("name", PANELS["linear"])
def test_a_linear_panel(name):
    check_panel(LINEAR, {"q": (0, 0.15)}, name, PANELS["linear"][name])


@pytest.mark.slow
def test_the_quadratic_panels():
    for name, expected in PANELS["quadratic"].items():
        check_panel(QUADRATIC, {"d": (0, 2)}, name, expected)


@pytest.mark.slow
def test_a_fold_curve_locates_its_double_zero_wherever_the_steps_fall():
    for more_N0, more_d in np.random.default_rng(0).uniform(0, 0.3, (40, 2)):
        found = complete(QUADRATIC, {"N0": (0, 2 + more_N0), "d": (0, 2 + more_d)}, kinds=["fold"])
        # From mpmath.
        assert has_point(found, "bogdanov_takens", (1.967420010097, 0.8744255816481), 1e-10)


def test_a_curve_from_a_row_and_other_parameters_compile_nothing(caplog):
    first = complete(LINEAR, Q_N0, kinds=["hopf"], start=in_q().points.iloc[1], search=False)
    complete(LINEAR, Q_N0, kinds=["hopf"])
    with jax.log_compiles():
        other = complete(LINEAR, {"c": (0.3, 1.2), "q": (0.05, 0.14)}, kinds=["hopf"])
    assert not caplog.records and len(other.branches) == 2
    (curve,) = first.branches
    assert curve.supercritical.all() and curve.attrs["ends"] == ["edge", "edge"]
    np.testing.assert_allclose(sorted(curve.frequency[[0, -1]]), [0.0509506003, 0.2237613778], rtol=1e-8)


def test_each_of_several_starts_gives_its_curve():
    starts = [row for _, row in in_q().points.iloc[:2].iterrows()]
    found = complete(
        LINEAR, {"q": (0.015, 0.15), "c": (0.1, 1.2)}, kinds=["hopf"], start=starts, search=False
    )
    # AUTO-07p, on the top edge.
    tops = [float(curve.q[curve.c.argmax("point")]) for curve in found.branches]
    np.testing.assert_allclose(sorted(tops), [0.1062521991831, 0.1262404568294], atol=1e-8)


def test_curves_of_invasion_have_their_closed_forms():
    found = complete(LINEAR, {"q": (0.015, 0.14), "N0": (0.001, 2)}, kinds=["branch_point"])
    curves = {branch.attrs["invader"]: branch for branch in found.branches}
    np.testing.assert_allclose(curves["P"].N0, 0.03 * 0.24 / 0.76, rtol=1e-9)
    pairs = zip(curves["Z"].q.to_numpy()[::9], curves["Z"].N0.to_numpy()[::9], strict=True)
    np.testing.assert_allclose([LINEAR.replace(q=q, N0=N0).Omega for q, N0 in pairs], 0, atol=1e-10)


def test_the_55_day_contour_crosses_a_line_three_times():
    found = complete(LINEAR, Q_N0, kinds=[], periods=[55])
    (contour,) = found.branches
    assert contour.attrs["period"] == 55 and sorted(contour.attrs["ends"]) == ["edge", "hopf"]
    np.testing.assert_allclose(contour.period, 55, rtol=1e-9)
    np.testing.assert_allclose(crossings(contour, "N0", 1.5, "q"), [0.086673, 0.089436, 0.106283], atol=2e-4)


@pytest.mark.slow
def test_curves_of_cycles_in_the_linear_model():
    found = complete(LINEAR, Q_N0, periods=[35, 100, 175])
    on = {
        "period_doubling": [(0.14108173, 1), (0.14221572, 1), (0.1374043, 0.82608628), (0.14833897, 2)],
        "cycle_fold": [(0.1465006346, 1.5), (0.14514243, 1.30169438), (0.14823888, 2)],
    }
    for kind, places in on.items():
        assert max(gap(found, of_kind(found, kind), place) for place in places) < 5e-4
    (folds,) = of_kind(found, "cycle_fold")
    np.testing.assert_allclose(folds.period.min(), 142.2957, rtol=2e-3)
    np.testing.assert_allclose(np.abs(folds.multipliers - 1).min("mode"), 0, atol=1e-4)
    contours = {branch.attrs["period"]: branch for branch in of_kind(found, "period_contour")}
    assert len(of_kind(found, "period_contour")) == 3
    for period, place in {35: (0.11568305, 0.6), 100: (0.1338578, 1.5), 175: (0.14140672, 1.5)}.items():
        assert gap(found, [contours[period]], place) < 1e-3
    assert contours[35].stable.all() and not contours[100].stable.all()
