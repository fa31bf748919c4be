"""10,000 Hopf points in q, each with its gradient in the 13 other parameters, beside jaxcont.

Both start from the Hopf point of the default model.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxplankton as jp

from . import npz
from .harness import Row, agree, installed, measure, skipped
from .runs import pairs

GUESS = {"q": 0.0840966254476, "N": 0.2724967674768, "P": 0.03953698085723, "Z": 0.06991102581661}
_OTHERS = list(npz.DEFAULTS)[1:]


def grid(size: int) -> dict[str, np.ndarray]:
    return {"N0": np.linspace(0.55, 0.75, size // 100), "k": np.linspace(0.045, 0.055, 100)}


def value_and_gradient(model: jp.Model) -> dict[str, jax.Array]:
    value, gradient = jax.value_and_grad(lambda m: jp.hopf(m, "q", GUESS).value)(model)
    slopes = gradient.parameters
    return {"q": value, "gradient": jnp.stack([slopes[name] for name in _OTHERS])}


@jax.jit
@jax.vmap
def _jaxcont(N0: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
    import jaxcont

    def field(y: jax.Array, q: jax.Array, others: jax.Array) -> jax.Array:
        return jnp.stack(npz.rates(*y, (q, *others)))

    def value(others: jax.Array) -> jax.Array:
        state = jnp.array([GUESS[name] for name in "NPZ"])
        return jaxcont.hopf_parameter(field, state, GUESS["q"], others, tol=1e-10)

    return jax.value_and_grad(value)(jnp.array(npz.values_with(N0=N0, k=k)[1:]))


def rows(small: bool) -> Iterator[Row]:
    size = 200 if small else 10_000
    values, job = grid(size), f"{size:,} Hopf points with gradients"
    ours = measure(lambda: jp.scan(value_and_gradient, jp.models.NPZ(), values, progress=False))
    if not installed("jaxcont"):
        yield skipped(job, ours, "jaxcont")
        return
    points = pairs(*values.values())
    theirs = measure(lambda: jax.block_until_ready(_jaxcont(*points)))
    difference = agree("Hopf points", ours.result.q.values.ravel(), theirs.result[0], 1e-7)
    gradient, expected = ours.result.gradient.values.reshape(size, -1), np.asarray(theirs.result[1])
    agree("gradients", 1 + (gradient - expected) / np.abs(expected).max(axis=0), np.ones_like(expected), 1e-6)
    yield Row(job, ours, "jaxcont", theirs, 5, f"agree to {difference:.0e}")
