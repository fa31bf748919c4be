"""What holds at any state and parameter values: mass balance, and good behaviour at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxplankton import closures, grazing, models
from jaxplankton._model.outputs import output_layout, output_values
from jaxplankton._model.states import state_count, unflatten

CLOSURES = [
    closures.Linear(0.1),
    closures.Quadratic(0.5),
    closures.Power(0.3, 1.5),
    closures.Mixed(0.05, 0.2),
    closures.Hyperbolic(0.3, 0.2),
    closures.Sigmoid(0.3, 0.2),
]
FORMS = [grazing.MichaelisMenten(), grazing.Ivlev(), grazing.MayzaudPoulet()]
FORMS += [grazing.NonSwitching(p2=0.3), grazing.Switching(p2=0.3)]


def npz(m, t, y, f):
    N, P, Z = y
    faeces = (1 - m.alpha - m.beta) * m.lam * P**2 * Z / (m.mu**2 + P**2)
    return f.sum(), m.k * (m.N0 - N) - (m.s + m.k) * P - faeces - (1 - m.gamma) * m.closure(Z)


def steele_henderson(m, t, y, f):
    return f[0] + f[1] + m.alpha / m.alphahat * f[2], m.s * (m.n0 - y[0]) - m.alpha * m.closure(y[2])


def fasham(m, t, y, f):
    M, h = (m.M, 0.0) if m.forcing is None else (m.forcing(t), m.forcing.rate(t))
    exchange = (m.m + jnp.maximum(h, 0)) * (m.N0 - (y.sum() - y[1])) - h * y[1] - m.V * y[3]
    return f.sum(), exchange / M - (1 - m.epsilon - m.delta) * m.closure(y[1])


def empower(m, t, y, f):
    H, outputs = m.mld(t), m.outputs(t, y)
    exchange = (m.wmix + jnp.maximum(m.mld.rate(t), 0)) * (m.aN * H + m.bN - y.sum())
    return f.sum(), (exchange - outputs["export"]) / H - outputs["closure_loss"]


def size_spectrum(m, t, y, f):
    outputs = m.outputs(t, unflatten(m, y))
    dead = m.m * m.mu0 * m.coords["size"] ** m.mu_power @ y[1 : m.n + 1]
    return f.sum(), m.supply - dead - m.feg * outputs["grazing"] - outputs["closure_loss"]


# For each model: the change in its total, and what crosses its boundary.
BUDGETS = {
    models.NPZ: npz,
    models.SharadaYajnik: lambda m, t, y, f: (f.sum(), 0.0),
    models.HadleyForbes: lambda m, t, y, f: (f[4] + m.mu * f[:4].sum(), 0.0),
    models.SteeleHenderson: steele_henderson,
    models.SteeleHendersonPZ: lambda m, t, y, f: (
        f[0] + f[1] / m.alphahat,
        y[0] * (1 - y[0] / m.c) - m.closure(y[1]),
    ),
    models.Fasham: fasham,
    models.Empower: empower,
    models.SizeSpectrum: size_spectrum,
    models.WaterColumn: lambda m, t, y, f: (f.sum(), 0.0),
    models.RosenzweigMacArthur: lambda m, t, y, f: (
        f[0] + f[1] / m.e,
        m.r * y[0] * (1 - y[0] / m.K) - m.closure(y[1]) / m.e,
    ),
}
CASES = {name: make() for name, make in models.BY_NAME.items()}
CASES |= {f"npz-{type(c).__name__}": models.NPZ(closure=c) for c in CLOSURES[1:]}
CASES |= {f"sharada-yajnik-{type(g).__name__}": models.SharadaYajnik(grazing=g) for g in FORMS[1:]}
amounts = st.lists(st.one_of(st.just(0.0), st.floats(-30, 1).map(lambda e: 10**e)), min_size=7, max_size=7)


@jax.jit
def examine(model, t, y):
    rates = model(t, y)
    return (
        rates,
        jax.jacfwd(model, 1)(t, y),
        jax.grad(lambda m: m(t, y).sum() + output_values(m, t, y).sum())(model),
        BUDGETS[type(model)](model, t, y, rates),
    )


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 2**32 - 1), t=st.floats(0, 730), y=amounts)
@settings(max_examples=40)
def test_mass_balances_and_zero_is_safe(name, seed, t, y):
    random = np.random.default_rng(seed)
    model = jax.tree.map(lambda x: np.asarray(x) * random.uniform(0.7, 1.3), CASES[name])
    y = np.resize(y, state_count(model))
    rates, jacobian, gradient, (change, exchange) = jax.device_get(examine(model, t, y))
    assert change == pytest.approx(exchange, abs=1e-12 * (1 + np.abs(rates).max()))
    assert all(np.isfinite(part).all() for part in (rates, jacobian, *jax.tree.leaves(gradient)))
    assert (rates[y == 0] >= 0).all() or isinstance(model, models.SteeleHenderson) and y[1] > model.c


@pytest.mark.parametrize(("m", "slope"), [(1.0, 0.3), (1.01, 0.0), (2.0, 0.0)])
def test_the_slope_of_a_power_at_zero(m, slope):
    assert jax.grad(closures.Power(0.3, m))(0.0) == slope


def test_the_closures_are_their_formulas():
    expected = [0.04, 0.08, 0.3 * 0.4**1.5, 0.052, 0.08, 0.096]
    np.testing.assert_allclose([closure(0.4) for closure in CLOSURES], expected, rtol=1e-14)


@pytest.mark.parametrize("name", [name for name in models.BY_NAME if hasattr(CASES[name], "closure")])
def test_every_closure_fits_every_model_that_has_one(name):
    model = CASES[name]
    y = np.full(state_count(model), 0.4)
    without = model.replace(closure=lambda Z: 0 * Z)(0.0, y)
    per_loss = (model(0.0, y) - without) / model.closure(0.4)
    for closure in CLOSURES:
        np.testing.assert_allclose(
            model.replace(closure=closure)(0.0, y), without + per_loss * closure(0.4), atol=1e-14
        )


@pytest.mark.parametrize("name", models.BY_NAME)
def test_every_parameter_has_a_meaning(name):
    rows = CASES[name]._table()
    assert rows[0][-1] == "meaning" and all(row[-1] for row in rows)


@pytest.mark.parametrize("name", models.BY_NAME)
def test_every_model_has_its_closure_among_outputs_that_all_have_meanings(name):
    names = output_layout(CASES[name]).names
    assert "closure_loss" in names and all(CASES[name].state_meanings[output] for output in names)


def test_what_npz_exports_is_what_its_total_loses():
    model, y = models.NPZ(), np.array([0.3, 0.2, 0.1])
    assert model(0.0, y).sum() == pytest.approx(0.05 * (0.6 - 0.3) - model.outputs(0.0, y)["export"])
