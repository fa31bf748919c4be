"""Choosing between the explicit and the stiff method.

The explicit one goes first, and gives up early if it is held back. Only then is the stiff one compiled. That
takes Python between the two, so it cannot be done under a user's transformation.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from .._model.model import Model
from .._model.scales import method_is_open, stiffened
from .._model.totals import drift_status, level_status
from .._numerics.status import Status
from .._numerics.tracing import is_traced
from .._stepping.integrate import Integrator
from .budget import current_offer
from .result import R

_finding: ContextVar[bool] = ContextVar("finding", default=False)


def as_array(setting: object, kind: type | None = None) -> Any:
    """A solver's setting as data, so that no value of it compiles anew."""
    return (jnp if is_traced(setting) else np).asarray(setting, kind)


def totals_status(model: Model, integrator: Integrator, start: Array, end: Array) -> Array:
    """Whether the totals hold along a run. Implicit steps magnify rounding, so there the rates tell."""
    return level_status(model) if integrator.implicit else drift_status(model, start, end)


@contextlib.contextmanager
def finding_stiffness() -> Iterator[None]:
    """A block in which solvers change method under a plain `jax.grad` too, whose values are known."""
    token = _finding.set(True)
    try:
        yield
    finally:
        _finding.reset(token)


def by_suitable_method(solve: Callable[[Model, bool], R], model: Model, *inputs: object) -> R:
    """`solve(model, detect)`, and again by the stiff method if with `detect` it ends in `Status.stiff`.

    `inputs` are whatever else it reads that could be traced.
    """
    if not method_is_open(model):
        return solve(model, False)
    if (offer := current_offer()) is not None:
        if offer.stiff:
            return solve(stiffened(model), False)
        # Nothing can be passed out of a transformation within the scanned function.
        detect = offer.detect and offer.trace == get_opaque_trace_state()
        result = solve(model, detect)
        if detect:
            offer.turned_stiff.append(result.status == Status.stiff)
        return result
    # Inside `jit` even an operation on constants is traced.
    if is_traced((model, inputs, jax.lax.neg(0.0))) and not _finding.get():
        return solve(model, False)
    result = solve(model, True)
    if is_traced(result.status):
        return solve(model, False)
    return solve(stiffened(model), False) if int(result.status) == Status.stiff else result
