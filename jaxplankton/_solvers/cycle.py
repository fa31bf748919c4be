"""Cycles, and the periodic responses of forced models."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._model.model import Model
from .._model.scales import check_rtol, start_of, with_solver
from .._model.states import state_count
from .._model.structure import check_model, is_forced, require_repeating, structure
from .._numerics.derivatives import Guard, differentiate_as, implicit_root
from .._numerics.eigen import spectrum
from .._numerics.floquet import product_eigenvalues, track_product_eigenvalues
from .._numerics.linalg import generic
from .._numerics.status import Status, fails, first_failure
from .._programs.digest import unchanged
from .._programs.program import program
from .._systems.hopf import leading_pair, normal_form
from .._systems.shooting import MANY_STATES, Shooting
from .budget import within_budget
from .equilibrium import from_state
from .guess import Guess, Orbit, read_guess
from .method import as_array, by_suitable_method
from .orbit import cycle_extent, samples
from .result import Labels, deliver, dims
from .settle import Kind, Settling, begin, settle
from .summary import Summarised
from .waiting import waiting_for

# The steps that a scan allows a search, in turn. Each is enough for most of the points that are left.
BUDGETS = (2_000, 30_000, 500_000, 3_000_000)
# The default error of a time step, which gives a period to about ten digits.
RTOL = 3e-11
# The times of a result, both ends included.
SAMPLES = 257
# Beyond the first number of states, whose segments cost more, there are half as many as the second.
_FEW_STATES, _SEGMENTS = 30, 16
# Where the normal form says nothing, a run starts this share away from the equilibrium.
_NUDGE = 1e-3
# In the chart's coordinates, the largest start on a repelling cycle, and inside an attracting one.
_LARGEST_REPELLING, _LARGEST_ATTRACTING = 3.0, 0.5


class Cycle(Summarised):
    """A periodic orbit. Its Floquet `multipliers`, by descending modulus, leave out those that are always 1.

    `ts` and `ys` cover one period, from the peak of the first state or, under forcing, from time 0.
    """

    period: Float[Array, ""]
    ts: Float[Array, " time"] = dims("time", orbit=True)
    ys: Float[Array, "time n"] = dims("time", "state", orbit=True)
    minimum: Float[Array, " n"] = dims("state")
    maximum: Float[Array, " n"] = dims("state")
    mean: Float[Array, " n"] = dims("state")
    multipliers: Complex[Array, " modes"] = dims("mode")
    stable: Bool[Array, ""] = dims()
    _orbit: Orbit = dims()
    _solved: tuple[Shooting, Array] = dims()

    def as_guess(self) -> Guess:
        return Guess(self._orbit.nodes[0], period=self.period, orbit=self._orbit)


@unchanged()
def cycle(
    model: Model,
    guess: object = None,
    *,
    segments: int | None = None,
    rtol: float = RTOL,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: ArrayLike = BUDGETS[-1],
    progress: bool | None = None,
    throw: bool = True,
) -> Cycle:
    """Find a cycle or, for a forced model, a periodic response.

    Args:
        model: The model.
        guess: A state, an earlier result or a row of a diagram's points; a cycle through or near it is found
            even if it is unstable. With none, the answer is the cycle that `y0` is drawn to.
        segments: How many pieces the orbit is shot in. A very unstable cycle needs more.
        rtol: The relative error allowed in one time step.
        solver: An adaptive diffrax solver to use in the place of our two methods.
        max_steps: The most time steps to spend waiting for the run to settle.
        progress: Whether to show the time spent. By default it is shown once a direct call has proved long.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Cycle`. A mode that shrinks by more than 1e-8 in one segment gets the multiplier 0.

    Examples:
        >>> found = jp.cycle(jp.models.NPZ().replace(q=0.11))
        >>> round(float(found.period), 4), bool(found.stable)
        (33.8294, True)

    The run is followed until it nearly closes, and multiple shooting finishes it. The multipliers come from a
    periodic QR factorisation over the segments. See Lust (2001), Int. J. Bifurcation Chaos 11, 2389.
    """
    segments = check_cycles(model, segments)
    check_rtol(rtol)
    given, tolerance = read_guess(model, guess), as_array(rtol, float)

    compiled = _large_cycle if state_count(model) > MANY_STATES else _cycle

    def solve(model: Model, detect: bool) -> Cycle:
        return within_budget(
            lambda steps: compiled(model, given, segments, tolerance, steps, detect), model, max_steps
        )

    with waiting_for("cycle", progress, model, given, rtol, max_steps):
        result = by_suitable_method(solve, with_solver(model, solver), given, rtol, max_steps)
        return deliver(result, "cycle", throw)


def check_cycles(model: Model, segments: int | None) -> int:
    """The number of segments for a model that can have cycles."""
    check_model(model)
    require_repeating(model)
    if not is_forced(model) and state_count(model) - structure(model).totals < 2:
        raise ValueError("an unforced model with fewer than two free states cannot cycle; use jp.equilibrium")
    return count_segments(model, segments)


def count_segments(model: Model, segments: int | None) -> int:
    if segments is None:
        return _SEGMENTS if state_count(model) <= _FEW_STATES else _SEGMENTS // 2
    if not isinstance(segments, int) or segments < 2:
        raise ValueError(f"segments must be a whole number of 2 or more, not {segments!r}")
    return segments


def find_cycle(
    model: Model,
    guess: Guess | None,
    segments: int,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    detect: bool = False,
) -> Settling:
    """The search behind `cycle`, with a status that is ok only if it found one."""
    model, guess = jax.lax.stop_gradient((model, guess))
    if guess is not None and guess.steady is not None and not is_forced(model):
        guess = Guess(_beside_hopf(model, guess.y))
    search, state = begin(model, start_of(model) if guess is None else guess.y, guess, segments, rtol, detect)
    state = settle(search, state, max_steps)
    lost = (
        fails(state.kind == Kind.equilibrium, Status.no_cycle),
        fails(state.kind != Kind.cycle, Status.undecided),
    )
    return state._replace(status=first_failure(state.status, *lost))


def _beside_hopf(model: Model, y: Array) -> Array:
    """A state on the small cycle that the normal form predicts round the equilibrium near y."""
    chart, (x, _) = from_state(model, y)
    value = leading_pair(spectrum(chart.jacobian(model, x)))
    l1, mode = normal_form(model, chart, x, value.imag)
    shift = 2 * mode.real * jnp.sqrt(jnp.abs(value.real / (l1 * value.imag))) / chart.slope(chart.point(x))
    # A run finds an attracting cycle from near the equilibrium, but must start close to a repelling one.
    repels = (value.real < 0) & (l1 > 0)
    most = jnp.where(repels, jnp.where(chart.log, _LARGEST_REPELLING, jnp.inf), _LARGEST_ATTRACTING)
    beside = chart.state(x + shift * jnp.minimum(1, jnp.min(most / jnp.abs(shift))))
    return jnp.where(jnp.all(jnp.isfinite(beside)), beside, y * (1 + _NUDGE * generic(len(y))))


def _find_and_describe(
    model: Model, guess: Guess | None, segments: int, rtol: Array, max_steps: ArrayLike, detect: bool
) -> Cycle:
    state = find_cycle(model, guess, segments, rtol, max_steps, detect)
    guard = Guard(state.status == Status.ok, model)
    u = follow_cycle(state.cycle, jnp.where(guard.ok, state.u, jnp.nan), guard.inputs)
    return describe_cycle(state.cycle, u, guard.inputs, state.blocks, state.status, guard)


# A small model's cycle takes less time than optimising its machine code would.
_cycle, _large_cycle = program(_find_and_describe), program(_find_and_describe, hot=True)


def follow_cycle(system: Shooting, u: Array, model: Model) -> Array:
    """A known cycle's unknowns as a differentiable function of the model."""
    return implicit_root(lambda u, args: args[0].residual(u, args[1]), u, (system, model))


def _smooth_multipliers(values: Array, args: tuple[Shooting, Array, Model]) -> Array:
    system, u, model = args
    block = jax.jacfwd(lambda x, span: system.shoot(x, span, model))
    blocks = jax.vmap(block)(system.nodes(u), system.spans(u, model))
    return track_product_eigenvalues(values, system.factors(u, model, blocks))


def describe_cycle(
    system: Shooting, u: Array, model: Model, blocks: Array, status: Array, guard: Guard[Model]
) -> Cycle:
    """The result for a root u of the system, whose segments have the Jacobians `blocks`."""
    args, period = (system, u, model), system.period(u, model)
    extent, (minimum, maximum), mean = cycle_extent(*args)
    sample = functools.partial(samples, SAMPLES)
    ys = differentiate_as(sample, sample(extent, jax.lax.stop_gradient(args)), args, extent)
    multipliers = product_eigenvalues(system.factors(u, model, blocks))
    stable = jnp.all(jnp.abs(multipliers) < 1)
    multipliers = differentiate_as(_smooth_multipliers, multipliers, args)
    fields = {
        "period": period,
        "ts": period * np.linspace(0, 1, SAMPLES),
        "ys": ys,
        "minimum": minimum,
        "maximum": maximum,
        "mean": mean,
        "multipliers": multipliers,
        "stable": stable,
        "_orbit": jax.lax.stop_gradient(system.orbit(u)),
    }
    return Cycle(**guard.outputs(fields), _solved=(system, u), status=status, labels=Labels.of(model))
