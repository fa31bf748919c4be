"""Published series, against the best fits that SciPy found from many starts."""

import pytest
from classics import LotkaVolterra
from numpy.testing import assert_allclose
from shared_data import DATA, needs_data

import jaxplankton as jp
from jaxplankton import closures, models

pytestmark = [
    needs_data,
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
BOUNDS = {"r": (0.01, 30), "K": (10, 1e5), "g": (0.01, 1000), "h": (0.1, 1e5), "e": (0.001, 10)}
POWER = BOUNDS | {"d": (1e-4, 100), "m": (0.25, 3)}


def veilleux(first):
    data = jp.read_observations(DATA / "veilleux.txt", columns={"P": "prey", "Z": "predator"})
    return data[data.time >= first]


def rough(closure):
    return models.RosenzweigMacArthur(r=2, K=600, g=6, h=60, e=0.4, closure=closure)


def test_lynx_and_hare():
    data = jp.read_observations(DATA / "lynx-hare.csv", time="Year", columns={"P": "Hare", "Z": "Lynx"})
    fit = jp.fit(LotkaVolterra(), data, ["a", "b", "c", "d"])
    assert_allclose(fit.sse, 2.0186612, rtol=1e-7)
    expected = [0.5401589, 0.02716535, 0.02369464, 0.7963861, 34.602425, 5.844506]
    assert_allclose(fit.estimates.estimate, expected, rtol=1e-4)
    assert not fit.warnings


def test_veilleux_hardly_fixes_the_exponent():
    fit = jp.fit(rough(closures.Power(1, 1.5)), veilleux(8.5), POWER)
    assert_allclose([fit.sse, fit.model.closure.m], [13.2105772, 0.827734], rtol=1e-5)
    assert any("tell g and h apart" in warning for warning in fit.warnings)
    profile = fit.profile("m", [1, 2])
    assert_allclose(profile.sse, [13.4323243, 18.1302612], rtol=1e-6)
    assert list(profile.within) == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "linear", "quadratic"), [(8.5, 13.4323243, 18.1302612), (0, 37.3542344, 42.3130207)]
)
def test_veilleux_with_whole_exponents(first, linear, quadratic):
    ranking = jp.compare_closures(rough(closures.Linear(1)), veilleux(first), BOUNDS, ["quadratic", "linear"])
    assert_allclose(ranking.sse, [linear, quadratic], rtol=1e-6)
    assert ranking.attrs["fits"]["quadratic"].parameters.at_bound["K"]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_all_of_veilleux_has_many_minima(seed):
    fit = jp.fit(rough(closures.Power(1, 1.5)), veilleux(0), POWER, seed=seed)
    assert_allclose(fit.sse, 36.2131953, rtol=1e-6)
    assert_allclose(fit.model.closure.m, 0.67247, rtol=1e-3)


@pytest.mark.slow
def test_a_start_in_the_wrong_units_with_no_bounds():
    fit = jp.fit(models.RosenzweigMacArthur(closure=closures.Power(1, 1.5)), veilleux(0), list(POWER))
    assert_allclose(fit.sse, 36.2131953, rtol=1e-6)
