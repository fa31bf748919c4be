"""Parameters, their names, and changed copies."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from classics import RosenzweigMacArthur

import jaxplankton as jp
from jaxplankton import closures, forcing, models


def test_numbers_become_float64_and_a_new_value_does_not_retrace():
    traces = []
    rates = eqx.filter_jit(lambda model: traces.append(1) or model(0.0, jnp.ones(2)))
    whole = RosenzweigMacArthur(K=1)
    for model in (
        whole,
        whole.replace(K=2.5),
        whole.replace(K=np.float32(4)),
        RosenzweigMacArthur(q=jnp.int32(1)),
    ):
        assert {value.dtype for value in model.parameters.values()} == {np.dtype("float64")}
        rates(model)
    assert len(traces) == 1


@pytest.mark.parametrize("name", ["omega2", "d", "closure.d"])
def test_a_parameter_answers_to_its_symbol_name_and_path(name):
    original = models.SharadaYajnik()
    assert original.replace(**{name: 0.02}).parameters["omega2"] == 0.02
    assert original.parameters["omega2"] == 0


def test_the_path_is_the_name_where_the_bare_name_is_taken():
    fasham = models.Fasham(closure=closures.Power(d=0.3, m=1.5))
    assert (fasham.parameters["closure.m"], fasham.parameters["m"]) == (1.5, 0.3)
    assert fasham.replace(m=0.1).closure.m == 1.5
    assert {"forcing.period", "amplitude"} <= set(models.SteeleHenderson.seasonal().parameters)


def test_replace_takes_a_component_with_its_parameters_and_a_start():
    model = models.NPZ().replace(d=1.5, closure=closures.Quadratic(d=1), P=0.2)
    assert model.parameters["d"] == 1.5 and "q" not in model.parameters
    np.testing.assert_array_equal(model.y0, [0.4, 0.2, 0.05])


def test_parameters_reads_a_gradient_even_outside_the_limits():
    gradient = jax.grad(lambda model: model(0.0, jnp.array([0.4, 0.1, 0.05]))[2])(models.NPZ())
    assert len(gradient.parameters) == 14
    assert gradient.parameters["q"] == pytest.approx(-0.05)


def test_a_model_is_a_diffrax_vector_field():
    term = diffrax.ODETerm(RosenzweigMacArthur())
    np.testing.assert_allclose(term.vf(0.0, jnp.array([1.0, 0.5]), None), [2 / 3 - 0.25, 0.125 - 0.05])


def test_printing_shows_units_ranges_and_meanings():
    line = next(line for line in str(models.NPZ()).splitlines() if line.startswith("  q "))
    assert line.split()[:6] == ["q", "0.075", "day⁻¹", "0.015", "to", "0.15"]
    assert "predation" in line


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.NPZ().replace(n0=1), "no parameter 'n0'; did you mean 'N0'"),
        (lambda: models.NPZ(r=-0.1), "r = -0.1 has no meaning"),
        (lambda: models.NPZ().replace(q=-1), "q = -1 has no meaning"),
        (lambda: models.SharadaYajnik().replace(omega2=-0.1), "omega2 = -0.1 has no meaning"),
        (lambda: models.NPZ(alpha=0.5, beta=0.8), r"alpha \+ beta = 1.3"),
        (lambda: models.NPZ().replace(beta=0.8), r"alpha \+ beta = 1.05"),
        (lambda: closures.Power(d=1, m=0), "m = 0 has no meaning"),
        (lambda: models.NPZ(a="0.2"), "a must be a number"),
        (lambda: models.NPZ(closure="linear"), "closures.Linear"),
        (lambda: models.NPZ().replace(closure=0.1), "must be a component"),
        (lambda: models.NPZ().replace(q=[0.1, 0.2]), "jp.scan"),
        (lambda: models.SharadaYajnik().replace(d=0.1, omega2=0.2), "same parameter"),
        (lambda: models.NPZ().replace(y0=(1, 2)), "2 values, but the model has 3 states"),
        (lambda: forcing.Sinusoid(amplitude=0.5, period=0), "period = 0"),
        (lambda: jp.with_closure(models.NPZ(), "quadratc"), "did you mean 'quadratic'"),
        (lambda: jp.with_closure(models.HadleyForbes(), "linear"), "no field `closure`"),
    ],
)
def test_a_bad_value_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_published_range_is_no_limit():
    assert models.NPZ(N0=50, closure=closures.Power(d=9, m=0.3)).parameters["m"] == 0.3
