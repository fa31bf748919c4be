"""Mistakes in a user's model or call, and the totals that a model conserves."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import forcing, models
from jaxplankton._model.structure import structure
from jaxplankton._model.totals import total_weights


def model_with(function, **members):
    namespace = {
        "states": ("P", "Z"),
        "y0": (1.0, 0.5),
        "rates": lambda self, t, y: function(t, y),
        **members,
    }
    return type("Mine", (jp.Model,), namespace)()


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda t, y: (y[0],), "returns 1 values, but the model has 2 states"),
        (lambda t, y: jnp.ones(3), r"shape \(3,\)"),
        (lambda t, y: None, "returns nothing"),
        (lambda t, y: {"P": y[0], "Z": y[1]}, "tuple in the order P, Z"),
        (lambda t, y: (math.exp(y[0]), y[1]), "write jnp.exp"),
        (lambda t, y: (y[0] ^ 2, y[1]), r"write P\*\*2"),
        (lambda t, y: np.exp(y), "write jnp.exp"),
        (lambda t, y: y if y[0] > 1 else -y, "jnp.where"),
        (lambda t, y: (min(y[0], y[1]), 0.0), "jnp.minimum"),
    ],
)
@pytest.mark.parametrize("solve", [jp.equilibrium, jp.cycle, lambda model: jp.simulate(model, [0, 1])])
def test_faulty_rates_are_told_what_to_write(solve, rates, message):
    with pytest.raises(ValueError, match=message):
        solve(model_with(rates))


NPZ, SEASONAL = models.NPZ(), models.SteeleHenderson.seasonal()
TABLED = models.SteeleHenderson(forcing=forcing.Table([0, 10], [1, 2]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.equilibrium(models.NPZ), r"make a model from it with NPZ\(\)"),
        (lambda: jp.hopf(NPZ, "Q"), "did you mean 'q'"),
        (lambda: jp.period_doubling(NPZ, "n0"), "did you mean 'N0'"),
        (lambda: jp.simulate(NPZ, [0, 1], [1, 2]), "2 values, but the model has 3 states"),
        (lambda: jp.simulate(NPZ, [0, 1], [1, -2, 1]), "negative P"),
        (lambda: jp.simulate(NPZ, 100), "two or more times"),
        (lambda: jp.simulate(NPZ, [1, 0]), "increasing"),
        (lambda: jp.simulate(NPZ, [0, 1], solver="stiff"), "diffrax solver"),
        (lambda: jp.simulate(NPZ, [0, 1], solver=diffrax.Euler()), "dt="),
        (lambda: jp.simulate(NPZ, [0, 1], rtol=0), "rtol"),
        (lambda: jp.simulate(TABLED, [0, 11]), "known from 0 to 10"),
        (lambda: jp.cycle(TABLED), "has no period"),
        (lambda: jp.cycle(NPZ, {"N": 1, "P": 1}), "no value for the state 'Z'"),
        (lambda: jp.cycle(NPZ, segments=1), "segments"),
        (lambda: jp.cycle(NPZ, rtol=-1), "rtol"),
        (lambda: jp.equilibrium(NPZ, [1, 1]), "guess has 2 values"),
        (lambda: jp.equilibrium(SEASONAL), "model.freeze"),
        (lambda: jp.hopf(SEASONAL, "a"), "model.freeze"),
        (lambda: jp.equilibrium(model_with(lambda t, y: jnp.sin(t) - y)), "model.freeze"),
        (lambda: jp.cycle(model_with(lambda t, y: jnp.sin(t) - y)), "set forcing_period"),
        (lambda: jp.equilibrium(model_with(lambda t, y: -y, states="PZ")), "tuple of names"),
        (lambda: jp.equilibrium(model_with(lambda t, y: -y, states={"P", "Z"})), "tuple of names"),
        (lambda: jp.equilibrium(model_with(lambda t, y: -y, state_unit=("g", "g"))), "dict by state"),
        (lambda: jp.equilibrium(model_with(lambda t, y: -y, y0=lambda self: (1, 1))), "@property"),
        (lambda: jp.equilibrium(model_with(None, rates=lambda self, y: -y)), r"rates\(self, t, y\)"),
        (lambda: jp.equilibrium(model_with(None, rates=lambda self, y, t: -y)), r"rates\(self, t, y\)"),
        (lambda: jp.equilibrium(model_with(lambda t, y: -y, y0=(1, -1))), "nonnegative = False"),
        (lambda: jp.hopf(model_with(lambda t, y: -y, K=3.0), "K"), "K: float"),
    ],
)
def test_a_bad_call_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_start_may_be_given_by_name():
    model = model_with(lambda t, y: -y, y0={"Z": 0.5, "P": 1.0})
    assert model.y0 == (1.0, 0.5)
    assert model.replace(P=2).y0.tolist() == [2.0, 0.5]


def test_an_open_model_has_no_total():
    assert structure(NPZ).totals == 0


def test_weights_follow_the_parameters():
    weights = np.asarray(total_weights(models.HadleyForbes(mu=0.37), jnp.ones(5)))
    np.testing.assert_allclose(weights / weights[0, -1], [[0.37, 0.37, 0.37, 0.37, 1]], rtol=1e-11)
