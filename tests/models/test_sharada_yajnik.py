"""The model of Sharada and Yajnik.

Expected values are closed forms, or were computed with AUTO-07p, mpmath and SciPy.
"""

import jax
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import grazing, models

# With p2 = 0 this is the default model, so one program serves both.
OMNIVOROUS = models.SharadaYajnik(grazing=grazing.NonSwitching())


def test_the_gradient_that_the_paper_gets_wrong():
    gradient = jax.grad(lambda w: jp.equilibrium(models.SharadaYajnik().replace(omega2=w)).trace)(0.0)
    assert gradient == pytest.approx(-0.327455819144169, abs=1e-12)


def test_the_coexistence_state_leaves_out_the_eigenvalue_of_the_total():
    steady = jp.equilibrium(models.SharadaYajnik())
    np.testing.assert_allclose(
        steady.y, [1 / 13, 0.3036885422370738, 12 / 13 - 0.3036885422370738], rtol=1e-12
    )
    np.testing.assert_allclose(
        steady.eigenvalues, 0.00086285829496 + np.array([1j, -1j]) * 0.128326632111, rtol=1e-10
    )
    assert not steady.stable


@pytest.mark.parametrize(
    ("form", "trace"),
    [
        (grazing.Ivlev(), 0.0026929189802),
        (grazing.Ivlev(1, 1), -0.0069767070113),
        pytest.param(grazing.MayzaudPoulet(), -0.23776972277, marks=pytest.mark.slow),
        pytest.param(grazing.Switching(p2=0.05), -0.084663507738, marks=pytest.mark.slow),
    ],
)
def test_the_grazing_forms(form, trace):
    assert jp.equilibrium(models.SharadaYajnik(grazing=form)).trace == pytest.approx(trace, rel=1e-10)


@pytest.mark.slow
def test_hopf_points_from_the_edge_of_their_parameters():
    assert jp.hopf(OMNIVOROUS, "omega2").value == pytest.approx(0.00524871396594383, rel=1e-10)
    assert jp.hopf(OMNIVOROUS, "p2").value == pytest.approx(0.011360087425219075, rel=1e-10)


def test_the_cycle():
    cycle = jp.cycle(OMNIVOROUS)
    assert cycle.period == pytest.approx(51.3920422291619, rel=1e-9)
    np.testing.assert_allclose(np.log(cycle.multipliers), [-0.08992195073497691], rtol=1e-7)
    np.testing.assert_allclose(cycle.ys.sum(axis=1), 1, rtol=1e-10)


@pytest.mark.slow
def test_the_period_is_differentiable_at_the_edge_and_past_it():
    both = jax.jit(jax.value_and_grad(lambda w: jp.cycle(OMNIVOROUS.replace(omega2=w)).period))
    assert both(0.0)[1] == pytest.approx(float(both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rel=1e-5)
