"""`jp.lyapunov`. Expected values are from SciPy, closed forms, or the literature for Lorenz."""

import classics
import jax
import numpy as np
import pytest
from attractor_cases import CHAOTIC, FIGURE_5, STABLE_CYCLE, TORUS, Ring
from numpy.testing import assert_allclose

import jaxplankton as jp


def assert_spectrum(found, expected, uncertainty=0.0):
    assert (np.abs(found.exponents - np.array(expected)) < 4 * found.error + uncertainty).all()
    assert found.error[0] < 0.05 * np.abs(expected).max()
    assert_allclose(found.exponents.sum(), found.mean_trace, rtol=1e-7)


def test_chaos_under_the_linear_closure():
    found = jp.lyapunov(CHAOTIC)
    assert_spectrum(found, [0.0045275, 0.0, -0.096936], 1e-4)
    assert 2e-5 < found.error[0] < 2e-4


def test_a_cycle_has_the_logarithms_of_its_multipliers():
    expected = np.log([1.0, 0.04217347, 0.00974358]) / 33.82939604
    assert_spectrum(jp.lyapunov(CHAOTIC.replace(q=0.11, N0=0.6)), expected)


def test_species_that_underflow_keep_their_exponents():
    found = jp.lyapunov(CHAOTIC.replace(q=0.075, N0=0.005))
    assert_allclose(found.exponents, [-0.05, -0.075, 0.005 / 0.035 - 0.24], rtol=1e-7)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="1000 or more"):
        jp.lyapunov(CHAOTIC, steps=10)
    found = jp.lyapunov(CHAOTIC.replace(q=np.nan), throw=False)
    assert found.status == jp.Status.invalid_parameter and np.isnan(found.exponents).all()


def test_lorenz():
    assert_spectrum(jp.lyapunov(classics.Lorenz()), [0.9056, 0.0, -14.5723], 1e-3)


@pytest.mark.slow
def test_both_starts_of_figure_5():
    assert_spectrum(jp.lyapunov(FIGURE_5, (0.3, 0.1, 0.05)), [0.0062216, 0.0, -0.032665], 1e-4)
    assert_spectrum(jp.lyapunov(FIGURE_5, (0.4, 0.1, 0.05)), [0.0, -0.02205003, -0.02205003])


@pytest.mark.slow
def test_a_forced_torus():
    assert_spectrum(jp.lyapunov(TORUS), [0.0, -0.05467945, -0.45649451])


@pytest.mark.slow
def test_a_closed_model_leaves_out_its_total():
    pair = np.hypot(0.63972713, 0.22893981)
    expected = np.log([1.0, 0.99689297, pair, pair]) / 7.23113081
    assert_spectrum(jp.lyapunov(jp.models.HadleyForbes(beta=0.369), STABLE_CYCLE), expected)


@pytest.mark.slow
def test_a_species_that_underflows_and_would_recover_is_a_failure():
    found = jp.lyapunov(jp.models.RosenzweigMacArthur(K=100), throw=False)
    assert found.status == jp.Status.underflow


@pytest.mark.slow
def test_a_batch_over_a_given_duration():
    found = jax.vmap(lambda mu: jp.lyapunov(Ring(mu=mu), duration=200.0))(np.array([0.5, -0.5]))
    assert_allclose(found.exponents, [[0.0, -1.0], [-0.5, -0.5]], atol=1e-5)
    assert_allclose(found.duration, 200)
