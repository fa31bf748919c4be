"""`jp.hopf`, `jp.fold` and `jp.branch_point`.

Expected values are closed forms, or were computed with AUTO-07p, mpmath and SciPy.
"""

import classics
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplankton as jp
from jaxplankton import closures, models

# A power of 1 or 2 is the linear or quadratic closure, so one program serves them all.
NPZ = models.NPZ(closure=closures.Power(d=0.075, m=1))


class Stock(jp.Model):
    states = ("P",)
    y0 = (1.5,)
    catch: float = 0.1

    def rates(self, t, y):
        return y * (1 - y / 2) - self.catch


@pytest.mark.parametrize(
    ("m", "start", "value", "period"),
    [
        (1, 0.02, 0.084096625448, 28.473577546),
        (1, 0.11, 0.12969748082, 33.960981816),
        (1.25, 0.1, 0.16962861385, 28.757915979),
        (1.25, 0.3, 0.25580989494, 33.718184339),
        (1.5, 0.3, 0.34357112174, 29.415377975),
        (1.5, 0.6, 0.50224050982, 34.023083191),
    ],
)
def test_the_nearest_hopf_point(m, start, value, period):
    hopf = jp.hopf(NPZ.replace(d=start, m=m), "d")
    assert (hopf.value, hopf.period) == pytest.approx((value, period), rel=1e-9)


@pytest.mark.parametrize(
    ("values", "value", "l1"),
    [
        ({}, 0.0840966254476, -32.21911024714),
        ({"m": 2, "d": 1}, 1.424459886816, -21.1424616425),
        ({"m": 2, "d": 2}, 1.913284020186, -128.4227511526),
        ({"m": 2, "d": 1, "N0": 1}, 1.241966371661, 31.5525716781),
    ],
)
def test_the_first_lyapunov_coefficient(values, value, l1):
    hopf = jp.hopf(NPZ.replace(**values), "d")
    assert (hopf.value, hopf.l1) == pytest.approx((value, l1), rel=1e-8)


def test_another_parameter_compiles_nothing(caplog):
    jp.hopf(NPZ, "d")
    other = NPZ.replace(d=0.08233566356731, N0=1.5)
    with jax.log_compiles():
        hopf = jp.hopf(other, "N0")
    assert not caplog.records
    assert hopf.parameter == "N0" and hopf.value == pytest.approx(2, rel=1e-8)


def test_no_hopf_point():
    with pytest.raises(jp.SolveError, match="no_bifurcation"):
        jp.hopf(NPZ.replace(d=0.02), "gamma")


@pytest.mark.slow
def test_a_state_picks_the_hopf_point_near_it():
    assert jp.hopf(NPZ, "d", [0.08, 0.09, 0.06]).value == pytest.approx(0.12969748082, rel=1e-9)


def test_a_row_or_an_earlier_result_is_a_guess():
    row = pd.Series({"kind": "hopf", "d": 0.13, "N": 0.079, "P": 0.088, "Z": 0.064, "period": 34.0})
    upper = jp.hopf(NPZ, "d", row)
    assert upper.value == pytest.approx(0.12969748082, rel=1e-9)
    assert jp.hopf(NPZ.replace(m=1.01), "d", upper).value == pytest.approx(0.1332813272428, rel=1e-9)


@pytest.mark.parametrize(
    ("values", "name", "value"),
    [
        ({}, "d", 0.1482534360324),
        ({}, "r", 0.7951307916728),
        ({"r": 0.85}, "r", 0.862380952381),
        ({"d": 0.3, "m": 1.5}, "r", 0.862380952381),
        ({"d": 1, "m": 2}, "r", 0.862380952381),
    ],
)
def test_branch_points(values, name, value):
    point = jp.branch_point(NPZ.replace(**values), name)
    assert point.value == pytest.approx(value, rel=1e-10) and point.y[2] == 0


def test_an_extinction_is_no_fold():
    assert jp.fold(NPZ, "d", throw=False).status == jp.Status.no_bifurcation


@pytest.mark.parametrize("catch", [0.1, 0.52])
def test_the_fold_of_one_harvested_stock_even_from_just_past_it(catch):
    fold = jp.fold(Stock(catch=catch), "catch")
    assert (fold.value, fold.y[0]) == pytest.approx((0.5, 1), rel=1e-10)


@pytest.mark.slow
def test_the_reactor():
    folds = [jp.fold(classics.Reactor(p=p), "p").value for p in (0.0, 0.11)]
    np.testing.assert_allclose(folds, [0.0889318462, 0.105738978], rtol=1e-7)
    assert jp.hopf(classics.Reactor(), "p").value == pytest.approx(0.130900045, rel=1e-7)


@pytest.mark.slow
def test_morris_lecar_has_a_neutral_saddle_that_is_no_hopf_point():
    hopf = jp.hopf(classics.MorrisLecar(y=0.033207), "y")
    assert hopf.value == pytest.approx(0.075658, abs=1e-6) and hopf.l1 > 0
    folds = [jp.fold(classics.MorrisLecar(y=y), "y").value for y in (-0.1, 0.11)]
    np.testing.assert_allclose(folds, [-0.020727, 0.083257], atol=1e-6)


@pytest.mark.slow
def test_the_pitchfork_of_lorenz():
    assert jp.branch_point(classics.Lorenz(), "rho").value == pytest.approx(1, rel=1e-10)


@pytest.mark.slow
def test_derivatives_of_a_hopf_point_against_its_closed_form():
    def found(p):
        hopf = jp.hopf(classics.RosenzweigMacArthur(h=p[0], q=p[1]), "K")
        return jnp.stack([hopf.value, hopf.frequency]), hopf.status

    def exact(p):
        h, q = p
        P = h * q / (0.5 - q)
        return jnp.stack([h + 2 * P, jnp.sqrt(q * h / (h + 2 * P))])

    lanes = np.array([[1.0, 0.1], [np.nan, 0.1], [0.7, 0.2]])
    hessians, status = jax.vmap(jax.hessian(found, has_aux=True))(lanes)
    assert list(status) == [jp.Status.ok, jp.Status.invalid_parameter, jp.Status.ok]
    np.testing.assert_allclose(hessians, jax.vmap(jax.hessian(exact))(lanes), rtol=1e-8, atol=1e-9)


@pytest.mark.slow
def test_the_gradient_of_a_hopf_point_and_of_l1_against_finite_differences():
    def found(model):
        hopf = jp.hopf(model, "d")
        return jnp.stack([hopf.value, hopf.l1])

    gradient = jax.jacrev(found)(NPZ).parameters
    for name in ("N0", "m", "lam"):
        ahead, behind = (found(NPZ.replace(**{name: NPZ.parameters[name] + h})) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(gradient[name], (ahead - behind) / 2e-5, rtol=1e-6)
    np.testing.assert_array_equal(gradient["d"], 0)


@pytest.mark.slow
def test_the_gradient_of_a_branch_point_against_its_closed_form():
    def value(q):
        return jp.branch_point(classics.RosenzweigMacArthur(q=q), "K").value

    assert jax.value_and_grad(value)(0.1) == pytest.approx((0.25, 0.5 / 0.4**2), rel=1e-10)


@pytest.mark.slow
def test_the_nearest_of_many_close_crossings_is_where_stability_is_lost():
    # brentq on the greatest real part of NumPy's eigenvalues. A second pair crosses at 0.1615921.
    hopf = jp.hopf(models.WaterColumn(kv=1.0), "kv")
    assert (hopf.value, hopf.period) == pytest.approx((0.1784799045, 35.00781268), rel=1e-8) and hopf.stable
    later = jp.hopf(models.WaterColumn(kv=0.162), "kv")
    assert later.value == pytest.approx(0.1615921, rel=1e-6) and not later.stable
