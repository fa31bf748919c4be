"""One step of any diffrax solver, in the form that the integrator needs."""

from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, PyTree

from .._numerics.linalg import generic
from .extensions import AbstractStack, solution_field
from .piece import Field, first_row
from .rodas import Rodas5P, StackTerm, end_rises
from .tsit5 import LoopedTsit5

# The share of the fastest rate below which an implicit stage, which is a slope, is rounding error.
_SLOPE_ROUNDING = 1e-13


class Attempt(NamedTuple):
    """A step that is yet to be judged: its end, its slopes at both ends, and its error if that is known."""

    y: Array
    f0: Array
    f1: Array
    error: Array | None
    memory: Any = None


class Clocked(NamedTuple):
    """A field, and the function through which it reads the time."""

    field: Any
    clock: Any

    def __call__(self, t: Array, y: Array, args: PyTree = None) -> Array:
        return self.field(self.clock(t), y)


def check_solver(solver: object, dt: float | None = None) -> None:
    """Raise a ValueError if a user's solver cannot step an ODE."""
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        raise ValueError(f"solver must be an instance: write {solver.__name__}(), with the brackets")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(f"solver must be a diffrax solver such as diffrax.Dopri8(), not {solver!r}")
    name, terms = type(solver).__name__, solver.term_structure
    if not (isinstance(terms, type) and issubclass(diffrax.ODETerm, terms)):
        raise ValueError(
            f"{name} is for split or stochastic equations, and a model is one ODE; use a solver such as "
            "diffrax.Dopri8() or diffrax.Kvaerno5()"
        )
    if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"{name} has no error estimate; use an adaptive solver such as diffrax.Dopri8(), or give "
            "jp.simulate a fixed step with dt="
        )


def is_ours(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, LoopedTsit5 | Rodas5P)


def is_implicit(solver: diffrax.AbstractSolver) -> bool:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return is_implicit(solver.solver)  # pyright: ignore[reportAttributeAccessIssue]
    return isinstance(solver, Rodas5P | diffrax.AbstractImplicitSolver)


def has_adjoint(solver: diffrax.AbstractSolver) -> bool:
    """Whether a step hangs on nothing but its start, and can be differentiated without raising on NaN."""
    return is_ours(solver) or isinstance(solver, diffrax.AbstractERK)


def step_factor(solver: diffrax.AbstractSolver, error: Array) -> Array:
    """By how much a step could change for its error, in units of the tolerance, to be 1."""
    if isinstance(solver, LoopedTsit5):
        # Two roots cost far less than the fifth root, which would be much of a step of a small model.
        return jnp.sqrt(jnp.sqrt(1 / error))
    return error ** (-1 / solver.error_order(diffrax.ODETerm(lambda t, y, args: y)))  # pyright: ignore


def first_memory(solver: diffrax.AbstractSolver, field: Field, t: Array, y: Array, scale: Array) -> Any:
    """What a solver keeps from one step to the next, at the start of a run."""
    if is_ours(solver):
        return None
    unit = jnp.broadcast_to(scale, y.shape)
    return jax.tree.map(jnp.asarray, solver.init(_unit_free(field, unit), t, t, y / unit, None))


def _unit_free(field: Field, unit: Array) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, x, _: field(t, x * unit) / unit)


def _rodas_term(field: Clocked) -> StackTerm:
    integrals = field.field.integrals if isinstance(field.field, AbstractStack) else 0
    solution = Clocked(solution_field(field.field), field.clock)
    return StackTerm(lambda *given: field(*given), lambda t, y: solution(t, y), integrals)


def propagate(solver: diffrax.AbstractSolver, field: Clocked, t0: Array, t1: Array, y: Array) -> Array:
    """The end of a step, from its start alone. The solver must satisfy `has_adjoint`."""
    term = _rodas_term(field) if isinstance(solver, Rodas5P) else diffrax.ODETerm(lambda *a: field(*a))
    memory = jnp.zeros_like(y) if isinstance(solver, LoopedTsit5) else solver.init(term, t0, t1, y, None)
    return solver.step(term, t0, t1, y, None, cast(Any, memory), made_jump=True)[0]


def attempt(
    solver: diffrax.AbstractSolver,
    field: Clocked,
    span: tuple[Array, Array],
    start: tuple[Array, Array, Any],
    scale: Array,
    rtol: Array,
) -> Attempt:
    """Step over the span from `start`, which is the state, its slope and the solver's memory."""
    (t0, t1), (y0, f0, memory) = span, start
    if isinstance(solver, LoopedTsit5):
        term = diffrax.ODETerm(lambda *given: field(*given))
        y, error, _, f1, _ = solver.step(term, t0, t1, y0, None, f0, made_jump=False)
        return Attempt(y=y, f0=f0, f1=f1, error=error)
    if isinstance(solver, Rodas5P):
        y, error, dense, _, _ = solver.step(_rodas_term(field), t0, t1, y0, None, None, made_jump=False)
        first, last = (jnp.where(t1 == t0, f0, rise / (t1 - t0)) for rise in end_rises(dense))
        return Attempt(y=y, f0=first, f1=last, error=error)
    unit = jnp.broadcast_to(scale, y0.shape)
    solver = _with_tolerances(solver, field, t0, jnp.where(y0 == 0, unit, y0), rtol)
    x, error, _, memory, result = solver.step(
        _unit_free(field, unit), t0, t1, y0 / unit, None, memory, made_jump=False
    )
    y = jnp.where(t1 == t0, y0, jnp.where(result == diffrax.RESULTS.successful, x * unit, jnp.nan))
    error = None if error is None else jnp.where(t1 == t0, 0.0, error * unit)
    return Attempt(y=y, f0=f0, f1=field(t1, y), error=error, memory=memory)


def _with_tolerances(solver: Any, field: Field, t: Array, y: Array, rtol: Array) -> diffrax.AbstractSolver:
    """The solver, with tolerances for its implicit stages unless it has its own.

    A stage is a slope, which near a steady state is all rounding error, so a purely relative tolerance could
    never be met.
    """
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = _with_tolerances(solver.solver, field, t, y, rtol)  # pyright: ignore[reportAttributeAccessIssue]
        return eqx.tree_at(lambda s: s.solver, solver, inner) if is_implicit(solver) else solver
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.atol, int | float):
        return solver
    change = jax.jvp(lambda y: field(t, y), (y,), (y * generic(y.size).reshape(y.shape),))[1]
    fastest = jnp.nan_to_num(jnp.max(jnp.abs(first_row(change) / first_row(y))))
    if isinstance(finder, diffrax.VeryChord):
        # It takes iterates that have converged to rounding for divergence, and so fails every other step.
        solver = eqx.tree_at(lambda s: s.root_finder, solver, optx.Chord(rtol=1.0, atol=1.0))
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (rtol, _SLOPE_ROUNDING * fastest + 1e-300, optx.rms_norm),
    )
