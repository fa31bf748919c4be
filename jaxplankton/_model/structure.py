"""What holds for a model whatever its parameter values: conserved totals, and dependence on time.

It sets array shapes, so it is found at trace time, once for each thing that a model computes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._numerics.arrays import Numbers
from .._programs.program import program
from .abstract import parameter_draws, per_structure
from .checks import check_model as check_model
from .component import changed
from .conservation import null_weights, still_conserved, trial_states
from .events import has_one_offs, jump_changes
from .forcing import forcings
from .members import member
from .model import Model
from .states import flat_start, state_count

# The rates are sampled at so many states in one call.
_BATCH = 256
# Rates that differ by less than this share at two times differ by rounding.
_SAME = 1e-12
# With no table to say otherwise, times are tried over this range, which covers any usual unit.
_ANY_TIME = (1e-3, 1e9)


class Structure(NamedTuple):
    """Each part is found when it is first read, since the totals of thousands of states take seconds."""

    model: Model

    @property
    def totals(self) -> int:
        return _totals(self.model)[0]

    @property
    def weights(self) -> np.ndarray | None:
        """Those of the totals if no parameter moves them, and otherwise None."""
        return _totals(self.model)[1]

    @property
    def uses_time(self) -> bool:
        return _uses_time(self.model)


def is_forced(model: Model) -> bool:
    return model.forcing_period is not None


def require_unforced(model: Model, wanted: str) -> None:
    if is_forced(model) or has_one_offs(model) or structure(model).uses_time:
        raise ValueError(
            f"a forced model has no {wanted}; freeze its forcing with model.freeze(at=time), or ask jp.cycle "
            "for its periodic response"
        )


def require_repeating(model: Model) -> None:
    """Long-run behaviour needs rates that are constant in time or periodic."""
    if has_one_offs(model):
        raise ValueError(
            f"{type(model).__name__} has events or steps that do not repeat; use jp.simulate, or run past "
            "the last of them and go on from there with a model that has none"
        )
    endless = all(forcing.span() == (-np.inf, np.inf) for forcing in forcings(model))
    if not endless or (not is_forced(model) and structure(model).uses_time):
        raise ValueError(
            f"{type(model).__name__} depends on time but has no period; set forcing_period on it (or period= "
            "on its table), freeze it with model.freeze(at=time), or use jp.simulate"
        )


def structure(model: Model) -> Structure:
    # It is a property of the class, so it is found round the class's own start.
    return Structure(changed(model, _given_start=None))


@per_structure
def _uses_time(model: Model) -> bool:
    times, near = _times(model), _near_start(model, _BATCH)
    for leaves in parameter_draws(model):
        rates, later = (_probe.now(model, leaves, ts, near)[0][0] for ts in (times, np.roll(times, 1)))
        if not np.allclose(rates, later, rtol=_SAME, atol=0, equal_nan=True):
            return True
    return False


@per_structure
def _totals(model: Model) -> tuple[int, np.ndarray | None]:
    """Candidates come from the rates near the start, and must then hold at every size that they allow."""
    n = state_count(model)
    if member(model, "totals") == 0:
        return 0, np.zeros((0, n))
    # Linear algebra needs a sample for each state, and half a batch more keeps it well conditioned.
    count = _BATCH * math.ceil(n / _BATCH + 0.5)
    near, weights, constant = _near_start(model, count), None, True
    for leaves in parameter_draws(model):
        rates, start = _sample(model, leaves, near)
        usual = np.abs(rates[np.isfinite(rates).all(axis=1)]).max(axis=0, initial=0.0)
        same = weights is not None and still_conserved(weights, rates, usual) is weights
        if (found := weights if same else null_weights(rates)) is None:
            continue
        constant &= same or weights is None
        if len(found):
            factors = trial_states(np, found, start, n, count) / np.where(start == 0, 1.0, np.abs(start))
            found = still_conserved(found, _sample(model, leaves, factors)[0], usual)
        if weights is None or len(found) <= len(weights):
            weights = found
        if not len(weights):
            break
    if weights is None or not len(weights):
        return 0, np.zeros((0, n))
    return len(weights), weights if constant else None


def _near_start(model: Model, count: int) -> np.ndarray:
    return np.exp(np.random.default_rng(0).uniform(-2, 2, (count, state_count(model))))


def _times(model: Model) -> np.ndarray:
    low, high = max((forcing.span() for forcing in forcings(model)), default=(-np.inf, np.inf))
    random = np.random.default_rng(0)
    return random.permutation(
        np.linspace(low, high, _BATCH) if np.isfinite(low) else np.geomspace(*_ANY_TIME, _BATCH)
    )


def _sample(model: Model, leaves: list[np.ndarray], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_probe`, a batch at a time. A total must outlast each jump too, so those count as rates."""
    parts = [
        _probe.now(model, leaves, _times(model), batch) for batch in np.split(factors, len(factors) // _BATCH)
    ]
    return np.concatenate([np.concatenate(np.asarray(rows)) for rows, _ in parts]), np.asarray(parts[0][1])


@program
def _probe(model: Model, leaves: list[Any], times: Numbers, factors: Numbers) -> tuple[Array, Array]:
    """With these parameters, at multiples of the start: the rates and then each jump; and that start."""
    model = jax.tree.unflatten(jax.tree.structure(model), leaves)
    start = flat_start(model)
    states = jnp.where(start == 0, 1.0, jnp.abs(start))[None] * factors
    return jax.vmap(lambda t, y: changes(model, t, y), out_axes=1)(times, states), start


def changes(model: Model, t: ArrayLike, y: Array) -> Array:
    """The rates, and in further rows what each event would add to the state."""
    return jnp.concatenate([model(t, y)[None], jump_changes(model, t, y)])
