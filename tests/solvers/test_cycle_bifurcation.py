"""Bifurcations of cycles. Expected values are closed forms, or were computed with AUTO-07p and SciPy."""

import classics
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from normal_forms import Torus
from scipy.integrate import solve_ivp

import jaxplankton as jp
from jaxplankton import closures, models

NPZ = models.NPZ(N0=1, closure=closures.Power(d=0.141, m=1))


class Bautin(jp.Model):
    """r' = r (a + b r² - r⁴), whose cycles fold at a = -b²/4."""

    states = ("x", "y")
    y0 = (1.5, 0.0)
    nonnegative = False
    a: float = 0.1
    b: float = 1.0

    def rates(self, t, state):
        x, y = state
        growth = self.a + self.b * (x**2 + y**2) - (x**2 + y**2) ** 2
        return growth * x - y, growth * y + x


class Mathieu(jp.Model):
    """A damped pendulum on a shaken pivot, whose rest loses stability by period doubling."""

    states = ("x", "v")
    y0 = (0.1, 0.0)
    nonnegative = False
    forcing_period = np.pi
    shake: float = 0.1

    def rates(self, t, y):
        x, v = y
        return v, -0.2 * v - (1 + self.shake * jnp.cos(2 * t)) * x - x**3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "value", "period"),
    [
        (0.141, 0.14108172873, 96.50281517),
        (0.1411, 0.14108172873, 96.50281517),
        (0.1418, 0.14183764037, 147.82957601),
        (0.14189, 0.14189979125, 279.1774519),
        (0.1425, 0.14221571934, 56.4187011),
        (0.1421, 0.14209546409, 119.44100387),
    ],
)
def test_the_nearest_doubling_from_either_side(start, value, period):
    doubling = jp.period_doubling(NPZ.replace(d=start), "d")
    assert doubling.value == pytest.approx(value, abs=1e-9)
    assert doubling.period == pytest.approx(period, rel=1e-7)
    assert doubling.cycle.multipliers[0] == pytest.approx(-1, abs=1e-4)


@pytest.mark.slow
def test_a_fold_of_cycles():
    fold = jp.cycle_fold(NPZ.replace(d=1.3, m=2), "d")
    assert (fold.value, fold.period) == pytest.approx((1.210099055939, 61.58560966287), rel=1e-8)


@pytest.mark.parametrize("solve", [jp.cycle_fold, jp.period_doubling])
@pytest.mark.slow
def test_a_branch_that_only_joins_two_hopf_points(solve):
    result = solve(NPZ.replace(d=0.11, N0=0.6), "d", throw=False)
    assert result.status == jp.Status.no_bifurcation and np.isnan(result.value) and np.isnan(result.period)


@pytest.mark.slow
def test_an_earlier_result_is_a_guess():
    upper = jp.period_doubling(NPZ.replace(d=0.1425), "d")
    assert jp.period_doubling(NPZ.replace(N0=1.1), "d", upper).value == pytest.approx(
        0.1436939680496, abs=1e-9
    )


@pytest.mark.slow
def test_a_row_is_a_guess():
    model = classics.AdaptiveControl(alpha=0.64)
    x, y, z = np.asarray(jp.simulate(model, [0, 500]).ys[-1])
    doubling = jp.period_doubling(model, "alpha", {"alpha": 0.64, "x": x, "y": y, "z": z, "period": 6.36})
    assert (doubling.value, doubling.period) == pytest.approx((0.6303020, 6.364071), abs=2e-6)


@pytest.mark.slow
def test_a_forced_doubling_against_its_monodromy_matrix():
    shake = float(jp.period_doubling(Mathieu(), "shake").value)

    def linear(t, y):
        return (np.array([[0, 1], [-1 - shake * np.cos(2 * t), -0.2]]) @ y.reshape(2, 2)).ravel()

    monodromy = solve_ivp(linear, (0, np.pi), np.eye(2).ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert np.linalg.eigvals(monodromy.reshape(2, 2)).min() == pytest.approx(-1, abs=1e-8)


@pytest.mark.slow
def test_folds_and_their_gradients_in_a_batch():
    def value(b):
        fold = jp.cycle_fold(Bautin(b=b), "a")
        return fold.value, fold.status

    (values, status), slopes = jax.vmap(jax.value_and_grad(value, has_aux=True))(np.array([1, np.nan, 1.4]))
    assert list(status) == [jp.Status.ok, jp.Status.invalid_parameter, jp.Status.ok]
    np.testing.assert_allclose([values, slopes], [[-0.25, np.nan, -0.49], [-0.5, np.nan, -0.7]], rtol=1e-7)


@pytest.mark.slow
def test_a_torus_point_and_its_derivatives_against_their_closed_forms():
    def found(b, twist):
        torus = jp.torus(Torus(b=b, twist=twist), "a")
        return jnp.stack([torus.value, torus.angle]), torus

    slopes, torus = jax.jacfwd(found, (0, 1), has_aux=True)(0.2, 0.3)
    assert (torus.value, torus.angle, torus.period) == pytest.approx((0.04, 0.6 * np.pi, 2 * np.pi), rel=1e-8)
    np.testing.assert_allclose(slopes, [[0.4, 0], [0, 2 * np.pi]], atol=1e-7)
