"""The community that assembles from `y0`: a steady state that no absent species can invade."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model
from .._model.scales import integrator_for, start_of
from .._numerics.linalg import solve
from .._numerics.status import Status, fails, first_failure
from .._stepping.integrate import Piece
from .._systems.chart import Chart
from .homotopy import vanishing_exchange, without_exchange
from .steady import settle_on

# The run only picks among the steady states, so it is short and rough: some hundred oscillations.
_RUN_STEPS, _RUN_RTOL = 2000, 1e-6
# By this many of the chart's time units anything has settled, and the run may stop.
_HORIZON = 1e12
# The share of its usual size at which an absent species tries to invade.
_INVADERS = 1e-9
# A growth rate below this, in the chart's units, is rounding error.
_NO_GROWTH = 1e-13


def uninvadable_state(model: Model) -> tuple[Chart, Array, Array]:
    """The chart of its face, its coordinates there, and a status. Not differentiable."""
    chart = Chart.of(model)
    reached = _where_start_leads(model, chart)
    reservoir = jnp.where(chart.log, jnp.maximum(reached, _INVADERS * chart.scale), reached)
    x, extinct = vanishing_exchange(model, chart, reservoir)
    if model.nonnegative:
        chart = chart.on_face(model, extinct)
    x, status = settle_on(model, chart, without_exchange(model, chart, x))[0]
    status = first_failure(status, fails(is_invadable(model, chart, x), Status.not_converged))
    return chart, x, jnp.where(status == Status.not_converged, Status.no_community, status)


def is_invadable(model: Model, chart: Chart, x: Array) -> Array:
    """Whether any of an equilibrium's extinct states would grow from a trace.

    Traces cannot lower each other, so their block of the Jacobian has no negative entry off its diagonal.
    They all fade exactly if a steady inflow of each leads to positive amounts: its negative is an M-matrix.
    """
    block = jnp.where(chart.pinned[:, None] & chart.pinned[None], chart.jacobian(model, x), 0.0)
    losses = jnp.diag(jnp.where(chart.pinned, _NO_GROWTH, 1.0)) - block
    return ~jnp.all(solve(losses, jnp.ones_like(x)) > 0)


def _where_start_leads(model: Model, chart: Chart) -> Float[Array, " n"]:
    """The mean of a run from `y0`, weighted towards its end."""
    start = start_of(model)
    integrator = integrator_for(model, chart.scale, _RUN_RTOL, _RUN_STEPS)

    def update(mean: Array, t: Array, piece: Piece) -> Array:
        # The weight of a moment grows as the square of its time.
        share = 1 - (t / jnp.maximum(t + piece.h, np.finfo(float).tiny)) ** 3
        return jnp.where(piece.h > 0, mean + share * ((piece.y0 + piece.y1) / 2 - mean), mean)

    run = integrator.start(model, 0.0, start)
    _, mean = integrator.fold(model, run, _HORIZON / chart.rate, update, start)
    return jnp.where(jnp.all(jnp.isfinite(mean)), mean, start)
