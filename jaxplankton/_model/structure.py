"""What holds for a model whatever its parameter values: valid rates, conserved totals, dependence on time.

It sets array shapes, so it is found at trace time, once for each class and set of components.
"""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import errors

from .abstract import per_structure
from .component import shape_of
from .dimensions import check_dimensions
from .forcing import forcings
from .members import warn_of_misfits
from .model import Model
from .names import list_parameters
from .states import as_state, described, flat_start, state_count, state_layout, unflatten

_DRAWS = 6


class Structure(NamedTuple):
    """`weights` are those of the totals if no parameter moves them, and otherwise None."""

    totals: int
    weights: np.ndarray | None
    uses_time: bool


def check_model(model: Any) -> None:
    """Raise a ValueError that says what to write instead, if the model cannot be solved. Compiles nothing."""
    if isinstance(model, type) and issubclass(model, Model):
        raise ValueError(f"{model.__name__} is a class; make a model from it with {model.__name__}()")
    if not isinstance(model, Model):
        raise ValueError(f"expected a model (a subclass of jp.Model), not {type(model).__name__}")
    states = model.states
    if (
        isinstance(states, str | set | frozenset)
        or not states
        or not all(isinstance(state, str) for state in states)
    ):
        raise ValueError(f'states must be a tuple of names, such as ("P", "Z"), not {states!r}')
    if len(set(states)) < len(states):
        raise ValueError(f"states must have different names, not {states!r}")
    for name, kinds in (("state_unit", str | Mapping), ("state_meanings", Mapping)):
        if not isinstance(labels := getattr(model, name), kinds):
            raise ValueError(
                f"{name} must be a dict by state, such as {{{states[0]!r}: ...}}, not {labels!r}"
            )
    if callable(model.y0):
        raise ValueError("y0 is a method; write @property above it")
    as_state(model, model.y0, "y0")
    _check_members(model)


@per_structure
def _check_members(model: Model) -> None:
    warn_of_misfits(model)
    _check_rates(model)
    check_dimensions(model)


def _check_rates(model: Model) -> None:
    layout = state_layout(model)
    n, where = len(model.states), f"{type(model).__name__}.rates"
    _check_arguments(model, where)
    try:
        rates = jax.eval_shape(lambda m: m.rates(jnp.zeros(()), unflatten(m, jnp.zeros(layout.size))), model)
    except errors.TracerBoolConversionError as error:
        raise ValueError(
            f"{where} uses a Python `if`, `min` or `max` on a state, time or parameter; write "
            "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead (import jax.numpy as jnp)"
        ) from error
    except errors.TracerIntegerConversionError as error:
        raise ValueError(
            f"{where} uses a parameter as a count or index; declare it with eqx.field(static=True)"
        ) from error
    except (errors.ConcretizationTypeError, errors.TracerArrayConversionError) as error:
        raise ValueError(
            f"{where} passes a state, time or parameter to `math`, `numpy` or `float`; write jnp.exp, "
            "jnp.sin and so on instead (import jax.numpy as jnp)"
        ) from error
    except TypeError as error:
        if "xor" not in str(error) and "for ^" not in str(error):
            raise
        raise ValueError(f"{where} uses ^, which is no power in Python; write P**2 for P^2") from error
    except ValueError as error:
        if "to unpack" not in str(error):
            raise
        raise ValueError(f"{where} unpacks the wrong number of values; the model has {n} states") from error
    if isinstance(rates, Mapping):
        raise ValueError(f"{where} returns a dict; return a tuple in the order {', '.join(model.states)}")
    shape = shape_of(rates)
    if shape[:1] != (n,):
        listed = isinstance(rates, tuple | list)
        found = (
            f"{len(rates)} values" if listed else "nothing" if rates is None else f"an array of shape {shape}"
        )
        raise ValueError(f"{where} returns {found}, but the model has {n} states ({layout})")
    shapes = map(shape_of, rates) if isinstance(rates, tuple | list) else [shape[1:]] * n
    for state, wanted, found in zip(layout.names, layout.shapes, shapes, strict=True):
        if found != wanted and layout.has_arrays:
            raise ValueError(
                f"{where} returns {described(found)} for {state}, but its start in y0 has {described(wanted)}"
            )
        if found != wanted:
            arrays = [p.name for p in list_parameters(model) if p.value.shape]
            cause = f"look for a stray comma in {', '.join(arrays)}; " if arrays else ""
            raise ValueError(
                f"{where} returns arrays in the place of numbers: {described(found)} for {state} "
                f"({cause}for an array state give an array in y0; for many values use jp.scan or jax.vmap)"
            )


def _check_arguments(model: Model, where: str) -> None:
    try:
        names = list(inspect.signature(model.rates).bind(0, 0).arguments)
    except TypeError:
        names = None
    if names is None or names[1:] == ["t"]:
        raise ValueError(f"{where} must take the time and then the state: def rates(self, t, y)")


def is_forced(model: Model) -> bool:
    return model.forcing_period is not None


def require_unforced(model: Model, wanted: str) -> None:
    if is_forced(model) or structure(model).uses_time:
        raise ValueError(
            f"a forced model has no {wanted}; freeze its forcing with model.freeze(at=time), or ask jp.cycle "
            "for its periodic response"
        )


def require_repeating(model: Model) -> None:
    """Long-run behaviour needs rates that are constant in time or periodic."""
    endless = all(forcing.span() == (-np.inf, np.inf) for forcing in forcings(model))
    if not endless or (not is_forced(model) and structure(model).uses_time):
        raise ValueError(
            f"{type(model).__name__} depends on time but has no period; set forcing_period on it (or period= "
            "on its table), freeze it with model.freeze(at=time), or use jp.simulate"
        )


@per_structure
def structure(blank: Model) -> Structure:
    random = np.random.default_rng(0)
    tree, shapes = jax.tree.structure(blank), [np.shape(leaf) for leaf in jax.tree.leaves(blank)]
    n = state_count(blank)
    samples = 2 * n + 24
    leaves = [random.uniform(0.2, 0.9, (_DRAWS, *shape)) for shape in shapes]
    for p in list_parameters(blank):
        if p.default:  # Half the draws stay near the defaults, where the model is sure to make sense.
            leaves[p.leaf][::2] = p.default * (0.45 + leaves[p.leaf][::2])
    factors = np.exp(random.uniform(-2, 2, (samples, n)))
    low, high = max((forcing.span() for forcing in forcings(blank)), default=(-np.inf, np.inf))
    times = random.uniform(low, high, samples) if np.isfinite(low) else np.geomspace(1e-3, 1e9, samples)

    def probe(model: Model) -> tuple[jax.Array, jax.Array]:
        y0 = jnp.abs(flat_start(model))
        ys = jnp.where(y0 > 0, y0, 1.0)[None] * factors
        both = jax.vmap(model)(np.concatenate([times, np.roll(times, 1)]), jnp.concatenate([ys, ys]))
        return both[:samples], both[samples:]

    # Compiled ahead of time, so that it runs now even while a caller is being traced.
    models = jax.tree.unflatten(tree, leaves)
    rates, later = map(np.asarray, jax.jit(jax.vmap(probe, axis_size=_DRAWS)).lower(models).compile()(models))
    uses_time = not np.allclose(rates, later, rtol=1e-12, atol=0, equal_nan=True)
    found = [weights for weights in map(_conserved, rates) if weights is not None]
    totals = min(map(len, found), default=0)
    found = [weights for weights in found if len(weights) == totals]
    if not totals:
        return Structure(0, np.zeros((0, n)), uses_time)
    # Written with the same states as pivots, constant weights are the same in every draw.
    pivots = scipy.linalg.qr(found[0], pivoting=True)[-1][:totals]  # pyright: ignore[reportIndexIssue]
    found = [np.linalg.solve(weights[:, pivots], weights) for weights in found]
    constant = len(found) > 1 and all(np.allclose(w, found[0], rtol=1e-9, atol=0) for w in found)
    return Structure(totals, found[0] if constant else None, uses_time)


def _conserved(rates: np.ndarray) -> np.ndarray | None:
    """Rows w with w . f = 0 for every sampled rate f, or None if too few samples are finite."""
    rates = rates[np.isfinite(rates).all(axis=1) & rates.any(axis=1)]
    if len(rates) < rates.shape[1] + 2:
        return None
    sizes = np.abs(rates).max(axis=0)
    sizes[sizes == 0] = 1
    rates = rates / sizes
    _, singular, directions = np.linalg.svd(rates / np.abs(rates).max(axis=1, keepdims=True))
    weights = directions[singular < 1e-12 * singular[0]]
    if len(weights):
        pivots = scipy.linalg.qr(weights, pivoting=True)[-1][: len(weights)]  # pyright: ignore[reportIndexIssue]
        weights = np.linalg.solve(weights[:, pivots], weights)
    return np.where(np.abs(weights) < 1e-11, 0, weights) / sizes
