"""Curves of tori and of homoclinic orbits, and those that start small."""

import numpy as np
import pytest
from diagram_cases import QUADRATIC, complete, crossings, gap, of_kind
from normal_forms import Driven, Fish, Torus
from scipy.interpolate import CubicSpline

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "angle"), [(Torus(), 0.6 * np.pi), (Driven(), 2.0)], ids=["free", "forced"]
)
def test_a_curve_of_tori_has_its_closed_form(model, angle):
    (curve,) = complete(model, {"a": (-0.1, 0.12), "b": (0.05, 0.3)}, kinds=["torus"]).branches
    assert curve.attrs["ends"] == ["edge", "edge"]
    np.testing.assert_allclose(curve.a, curve.b**2, atol=1e-8)
    np.testing.assert_allclose(curve.angle, angle, rtol=1e-7)


def test_a_curve_of_homoclinic_orbits_has_its_closed_form():
    (curve,) = complete(Fish(), {"a": (-0.2, 0.12), "b": (0.05, 0.3)}, kinds=["homoclinic"]).branches
    assert curve.attrs["ends"] == ["edge", "edge"] and np.isinf(curve.period).all()
    np.testing.assert_allclose(curve.a, curve.b**2, atol=1e-7)
    np.testing.assert_allclose([curve.x, curve.y], 0, atol=1e-10)


def test_the_curves_of_cycles_under_a_quadratic_closure():
    found = complete(QUADRATIC, {"d": (0.25, 2.0), "N0": (0.1, 2.0)}, kinds=["homoclinic", "cycle_fold"])
    curves = of_kind(found, "homoclinic")
    assert any("bogdanov_takens" in curve.attrs["ends"] for curve in curves)
    assert sum(curve.attrs["ends"].count("bautin") for curve in of_kind(found, "cycle_fold")) == 2
    # AUTO-07p, at the ends of the cycles in d.
    for N0, expected in {1.25: [1.2164205755, 1.2176138934], 1.5: [1.0570789342, 1.1644605919]}.items():
        assert all(gap(found, curves, (d, N0)) < 3e-4 for d in expected)
        assert len([d for curve in curves for d in crossings(curve, "N0", N0, "d")]) == 2
    (curve,) = (curve for curve in curves if "bogdanov_takens" in curve.attrs["ends"])
    near = curve.isel(point=np.abs(curve.N0 - 1.5) < 0.25).sortby("N0")
    near = near.isel(point=near.d < 1.0570789342 + 0.5 * (1.55 - near.N0) + 0.03)
    np.testing.assert_allclose(CubicSpline(near.N0, near.d)(1.5), 1.0570789342, atol=1e-5)
