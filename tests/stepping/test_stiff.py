"""Stiff models. Expected values are closed forms, SciPy's, or those of the Bari test set (Robertson)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from stepping_cases import Robertson, Slaved

import jaxplankton as jp
from jaxplankton._model.scales import is_stiff
from jaxplankton._model.sparsity import jacobian_band

AT_1E11 = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]


class Mixed(jp.Model):
    """Two tracers in a column. The second decays into the first, and past a threshold the ends are joined."""

    states = ("a", "b")
    y0 = (np.linspace(1, 2, 40), np.linspace(3, 0, 40))
    mixing: float = 1e5
    pump: float = 0.0

    def rates(self, t, y):
        a, b = y
        spread = [self.mixing * jnp.diff(jnp.pad(jnp.diff(c), 1)) for c in y]
        lifted = jnp.where(self.pump > 100, self.pump * a[-1], 0.0)
        return (spread[0] + b).at[0].add(lifted).at[-1].add(-lifted), spread[1] - b


def test_a_direct_call_finds_out():
    assert_allclose(jp.simulate(Robertson(), [0, 1e11]).ys[-1], AT_1E11, rtol=1e-7)


def test_a_model_that_is_not_stiff_keeps_the_explicit_method():
    for q in (0.075, 0.11):
        assert not is_stiff(jp.simulate(jp.models.NPZ().replace(q=q), [0, 1e5]).labels.model)


def test_under_a_transformation_the_message_says_what_to_set():
    def run(model):
        return jp.simulate(model, np.array([0, 1e11]), max_steps=20_000)

    failed = jax.jit(run)(Robertson())
    assert failed.status == jp.Status.step_limit and "stiff = True" in failed.message
    assert_allclose(jax.jit(run)(Robertson().replace(stiff=True)).ys[-1], AT_1E11, rtol=1e-7)
    with pytest.raises(jp.SolveError, match="stiff = True"):
        run(Robertson().replace(stiff=False))


@pytest.mark.slow
def test_a_scan_repeats_only_its_stiff_points():
    found = jp.scan(lambda m: jp.simulate(m, [0, 50.0]).ys[-1], Slaved(), {"fast": [1.0, 1e9]})
    x, v, z = found.value.values.T
    assert_allclose(np.hypot(x, v), 0.5, rtol=1e-7)
    assert_allclose(z[1], x[1] ** 2, rtol=1e-7)


@pytest.mark.parametrize("pump", [0.0, pytest.param(3e4, marks=pytest.mark.slow)])
def test_a_banded_column_is_right_even_if_the_band_misses_a_coupling(pump):
    model = Mixed(pump=pump).replace(stiff=True)
    assert jacobian_band(model) is not None
    start = np.concatenate(Mixed.y0)
    exact = scipy.linalg.expm(0.5 * np.asarray(jax.jit(jax.jacfwd(lambda y: model(0.0, y)))(start))) @ start
    assert_allclose(jp.simulate(model, [0, 0.5]).ys[-1], exact, rtol=1e-7)


@pytest.mark.slow
def test_an_absent_state_stays_exactly_absent():
    run = jp.simulate(Mixed().replace(stiff=True, b=0.0), [0, 0.5])
    assert (run["b"] == 0).all()
    assert_allclose(run["a"][-1], 1.5, rtol=1e-8)


@pytest.mark.slow
def test_derivatives_in_a_large_stiff_start():
    def loss(start):
        return jp.simulate(Mixed().replace(stiff=True), np.array([0, 1e-3]), start).ys[-1, 3]

    start = np.concatenate(Mixed.y0) + 0.1
    exact = scipy.linalg.expm(1e-3 * np.asarray(jax.jacfwd(lambda y: Mixed()(0.0, y))(start)))[3]
    assert_allclose(jax.grad(loss)(start), exact, atol=1e-9)


@pytest.mark.slow
def test_a_stiff_cycle_its_exponents_and_its_maxima():
    cycle = jp.cycle(Slaved())
    assert_allclose([cycle.period, *cycle.maximum, cycle.mean[2]], [np.pi, 0.5, 0.5, 0.25, 0.125], rtol=1e-7)
    assert_allclose(cycle.multipliers, [np.exp(-np.pi / 2), 0], atol=1e-7)
    found = jp.lyapunov(Slaved(), duration=300.0)
    assert_allclose(found.exponents, [0, -0.5, -1e7], atol=0.02)
    peaks = jp.maxima(Slaved(), "z", count=3, skip=50)
    assert_allclose([*peaks["z"], *np.diff(peaks.ts)], [0.25] * 3 + [np.pi / 2] * 2, rtol=1e-6)
    crossings = jp.poincare(Slaved(), {"y": 0.0}, count=2, skip=20)
    assert_allclose(crossings.ys, [[0.5, 0, 0.25]] * 2, atol=1e-7)
