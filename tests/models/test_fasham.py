"""Fasham's model. Expected values are closed forms, or were computed with SciPy."""

import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import models
from jaxplankton.models.fasham import surface_light

LINEAR = jp.with_closure(models.Fasham(), "linear")


def test_light():
    assert surface_light(197.0) == pytest.approx((210.07181834, 0.73679316402), rel=1e-9)
    assert LINEAR.light_limited_growth(197.0, 27.33, 1.0) == pytest.approx(0.4393648, rel=1e-7)


@pytest.mark.parametrize(
    ("closure", "index"),
    [
        ("hyperbolic", 3.3816287),
        pytest.param("linear", 0.94026588, marks=pytest.mark.slow),
        pytest.param("quadratic", 3.0479219, marks=pytest.mark.slow),
        pytest.param("sigmoid", 1.4107951, marks=pytest.mark.slow),
    ],
)
def test_nutrient_indices(closure, index):
    steady = jp.equilibrium(jp.with_closure(models.Fasham(), closure))
    assert steady.y[4] / 0.5 == pytest.approx(index, rel=1e-7)
    assert steady.stable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "value", "period"), [(0.1, 0.1387694, 37.551717), (0.325, 0.26638371, 30.216431)]
)
def test_hopf_points(start, value, period):
    hopf = jp.hopf(LINEAR.replace(mu2=start), "mu2")
    assert (hopf.value, hopf.period) == pytest.approx((value, period), rel=1e-7)
    assert hopf.l1 < 0


@pytest.mark.slow
@pytest.mark.parametrize(("mu2", "period"), [(0.14, 37.530513), (0.2, 35.585632), (0.26, 31.229144)])
def test_periods(mu2, period):
    assert jp.cycle(LINEAR.replace(mu2=mu2)).period == pytest.approx(period, rel=1e-7)


@pytest.mark.slow
def test_extinction():
    point = jp.branch_point(LINEAR, "mu2")
    np.testing.assert_allclose([point.value, *point.y[:2]], [0.51051291, 2.4088718, 0], rtol=1e-7)


@pytest.mark.slow
def test_the_annual_cycle():
    annual = models.Fasham.annual()
    summer = np.asarray(jp.simulate(annual, [0, 197], jp.cycle(annual).ys[0]).ys[1])
    np.testing.assert_allclose(summer[[0, 1, 4]], [0.64912938, 0.93978695, 6.1804147], atol=1e-6)


@pytest.mark.slow
def test_an_extinct_species_has_its_own_multiplier_although_it_would_boom_each_summer():
    cycle = jp.cycle(jp.with_closure(models.Fasham.annual(), "linear"))
    assert cycle.maximum[1] == 0 and cycle.stable
    assert np.log(cycle.multipliers[2]) == pytest.approx(-19.674571, abs=1e-4)


def test_zooplankton_die_out_over_the_years_under_the_linear_closure():
    run = jp.simulate(jp.with_closure(models.Fasham.annual(), "linear"), [0, 4 * 365, 5 * 365])
    assert np.log(run.ys[2, 1] / run.ys[1, 1]) == pytest.approx(-19.674571, abs=1e-5)
