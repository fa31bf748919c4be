"""The standard pieces, against closed forms, quadrature and their mass balance."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jaxplankton import physics

EQUINOX, MIDSUMMER = 81.0, 172.25


def test_day_length():
    assert_allclose(physics.day_length(EQUINOX, np.array([-70, 0, 47])), 0.5)
    assert physics.day_length(MIDSUMMER, np.array([67, 90, -67, -90])).tolist() == [1, 1, 0, 0]
    # Where tan(latitude) tan(declination) is 1/2, the sun sets 120 degrees after noon.
    latitude = np.degrees(np.arctan(0.5 / np.tan(np.radians(23.45))))
    assert_allclose(physics.day_length(MIDSUMMER, np.array([latitude, -latitude])), [2 / 3, 1 / 3])


def test_daylight_is_the_mean_of_a_half_sine():
    noon, length = float(physics.noon_light(100.0, 47.0)), float(physics.day_length(100.0, 47.0))
    mean = quad(lambda s: noon * np.sin(np.pi * s / length), 0, length)[0]
    assert physics.daylight(100.0, 47.0) == pytest.approx(mean, rel=1e-12)


@pytest.mark.parametrize("latitude", [-90.0, -80.0, 0.0, 23.45, 80.0])
def test_daylight_has_a_derivative_everywhere_on_earth(latitude):
    light = jax.vmap(jax.value_and_grad(physics.daylight, (0, 1)), (0, None))
    values, slopes = light(np.append(np.arange(365.0), MIDSUMMER), latitude)
    assert np.isfinite(slopes).all() and (values >= 0).all() and 100 < values.max() < 400


@pytest.mark.parametrize("k", [0.0, 1e-8, 1e-5, 0.04, 3.0])
def test_means_over_a_layer(k):
    def mean(curve):
        return quad(lambda z: curve(80 * np.exp(-k * z)), 0, 50, epsrel=1e-13, epsabs=0)[0] / 50

    assert physics.layer_light(80, k, 50) == pytest.approx(mean(lambda I: I), rel=1e-11)
    smith = mean(lambda I: 2.5 * 0.15 * I / np.hypot(2.5, 0.15 * I))
    assert physics.smith_over_layer(80, k, 50, 2.5, 0.15) == pytest.approx(smith, rel=1e-11)


def test_only_a_deepening_layer_entrains():
    assert_allclose(physics.entrainment(50.0, np.array([-2.0, 2.0]), 0.5), [0.01, 0.05])


def test_a_cosine_mixes_away_at_its_known_rate():
    wave = np.cos(3 * np.pi * (np.arange(20) + 0.5) / 20)
    rate = 8.64 * (2 * np.sin(3 * np.pi / 40) / 5) ** 2
    assert_allclose(physics.mixing(wave, 8.64, 5.0), -rate * wave, atol=1e-14)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 6]))
@settings(max_examples=20, deadline=None)
def test_transport_keeps_mass_and_empties_no_empty_layer(seed, n):
    random = np.random.default_rng(seed)
    c = random.uniform(0, 1, (2, n)) * random.integers(0, 2, (2, n))
    dz, speed, kv = random.uniform(1, 9, n), random.uniform(-5, 5, n), random.uniform(0, 9, n - 1)
    for rates, lost in [
        (physics.mixing(c, kv, dz), 0),
        (physics.sinking(c, speed, dz), 0),
        (physics.sinking(c, speed, dz, open_bottom=True), max(speed[-1], 0) * c[:, -1]),
    ]:
        assert_allclose(np.asarray(rates) @ dz, -lost, atol=1e-13)
        assert (np.asarray(rates)[c == 0] >= 0).all()


def test_sinking_moves_matter_down_and_rising_moves_it_up():
    assert_allclose(physics.sinking([0, 3, 0], 2.0, 4.0), [0, -1.5, 1.5])
    assert_allclose(physics.sinking([0, 3, 0], -2.0, 4.0), [1.5, -1.5, 0])


def test_monthly_values_stand_at_mid_month():
    table = physics.monthly(np.arange(12.0))
    assert_allclose(table(np.array([15.5, 45.0, 349.5, 365.0, 380.5])), [0, 1, 11, 5.5, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: physics.monthly(np.ones(13)), "12 values"),
        (lambda: physics.mixing(np.ones(5), np.ones(5), 1.0), r"each boundary between layers \(4\)"),
        (lambda: physics.sinking(np.ones(5), 1.0, np.ones(4)), r"thickness .* each layer \(5\)"),
    ],
)
def test_wrong_lengths_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
