"""Eigenvalues that have derivatives of every order and need no host routine on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .derivatives import differentiate_as
from .linalg import null_vectors, solve_many

# The QR algorithm leaves an error of 1e-16 of the largest eigenvalue in every one. Below this share of the
# largest that is more than 1e-10, so a slow mode is taken from the inverse, in which it is a large one.
_SLOW = 1e-6
# A real part below this share of the eigenvalue's size is rounding error, as round a Lotka-Volterra centre.
UNDAMPED = 1e-11
# A row splits off below this share of its diagonal or, after so many tries, of the largest entry.
_SPLIT, _PATIENT_TRIES, _MOST_TRIES = 2e-16, 20, 200
# Every so many tries an odd shift breaks the symmetry of a stuck matrix, as in LAPACK.
_ODD_EVERY, _ODD_SHIFT = 8, 0.6 + 0.4j
# Keeps a repeated eigenvalue from making every derivative NaN.
_NUDGE = 1e-14j


def spectrum(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues by descending real part, then imaginary part. Not differentiable."""
    if len(matrix) < 2:
        return jnp.diagonal(matrix).astype(complex)
    return _by_real_part(_unsorted(jax.lax.stop_gradient(matrix)))


def graded_spectrum(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """`spectrum`, in which fast modes do not swamp slow ones."""
    if len(matrix) < 2:
        return spectrum(matrix)
    matrix = jax.lax.stop_gradient(matrix)
    values = _unsorted(matrix)
    threshold = _SLOW * jnp.max(jnp.abs(values))

    def refined() -> Array:
        # The shift keeps an eigenvalue of 0 from swamping the other slow ones in its turn.
        shift, identity = _SLOW * threshold, np.eye(len(matrix))
        slow = shift + 1 / _unsorted(solve_many(matrix - shift * identity, jnp.asarray(identity)))
        direct, slow = (v[jnp.argsort(jnp.abs(v))] for v in (values, slow))
        return jnp.where((jnp.abs(direct) < threshold) & jnp.isfinite(slow), slow, direct)

    return _by_real_part(jax.lax.cond(jnp.min(jnp.abs(values)) < threshold, refined, lambda: values))


def deflated(matrix: Float[Array, "n n"], null: Float[Array, " n"]) -> Float[Array, "n-1 n-1"]:
    """A matrix with the same eigenvalues but for the 0 of a right null vector (Wielandt's deflation)."""
    # With this pivot no row gains more than its own size, so fast rows do not swamp slow ones.
    growth = jnp.max(jnp.abs(matrix), axis=1) / jnp.abs(null)
    pivot = jnp.argmin(jnp.where(null == 0, jnp.inf, growth))
    kept = np.arange(len(null) - 1) + (np.arange(len(null) - 1) >= pivot)
    return (matrix - jnp.outer(null / null[pivot], matrix[pivot]))[kept][:, kept]


def _unsorted(matrix: Array) -> Array:
    return jax.lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=qr_eigenvalues)


def _by_real_part(values: Array) -> Array:
    return values[jnp.lexsort((-values.imag, -values.real))]


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """`graded_spectrum`, differentiable."""
    return differentiate_as(track_eigenvalues, graded_spectrum(matrix), matrix)


def track_eigenvalues(values: Complex[Array, " k"], matrix: Float[Array, "n n"]) -> Complex[Array, " k"]:
    """Known eigenvalues of a matrix, as functions of it."""
    return jax.vmap(_track, in_axes=(0, None))(values, matrix)


@jax.custom_jvp
def _track(value: Array, matrix: Array) -> Array:
    return value


@_track.defjvp
def _track_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, matrix = _track(*primals), primals[1]
    nudge = _NUDGE * jax.lax.stop_gradient(jnp.max(jnp.abs(matrix)))
    right, left = null_vectors(matrix - (value + nudge) * np.eye(len(matrix)))
    return value, left @ tangents[1] @ right / (left @ right)


def is_hurwitz(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every eigenvalue has a real part that is negative beyond rounding."""
    n, matrix = len(matrix), jax.lax.stop_gradient(matrix)
    if n > 3:
        values = graded_spectrum(matrix)
        return jnp.all(values.real < -UNDAMPED * jnp.abs(values))
    # The Routh-Hurwitz conditions, each beside the size of its own terms.
    trace = jnp.trace(matrix)
    if n == 1:
        return trace < 0
    minors = sum(
        matrix[i, i] * matrix[j, j] - matrix[i, j] * matrix[j, i] for i in range(n) for j in range(i)
    )
    if n == 2:
        return (minors > 0) & (trace < -UNDAMPED * jnp.sqrt(jnp.abs(minors)))
    determinant = jnp.sum(matrix[0] * jnp.cross(matrix[1], matrix[2]))
    return (trace < 0) & (determinant < 0) & (trace * minors < determinant * (1 + UNDAMPED))


def qr_eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues by the shifted QR algorithm, in plain array operations."""
    n = len(matrix)
    index = jnp.arange(n)

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        a, last, values, tries = carry
        p, q, r, s = a[last - 1, last - 1], a[last - 1, last], a[last, last - 1], a[last, last]
        row = jnp.sum(jnp.abs(jnp.where(index < last, a[last], 0)))
        split = row <= _SPLIT * (jnp.abs(s) + jnp.where(tries < _PATIENT_TRIES, 0, jnp.max(jnp.abs(a))))
        root = jnp.sqrt((p - s) ** 2 / 4 + q * r)
        gap = jnp.where(((p - s) * root.conj()).real < 0, (p - s) / 2 - root, (p - s) / 2 + root)
        shift = s - jnp.where(gap == 0, 0, q * r / gap)
        shift += jnp.where((tries + 1) % _ODD_EVERY == 0, _ODD_SHIFT * row, 0)
        active = (index <= last)[:, None] & (index <= last)[None]
        unitary, _ = jnp.linalg.qr(jnp.where(active, a - shift * np.eye(n), np.eye(n)))
        a = jnp.where(active, jnp.where(split, a, unitary.conj().T @ a @ unitary), 0)
        return a, last - split, values.at[last].set(s), jnp.where(split, 0, tries + 1)

    start = (matrix.astype(complex), jnp.asarray(n - 1), jnp.zeros(n, complex), jnp.asarray(0))
    a, last, values, _ = jax.lax.while_loop(lambda c: (c[1] > 0) & (c[3] < _MOST_TRIES), iterate, start)
    values = jnp.where(last == 0, values.at[0].set(a[0, 0]), jnp.nan)
    # Make pairs exactly conjugate, and real values exactly real, as LAPACK does.
    partner = jnp.argmin(jnp.abs(values[:, None] - values.conj()[None]), axis=1)
    return (values + values[partner].conj()) / 2
