"""Means and extremes of outputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxplankton as jp


class Circle(jp.Model):
    """A cycle of radius √mu, or for mu < 0 rest at the origin."""

    states = ("xy",)
    y0 = (np.array([1.0, 0.0]),)
    nonnegative = False
    mu: float = 2.0
    offset: float = 3.0

    def rates(self, t, y):
        (xy,) = y
        return ((self.mu - xy @ xy) * xy + jnp.stack([-xy[1], xy[0]]),)

    def outputs(self, t, y):
        (xy,) = y
        return {
            "powers": self.offset + jnp.stack([xy[0] * xy[1], xy[0] ** 4]),
            "excess": jnp.maximum(xy[0], 0),
        }


def test_outputs_on_a_cycle():
    found = jp.cycle(Circle())
    assert_allclose(found.mean_of("powers"), [3, 3 + 3 / 8 * 4], rtol=1e-9)
    assert_allclose(found.maximum_of("powers"), [4, 7], rtol=1e-9)
    assert_allclose(found.minimum_of("xy[1]"), -np.sqrt(2), rtol=1e-7)
    assert found["powers"].shape == (257, 2)


@pytest.mark.slow
def test_the_mean_of_an_output_with_a_corner():
    assert jp.cycle(Circle()).mean_of("excess") == pytest.approx(np.sqrt(2) / np.pi, rel=1e-7)


@pytest.mark.slow
def test_the_derivative_of_a_mean():
    slopes = jax.grad(lambda m: jp.cycle(m).mean_of("powers[1]"))(Circle())
    assert_allclose([slopes.mu, slopes.offset], [3 / 4 * 2, 1], rtol=1e-7)


@pytest.mark.slow
def test_an_attractor_of_either_kind():
    assert_allclose(
        [jp.attractor(Circle(mu=mu)).minimum_of("powers[0]") for mu in (2, -1)], [2, 3], rtol=1e-7
    )


@pytest.mark.slow
def test_an_output_in_chaos_agrees_with_the_state_that_it_scales():
    class Lorenz(jp.Model):
        states, y0, nonnegative = ("x", "y", "z"), (1.0, 1.0, 20.0), False

        def rates(self, t, u):
            x, y, z = u
            return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

        def outputs(self, t, u):
            return {"twice": 2 * u[2]}

    found = jp.attractor(Lorenz())
    assert found.kind == jp.Kind.chaotic
    assert found.mean_of("twice") == pytest.approx(2 * float(found.mean_of("z")), rel=0.01)


@pytest.mark.slow
def test_empower_through_the_year():
    """SciPy's DOP853 at rtol 1e-12, with the means as extra states."""
    found = jp.cycle(jp.models.Empower())
    assert_allclose(found.mean, [2.897230731, 0.3527445468, 0.2181670932, 0.1536433870], rtol=1e-7)
    assert 365 * found.mean_of("production") == pytest.approx(2483.596903, rel=1e-8)
