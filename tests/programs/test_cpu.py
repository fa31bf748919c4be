"""Marking loops and splitting LAPACK's batches change no value, and importing changes no setting."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxplankton._programs.compiler import MARKS_LOOPS, compile_program
from jaxplankton._programs.jaxprs import trace_as_call
from jaxplankton._programs.program import program

TABLE = np.arange(12.0).reshape(3, 4)
# What a loop does to an array of shape (4, 8), and whether it can be one function in a user's own jit.
BODIES = {
    "arithmetic": (lambda i, y: jnp.tanh(y) + jnp.cumsum(y, 1) / (1 + y.max()), True),
    "a constant table": (lambda i, y: y + jnp.asarray(TABLE)[i][:, None], True),
    "an ignored carry": (lambda i, y: jnp.full_like(y, i), True),
    "a scatter in each row": (lambda i, y: jax.vmap(lambda r: r.at[r.argmin()].add(r[0] + i))(y), True),
    "a scatter of rows": (lambda i, y: y.at[jnp.array([i, 9, i])].add(y[:3], mode="drop"), True),
    "a scatter of columns": (lambda i, y: y.at[:, jnp.array([[i], [7]])].max(2 * y[:, :2, None]), True),
    "a product for the library": (lambda i, y: y @ (y.T @ y) / 99, False),
    "a sort": (lambda i, y: jnp.sort(jnp.sin(9 * y)), False),
    "LAPACK": (lambda i, y: jnp.linalg.solve(y[:, :4] + 9 * np.eye(4), y), False),
}


@pytest.mark.parametrize("name", BODIES)
def test_a_loop_is_marked_only_if_it_is_safe(name):
    (body, safe), y = BODIES[name], np.random.default_rng(0).uniform(size=(4, 8))

    def loop(y, unused):
        return jax.lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, body(*c[:2]), c[2]), (0, y, unused)
        )[1]

    compiled, expected = program(loop), jax.jit(loop)(y, np.zeros(0))
    lowered = jax.jit(lambda y: compiled(y, np.zeros(0))).lower(y)
    assert ("xla_cpu_small_call" in lowered.as_text()) == (safe and MARKS_LOOPS)
    assert_allclose(lowered.compile()(y), expected, rtol=1e-12)
    assert_allclose(compiled(y, np.zeros(0)), expected, rtol=1e-12)


def test_lapack_never_gets_a_batch_that_it_would_share_among_threads():
    @program
    def factored(matrix):
        solved = jax.lax.fori_loop(0, 1, lambda _, b: jnp.linalg.solve(matrix, b), jnp.ones(20))
        return solved, jnp.linalg.eigvals(matrix).prod(), jnp.linalg.qr(matrix)

    def with_slopes(matrix):
        return factored(matrix), jax.grad(lambda m: factored(m)[0].sum())(matrix)

    matrices = np.random.default_rng(0).normal(size=(6, 20, 20))
    lowered = jax.jit(jax.vmap(with_slopes)).lower(matrices)
    assert set(re.findall(r"@lapack_\w+.*: \(tensor<(\w+)>", lowered.as_text())) == {"1x20x20xf64"}
    (solved, determinants, (q, r)), slopes = lowered.compile()(matrices)
    inverses = np.linalg.inv(matrices)
    assert_allclose(solved, inverses.sum(axis=2), rtol=1e-9)
    assert_allclose(determinants, np.linalg.det(matrices), rtol=1e-9)
    assert_allclose(q @ r, matrices, atol=1e-12)
    assert_allclose(slopes, -inverses.sum(axis=1)[:, :, None] * inverses.sum(axis=2)[:, None], rtol=1e-8)


def test_importing_and_solving_change_nothing_but_float64(script):
    script("""
        import os, jax

        jax.numpy.ones(3).block_until_ready()
        environment, settings = dict(os.environ), dict(jax.config.values)
        import jaxplankton as jp
        from classics import RosenzweigMacArthur

        jp.simulate(RosenzweigMacArthur(), [0.0, 1.0])
        assert dict(os.environ) == environment
        assert [name for name in settings if jax.config.values[name] != settings[name]] == ["jax_enable_x64"]
    """)


@pytest.mark.slow
def test_batches_of_eigenvalue_derivatives_end_on_two_threads(script):
    text = """
        import faulthandler, jax, numpy as np

        jax.numpy.ones(3).block_until_ready()
        import jaxplankton as jp

        def growth(q):
            return jp.equilibrium(jp.models.NPZ().replace(q=q), (0.27, 0.04, 0.07)).eigenvalues[0].real

        qs = np.linspace(0.08, 0.09, 20_000)
        slopes = jax.jit(jax.vmap(lambda q: [jax.jvp(growth, (q * f,), (1.0,)) for f in (1, 1.02)]))
        compiled = slopes.lower(qs).compile()
        faulthandler.dump_traceback_later(120, exit=True)
        for _ in range(3):
            (values, derivatives), _ = jax.block_until_ready(compiled(qs))
        np.testing.assert_allclose(np.gradient(values, qs, edge_order=2), derivatives, rtol=1e-4)
    """
    script(text, NPROC="2", PJRT_NPROC=None)


def test_a_large_constant_is_not_folded_while_compiling():
    table = np.linspace(0, 1, 160_000)
    closed = trace_as_call(lambda x: [jax.jit(lambda x: x * jnp.exp(table).sum())(x)], [1.0])
    compiled = compile_program(closed, [1.0], optimise=False, name="large")
    assert "f64[160000]" in compiled.as_text()
    assert_allclose(compiled(1.0), [np.exp(table).sum()])
