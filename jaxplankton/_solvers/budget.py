"""How a search of unknown length cooperates with a scan, however deep in the scanned function it is called.

A scan offers a budget of steps, and repeats with a larger one only at the points that ran out of it.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

from .._model.model import Model
from .._model.states import state_count
from .._numerics.status import Status
from .._numerics.tracing import is_traced
from .result import R

# More states than this fill a CPU's vector unit by themselves, so searches would only wait for each other.
_MOST_IN_LOCKSTEP = 16


class Offer:
    """A budget of `steps`. Searches note whether it was too small, and whether lanes gain from lockstep.

    If the scan can `detect` stiffness, solvers also note which lanes turned stiff and gave up. It repeats
    those under an offer that is `stiff`.
    """

    def __init__(self, steps: Array, detect: bool, stiff: bool) -> None:
        self.steps, self.trace = steps, get_opaque_trace_state()
        self.detect, self.stiff = detect, stiff
        self.ran_out: list[Array] = []
        self.turned_stiff: list[Array] = []
        self.lockstep = True


_offer: ContextVar[Offer | None] = ContextVar("offer", default=None)


@contextlib.contextmanager
def offering(steps: Array, *, detect: bool = False, stiff: bool = False) -> Iterator[Offer]:
    token = _offer.set(offer := Offer(steps, detect, stiff))
    try:
        yield offer
    finally:
        _offer.reset(token)


def current_offer() -> Offer | None:
    return _offer.get()


def lanes_branch_apart() -> None:
    """Tell a scan that a CPU runs this faster a point at a time."""
    if (offer := _offer.get()) is not None:
        offer.lockstep = False


def within_budget(search: Callable[[ArrayLike], R], model: Model, max_steps: ArrayLike) -> R:
    """`search(max_steps)`, or with the smaller budget that a scan offers."""
    offer = _offer.get()
    # Nothing can be passed out of a transformation within the scanned function.
    if offer is None or offer.trace != get_opaque_trace_state():
        lanes_branch_apart()
        return search(max_steps if is_traced(max_steps) else np.asarray(max_steps))
    if state_count(model) > _MOST_IN_LOCKSTEP:
        lanes_branch_apart()
    result = search(jnp.minimum(max_steps, offer.steps))
    offer.ran_out.append((result.status == Status.undecided) & (offer.steps < max_steps))
    return result
