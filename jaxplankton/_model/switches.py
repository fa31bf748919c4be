"""Checking a model's events, and finding jumps of its rates in time that it has not declared.

The integrator can step over a pulse that it is not told of, and a derivative in the time of such a switch
is 0. A comparison on t may be harmless, as in `jnp.interp`. So we find the times at which one changes its
answer, by bisection, and see whether the rates jump there.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, ArrayLike

from .._numerics.linalg import generic
from .._numerics.tracing import is_traced
from .._programs.findings import finding
from .._programs.program import program
from .events import Event, breaks_in, jump_changes, listed_events
from .forcing import Forcing, Held, with_sharp_forcings
from .members import leave_alone
from .model import Model
from .names import list_parameters
from .states import flat_start, state_count

# Times from a microsecond in seconds to centuries in seconds, each a seventh more than the last.
_GRID = np.geomspace(1.1e-6, 1e10, 256)
# So many changes are sought between neighbours of the grid, each until its two sides are adjacent floats.
_CHANGES, _HALVINGS = 4, 52
# A jump exceeds this share of a rate's greatest size, and so many times its change just beside.
_LEAST_JUMP, _STEEPER = 1e-6, 100.0
_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
_ROUNDINGS = ("floor", "ceil", "round", "sign")
# A parameter with no default gets values in the first range. Each is then scaled by about the second.
_ANY_VALUE, _OFF_DEFAULT = (0.3, 0.8), 0.95
# Times differ by rounding up to the first share, and a forcing has switched by the second share later.
_SAME_TIME, _JUST_AFTER = 1e-12, 1e-9
# The change beside a jump is measured over so many roundings of the time.
_BESIDE = 8


def check_breaks(model: Model) -> None:
    """Raise a ValueError if an event cannot be made, and warn of a switch that the solvers cannot see."""
    listed = listed_events(model)
    if others := [each for each in listed if not isinstance(each, Event)]:
        if len(others) < len(listed):
            raise ValueError(f"{type(model).__name__}.events lists {others[0]!r}, not a jp.every or jp.at")
        leave_alone(model, "events", "it does not return a list of jp.every(...) and jp.at(...)")
    if listed:
        _check_jumps(model)
        _check_times(model)
    find = _switch_finder(model)
    if find is not None and find(_known_arrays(model)):
        warnings.warn(
            f"{type(model).__name__}.rates jumps at certain times, as jnp.where on t does. The solvers do "
            "not know those times, so they may skip a short pulse, and a derivative in the time of a switch "
            "is 0. Use forcing.Square or forcing.Steps, held in an annotated field and called with t itself, "
            "or write a pulse as an event with jp.every or jp.at.",
            stacklevel=4,
        )


@finding
def _check_jumps(model: Model) -> None:
    try:
        jax.eval_shape(lambda model: jump_changes(model, 0.0, jnp.ones(state_count(model))), model)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{type(model).__name__}.events needs plain numbers for a state, time or parameter; write "
            "jnp.where and jnp functions in the place of `if`, `math`, `numpy` and `float`"
        ) from error


def _check_times(model: Model) -> None:
    if is_traced((model, jax.lax.neg(0.0))):
        return
    for period in (each.times.period for each in breaks_in(model)):
        # A NaN parameter gets its status from the solver.
        if period is not None and np.asarray(period) <= 0:
            raise ValueError(f"an event's period must be positive, not {float(period):g}")
    for event in listed_events(model):
        if isinstance(event, Event) and len(np.unique(event.times.times)) < np.size(event.times.times):
            raise ValueError("jp.at lists a time twice; list two events for two jumps at one time")


def _known_arrays(model: Model) -> tuple[bytes | None, ...]:
    """The values of the array parameters, where they are known. A table's continuity hangs on them."""
    leaves = jax.tree.leaves(model)
    return tuple(np.asarray(x, float).tobytes() if np.ndim(x) and not is_traced(x) else None for x in leaves)


@finding
def _switch_finder(model: Model) -> Callable[[tuple[bytes | None, ...]], bool] | None:
    """A test for jumps in time, given the known arrays; or None if no choice in the rates hangs on time."""
    leaves, tree = jax.tree.flatten(model)
    shapes = [np.shape(leaf) for leaf in leaves]
    # Other numbers are near their defaults and never 0, so that a pulse of no size is found too.
    typical = [np.linspace(*_ANY_VALUE, np.prod(shape, dtype=int)).reshape(shape) for shape in shapes]
    for p in list_parameters(model):
        if not shapes[p.leaf] and p.default is not None and np.ndim(p.default) == 0 and p.default:
            typical[p.leaf] = np.asarray(p.default, float)
    factors = _OFF_DEFAULT + (1 - _OFF_DEFAULT) * (generic(len(leaves)) - 1)

    def example(known: Sequence[bytes | None]) -> Model:
        given = [
            usual if data is None or not any(data) else np.frombuffer(data).reshape(usual.shape)
            for usual, data in zip(typical, known, strict=True)
        ]
        return jax.tree.unflatten(
            tree, [np.asarray(x * factor) for x, factor in zip(given, factors, strict=True)]
        )

    if not jax.eval_shape(lambda m: _choices(m, jnp.ones(())), example([None] * len(leaves))).size:
        return None
    return functools.lru_cache(maxsize=64)(lambda known: bool(_jumps_in_time.now(example(known))))


class _Declared(Held):
    """A stand-in that is steady, unless it is called with another time than the one that it switches by."""

    now: Array

    def __call__(self, t: ArrayLike) -> Array:
        times = self.original.switches()
        if times is None:
            return super().__call__(t)
        shift = t - self.now
        if times.period is not None:
            shift = shift - times.period * jnp.round(shift / times.period)
        return jnp.where(jnp.abs(shift) <= _SAME_TIME * jnp.abs(self.now), self.held, self.original(t))


def _undeclared_rates(model: Model, t: Array) -> Array:
    """The rates at a typical state, without the corners and switches that the integrator knows of."""

    def stand_in(forcing: Forcing) -> Forcing:
        known = forcing.switches() or forcing.kinks()
        assert known is not None
        times = jnp.asarray(known.times)
        after = times + _JUST_AFTER * (jnp.abs(times) + jnp.ptp(times))
        return _Declared(original=forcing, held=jnp.mean(forcing(after)), now=t)

    start = jnp.abs(flat_start(model))
    y = jnp.where(start > 0, start, 1.0) * generic(len(start))
    return with_sharp_forcings(model, stand_in)(t, y)


def _choices(model: Model, t: Array) -> Array:
    """The answer to each discrete question that the rates ask about the time.

    A comparison also gives the way in which its margin is moving, which shows a brief change of answer.
    """
    closed = jax.make_jaxpr(functools.partial(_undeclared_rates, model))(t)

    def ask(t: Array) -> tuple[list[Array], list[Array]]:
        margins, answers = [], []
        timed = [False] * len(closed.consts) + [True]
        _interpret(closed.jaxpr, [*closed.consts, t], timed, margins, answers)
        return margins, answers

    _, trends, answers = jax.jvp(ask, (t,), (jnp.ones(()),), has_aux=True)
    found = [jnp.ravel(x).astype(float) for x in (*answers, *(trend > 0 for trend in trends))]
    return jnp.nan_to_num(jnp.concatenate([jnp.zeros(0), *found]))


def _interpret(
    jaxpr: Jaxpr, inputs: Sequence[Any], timed: Sequence[bool], margins: list[Array], answers: list[Array]
) -> list[tuple[Any, bool]]:
    """Run a program, noting its choices that hang on time. Gives each output, and whether it does."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], zip(inputs, timed, strict=True), strict=True))

    def read(variables: Sequence[Any]) -> list[tuple[Any, bool]]:
        return [(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        primitive, given = equation.primitive, read(equation.invars)
        values, flags = [value for value, _ in given], [flag for _, flag in given]
        if primitive.name == "jit":
            inner = equation.params["jaxpr"]
            flags = [False] * len(inner.consts) + flags
            results = _interpret(inner.jaxpr, [*inner.consts, *values], flags, margins, answers)
        else:
            found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
            found = list(found) if primitive.multiple_results else [found]
            results = [(value, any(flags)) for value in found]
            if any(flags):
                _note(primitive.name, values, found, margins, answers)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _note(name: str, given: list[Any], found: list[Any], margins: list[Array], answers: list[Array]) -> None:
    answers += [x for x in found if name in _ROUNDINGS or not jnp.issubdtype(x.dtype, jnp.inexact)]
    if name == "rem":
        answers.append(jnp.round((given[0] - found[0]) / given[1]))
    if name in _COMPARISONS and jnp.issubdtype(jnp.result_type(given[0]), jnp.floating):
        margins.append(given[0] - given[1])


@program
def _jumps_in_time(model: Model) -> Array:
    choices, rates = functools.partial(_choices, model), functools.partial(_undeclared_rates, model)

    def next_change(start: Array, end: Array) -> tuple[Array, Array]:
        first = choices(start)

        def halve(_: Array, sides: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (sides[0] + sides[1]) / 2
            same = jnp.all(choices(middle) == first)
            return jnp.where(same, middle, sides[0]), jnp.where(same, sides[1], middle)

        before, after = jax.lax.fori_loop(0, _HALVINGS, halve, (start, end))
        gap = _BESIDE * (after - before)
        return after, jax.vmap(rates)(jnp.stack([before - gap, before, after, after + gap]))

    def changes(start: Array, end: Array) -> Array:
        return jax.lax.scan(lambda start, _: next_change(start, end), start, length=_CHANGES)[1]

    found = jnp.concatenate(jax.vmap(changes)(jnp.asarray(_GRID[:-1]), jnp.asarray(_GRID[1:])))
    sizes = jnp.max(jnp.where(jnp.isfinite(found), jnp.abs(found), 0.0), axis=(0, 1))
    left, across, right = jnp.moveaxis(jnp.abs(jnp.diff(found, axis=1)), 1, 0)
    return jnp.any((across > _LEAST_JUMP * sizes[None]) & (across > _STEEPER * (left + right)))
