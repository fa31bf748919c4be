"""`jp.cycle`. Expected values are closed forms, or were computed with AUTO-07p and SciPy."""

import classics
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import closures, models

NPZ = models.NPZ(closure=closures.Linear(q=0.11))
PERIOD = 33.829396045
SLOPES = {
    "a": -220.0552435482,
    "b": 203.8268599356,
    "c": 8.114191806463,
    "e": 92.39230187378,
    "k": 323.5327254343,
    "r": 49.25320394172,
    "s": -56.34461491962,
    "N0": 35.00536455987,
    "alpha": -108.4585061188,
    "beta": 28.54599170459,
    "gamma": 5.230118980493,
    "lam": -49.5494766998,
    "mu": -586.5517448473,
    "q": 169.0955128966,
}


class Ring(jp.Model):
    """A circle of radius √a and period 2π/ω, which attracts if `pull` is positive."""

    states = ("x", "y")
    y0 = (0.3, 0.1)
    nonnegative = False
    a: float = 2.0
    omega: float = 3.0
    pull: float = 0.2

    def rates(self, t, state):
        x, y = state
        growth = self.pull * (self.a - x**2 - y**2)
        return growth * x - self.omega * y, growth * y + self.omega * x


class Seasonal(jp.Model):
    """Logistic growth whose mean over a year is r."""

    states = ("P",)
    y0 = (0.1,)
    forcing_period: float = 12.0
    r: float = 1.0

    def rates(self, t, y):
        return y * (self.r + 0.3 * jnp.cos(2 * jnp.pi * t / 12) - y)


def test_npz():
    cycle = jp.cycle(NPZ)
    assert cycle.period == pytest.approx(PERIOD, rel=1e-9) and cycle.stable
    np.testing.assert_allclose(cycle.multipliers, [0.042173472288, 0.0097435777312], atol=3e-9)
    np.testing.assert_allclose(cycle.minimum, [0.037277956812, 0.025904253252, 0.051363454413], rtol=1e-7)
    np.testing.assert_allclose(cycle.maximum, [0.21597832808, 0.1820571525, 0.084954676127], rtol=1e-7)
    np.testing.assert_allclose(cycle.ys[:-1].mean(axis=0), cycle.mean, rtol=1e-7)
    assert cycle.ts[-1] == cycle.period and cycle.ys[0, 0] == pytest.approx(float(cycle.maximum[0]), rel=1e-7)


def test_a_stable_equilibrium_is_no_cycle():
    with pytest.raises(jp.SolveError, match="no_cycle"):
        jp.cycle(models.NPZ())


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_every_derivative_of_the_period_in_a_batch_with_failed_lanes():
    def period(model):
        cycle = jp.cycle(model)
        return cycle.period, cycle.status

    gradient = jax.vmap(lambda q: jax.value_and_grad(period, has_aux=True)(NPZ.replace(q=q)))
    (periods, status), slopes = jax.jit(gradient)(np.array([np.nan, 0.11, 0.075]))
    assert list(status) == [jp.Status.invalid_parameter, jp.Status.ok, jp.Status.no_cycle]
    np.testing.assert_allclose(periods, [np.nan, PERIOD, np.nan], rtol=1e-9)
    assert set(slopes.parameters) == set(SLOPES)
    for name, slope in SLOPES.items():
        np.testing.assert_allclose(slopes.parameters[name], [np.nan, slope, np.nan], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_failed_lanes_add_nothing_to_a_shared_gradient():
    def loss(omega):
        periods = jax.vmap(lambda a: jp.cycle(Ring(a=a, omega=omega)).period)(jnp.array([2.0, jnp.nan, -1.0]))
        return jnp.nansum(periods)

    assert jax.jit(jax.grad(loss))(3.0) == pytest.approx(-2 * np.pi / 9, rel=1e-8)


@pytest.mark.slow
def test_second_derivatives_against_closed_forms():
    def found(p):
        cycle = jp.cycle(Ring(a=p[0], omega=p[1]))
        return jnp.stack([cycle.period, cycle.maximum[1], cycle.multipliers[0].real])

    def exact(p):
        return jnp.stack([2 * jnp.pi / p[1], jnp.sqrt(p[0]), jnp.exp(-0.8 * jnp.pi * p[0] / p[1])])

    at = jnp.array([2.0, 3.0])
    np.testing.assert_allclose(jax.jit(jax.hessian(found))(at), jax.hessian(exact)(at), atol=1e-7)


def test_a_guess_finds_an_unstable_cycle():
    cycle = jp.cycle(Ring(pull=-0.2), [1.41, 0.0])
    assert cycle.period == pytest.approx(2 * np.pi / 3, rel=1e-9) and not cycle.stable
    np.testing.assert_allclose(cycle.multipliers, [np.exp(1.6 * np.pi / 3)], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cycle", "equilibrium", "row"])
def test_other_guesses(kind):
    guess = {
        "cycle": lambda: jp.cycle(Ring(a=1.5, omega=2.5), [1.2, 0.0]),
        "equilibrium": lambda: jp.equilibrium(Ring()),
        "row": lambda: {"kind": "cycle_fold", "x": 1.4, "y": 0.0, "period": 2.0},
    }[kind]()
    assert jp.cycle(Ring(pull=-0.02), guess).maximum[0] == pytest.approx(2**0.5, rel=1e-7)


@pytest.mark.slow
def test_a_guess_that_goes_round_twice_gives_the_least_period():
    row = {"kind": "period_doubling", "x": 1.4, "y": 0.0, "period": 4.2}
    assert jp.cycle(Ring(), row).period == pytest.approx(2 * np.pi / 3, rel=1e-8)


def test_a_deep_crash():
    cycle = jp.cycle(classics.RosenzweigMacArthur(K=10))
    assert cycle.period == pytest.approx(109.910323, rel=1e-8)
    assert cycle.minimum[0] == pytest.approx(3.62659e-24, rel=2e-6, abs=0)


def test_a_centre_is_degenerate():
    cycle = jp.cycle(classics.LotkaVolterra(), throw=False)
    assert cycle.status == jp.Status.degenerate and "Lotka-Volterra" in cycle.message
    assert np.isnan(cycle.period) and np.isnan(cycle.ys).all() and not cycle.stable


def test_a_model_that_forces_itself():
    cycle = jp.cycle(Seasonal())
    np.testing.assert_allclose(
        [cycle.period, cycle.mean[0], cycle.multipliers[0]], [12, 1, np.exp(-12)], rtol=1e-7
    )
    assert jp.cycle(Seasonal(forcing_period=10), throw=False).status == jp.Status.not_periodic


@pytest.mark.slow
@pytest.mark.parametrize(("z_unit", "t_unit"), [(1e-9, 1), (1e6, 365), (1, 1 / 86400)])
def test_units_change_nothing(z_unit, t_unit):
    model = classics.RescaledNPZ(q=0.11 * t_unit, z_unit=z_unit, t_unit=t_unit)
    cycle, hopf = jp.cycle(model), jp.hopf(model, "q")
    found = (cycle.period * t_unit, cycle.maximum[2] * z_unit, cycle.multipliers[0].real, hopf.value / t_unit)
    assert found == pytest.approx((PERIOD, 0.084954676127, 0.042173472288, 0.12969748082), rel=1e-7)
