"""The ring solver, against NumPy's dense solve of the same equations."""

import jax
import numpy as np
import pytest

from jaxplankton._numerics.eigen import graded_spectrum
from jaxplankton._numerics.ring import condense, null_mode


@pytest.mark.parametrize("d", [3, 14])
def test_a_ring_that_stretches_by_1e40_and_shrinks_as_much(d):
    random, count = np.random.default_rng(d), 40
    frames = np.linalg.qr(random.normal(size=(count, d, d)))[0]
    blocks = np.roll(frames, -1, 0) @ np.diag(np.geomspace(0.1, 12, d)) @ frames.swapaxes(1, 2)
    forcing = random.normal(size=(count, d, 1))
    nodes, closure = map(np.asarray, jax.jit(condense)(blocks, forcing))
    found = nodes @ np.append(np.linalg.solve(closure[:, :d], -closure[:, d]), 1)
    dense = np.kron(np.roll(np.eye(count), 1, 1), np.eye(d))
    for j, block in enumerate(blocks):
        dense[j * d : (j + 1) * d, j * d : (j + 1) * d] = -block
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(dense, forcing.ravel()), atol=1e-11)


def test_the_mode_that_comes_back_unchanged():
    mode, drift = jax.jit(null_mode)(np.tile(np.diag([2.0, 1.0, 0.5]), (5, 1, 1)), np.zeros((5, 3)))
    np.testing.assert_allclose(np.abs(mode), np.tile([0, 1, 0], (5, 1)), atol=1e-9)
    assert drift == 0


def test_a_fast_mode_does_not_swamp_slow_ones():
    # Eliminating the fast state leaves [[-1e-9, 1e-3], [-1e-3, -1e-9]], to 1e-12 of itself.
    matrix = np.array([[-1e-9, 2e-3, -1e-3], [-1e-3, -1e-9, 0], [0, 1e12, -1e12]])
    slow = jax.jit(graded_spectrum)(matrix)[0]
    assert (slow.real, slow.imag) == pytest.approx((-1e-9, 1e-3), rel=1e-6, abs=0)
