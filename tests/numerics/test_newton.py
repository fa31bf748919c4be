import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxplankton._numerics.derivatives import Guard, implicit_root
from jaxplankton._numerics.newton import newton


def test_damping_reaches_a_root_that_plain_newton_flees():
    root = newton(lambda u: (jnp.arctan(u - 1), None), jnp.array([6.0]))
    assert root.converged
    assert root.u[0] == pytest.approx(1, abs=1e-12)


def test_polishing_takes_the_jacobian_at_the_root():
    root = newton(lambda u: (u**2 - 2, None), jnp.array([1.41422]), tolerance=1e-5, polish=True)
    assert root.jacobian[0, 0] == pytest.approx(8**0.5, abs=1e-9)


def square_root(a):
    def residual(u, a):
        return u**2 - a

    root = newton(lambda u: (residual(u, jax.lax.stop_gradient(a)), None), jnp.ones(1))
    guard = Guard(root.converged, a)
    return guard.outputs(implicit_root(residual, root.u, guard.inputs)[0])


def test_a_root_has_derivatives_of_any_order_and_a_failed_lane_has_none():
    both = jax.jit(
        jax.vmap(lambda a: (square_root(a), jax.grad(square_root)(a), jax.hessian(square_root)(a)))
    )
    found = np.array(both(jnp.array([4.0, -1.0, np.nan])))
    np.testing.assert_allclose(found[:, 0], [2, 1 / 4, -1 / 32], rtol=1e-12)
    assert np.isnan(found[:, 1:]).all()


def test_a_failed_lane_adds_nothing_to_the_gradient_of_a_shared_input():
    def loss(shared):
        return jnp.nansum(jax.vmap(square_root)(shared * jnp.array([4.0, -1.0, 9.0])))

    assert jax.jit(jax.grad(loss))(1.0) == pytest.approx(2.5, rel=1e-12)
