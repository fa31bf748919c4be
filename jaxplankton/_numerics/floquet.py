"""Eigenvalues of a long product of matrices, each to its own relative accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .eigen import spectrum, track_eigenvalues
from .linalg import generic, qr, times

# Each sweep separates two subspaces by the ratio of their multipliers. Those still close are solved together.
_SWEEPS = 3
# A direction that one factor shrinks by more than this is lost in that factor's own error.
_RESOLVED = 1e-8
# Logarithms are cut off here, so that a product of two numbers stays finite.
LOG_RANGE = 300.0
# The sweeps have separated two subspaces once they overlap by less than this.
_SEPARATED = 1e-11


def product_eigenvalues(factors: Float[Array, "m k k"]) -> Complex[Array, " k"]:
    """The eigenvalues of `factors[-1] @ ... @ factors[0]` by descending modulus. Not differentiable.

    Periodic QR sweeps make the product triangular between eigenvalues of very different size, and keep its
    diagonal as logarithms. An eigenvalue too small to be resolved is returned as 0.
    """
    factors = jax.lax.stop_gradient(factors)
    k = factors.shape[1]
    if k == 0:  # An unforced model of one state has only the phase multiplier.
        return jnp.zeros(0, complex)

    def absorb(carry: tuple[Array, ...], factor: Array) -> tuple[tuple[Array, ...], None]:
        q, shape, logs, least = carry
        q, r = qr(times(factor, q))
        diagonal = jnp.maximum(jnp.diagonal(r), 1e-100)
        # The product so far is diag(exp(logs)) @ shape.
        ratios = jnp.exp(jnp.minimum(logs[None] - logs[:, None], LOG_RANGE))
        shape = times(r / diagonal[:, None] * ratios, shape)
        return (q, shape, logs + jnp.log(diagonal), jnp.minimum(least, diagonal)), None

    def sweep(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        start = (carry[1], jnp.eye(k), jnp.zeros(k), jnp.ones(k))
        return carry[1], *jax.lax.scan(absorb, start, factors)[0]

    basis = jnp.asarray(np.linalg.qr(generic(k * k).reshape(k, k))[0])
    empty = (basis, basis, jnp.eye(k), jnp.zeros(k), jnp.ones(k))
    first, last, shape, logs, least = jax.lax.fori_loop(0, _SWEEPS, sweep, empty)
    overlap = times(first.T, last)
    # Cut the matrix into diagonal blocks wherever the sweeps have separated the subspaces.
    coupling = jax.lax.cummax(jax.lax.cummax(jnp.abs(overlap), axis=1), axis=0, reverse=True)
    block = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(jnp.diagonal(coupling, -1) < _SEPARATED)])
    same = block[:, None] == block[None]
    sizes = jnp.where((least < _RESOLVED) | (logs < -LOG_RANGE), 0.0, jnp.exp(jnp.minimum(logs, LOG_RANGE)))
    values = spectrum(sizes[:, None] * times(jnp.where(same, shape, 0.0), jnp.where(same, overlap, 0.0)))
    return values[jnp.argsort(-jnp.abs(values), stable=True)]


def track_product_eigenvalues(values: Complex[Array, " j"], factors: Float[Array, "m k k"]) -> Array:
    """Known eigenvalues of the product, as differentiable functions of its factors."""
    m, k, _ = factors.shape
    # Their m-th roots are eigenvalues of the block-cyclic matrix, and are all of about the same size.
    cyclic = jnp.einsum("ji,iab->jaib", np.roll(np.eye(m), 1, axis=0), factors).reshape(m * k, m * k)
    roots = jnp.where(values == 0, 1.0, values) ** (1 / m)
    return values * (track_eigenvalues(roots, cyclic) / roots) ** m
