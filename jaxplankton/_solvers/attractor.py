"""What a run ends up on."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._model.component import changed
from .._model.model import Model
from .._model.scales import start_of, with_solver
from .._model.states import state_count
from .._model.structure import check_model, is_forced, require_repeating, structure
from .._numerics.derivatives import Guard
from .._numerics.status import Status, fails, first_failure
from .._programs.digest import unchanged
from .._programs.program import program
from .._systems.shooting import Shooting
from .budget import within_budget
from .cycle import BUDGETS, count_segments, follow_cycle
from .equilibrium import follow_equilibrium
from .guess import Guess
from .method import as_array, by_suitable_method
from .orbit import cycle_extent
from .result import Labels, deliver, dims
from .settle import Kind, Search, Settling, begin, settle
from .stretching import stretch
from .summary import Summarised
from .waiting import waiting_for
from .watch import FEW_LOOPS

# The error of a time step on a cycle that has captured the run.
_RTOL = 1e-9
# A run that does not repeat is judged in so many blocks, after one in which its tangents settle.
_BLOCKS = 8
# On a torus no perturbation grows by more than this logarithm, and the extremes of the run's two halves agree
# to this share of their range.
_NEUTRAL_GROWTH, _STEADY_RANGE = 10.0, 0.01
# A run that drifts slowly along a family of near-cycles has no exponents either, but closes to within this.
_NEARLY_CLOSED = 3e-4
# In chaos a perturbation grows by this logarithm, at a rate of so many standard errors, and in the last block
# still at this share of its mean rate.
_CHAOTIC_GROWTH, _STANDARD_ERRORS, _STILL_GROWING = 30.0, 4.0, 0.1


class Attractor(Summarised):
    """Where a run ends up: its `kind`, and each state's `minimum`, `maximum` and `mean` there.

    A cycle has a `period`, in which it makes so many `loops`. A torus or chaos has a largest Lyapunov
    `exponent`. `extinct` marks the states that die out, and `y` is a state on the attractor.
    """

    kind: Int[Array, ""] = eqx.field(metadata={"enum": Kind})
    period: Float[Array, ""]
    minimum: Float[Array, " n"] = dims("state")
    maximum: Float[Array, " n"] = dims("state")
    mean: Float[Array, " n"] = dims("state")
    loops: Int[Array, ""] = dims()
    extinct: Bool[Array, " n"] = dims("state")
    exponent: Float[Array, ""] = dims()
    y: Float[Array, " n"] = dims("state")
    # The time at which `y` holds, and as much later as the extremes and means were measured for.
    _span: Float[Array, "2"] = dims()
    _solved: tuple[Shooting, Array] = dims()

    def as_guess(self) -> Guess:
        return Guess(self.y, period=self.period)


class _Wandering(NamedTuple):
    """A run that does not repeat."""

    bounds: Array
    mean: Array
    exponent: Array
    duration: Array


@unchanged()
def attractor(
    model: Model,
    y0: object = None,
    *,
    max_steps: ArrayLike = BUDGETS[-1],
    patience: ArrayLike = 300_000,
    segments: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Attractor:
    """Follow a run, and say whether it ends on an equilibrium, a cycle, a torus or chaos.

    Args:
        model: The model. A forced model's attractors are never equilibria.
        y0: The start, by default the model's own. It also sets the conserved totals.
        max_steps: The budget of time steps, of which one loop takes about fifty. When it is spent the
            status is `undecided`.
        patience: The steps to wait before calling a run chaotic or quasiperiodic. A chaotic transient that
            lasts longer passes for chaos.
        segments: As for `cycle`.
        solver: An adaptive diffrax solver to use in the place of our two methods.
        progress: Whether to show the time spent. By default it is shown once a direct call has proved long.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        An `Attractor`. The derivatives of a torus or of chaos are NaN.

    Examples:
        >>> found = jp.attractor(jp.models.NPZ().replace(q=0.11))
        >>> jp.Kind(int(found.kind)).name, round(float(found.period), 4)
        ('cycle', 33.8294)

    An equilibrium or cycle is confirmed by Newton's method and its stability once the run is well inside its
    linear neighbourhood. Other runs are judged by their Lyapunov exponents. See Parker & Chua (1989),
    Practical Numerical Algorithms for Chaotic Systems.
    """
    check_model(model)
    require_repeating(model)
    model = model if y0 is None else model.replace(y0=y0)
    segments = count_segments(model, segments)

    def solve(model: Model, detect: bool) -> Attractor:
        return within_budget(
            lambda steps: _attractor(model, segments, steps, as_array(patience), detect), model, max_steps
        )

    with waiting_for("attractor", progress, model, max_steps, patience):
        result = by_suitable_method(solve, with_solver(model, solver), max_steps, patience)
        return deliver(result, "attractor", throw)


def _judge(search: Search, state: Settling, steps: Array) -> tuple[Settling, _Wandering]:
    """Decide from `steps` more steps whether the run is chaotic or quasiperiodic."""
    model, watch = search.model, state.watch
    neutral = min(1 if is_forced(model) else 2, state_count(model) - structure(model).totals)
    integrator, count = changed(search.integrator, detector=None), _BLOCKS + 1
    run, blocks = stretch(model, integrator, watch.run, neutral, count, steps / count, jnp.inf, state.absent)
    blocks = jax.tree.map(lambda a: a[1:], blocks)
    (rates, errors), growth = blocks.exponents(), jnp.sum(blocks.growth, axis=0)
    halves = [jax.tree.map(lambda a, i=i: jnp.split(a, 2)[i], blocks.extent).merged().bounds for i in (0, 1)]
    extent = blocks.extent.merged()
    spread = (extent.bounds[1] - extent.bounds[0])[None]
    steady = jnp.all((jnp.abs(halves[1] - halves[0]) <= _STEADY_RANGE * spread) | watch.faded[None])
    never_closes = (watch.nearest > _NEARLY_CLOSED) & (watch.loops > FEW_LOOPS)
    torus = jnp.all(jnp.abs(growth) < _NEUTRAL_GROWTH) & steady & never_closes
    lasting = blocks.growth[-1, 0] > _STILL_GROWING * growth[0] / _BLOCKS
    chaos = (growth[0] > _CHAOTIC_GROWTH) & (rates[0] > _STANDARD_ERRORS * errors[0]) & lasting
    kind = jnp.where(chaos, Kind.chaotic, jnp.where(torus, Kind.quasiperiodic, Kind.undecided))
    status = first_failure(run.status, blocks.underflow((run.y == 0) & (watch.peak > 0) & model.nonnegative))
    judged = state._replace(kind=jnp.int32(kind), status=status, watch=watch._replace(run=run))
    duration = jnp.sum(blocks.duration)
    return judged, _Wandering(
        bounds=extent.bounds, mean=extent.integral / duration, exponent=rates[0], duration=duration
    )


def _follow_run(
    model: Model, segments: int, max_steps: Array, patience: Array, detect: bool
) -> tuple[Settling, _Wandering]:
    search, state = begin(model, start_of(model), None, segments, _RTOL, detect)
    # Each of two rounds waits until a count of steps, and then judges for a third as many. The second round
    # spends the rest of the budget.
    short = max_steps < 4 * patience
    waits = jnp.stack([jnp.minimum(patience, max_steps), jnp.where(short, max_steps, 3 * max_steps // 4)])
    trials = jnp.stack([jnp.where(3 * max_steps < 4 * patience, 0, patience // 3), max_steps - waits[1]])

    def wait_and_judge(carry: tuple[Array, Settling, _Wandering]) -> tuple[Array, Settling, _Wandering]:
        turn, state, wandering = carry
        state = settle(search, state, waits[turn])
        steps = trials[turn] * state.open
        judged = jax.lax.cond(steps > 0, lambda: _judge(search, state, steps), lambda: (state, wandering))
        return turn + 1, *judged

    n, zero = state_count(model), jnp.zeros(())
    nothing = _Wandering(bounds=jnp.zeros((2, n)), mean=jnp.zeros(n), exponent=zero, duration=zero)
    start = (jnp.asarray(0), state, nothing)
    return jax.lax.while_loop(lambda c: (c[0] < len(waits)) & c[1].open, wait_and_judge, start)[1:]


@program(hot=True)
def _attractor(model: Model, segments: int, max_steps: ArrayLike, patience: Array, detect: bool) -> Attractor:
    fixed = jax.lax.stop_gradient(model)
    state, wandering = _follow_run(fixed, segments, jnp.asarray(max_steps), patience, detect)
    status = first_failure(state.status, fails(state.kind == Kind.undecided, Status.undecided))
    ok, system, chart = status == Status.ok, state.cycle, state.cycle.chart
    steady, periodic = ok & (state.kind == Kind.equilibrium), ok & (state.kind == Kind.cycle)

    on_cycle, at_rest = Guard(periodic, model), Guard(steady, model)
    u = follow_cycle(system, jnp.where(periodic, state.u, jnp.nan), on_cycle.inputs)
    extent, bounds, mean = cycle_extent(system, u, on_cycle.inputs)
    extinct = jnp.where(steady | periodic, chart.pinned, state.watch.faded)
    # The rows are the minimum, the maximum, the mean and a state.
    rows = jnp.vstack([wandering.bounds, wandering.mean, state.watch.run.y]) * ~extinct[None]
    if not is_forced(model):
        rows = jnp.where(steady, chart.state(follow_equilibrium(at_rest.inputs, chart, state.x))[None], rows)
    rows = jnp.where(periodic, jnp.vstack([bounds, mean, system.orbit(u).nodes[0]]), rows)
    minimum, maximum, mean, y = Guard(steady | periodic, model).outputs(rows, keep_values=ok)
    period = on_cycle.outputs(system.period(u, on_cycle.inputs))
    measured = state.watch.run.t + jnp.stack([0.0, wandering.duration])
    return Attractor(
        kind=jnp.where(ok, state.kind, Kind.undecided),
        period=period,
        minimum=minimum,
        maximum=maximum,
        mean=mean,
        loops=jnp.where(periodic, extent.loops(), 0),
        extinct=extinct & ok,
        exponent=Guard(False, model).outputs(wandering.exponent, keep_values=ok & ~steady & ~periodic),
        y=y,
        _span=jax.lax.stop_gradient(jnp.where(periodic, jnp.stack([0.0, period]), measured * ~steady)),
        _solved=(system, u),
        status=status,
        labels=Labels.of(model),
    )
