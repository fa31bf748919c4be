"""Small linear algebra and eigenvalues, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from jaxplankton._numerics import eigen, linalg
from jaxplankton._numerics.floquet import product_eigenvalues

seeds = st.integers(0, 2**32 - 1)
qr_eigenvalues, products = jax.jit(eigen.qr_eigenvalues), jax.jit(product_eigenvalues)
solve, qr, is_hurwitz = jax.jit(linalg.solve), jax.jit(linalg.qr), jax.jit(eigen.is_hurwitz)
other_modes = jax.jit(lambda matrix, null: eigen.graded_spectrum(eigen.deflated(matrix, null)))


def mismatch(found, expected):
    gaps = np.abs(np.asarray(found)[:, None] - np.asarray(expected)[None])
    return gaps[linear_sum_assignment(gaps)].max()


@given(seeds, st.sampled_from([1, 3, 6]))
@settings(max_examples=40)
def test_solve_pivots(seed, n):
    random = np.random.default_rng(seed)
    matrix, vector = random.normal(size=(n, n)), random.normal(size=n)
    matrix[0, 0] *= n == 1
    np.testing.assert_allclose(solve(matrix, vector), np.linalg.solve(matrix, vector), rtol=1e-8)


@given(seeds)
@settings(max_examples=20)
def test_qr_stays_orthogonal_for_nearly_dependent_columns(seed):
    matrix = np.random.default_rng(seed).normal(size=(4, 3))
    matrix[:, 2] = matrix[:, 0] + 1e-11 * matrix[:, 2]
    q, r = qr(matrix)
    np.testing.assert_allclose(q.T @ q, np.eye(3), atol=1e-13)
    np.testing.assert_allclose(q @ r, matrix, atol=1e-13)


@given(seeds, st.sampled_from([2, 3, 4]))
def test_hurwitz_agrees_with_the_eigenvalues(seed, n):
    matrix = np.random.default_rng(seed).normal(size=(n, n)) - np.eye(n)
    assert is_hurwitz(matrix) == (np.linalg.eigvals(matrix).real.max() < 0)


@given(seeds, st.sampled_from([2, 3, 7]), st.sampled_from([1e-9, 1.0, 1e9]))
def test_accelerator_eigenvalues_agree_with_lapack(seed, n, size):
    matrix = size * np.random.default_rng(seed).normal(size=(n, n))
    found, expected = np.asarray(qr_eigenvalues(matrix)), np.linalg.eigvals(matrix)
    assert mismatch(found, expected) < 1e-11 * size
    assert np.sum(found.imag == 0) == np.sum(expected.imag == 0)


@pytest.mark.parametrize(
    ("matrix", "expected", "tolerance"),
    [
        (np.roll(np.eye(3), 1, axis=0), np.exp(2j * np.pi * np.arange(3) / 3), 1e-13),
        (np.zeros((3, 3)), [0, 0, 0], 1e-13),
        (np.eye(3) + np.eye(3, k=-1), [1, 1, 1], 1e-4),
        ([[-1, 0, 0], [2, -1, 0], [3, 0, 0]], [-1, -1, 0], 1e-7),
        ([[0, 1], [-1, 0]], [1j, -1j], 1e-13),
        ([[-1, 1e9, 0], [-1e-9, -1, 1e-9], [0, -1e9, -1]], [-1, -1 + 2**0.5 * 1j, -1 - 2**0.5 * 1j], 1e-11),
    ],
    ids=["permutation", "zero", "defective", "triangular", "rotation", "badly scaled"],
)
def test_accelerator_eigenvalues_of_hard_matrices(matrix, expected, tolerance):
    assert mismatch(qr_eigenvalues(np.array(matrix, float)), expected) < tolerance


@given(seeds, st.sampled_from([1e-3, -1e-7, 1e-8, 0]))
def test_deflation_keeps_every_digit_of_the_other_half_of_a_double_zero(seed, second):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    matrix = basis @ np.array([[0, 1, 0], [0, second, 0], [0, 0, -0.6]]) @ basis.T
    assert mismatch(other_modes(matrix, basis[:, 0]), [second, -0.6]) < 1e-13


def test_deflation_keeps_a_slow_mode_beside_a_fast_one():
    # The last state stays at twice the first, so the first two exchange at the rates 1e-9 and 2e-9.
    matrix = np.array([[-1e-9, 1e-9, 0], [0, -2e-9, 1e-9], [2e12, 0, -1e12]])
    np.testing.assert_allclose(other_modes(matrix, np.array([1.0, 1.0, 2.0])), [-3e-9, -1e12], rtol=1e-6)


def test_eigenvalues_have_second_derivatives():
    def leading(a):
        return eigen.eigenvalues(jnp.array([[0.0, 1.0], [a, 0.0]]))[0].real

    assert jax.jit(jax.hessian(leading))(4.0) == pytest.approx(-1 / 32, rel=1e-10)


@given(seeds)
@settings(max_examples=20)
def test_a_product_keeps_each_eigenvalue_to_relative_accuracy(seed):
    random = np.random.default_rng(seed)
    bases = np.linalg.qr(random.normal(size=(16, 4, 4)))[0]
    core = np.triu(0.1 * random.normal(size=(4, 4)), 1) + np.diag([2.4, 0, 0, np.exp(-6)])
    core[1:3, 1:3] = 0.3 * np.array([[np.cos(0.1), -np.sin(0.1)], [np.sin(0.1), np.cos(0.1)]])
    factors = np.roll(bases, -1, axis=0) @ core @ bases.transpose(0, 2, 1)
    expected = [2.4**16, 0.3**16 * np.exp(1.6j), 0.3**16 * np.exp(-1.6j), np.exp(-96)]
    np.testing.assert_allclose(products(factors), expected, rtol=1e-8)
