"""The equilibrium and its stability at a million points, from a guess, beside optimistix and `eigvals`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import jaxplankton as jp

from . import npz
from .harness import Row, agree, measure
from .runs import pairs


def grid(size: int) -> dict[str, np.ndarray]:
    """A box in which undamped Newton's method also converges."""
    return {"q": np.linspace(0.06, 0.1, size // 1000), "N0": np.linspace(0.5, 1.0, 1000)}


def state_and_stability(model: jp.Model) -> dict[str, jax.Array]:
    found = jp.equilibrium(model, npz.STEADY)
    return {"y": found.y, "stable": found.stable}


@jax.jit
@jax.vmap
def _stock(q: jax.Array, N0: jax.Array) -> tuple[jax.Array, jax.Array]:
    def field(y: jax.Array, _: None = None) -> jax.Array:
        return jnp.stack(npz.rates(*y, npz.values_with(q=q, N0=N0)))

    y = optx.root_find(field, optx.Newton(1e-9, 1e-12), jnp.array(npz.STEADY), throw=False).value
    return y, jnp.all(jnp.linalg.eigvals(jax.jacfwd(field)(y)).real < 0)


def rows(small: bool) -> Iterator[Row]:
    size = 4000 if small else 1_000_000
    values = grid(size)
    ours = measure(lambda: jp.scan(state_and_stability, jp.models.NPZ(), values, progress=False))
    points = pairs(*values.values())
    theirs = measure(lambda: jax.block_until_ready(_stock(*points)))
    difference = agree("equilibria", ours.result.y.values.reshape(-1, 3), theirs.result[0], 1e-9)
    agree("stability", ours.result.stable.values.ravel(), theirs.result[1], 0)
    job, peer = f"equilibrium and stability at {size:,} points", "`vmap` of optimistix Newton, `eigvals`"
    yield Row(job, ours, peer, theirs, 12, f"agree to {difference:.0e}")
