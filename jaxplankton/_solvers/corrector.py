"""Solving a defining system while parameters are free. Unknowns z are the system's, then the parameters'."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.family import Family
from .._numerics.derivatives import implicit_root
from .._numerics.linalg import solve
from .._numerics.newton import Root, newton


def freed_residual(system: Any, family: Family, z: Array) -> tuple[Array, Any]:
    free = len(family.origin)
    return system.residual(z[:-free], family.at(z[-free:]))


def correct(
    system: Any, family: Family, z: Array, rows: Float[Array, "k size"] | None = None, **options: Any
) -> Root:
    """The root near z. With `rows`, it may move only at right angles to them."""

    def residual(trial: Array) -> tuple[Array, Any]:
        value, aux = freed_residual(system, family, trial)
        return (value if rows is None else jnp.concatenate([value, rows @ (trial - z)])), aux

    return newton(
        residual, z, relative=jnp.concatenate([system.relative, jnp.ones(len(family.origin))]), **options
    )


def tangent_at(root: Root) -> Array:
    """The direction of the curve through a corrected point, in the sense of the last row."""
    return solve(root.jacobian, jnp.asarray(np.eye(len(root.u))[-1]))


def follow_root(system: Any, family: Family, z: Array) -> Array:
    """A known root as a differentiable function of the family."""
    return implicit_root(lambda z, args: freed_residual(args[0], args[1], z)[0], z, (system, family))
