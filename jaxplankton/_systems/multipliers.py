"""Floquet multipliers, from the Jacobians of a ring's segments."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._model.model import Model
from .._model.structure import is_forced
from .._numerics.floquet import LOG_RANGE, product_eigenvalues
from .._numerics.linalg import complement, times
from .chart import Chart

# The exponent of a multiplier that is too small to be resolved, and is given as 0.
UNRESOLVED = -800.0
# A factor below what `product_eigenvalues` resolves. It stands in for a mode whose exponent is known.
_SET_ASIDE = 1e-9
# An invader's gain in one segment is evened out from no less than this.
_LEAST_GAIN = 1e-12


def transverse_blocks(
    chart: Chart,
    model: Model,
    nodes: Float[Array, "segments n"],
    blocks: Float[Array, "segments n n"],
    absent: Bool[Array, " n"],
) -> Float[Array, "segments modes modes"]:
    """The blocks without the directions of the totals and of the flow, whose multipliers are 1."""

    def basis(x: Array) -> Array:
        rows = chart.level_normals(model, chart.point(x)) * ~absent[None]
        return complement(
            rows if is_forced(model) else jnp.concatenate([rows, chart.velocity(model, x)[None]])
        )

    bases, blocks = jax.vmap(basis)(nodes), _set_apart(blocks, absent)
    return jax.vmap(lambda b, a, c: times(c.T, times(a, b)))(bases, blocks, jnp.roll(bases, -1, axis=0))


def _set_apart(blocks: Float[Array, "segments n n"], extinct: Array) -> Array:
    """Blocks with the same multipliers, in which invaders touch no resident and grow at an even pace.

    An invader may gain e^50 in summer and lose it in winter, which would drown the other multipliers.
    """
    gains = jnp.abs(jax.lax.stop_gradient(jnp.diagonal(blocks, axis1=1, axis2=2)))
    gains = jnp.where(extinct[None], jnp.log(jnp.maximum(gains, _LEAST_GAIN)), 0.0)
    after = jnp.cumsum(gains - jnp.mean(gains, axis=0, keepdims=True), axis=0)
    logs = jnp.minimum(jnp.roll(after, 1, axis=0)[:, None, :] - after[:, :, None], LOG_RANGE)
    return jnp.where((extinct[None] == extinct[:, None])[None], blocks * jnp.exp(logs), 0.0)


def floquet_exponents(
    chart: Chart,
    model: Model,
    nodes: Float[Array, "segments n"],
    blocks: Float[Array, "segments n n"],
    expansion: Float[Array, " n"],
    knows_volume: bool,
) -> tuple[Complex[Array, " modes"], Float[Array, " modes"]]:
    """The logarithms of the multipliers by descending real part, and for each its `Chart.neutral`.

    `expansion` is the integral of the Jacobian's diagonal over the period. It is the exponent of an extinct
    species that feeds no other, and with `knows_volume` its sum is that of all exponents (Liouville).
    """
    n = len(expansion)
    links = jnp.any(blocks != 0, axis=0) & chart.pinned[None] & chart.pinned[:, None] & ~np.eye(n, dtype=bool)
    lone = chart.pinned & ~jnp.any(links | links.T, axis=0)
    blocks = jnp.where(jnp.diag(lone)[None], _SET_ASIDE, blocks)
    values = product_eigenvalues(transverse_blocks(chart, model, nodes, blocks, chart.pinned))
    # A real multiplier must have an angle of exactly 0 or +π.
    angles = jnp.where(values.imag == 0, np.pi * (values.real < 0), jnp.angle(values))
    exponents = jnp.where(values == 0, UNRESOLVED, jnp.log(jnp.abs(values))) + 1j * angles
    count, modes = len(values) - jnp.sum(lone), np.arange(len(values))

    if knows_volume and len(values):
        # A polynomial understates a fast mode's decay over a long segment, so the last mode gets the rest.
        deficit = jnp.sum(jnp.where(lone, 0.0, expansion)) - jnp.sum(
            jnp.where(modes < count, exponents.real, 0)
        )
        deficit = jnp.where(count == 1, deficit, jnp.minimum(deficit, 0.0))
        paired = values[count - 1].imag != 0
        last = (modes == count - 1) | (paired & (modes == count - 2))
        exponents += jnp.where(last, deficit / (1 + paired), 0.0)

    # The lone species take the last places, which their stand-ins hold.
    species = jnp.argsort(lone, stable=True)[n - len(values) :]
    exponents = jnp.where(modes < count, exponents, expansion[species])
    neutral = jnp.where(modes < count, 0.0, chart.neutral[species])
    order = jnp.argsort(-(exponents.real + neutral), stable=True)
    return exponents[order], neutral[order]
