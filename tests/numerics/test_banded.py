"""Banded Jacobians against NumPy's dense algebra."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxplankton import models
from jaxplankton._model.sparsity import jacobian_band
from jaxplankton._numerics.banded import Band


@pytest.mark.parametrize(("n", "width"), [(7, 1), (23, 3)])
def test_a_shuffled_band_is_solved(n, width):
    random = np.random.default_rng(n)
    order, matrix = random.permutation(n), np.zeros((n, n))
    matrix[np.ix_(order, order)] = np.triu(np.tril(random.normal(size=(n, n)), width), -width)
    band, shift, right = Band(tuple(order), width), random.uniform(3, 4, n), random.normal(size=(n, 2))
    factors = band.factor(band.jacobian(lambda y: matrix @ y, jnp.ones(n)), shift)
    assert_allclose(band.solve(factors, right), np.linalg.solve(np.diag(shift) - matrix, right), rtol=1e-9)


def test_a_column_is_banded_layer_by_layer_and_a_spectrum_is_not():
    assert jacobian_band(models.WaterColumn()).width == 3
    assert jacobian_band(models.SizeSpectrum(n=30)) is None
