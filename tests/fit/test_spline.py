"""The spline closure against SciPy's natural cubic spline, and fits of it."""

import jax
import numpy as np
import pytest
from fitting_cases import integrate, noise, table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import jaxplankton as jp
from jaxplankton.closures import Spline

KNOTS = np.array([0.02, 0.05, 0.3, 1.0])
Z = np.concatenate([KNOTS, np.geomspace(1e-4, 30, 20)])


@settings(max_examples=10)
@given(st.lists(st.floats(-3, -2.5), min_size=4, max_size=4))
def test_it_is_the_natural_spline_in_logarithms(logs):
    closure, exact = Spline(KNOTS, np.exp(logs)), CubicSpline(np.log(KNOTS), logs, bc_type="natural")
    inside = np.clip(np.log(Z), *np.log(KNOTS[[0, -1]]))
    mortality = np.exp(exact(inside) + exact(inside, 1) * (np.log(Z) - inside))
    assert_allclose(closure(Z), Z * mortality, rtol=1e-10)
    assert_allclose(
        jax.jvp(closure, (Z,), (np.ones(len(Z)),))[1], mortality * (1 + exact(inside, 1)), rtol=1e-9
    )
    roughness = quad(lambda x: exact(x, 2) ** 2, *np.log(KNOTS[[0, -1]]), points=np.log(KNOTS))[0]
    assert_allclose(np.sum((closure.curvature() @ logs) ** 2), roughness, atol=1e-10)


@pytest.mark.parametrize(("m", "slope_at_zero"), [(1.0, 0.3), (1.4, 0.0), (2.0, 0.0)])
@pytest.mark.parametrize("knots", [KNOTS, KNOTS[:2]])
def test_a_power_law_is_exact_down_to_zero(m, slope_at_zero, knots):
    closure = Spline(knots, 0.3 * knots ** (m - 1))
    assert_allclose(closure(np.append(Z, 0)), 0.3 * np.append(Z, 0) ** m, rtol=1e-12)
    assert_allclose(jax.jvp(closure, (0.0,), (1.0,))[1], slope_at_zero)


@pytest.mark.parametrize(
    ("knots", "mortality", "message"),
    [
        ([1], [1], "two or more"),
        ([1, 2], [1, 2, 3], "a mortality for each"),
        ([2, 1], [1, 1], "increasing"),
        ([0, 1], [1, 1], "positive"),
        ([1, 2], [1, 0], "must be positive"),
        ([1, 2], [1, np.nan], "finite"),
    ],
)
def test_bad_splines(knots, mortality, message):
    with pytest.raises(ValueError, match=message):
        Spline(knots, mortality)


class Starving(jp.Model):
    states = ("Z",)
    y0 = (1.0,)
    closure: Spline = Spline(KNOTS, np.ones(4))

    def rates(self, t, y):
        return (-self.closure(y[0]),)


@pytest.mark.slow
def test_data_draw_the_closure(tmp_path):
    times = np.linspace(0, 30, 40)
    seen = integrate(lambda t, Z: -0.4 * Z**2 / (0.15 + Z), times, [1.0])[0] * noise(0, 0.02, 40)
    fit = jp.fit(Starving(), table(times, Z=seen), ["mortality"], starts=2)
    truth = 0.4 * KNOTS / (0.15 + KNOTS)
    assert np.all((fit.parameters.lower < truth) & (truth < fit.parameters.upper))
    ax = jp.plot.closure(fit)
    lines = {line.get_label(): line for line in ax.lines}
    assert set(lines) > set(jp.closures.BY_NAME)
    along, nearest = lines["hyperbolic"].get_data()
    assert_allclose(nearest, 0.4 * along / (0.15 + along), rtol=0.1)
    covered = ax.patches[0].get_x() + np.array([0, ax.patches[0].get_width()])
    assert_allclose(covered, fit.observations.fitted.agg(["min", "max"]), rtol=1e-6)

    # A strong penalty leaves a power law, which has two parameters.
    with pytest.warns(UserWarning, match="streaks"):
        stiff = jp.fit(Starving(), table(times, Z=seen), ["mortality"], smoothness=1e6, starts=2)
    slopes = np.diff(np.log(stiff.model.closure.mortality)) / np.diff(np.log(KNOTS))
    assert_allclose(slopes, slopes[0], rtol=1e-4)
    assert_allclose([stiff.n_fitted, stiff.sse], [3, np.sum(stiff.observations.residual**2)], rtol=1e-4)
    stiff.save(tmp_path / "fit.nc")
    assert str(jp.load(tmp_path / "fit.nc", model=Starving)) == str(stiff)
