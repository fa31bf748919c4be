"""The model of Hadley and Forbes.

Expected values are closed forms, or were computed with AUTO-07p, mpmath and SciPy.
"""

import jax
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import models

MODEL = models.HadleyForbes()


@pytest.mark.slow
def test_a_total_taken_from_a_parameter_is_differentiated_in_a_batch():
    def nutrient(N0, mu):
        return jp.equilibrium(MODEL.replace(N0=N0, mu=mu)).y[-1]

    batch = jax.jit(jax.vmap(jax.value_and_grad(nutrient, (0, 1))))
    values, gradients = batch(np.array([1.2, 2.0, 9.0]), np.array([0.1, 0.3, 0.02]))
    np.testing.assert_allclose(values, [1.2, 2, 9], rtol=1e-11)
    np.testing.assert_allclose(gradients, [[1, 1, 1], [0, 0, 0]], atol=1e-9)


@pytest.mark.slow
def test_hopf_points():
    lower, upper = (jp.hopf(MODEL.replace(beta=beta), "beta") for beta in (0.34, 0.36))
    assert (lower.value, lower.period) == pytest.approx((0.3383082945189947, 7.29291653641069), rel=1e-10)
    assert (upper.value, upper.period) == pytest.approx((0.368175289805748, 7.082734657120141), rel=1e-10)
    assert lower.l1 < 0 < upper.l1
    assert jp.hopf(MODEL.replace(beta=0.35280441945316526), "N0").value == pytest.approx(
        1.0916145294629567, rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guess", "period", "real", "pair"),
    [
        ([1.9, 0.6, 4.0, 0.7, 2.0], 7.2311308133, 0.99689297263, 0.63972712585 + 0.22893981308j),
        ([1.6, 0.7, 4.2, 0.7, 2.0], 7.1441794481, 1.000814566, 0.62823917921 + 0.26359911928j),
    ],
)
def test_both_cycles_from_rough_guesses(guess, period, real, pair):
    cycle = jp.cycle(MODEL.replace(beta=0.369), guess)
    assert cycle.period == pytest.approx(period, rel=1e-9)
    np.testing.assert_allclose(cycle.multipliers, [real, pair, np.conj(pair)], atol=1e-8)
    assert cycle.stable == (real < 1)


@pytest.mark.slow
def test_the_fold_of_cycles():
    fold = jp.cycle_fold(MODEL, "beta")
    assert (fold.value, fold.period) == pytest.approx((0.36956043931879434, 7.198664229385281), rel=1e-8)
