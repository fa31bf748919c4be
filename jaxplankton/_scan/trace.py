"""The scanned function at one point, as a JAX program.

It is traced anew for every scan, which is cheap. So a changed closure or global is always seen, and a compiled
program is reused exactly when the same thing is computed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import errors
from jax.extend.core import Jaxpr

from .._model.component import is_traced
from .._model.model import Model, assign
from .._model.names import list_parameters
from .fingerprint import Fingerprint, digest, fingerprint
from .outputs import Output, flatten


class Job(NamedTuple):
    """All that a process needs to compute any point of a scan. `names` are the varied ones, in full."""

    fn: Callable[..., Any]
    model: Model
    names: list[str]
    orbits: bool
    tile: int | None


class Traced(NamedTuple):
    """`jaxpr` takes the `shared` arrays, a budget and one point, and gives `outputs`, then the constraints.

    A point holds every scalar parameter, so which of them vary is data: they are its `rows`, and the others
    keep their `base` values.
    """

    jaxpr: Jaxpr
    fingerprint: Fingerprint
    shared: list[Any]
    base: np.ndarray
    rows: list[int]
    outputs: list[Output]
    constraints: dict[str, tuple[float, float]]
    budgets: tuple[int, ...]
    status: int | None
    lockstep: bool

    def digest(self) -> str:
        """Everything besides the point that sets the result."""
        described = [(output.name, output.dims) for output in self.outputs]
        return digest(self.fingerprint.digest, self.shared, self.budgets[-1], described)


def _budgets(fn: Any) -> tuple[int, ...]:
    """The increasing values of `max_steps` that a solver offers, unless the user has fixed one."""
    while isinstance(fn, functools.partial):
        if "max_steps" in fn.keywords:
            return ()
        fn = fn.func
    return tuple(getattr(fn, "budgets", ()))


def _gains_from_lockstep(fn: Any) -> bool:
    """A search whose lanes branch apart says `lockstep = False`: a CPU runs it faster a point at a time."""
    while isinstance(fn, functools.partial):
        fn = fn.func
    return getattr(fn, "lockstep", True)


def trace(job: Job) -> Traced:
    """Trace a job. Nothing is compiled, and a function that JAX cannot trace gets a ValueError."""
    leaves, tree = jax.tree.flatten(job.model)
    scalars = {p.name: p for p in list_parameters(job.model) if np.ndim(p.value) == 0}
    others = sorted(name for name in job.names if name not in scalars)  # Starts, and elements of arrays.
    places = [p.leaf for p in scalars.values()]
    fixed = {i: leaf for i, leaf in enumerate(leaves) if i not in places}
    budgets = _budgets(job.fn)
    outputs: list[Output] = []
    constraints: dict[str, tuple[float, float]] = {}

    def at_point(fixed: dict[int, Any], budget: Any, point: list[Any]) -> list[Any]:
        given = fixed | dict(zip(places, point, strict=False))
        model = jax.tree.unflatten(tree, [given[i] for i in range(len(leaves))])
        model = assign(model, dict(zip(others, point[len(places) :], strict=True)))
        returned = job.fn(model, max_steps=budget) if budgets else job.fn(model)
        outputs[:], arrays = flatten(returned, model.states, job.orbits)
        rules = {name: rule for name, rule in model.constraints().items() if not is_traced(rule[1])}
        constraints.update({name: limits for name, (_, limits) in rules.items()})
        return [*arrays, *(jnp.asarray(value, float) for value, _ in rules.values())]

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
    statuses = [i for i, output in enumerate(outputs) if output.name == "status" and not output.shape]
    return Traced(
        closed.jaxpr,
        fingerprint(closed.jaxpr),
        [*closed.consts, *fixed.values()],
        base,
        [[*scalars, *others].index(name) for name in job.names],
        outputs,
        constraints,
        (budgets if statuses else budgets[-1:]) or (0,),
        statuses[0] if statuses else None,
        _gains_from_lockstep(job.fn),
    )
