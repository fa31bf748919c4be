import jax
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import forcing, models


class Entrained(jp.Model):
    """Deepening dilutes, and shoaling does not, so the rates jump at each kink."""

    states = ("C",)
    y0 = (1.0,)
    depth: forcing.Table

    def rates(self, t, y):
        return -jax.numpy.maximum(self.depth.rate(t), 0) / self.depth(t) * y


def test_a_sinusoid_and_its_rate():
    wave = forcing.Sinusoid(amplitude=0.5, period=100)
    assert (wave(25.0), wave.rate(0.0)) == pytest.approx((1.5, np.pi / 100))


def test_a_periodic_table_joins_its_ends():
    table, times = forcing.Table([1, 3, 7], [10, 30, 20], period=10), np.array([-1.0, 2, 9, 22])
    np.testing.assert_allclose(table(times), [15, 20, 15, 20])
    np.testing.assert_allclose(table.rate(times), [-2.5, 10, -2.5, 10])


def test_a_table_is_unknown_past_its_ends_unless_it_holds():
    assert np.isnan(forcing.Table([0, 1], [2, 3])(1.5))
    assert forcing.Table([0, 1], [2, 3], hold=True)(1.5) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "a value for each"),
        (([1, 0], [1, 2]), "increasing"),
        (([0, 1], [1, np.nan]), "no value at time 1"),
        (([0, 12], [1, 2], 10), "more than its period"),
        (([0, 10], [1, 2], 10), "values differ"),
    ],
)
def test_a_bad_table(arguments, message):
    with pytest.raises(ValueError, match=message):
        forcing.Table(*arguments)


def test_a_brief_storm_is_not_stepped_over():
    model = Entrained(forcing.Table([0, 200, 200.25, 200.5], [10, 10, 40, 10], period=365))
    assert jp.simulate(model, [0, 3 * 365]).ys[-1, 0] == pytest.approx(4.0**-3, rel=1e-8)


def test_a_frozen_model_is_the_unforced_one_at_that_time():
    frozen, y = models.SteeleHenderson.seasonal().freeze(at=25), np.array([2.0, 1.5, 1.0])
    assert frozen.forcing_period is None
    np.testing.assert_allclose(frozen(60.0, y), models.SteeleHenderson(g=1.5)(0.0, y))
