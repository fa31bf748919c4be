"""`jp.simulate`. Expected values are closed forms, or were computed with mpmath and SciPy."""

import functools
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from classics import RosenzweigMacArthur
from scipy.integrate import solve_ivp
from stepping_cases import Robertson

import jaxplankton as jp
from jaxplankton import closures, models


class Harvested(jp.Model):
    states = ("P",)
    y0 = (0.5,)
    r: float = 1.0
    K: float = 2.0
    catch: float = 0.0

    def rates(self, t, y):
        return self.r * y * (1 - y / self.K) - self.catch


def logistic(r, K, start, t):
    return K / (1 + (K / start - 1) * jnp.exp(-r * t))


def test_npz():
    run = jp.simulate(models.NPZ(), [0, 200])
    np.testing.assert_allclose(
        run.ys, [[0.4, 0.1, 0.05], [0.30408075309, 0.034935138313, 0.071247358693]], rtol=1e-8
    )


def test_a_crash_to_1e_30_keeps_its_relative_accuracy():
    def in_logarithms(t, x):
        P, Z = np.exp(x)
        return 1 - P / 13 - Z / (1 + P), 0.5 * P / (1 + P) - 0.1

    ts = np.linspace(0, 400, 201)
    exact = np.exp(
        solve_ivp(in_logarithms, (0, 400), np.log([1, 0.5]), "DOP853", ts, rtol=1e-13, atol=1e-13).y.T
    )
    assert exact.min() < 1e-30
    np.testing.assert_allclose(jp.simulate(RosenzweigMacArthur(K=13), ts).ys, exact, rtol=5e-7)


def test_a_species_that_dies_in_finite_time_stays_at_zero():
    run = jp.simulate(models.NPZ(closure=closures.Power(d=0.1, m=0.5)), [0, 2000])
    np.testing.assert_allclose(run.ys[-1], [0.01956888540526, 0.3224617303304, 0], rtol=1e-8)


def test_a_long_run_meets_no_step_limit():
    assert jp.simulate(models.NPZ().replace(q=0.11), [0, 1e5]).ok


def test_derivatives_in_parameters_start_and_time():
    def end(p):
        return jp.simulate(Harvested(r=p[0], K=p[1]), jnp.stack([0.0, p[3]]), p[2:3]).ys[-1, 0]

    at = jnp.array([1.0, 2.0, 0.5, 1.5])
    found = jax.jit(lambda p: (jax.grad(end)(p), jax.hessian(end)(p)))(at)
    exact = jax.jit(lambda p: [d(lambda p: logistic(*p))(p) for d in (jax.grad, jax.hessian)])(at)
    for ours, theirs in zip(found, exact, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_each_failed_lane_has_its_own_status():
    def run(K, catch, start):
        return jp.simulate(Harvested(K=K, catch=catch), np.array([0, 10.0]), start[None])

    lanes = np.array([[2, 0, 0.5], [np.nan, 0, 0.5], [2, 0, -1], [0, 0, 0.5], [2, 1, 0.5], [-1, 0, 0.5]])
    batch = jax.vmap(run)(*lanes.T)
    names = ["ok", "invalid_parameter", "invalid_start", "not_finite", "negative", "stalled"]
    assert [jp.Status(int(code)).name for code in batch.status] == names
    assert batch.ys[0, 1, 0] == pytest.approx(float(logistic(1, 2, 0.5, 10)), rel=1e-9)
    assert np.isnan(batch.ys[1:]).all()


def test_a_direct_failure_raises_unless_told_not_to():
    with pytest.raises(jp.SolveError, match="stiff solver"):
        jp.simulate(models.NPZ(), [0, 200], max_steps=10)
    assert not jp.simulate(models.NPZ(), [0, 200], max_steps=10, throw=False).ok


@pytest.mark.slow
def test_robertsons_stiff_kinetics_and_their_derivative():
    def end(k):
        return jp.simulate(Robertson(k=k), np.array([0, 1e5]), solver=diffrax.Kvaerno5()).ys[-1]

    def exact(k):
        rates = functools.partial(Robertson.rates, types.SimpleNamespace(k=k))
        return solve_ivp(rates, (0, 1e5), Robertson.y0, "Radau", rtol=1e-11, atol=1e-20).y[:, -1]

    value, slope = jax.jvp(end, (0.04,), (1.0,))
    np.testing.assert_allclose([end(0.04), value], [exact(0.04)] * 2, rtol=1e-7)
    np.testing.assert_allclose(slope, (exact(0.04001) - exact(0.03999)) / 2e-5, rtol=1e-5)


def test_a_stiff_solver():
    run = jp.simulate(Harvested(r=1e9), [0, 1e-9, 100], solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(run.ys[1:, 0], [logistic(1, 2, 0.5, 1), 2], rtol=1e-7)
