"""Quasi-random points in a box of parameter values."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import qmc

from .._model.model import Model, assign
from .._model.names import list_parameters
from .._model.structure import check_model
from .points import find_varied, full_names

# Points are drawn so many at a time.
_BLOCK = 2**14
# Ranges are refused if, after so many draws, less than this share meet the constraints.
_ENOUGH_DRAWS, _LEAST_SHARE = 2**17, 1e-4


def sample(
    model: Model, n: int, ranges: Mapping[str, Any] | Iterable[str] | None = None, *, seed: int = 0
) -> pd.DataFrame:
    """Spread points evenly over ranges of parameters or starting values, for `jp.scan`.

    Args:
        model: The model, which gives the published ranges and the constraints.
        n: The number of points.
        ranges: A list of names, for their published ranges, or a dict of name to `(low, high)`, where None
            means the published range. By default, every parameter that has a published range.
        seed: The same seed gives the same points, and a larger `n` only adds to them.

    Returns:
        A DataFrame with a row for each point and a column for each name.

    Examples:
        >>> jp.sample(jp.models.NPZ(), 8, {"q": (0.05, 0.1), "N0": (0.5, 1)}).shape
        (8, 2)

    The points are a scrambled Sobol sequence, less those that break `model.constraints()`. See Sobol (1967),
    USSR Comput. Math. Math. Phys. 7, 86.
    """
    check_model(model)
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive whole number, not {n!r}")
    box = _box(model, ranges)
    low, high = np.array(list(box.values())).T

    @jax.jit
    @jax.vmap
    def allowed(point: jax.Array) -> jax.Array:
        rules = assign(model, dict(zip(box, point, strict=True))).constraints().values()
        return jnp.all(jnp.array([jnp.all((value >= a) & (value <= b)) for value, (a, b) in rules]))

    sequence = qmc.Sobol(len(box), rng=seed)
    constrained = bool(model.constraints())
    try:
        points = np.empty((n, len(box)))
    except MemoryError:
        raise ValueError(f"{n:,} points are too many for this machine's memory") from None
    kept = drawn = 0
    while kept < n:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            block = low + (high - low) * sequence.random(_BLOCK)
        block = (block[np.asarray(allowed(block))] if constrained else block)[: n - kept]
        points[kept : kept + len(block)] = block
        kept, drawn = kept + len(block), drawn + _BLOCK
        if kept < n and drawn >= _ENOUGH_DRAWS and kept < _LEAST_SHARE * drawn:
            raise ValueError(
                f"only {kept} of {drawn:,} points in these ranges meet the model's constraints on "
                f"{', '.join(model.constraints())}; narrow or move the ranges"
            )
    return pd.DataFrame(points, columns=pd.Index(box), copy=False)


def _box(model: Model, ranges: Any) -> dict[str, tuple[float, float]]:
    if ranges is None:
        ranges = [e.name for p in list_parameters(model) if p.description.range for e in p.elements()]
    names = [ranges] if isinstance(ranges, str) else list(ranges)
    if not names:
        raise ValueError("no range to sample, published or given; pass ranges such as {'q': (0.05, 0.15)}")
    full_names(model, names)
    box = {}
    for name in names:
        span = ranges[name] if isinstance(ranges, Mapping) else None
        if span is None:
            target = find_varied(model, name)
            span = None if isinstance(target, str) else target.description.range
        if span is None:
            raise ValueError(f"{name} has no published range; give one, as in {{{name!r}: (low, high)}}")
        try:
            low, high = map(float, span)
        except (TypeError, ValueError):
            raise ValueError(f"the range of {name} must be (low, high), not {span!r}") from None
        if not -np.inf < low < high < np.inf:
            raise ValueError(f"the range of {name} must be finite with low < high, not ({low:g}, {high:g})")
        box[name] = (low, high)
    return box
