"""The scanned function at one point, as a JAX program.

It is traced anew for every scan, which is cheap, since a solver within it is one operation. So a changed
closure or global is always seen, and a compiled program is reused exactly when the same thing is computed.
"""

import dataclasses
import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import errors
from jax.extend.core import ClosedJaxpr, Jaxpr

from .._model.model import Model, assign
from .._model.names import list_parameters
from .._model.states import state_names
from .._numerics.tracing import is_traced
from .._programs.digest import unchanged
from .._programs.jaxprs import expanded
from .._programs.spelling import digest
from .._solvers.budget import Offer, offering
from .._solvers.cycle import BUDGETS
from .outputs import Output, flatten

# The last is no limit, which leaves each search its own.
_BUDGETS = (*BUDGETS[:-1], 2**62)


class Job(NamedTuple):
    """All that a process needs to compute any point of a scan. `names` are the varied ones, in full."""

    fn: Callable[..., Any]
    model: Model
    names: list[str]
    orbits: bool
    tile: int | None


class Stage(NamedTuple):
    """One attempt at a point: with a budget of steps, and by the explicit or the stiff method."""

    budget: int
    stiff: bool


class Retry(IntEnum):
    """Whether a point needs another stage."""

    no = 0
    with_larger_budget = 1
    as_stiff = 2


@dataclasses.dataclass(frozen=True)
class Traced:
    """`jaxpr` takes the `shared` arrays, a budget and one point. It gives `outputs`, then the constraints,
    then, if there are several `stages`, a `Retry`.

    A point holds every scalar parameter, so which of them vary is data: they are its `rows`, and the others
    keep their `base` values.
    """

    job: Job
    jaxpr: Jaxpr
    shared: list[Any]
    base: np.ndarray
    rows: list[int]
    outputs: list[Output]
    constraints: dict[str, tuple[float, float]]
    budgets: tuple[int, ...]
    may_turn_stiff: bool
    lockstep: bool

    @property
    def stages(self) -> list[Stage]:
        methods = (False, True) if self.may_turn_stiff else (False,)
        return [Stage(budget, stiff) for stiff in methods for budget in self.budgets]

    @functools.cached_property
    def as_stiff(self) -> "Traced":
        """The same by the stiff method, which is traced and compiled only if some point needs it."""
        return trace(self.job, stiff=True)

    @functools.cached_property
    def written_out(self) -> Jaxpr:
        """`jaxpr` with the solvers traced, which only compiling and `digest` need."""
        return expanded(ClosedJaxpr(self.jaxpr, ())).jaxpr

    def digest(self) -> str:
        """Everything besides the point that sets the result, however the source is worded."""
        described = [(output.name, output.dims) for output in self.outputs]
        return digest(self.written_out, self.shared, described).text


def trace(job: Job, stiff: bool = False) -> Traced:
    """Trace a job. Nothing is compiled, and a function that JAX cannot trace gets a ValueError."""
    leaves, tree = jax.tree.flatten(job.model)
    scalars = {p.name: p for p in list_parameters(job.model) if np.ndim(p.value) == 0}
    others = sorted(name for name in job.names if name not in scalars)  # Starts, and elements of arrays.
    places = [p.leaf for p in scalars.values()]
    fixed = {i: leaf for i, leaf in enumerate(leaves) if i not in places}
    offers: list[Offer] = []
    outputs: list[Output] = []
    constraints: dict[str, tuple[float, float]] = {}

    def at_point(fixed: dict[int, Any], budget: jax.Array, point: list[jax.Array]) -> list[jax.Array]:
        given = fixed | dict(zip(places, point, strict=False))
        model = jax.tree.unflatten(tree, [given[i] for i in range(len(leaves))])
        model = assign(model, dict(zip(others, point[len(places) :], strict=True)))
        with unchanged(), offering(budget, detect=not stiff, stiff=stiff) as offer:
            returned = job.fn(model)
        offers.append(offer)
        retry = [_retry(offer)] if offer.ran_out or offer.turned_stiff else []
        outputs[:], arrays = flatten(returned, state_names(model), job.orbits)
        rules = {name: rule for name, rule in model.constraints().items() if not is_traced(rule[1])}
        constraints.update({name: limits for name, (_, limits) in rules.items()})
        return [*arrays, *(jnp.asarray(value, float) for value, _ in rules.values()), *retry]

    base = np.array([float(p.value) for p in scalars.values()] + [np.nan] * len(others))
    try:
        closed = jax.make_jaxpr(at_point)(fixed, np.int64(0), list(base))
    except (
        errors.ConcretizationTypeError,
        errors.TracerArrayConversionError,
        errors.TracerIntegerConversionError,
    ) as error:
        raise ValueError(
            "the scanned function needs a value that is not known while JAX traces it: write jnp.where for a "
            "Python `if`, use jax.numpy for `numpy`, `math` and `float`, and call studies such as jp.diagram "
            "in a Python loop"
        ) from error
    if is_traced(closed.consts):
        raise ValueError("jp.scan cannot run under jit, vmap or grad; use jax.vmap there")
    return Traced(
        job=job,
        jaxpr=closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars]),
        shared=[*closed.consts, *fixed.values()],
        base=base,
        rows=[[*scalars, *others].index(name) for name in job.names],
        outputs=outputs,
        constraints=constraints,
        budgets=_BUDGETS if offers[0].ran_out else _BUDGETS[-1:],
        may_turn_stiff=bool(offers[0].turned_stiff),
        lockstep=offers[0].lockstep,
    )


def _retry(offer: Offer) -> jax.Array:
    ran_out, turned_stiff = (jnp.any(jnp.array(flags, bool)) for flags in (offer.ran_out, offer.turned_stiff))
    return jnp.where(turned_stiff, np.int8(Retry.as_stiff), ran_out * np.int8(Retry.with_larger_budget))
