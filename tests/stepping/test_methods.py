"""Our solvers in a plain `diffeqsolve`, and users' solvers in ours. Expected values are closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stepping_cases import Dosed, Slaved

import jaxplankton as jp
from jaxplankton._stepping.rodas import Rodas5P
from jaxplankton._stepping.tsit5 import LoopedTsit5

OURS = [LoopedTsit5(), Rodas5P()]


def field(t, y, rate):
    return {"x": -rate * t * y["x"] ** 2, "v": jnp.cos(t) * y["v"]}


def exact(t, rate):
    return {"x": 1 / (1 + rate * t**2 / 2), "v": jnp.exp(jnp.sin(t))}


@pytest.mark.parametrize("solver", OURS, ids=lambda solver: type(solver).__name__)
def test_order_five_in_a_plain_diffeqsolve(solver):
    @jax.jit
    def error(dt):
        end = diffrax.diffeqsolve(diffrax.ODETerm(field), solver, 0, 2, dt, exact(0.0, 3.0), 3.0).ys
        return jnp.abs(end["v"][0] - exact(2.0, 3.0)["v"]) + jnp.abs(end["x"][0] - exact(2.0, 3.0)["x"])

    assert np.log2(error(1 / 16) / error(1 / 32)) > 4.5


@pytest.mark.slow
@pytest.mark.parametrize("solver", OURS, ids=lambda solver: type(solver).__name__)
def test_diffraxs_controller_interpolation_and_adjoint_backwards_in_time(solver):
    ts = np.linspace(2, 0.1, 7)

    def run(rate):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            ts[0],
            ts[-1],
            None,
            exact(ts[0], rate),
            rate,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(1e-10, 1e-12, jump_ts=jnp.array([1.0])),
        ).ys["x"]

    value, pull = jax.vjp(run, 3.0)
    assert_allclose(value, exact(ts, 3.0)["x"], rtol=1e-7)
    assert_allclose(pull(np.ones(7))[0], jax.grad(lambda r: exact(ts, r)["x"].sum())(3.0), rtol=1e-6)


@pytest.mark.parametrize(
    "solver, dt, rtol",
    [
        (diffrax.Dopri8(), None, 1e-8),
        (diffrax.Euler(), 1e-3, 1e-3),
        pytest.param(diffrax.Kvaerno5(), None, 1e-7, marks=pytest.mark.slow),
        pytest.param(diffrax.ReversibleHeun(), 1e-3, 1e-5, marks=pytest.mark.slow),
        pytest.param(diffrax.HalfSolver(diffrax.Ralston()), None, 1e-6, marks=pytest.mark.slow),
    ],
)
def test_a_users_solver_honours_events_and_switches(solver, dt, rtol):
    assert_allclose(jp.simulate(Dosed(), [0, 3], solver=solver, dt=dt).ys[-1], Dosed().exact(3.0), rtol=rtol)


def test_a_users_solver_takes_the_steps():
    end = jp.simulate(Dosed(), [0, 0.2], solver=diffrax.Euler(), dt=0.1).ys[-1]
    assert_allclose(end, (1 - 0.1 * 0.2) ** 2, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("solver, fast", [(diffrax.Dopri8(), 3.0), (diffrax.Kvaerno5(), 1e4)])
def test_every_long_run_solver_takes_a_solver(solver, fast):
    model = Slaved(fast=fast)
    assert_allclose(jp.cycle(model, solver=solver).period, np.pi, rtol=1e-8)
    assert_allclose(jp.maxima(model, "x", count=2, skip=20, solver=solver)["x"], 0.5, rtol=1e-7)
    assert_allclose(jp.lyapunov(model, duration=200.0, solver=solver).exponents, [0, -0.5, -fast], atol=0.02)


@pytest.mark.parametrize("call", [jp.cycle, jp.attractor, jp.lyapunov, lambda m, **k: jp.maxima(m, "x", **k)])
@pytest.mark.parametrize(
    "solver, message",
    [
        (diffrax.Euler(), "no error estimate"),
        (diffrax.Tsit5, "with the brackets"),
        (diffrax.KenCarp4(), "split or stochastic"),
        (diffrax.SemiImplicitEuler(), "split or stochastic"),
        (diffrax.ShARK(), "split or stochastic"),
        ("rk45", "diffrax solver"),
    ],
)
def test_a_solver_that_cannot_serve(call, solver, message):
    with pytest.raises(ValueError, match=message):
        call(Slaved(), solver=solver)
