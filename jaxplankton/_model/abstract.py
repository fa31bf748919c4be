"""Findings that hold for a model whatever its parameter values, each made once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .._programs.findings import finding
from .component import as_field
from .model import Model
from .names import list_parameters

Finding = TypeVar("Finding")
# A finding must hold at so many sets of values.
_DRAWS = 6
# Any parameter has a meaning in this range, even a share. With the offset its draws scatter round 1.
_ANY_VALUE, _ROUND_ONE = (0.2, 0.9), 0.45


def per_structure(find: Callable[[Model], Finding]) -> Callable[[Model], Finding]:
    """Run `find` once for each thing that a model computes, on a copy whose numbers are all 1."""

    @functools.wraps(find)
    def on_blank(model: Model) -> Finding:
        return find(jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), model))

    return finding(on_blank)


def parameter_draws(model: Model) -> list[list[np.ndarray]]:
    """Some random values for the model's leaves, the same at every call. They owe nothing to its own.

    Every other draw is near the declared defaults, where the model is sure to make sense.
    """
    random, defaults = np.random.default_rng(0), _defaults(model)
    draws = [[random.uniform(*_ANY_VALUE, np.shape(leaf)) for leaf in defaults] for _ in range(_DRAWS)]
    for i in range(0, _DRAWS, 2):
        draws[i] = [
            np.where(d == 0, u, d * (_ROUND_ONE + u)) for d, u in zip(defaults, draws[i], strict=True)
        ]
    return [[np.asarray(leaf) for leaf in draw] for draw in draws]


def _defaults(model: Model) -> list[np.ndarray]:
    """The declared default of each leaf, or zeros."""
    declared: dict[str, np.ndarray] = {}
    for field in dataclasses.fields(model):
        with jax.ensure_compile_time_eval():
            default = (
                field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            )
            if field.metadata.get("static") or default is dataclasses.MISSING:
                continue
            parts = jax.tree.leaves_with_path(as_field(field.name, default))
        declared |= {f".{field.name}{jax.tree_util.keystr(keys)}": np.asarray(leaf) for keys, leaf in parts}
    scalars = {p.leaf: p.default for p in list_parameters(model) if p.default}
    defaults = []
    for i, (keys, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        default = declared.get(jax.tree_util.keystr(keys))
        fits = default is not None and default.shape == np.shape(leaf)
        defaults.append(np.asarray(default) if fits else np.full(np.shape(leaf), float(scalars.get(i, 0.0))))
    return defaults
