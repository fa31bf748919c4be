"""Telling a direct call from one under a JAX transformation."""

import jax
import jax.core


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
