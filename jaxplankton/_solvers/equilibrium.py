"""Equilibria."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._model.component import changed
from .._model.model import Model
from .._model.scales import start_of
from .._model.states import state_count
from .._model.structure import check_model, require_unforced
from .._model.totals import level_status
from .._numerics.derivatives import Guard, implicit_root
from .._numerics.eigen import UNDAMPED, eigenvalues
from .._numerics.status import Status, fails, first_failure
from .._numerics.tracing import is_traced
from .._programs.digest import unchanged
from .._programs.program import program
from .._systems.chart import Chart
from .community import uninvadable_state
from .guess import Guess, read_guess
from .result import Labels, Result, deliver, dims, input_status
from .steady import Found, borders_continuum, level_jacobian, search, settle_on

# The scattered starts of a search with no guess.
STARTS = 16
# Beyond this a dense Jacobian and its eigenvalues take many minutes and gigabytes.
MOST_STATES = 4000
# Up to so many states a second spectrum costs nothing to speak of.
_SMALL = 8
# Below this share of its usual size, a species in a guess is a trace.
_TRACE = 1e-3
# A guess is in balance if its rates per capita are below this, in the chart's units.
_BALANCED = 1e-6
# Newton's method leaves an extinct state within this of 0.
_EXTINCT = 1e-14


class Equilibrium(Result):
    """A steady state `y`. Its `eigenvalues`, by descending real part, leave out those of conserved totals."""

    y: Float[Array, " n"] = dims("state")
    jacobian: Float[Array, "n n"] = dims("state", "state")
    trace: Float[Array, ""] = dims()
    eigenvalues: Complex[Array, " modes"] = dims("mode")
    stable: Bool[Array, ""] = dims()

    def as_guess(self) -> Guess:
        return Guess(self.y, steady=True)


@unchanged()
def equilibrium(
    model: Model, guess: object = None, *, uninvadable: bool = False, throw: bool = True
) -> Equilibrium:
    """Find a steady state.

    Args:
        model: An unforced model.
        guess: A state, an earlier result or a row of a diagram's points. A species that is 0 in it stays
            extinct. With none, the answer is the coexistence state, stable or not; of several, the
            nearest `y0`.
        uninvadable: Find, with no guess, the state that no absent species can invade, whether or not it
            oscillates. Of several, it is the one nearest where `y0` leads.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        An `Equilibrium`.

    Examples:
        >>> found = jp.equilibrium(jp.models.NPZ())
        >>> round(float(found["P"]), 6), bool(found.stable)
        (0.035, True)

    With no guess, damped Newton and pseudo-transient continuation run from 16 starts in logarithms. A model
    of more than 8 states also gets a homotopy from `y0`, and one of more than 24 takes the first state found.
    An uninvadable state comes from that homotopy, started where a short run ends. See Kelley & Keyes (1998),
    SIAM J. Numer. Anal. 35, 508.
    """
    check_model(model)
    check_size(model)
    require_unforced(model, "equilibrium")
    if uninvadable and guess is not None:
        raise ValueError("uninvadable=True takes no guess; to start elsewhere, pass model.replace(y0=...)")
    found = read_guess(model, guess)
    y = None if found is None else found.y
    plain = isinstance(guess, list | tuple | np.ndarray | jax.Array) and not hasattr(guess, "_asdict")
    interior = (
        plain and not is_traced(guess) and all(np.all(np.asarray(v) > 0) for v in jax.tree.leaves(guess))
    )
    return deliver(_equilibrium(model, y, interior, bool(uninvadable)), "equilibrium", throw)


def check_size(model: Model) -> None:
    """Refuse a model whose dense Jacobian and eigenvalues would take many minutes and gigabytes."""
    if (n := state_count(model)) > MOST_STATES:
        raise ValueError(
            f"{type(model).__name__} has {n:,} states, but an equilibrium with its eigenvalues is found for "
            f"at most {MOST_STATES:,}; use fewer layers or classes, or run onto it with jp.simulate"
        )


@program(hot=True)
def _equilibrium(model: Model, guess: Array | None, interior: bool, uninvadable: bool) -> Equilibrium:
    fixed, guess = jax.lax.stop_gradient((model, guess))
    if uninvadable:
        chart, x, status = uninvadable_state(fixed)
    elif guess is None:
        chart = Chart.of(fixed)
        x, status = jax.tree.map(lambda a: a[0], search(fixed, chart, STARTS))
        status = jnp.where(status == Status.not_converged, Status.no_equilibrium, status)
    else:
        chart, (x, status) = from_state(fixed, guess, interior)
    if guess is None:
        status = first_failure(status, fails(borders_continuum(fixed, chart, x), Status.degenerate))
    given = input_status(fixed, start_of(fixed)) if guess is None else input_status(fixed, guess, signed=True)
    return describe_equilibrium(
        model,
        chart,
        x,
        first_failure(given, level_status(fixed), status),
        all_alive=guess is None and not uninvadable,
    )


def from_state(model: Model, y: Array, interior: bool = False) -> tuple[Chart, Found]:
    """The equilibrium that Newton's method reaches from a state. `interior` promises that no entry is 0."""
    chart = Chart.of(model, y)
    if not model.nonnegative:
        return chart, settle_on(model, chart, chart.coordinates(y))[0]
    if not interior:
        chart = chart.on_face(model, (y == 0) & ~(model(0.0, y) > 0))
    start = jnp.where((y == 0) & ~chart.pinned, _TRACE * chart.scale, y)
    living = chart.log
    # A trace of a species hints at its extinction, unless the guess is in balance as it stands.
    balanced = jnp.all(jnp.abs(model(0.0, y)) <= _BALANCED * chart.rate * y)
    fading = jnp.any(living & (start < _TRACE * chart.scale)) & ~balanced

    # Logarithms cannot reach an extinction, and plain values may miss a coexistence, so both get a turn.
    def attempt(carry: tuple[Array, Chart, Found]) -> tuple[Array, Chart, Found]:
        turn, _, before = carry
        in_logs = (turn == 0) ^ fading
        trial = changed(chart, log=living & in_logs & (start > 0))
        x, status = settle_on(model, trial, trial.coordinates(start))[0]
        dead = ~trial.log & (jnp.abs(x) < _EXTINCT)
        escaped = jnp.any(~trial.log & ~dead & (x < 0) & (start >= 0))
        status = first_failure(fails(escaped, Status.not_converged), status)
        status = jnp.where(
            (status != Status.ok) & (before.status == Status.degenerate), before.status, status
        )
        return turn + 1, changed(trial, pinned=dead), Found(jnp.where(dead, 0.0, x), status)

    nothing = (jnp.asarray(0), chart, Found(start, jnp.int32(Status.not_converged)))
    return jax.lax.while_loop(lambda c: (c[0] < 2) & (c[2].status != Status.ok), attempt, nothing)[1:]


def follow_equilibrium(model: Model, chart: Chart, x: Array) -> Array:
    """A known equilibrium's coordinates as a differentiable function of the model."""
    return implicit_root(lambda x, args: args[0].residual(args[1], x), x, (chart, model))


def describe_equilibrium(
    model: Model, chart: Chart, x: Array, status: Array, all_alive: bool = False
) -> Equilibrium:
    """The result. `all_alive` promises that no state is pinned, so the eigenvalues alone decide stability."""
    guard = Guard(status == Status.ok, model)
    safe = guard.inputs
    x = follow_equilibrium(safe, chart, x)
    jacobian = jax.jacfwd(lambda y: safe(0.0, y))(chart.point(x))
    values = eigenvalues(level_jacobian(safe, chart, x))
    stable = jnp.all(values.real < -UNDAMPED * jnp.abs(values))
    # The chart's own test costs a second spectrum.
    stable = stable if all_alive and len(x) > _SMALL else chart.is_stable(safe, x)
    fields = (chart.state(x), jacobian, jnp.trace(jacobian), values, stable)
    return Equilibrium(*guard.outputs(fields), status=status, labels=Labels.of(model))
