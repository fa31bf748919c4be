"""Derivatives in many parameters, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxplankton as jp

WEIGHTS = np.linspace(0.5, 1.5, 24)
AT = np.linspace(0.02, 0.06, 24)


class Waving(jp.Model):
    """Logistic growth, whose rate is a wave with an amplitude made of many parameters."""

    states = ("P",)
    y0 = (0.5,)
    parts: jax.Array = eqx.field(default_factory=lambda: jnp.asarray(AT))

    def rates(self, t, y):
        return jnp.sum(WEIGHTS * jnp.sin(self.parts)) * jnp.cos(t) * y * (1 - y)


def run(parts, ts, start=0.5):
    return jp.simulate(Waving(parts=parts), ts, jnp.reshape(start, (1,))).ys[:, 0]


def exact(parts, ts, start=0.5):
    gain = jnp.sum(WEIGHTS * jnp.sin(parts)) * (jnp.sin(ts) - jnp.sin(ts[0]))
    return 1 / (1 + (1 / start - 1) * jnp.exp(-gain))


def gradient_of(solution):
    return jax.jit(jax.grad(lambda *given: jnp.sum(solution(*given) ** 2), (0, 1, 2)))


GRADIENTS = gradient_of(run), gradient_of(exact)


@pytest.mark.parametrize(
    "parts, ts",
    [
        (AT, [0.3, 1, 1, 7]),
        # The state never moves, so only the derivatives can set the step.
        (0 * AT, [0.3, 1, 20, 50]),
        # Some forty tapes, so that checkpoints of two levels are used.
        (AT, [0.3, 500, 2000, 4000]),
    ],
)
def test_the_gradient_in_parameters_times_and_start(parts, ts):
    for found, wanted in zip(
        *(gradient(parts, np.array(ts, float), 0.4) for gradient in GRADIENTS), strict=True
    ):
        assert_allclose(found, wanted, atol=2e-6 if ts[-1] > 100 else 1e-8)


@pytest.mark.slow
def test_a_failed_lane_harms_no_other():
    def loss(solution, starts):
        def total(parts):
            return jnp.nansum(jax.vmap(lambda s, t: solution(parts, jnp.stack([0.0, t]), s)[-1])(*starts))

        return jax.jit(jax.grad(total))(AT)

    found = loss(run, np.array([[0.2, -1.0, 0.7], [2.0, 2.0, 300.0]]))
    assert_allclose(found, loss(exact, np.array([[0.2, 0.7], [2.0, 300.0]])), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "nesting",
    [
        lambda f: jax.jacfwd(jax.jacfwd(f)),
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: jax.jacrev(jax.jacrev(f)),
    ],
)
def test_every_nesting(nesting):
    def of(solution):
        return jax.jit(nesting(lambda p: solution(p[:24], jnp.stack([0.0, 1.0, p[24]]), p[25])[1:]))

    at = np.append(AT, [2.0, 0.4])
    assert_allclose(of(run)(at), of(exact)(at), atol=1e-7)


class Turning(jp.Model):
    """A circle of radius sqrt(mu), where mu and the angular speed are sums of many parameters."""

    states = ("x", "y")
    y0 = (0.5, 0.1)
    nonnegative = False
    parts: jax.Array = eqx.field(default_factory=lambda: jnp.asarray(AT))

    def rates(self, t, y):
        growth, speed = jnp.sum(self.parts) - jnp.sum(y**2), jnp.sum(WEIGHTS * self.parts)
        return growth * y[0] - speed * y[1], growth * y[1] + speed * y[0]


@pytest.mark.slow
def test_the_gradient_of_a_cycle():
    def found(parts):
        cycle = jp.cycle(Turning(parts=parts))
        return cycle.period + cycle.maximum[0]

    def wanted(parts):
        return 2 * np.pi / jnp.sum(WEIGHTS * parts) + jnp.sqrt(jnp.sum(parts))

    assert_allclose(jax.grad(found)(AT), jax.grad(wanted)(AT), rtol=1e-7)
