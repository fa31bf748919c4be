"""A program transforms as the plain function does, which JAX's own rules give as the expected values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxplankton._programs.program import program


def plain(x, scale, count):
    grown = jax.lax.fori_loop(0, count, lambda _, y: jnp.sin(y) * scale + x, x)
    return {"value": jnp.sum(grown**2), "turned": jnp.exp(1j * x[0]), "fixed": 2 * scale, "whole": x.argmax()}


compiled = program(plain)
X, XS = np.array([0.3, 0.7]), np.array([[0.3, 0.7], [1.1, -0.2], [0.0, 2.0]])


def value(f):
    return lambda x, scale=1.5: (found := f(x, jnp.asarray(scale), 3))["value"] + found["turned"].imag


def in_turn(f):
    return lambda xs: jax.lax.map(f, xs).sum()


USES = {
    "jit": lambda f: jax.jit(value(f))(X),
    "gradient": lambda f: jax.grad(value(f), (0, 1))(X, 1.5),
    "Python numbers": lambda f: jax.jvp(lambda scale: f(X, scale, 3)["value"], (1.5,), (1.0,)),
    "forward over reverse": lambda f: jax.jit(jax.hessian(value(f)))(X),
    "reverse over reverse": lambda f: jax.jit(jax.jacrev(jax.jacrev(value(f))))(X),
    "reverse over forward": lambda f: jax.jit(jax.jacrev(jax.jacfwd(value(f))))(X),
    "third order": lambda f: jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(value(f)))))(X),
    "gradient of a batch": lambda f: jax.jit(jax.grad(lambda xs: jax.vmap(value(f))(xs).sum()))(XS),
    "batch on another axis": lambda f: jax.vmap(jax.grad(value(f)), 1)(XS.T),
    "unbatched output": lambda f: jax.vmap(lambda x: f(x, np.float64(2), 3)["fixed"], out_axes=None)(XS),
    "checkpoint in a scan": lambda f: jax.jit(jax.grad(in_turn(jax.checkpoint(value(f)))))(XS),
    "branch": lambda f: jax.jit(jax.grad(lambda x: jax.lax.cond(x[0] > 0, value(f), jnp.sum, x)))(X),
}


@pytest.mark.parametrize("use", USES)
def test_a_program_transforms_as_its_function_does(use):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12), USES[use](compiled), USES[use](plain))


def test_what_is_not_an_array_is_static_and_keeps_its_type():
    echo = program(lambda x, *, given: (x + 1, given))
    assert [type(echo(X, given=given)[1]) for given in (1, 1.0, True, "1")] == [int, float, bool, str]


def test_a_repeated_gradient_compiles_nothing(compilations):
    jax.grad(value(compiled))(X)
    compilations.clear()
    jax.grad(value(compiled))(2 * X)
    assert not compilations


def test_a_prepared_program_is_compiled_once(compilations):
    double = program(lambda x: 2 * x, hot=True)
    double.prepare(X)
    assert np.asarray(double(X)).tolist() == [0.6, 1.4] and len(compilations) == 1


def test_now_runs_while_a_caller_is_traced():
    def branch(x):
        return x if compiled.now(X, np.float64(1.5), 3)["whole"].item() == 1 else -x

    assert jax.jit(branch)(2.0) == 2


def test_a_print_is_not_lost(capfd):
    @program
    def noisy(x):
        jax.debug.print("at {}", x)
        return x

    jax.jit(lambda x: noisy(x) is None)(5.0)
    noisy(np.float64(6))
    jax.effects_barrier()
    assert capfd.readouterr().out.split() == ["at", "5.0", "at", "6.0"]
