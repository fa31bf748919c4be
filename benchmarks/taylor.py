"""A trial: a Taylor integrator generated from the model's jaxpr, as a diffrax solver, beside `jp.simulate`.

Both run inside `jp.scan`. It knows sums, products, quotients and whole powers; for a model with any other
operation, `solver_for` gives Tsit5.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

import jaxplankton as jp

from . import runs
from .harness import Row


class Series:
    """A Taylor series in time, whose coefficients are made when first asked for."""

    def __init__(self, coefficient: Callable[[int], Any]) -> None:
        self.at = functools.cache(coefficient)


def _at(x: Any, k: int) -> Any:
    """A coefficient, or None for one that is known to be zero."""
    return x.at(k) if isinstance(x, Series) else x if k == 0 else None


def _sum(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def _times(a: Any, b: Any) -> Any:
    return None if a is None or b is None else a * b


def _product(a: Any, b: Any) -> Series:
    return Series(lambda k: _sum(*(_times(_at(a, j), _at(b, k - j)) for j in range(k + 1))))


def _quotient(a: Any, b: Any) -> Series:
    inverse = 1 / _at(b, 0)

    def coefficient(k: int) -> Any:
        known = _sum(*(_times(_at(b, j), quotient.at(k - j)) for j in range(1, k + 1)))
        return _times(_sum(_at(a, k), _times(-1.0, known)), inverse)

    quotient = Series(coefficient)
    return quotient


def _power(a: Any, y: int) -> Any:
    whole = functools.reduce(_product, [a] * abs(y), 1.0)
    return whole if y >= 0 else _quotient(1.0, whole)


_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: Series(lambda k: _sum(_at(a, k), _at(b, k))),
    "sub": lambda a, b, **_: Series(lambda k: _sum(_at(a, k), _times(-1.0, _at(b, k)))),
    "neg": lambda a, **_: _product(-1.0, a),
    "mul": lambda a, b, **_: _product(a, b),
    "div": lambda a, b, **_: _quotient(a, b),
    "integer_pow": _power,
}


def _series_of(closed: ClosedJaxpr, inputs: list[Any]) -> list[Any]:
    known = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *inputs], strict=True))
    for equation in closed.jaxpr.eqns:
        values = [v.val if isinstance(v, Literal) else known[v] for v in equation.invars]
        varies = any(isinstance(value, Series) for value in values)
        rule = _RULES[equation.primitive.name] if varies else equation.primitive.bind
        known[equation.outvars[0]] = rule(*values, **equation.params)
    return [v.val if isinstance(v, Literal) else known[v] for v in closed.jaxpr.outvars]


class Taylor(diffrax.AbstractAdaptiveSolver):
    """For a state that is a tuple of scalars. The last term of the series is the error estimate."""

    terms: int = 9
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.terms

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        def state(i: int) -> Series:
            return Series(lambda k: y0[i] if k == 0 else _times(_at(slopes[i], k - 1), 1 / k))

        states, h = [state(i) for i in range(len(y0))], t1 - t0
        time = Series(lambda k: (t0, 1.0, None)[min(k, 2)])
        slopes = _series_of(jax.make_jaxpr(lambda t, y: terms.vf(t, y, args))(t0, y0), [time, *states])
        table = [[series.at(k) for series in states] for k in range(self.terms + 1)]
        y1 = tuple(
            functools.reduce(lambda total, a: _sum(a, _times(total, h)), column[::-1])
            for column in zip(*table, strict=True)
        )
        error = tuple(_sum(0.0, _times(a, h**self.terms)) for a in table[-1])
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def solver_for(field: Callable, y0: tuple) -> diffrax.AbstractSolver:
    used = {equation.primitive.name for equation in jax.make_jaxpr(field)(0.0, y0, None).eqns}
    return Taylor() if used <= set(_RULES) else diffrax.Tsit5()


def _final_state(model: jp.Model, rtol: float) -> jax.Array:
    def field(t: jax.Array, y: tuple, _: None) -> tuple:
        return tuple(model.rates(t, y))

    y0 = tuple(jnp.asarray(value, float) for value in model.y0)
    # As data, the tolerance recompiles nothing.
    control = diffrax.PIDController(jnp.asarray(np.array([rtol]))[0], 1e-300, norm=_largest)
    term, solver = diffrax.ODETerm(field), solver_for(field, y0)
    solution = diffrax.diffeqsolve(
        term, solver, 0.0, runs.DAYS, 0.1, y0, stepsize_controller=control, max_steps=100_000, throw=False
    )
    return jnp.concatenate(solution.ys)


def _largest(errors: tuple) -> jax.Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, errors))


def _taylor(q: np.ndarray, N0: np.ndarray, rtol: float) -> np.ndarray:
    final = functools.partial(_final_state, rtol=rtol)
    return jp.scan(final, jp.models.NPZ(), {"q": q, "N0": N0}, progress=False).value.values.reshape(-1, 3)


def rows(small: bool) -> Iterator[Row]:
    q, N0 = runs.grid(small)
    matched = runs.Matched(q, N0)
    (ours, _), (theirs, note) = matched.time(runs.ours), matched.time(_taylor)
    job = f"{len(q) * len(N0):,} NPZ runs, per core"
    yield Row(job, ours.per_core(), "our trial of a Taylor method", theirs.per_core(), note=note)
