"""Findings that hold for a model whatever its parameter values, each made once."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .model import Model

Finding = TypeVar("Finding")


def per_structure(find: Callable[[Model], Finding]) -> Callable[[Model], Finding]:
    """Run `find` once for each class, set of components and shapes, on a model whose numbers are all 1."""

    @functools.lru_cache(maxsize=256)
    def found(tree: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> Finding:
        return find(jax.tree.unflatten(tree, [np.ones(shape) for shape in shapes]))

    @functools.wraps(find)
    def look_up(model: Model) -> Finding:
        leaves, tree = jax.tree.flatten(model)
        return found(tree, tuple(np.shape(leaf) for leaf in leaves))

    return look_up
