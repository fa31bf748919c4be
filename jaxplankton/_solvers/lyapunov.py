"""Lyapunov exponents."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model, as_state
from .._model.scales import integrator_for, start_of, state_scale, with_solver
from .._model.structure import check_model, structure
from .._numerics.derivatives import Guard
from .._numerics.status import Status, fails, first_failure
from .._numerics.tracing import is_traced
from .._programs.digest import unchanged
from .._programs.program import program
from .method import as_array, by_suitable_method, totals_status
from .result import Labels, Result, deliver, dims, input_status
from .stretching import stretch

# The scatter among the first number of blocks gives the error. The second number go before, as a transient.
_BLOCKS, _TRANSIENT_BLOCKS = 20, 4
# The error of a time step, far below that of sampling, and the steps that end even a run of a given duration.
_RTOL, _MOST_STEPS = 1e-8, 200_000_000
# Fewer steps would leave each block only a few.
_FEWEST_STEPS = 1000


class Lyapunov(Result):
    """Lyapunov `exponents` per unit time, descending, with their standard `error`.

    They sum to `mean_trace`, the Jacobian's mean trace over the `duration` of the run, to which each
    event adds the logarithm of its jump's determinant. A jump that forgets a state gives the exponent -inf.
    """

    exponents: Float[Array, " modes"] = dims("mode")
    error: Float[Array, " modes"] = dims("mode")
    mean_trace: Float[Array, ""] = dims()
    duration: Float[Array, ""] = dims()


@unchanged()
def lyapunov(
    model: Model,
    y0: object = None,
    *,
    steps: Array | float = 720_000,
    duration: Array | float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Lyapunov:
    """The Lyapunov exponents of the run from `y0`.

    Args:
        model: The model, forced or not. A conserved total's zero exponent is left out.
        y0: The start, by default the model's own.
        steps: The number of time steps; one loop takes about a hundred. The first sixth is a transient.
        duration: The time to average over, in the place of `steps`. A transient of a fifth of it comes first.
        solver: An adaptive diffrax solver to use in the place of our two methods.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Lyapunov`. It has no derivatives: they are NaN.

    Examples:
        >>> found = jp.lyapunov(jp.models.NPZ().replace(q=0.142, N0=1.0))
        >>> bool(found.exponents[0] > 4 * found.error[0])  # Chaos
        True

    The variational equations are integrated with the run, and orthonormalised by QR every few steps. See
    Benettin et al. (1980), Meccanica 15, 9.
    """
    check_model(model)
    known = not is_traced((steps, duration))
    if known and not (steps >= _FEWEST_STEPS and (duration is None or 0 < duration < np.inf)):
        raise ValueError(
            f"steps must be {_FEWEST_STEPS} or more and duration positive, not {steps} and {duration}"
        )
    start = None if y0 is None else as_state(model, y0, "y0")
    length = (steps, np.inf) if duration is None else (np.inf, duration)

    def solve(model: Model, detect: bool) -> Lyapunov:
        return _lyapunov(model, start, as_array(length[0], float), as_array(length[1], float), detect)

    return deliver(by_suitable_method(solve, with_solver(model, solver), start, length), "lyapunov", throw)


@program(hot=True)
def _lyapunov(model: Model, y0: Array | None, steps: Array, duration: Array, detect: bool) -> Lyapunov:
    fixed, start = jax.lax.stop_gradient((model, start_of(model) if y0 is None else y0))
    integrator = integrator_for(fixed, state_scale(fixed, start), _RTOL, _MOST_STEPS)
    run = integrator.start(fixed, 0.0, start)
    run = run._replace(status=first_failure(input_status(fixed, start), run.status))
    count, modes = _BLOCKS + _TRANSIENT_BLOCKS, len(start) - structure(model).totals
    run, blocks = stretch(
        fixed, integrator, run, modes, count, steps / count, duration / _BLOCKS, detect=detect
    )
    blocks = jax.tree.map(lambda a: a[_TRANSIENT_BLOCKS:], blocks)
    (rates, errors), total = blocks.exponents(), jnp.sum(blocks.duration)
    order = jnp.argsort(-rates)
    trace = jnp.where(jnp.any(rates == -jnp.inf), -jnp.inf, jnp.sum(blocks.expansion) / total)
    fields = dict(exponents=rates[order], error=errors[order], mean_trace=trace, duration=total)
    status = first_failure(
        run.status,
        totals_status(fixed, integrator, start, run.y),
        blocks.underflow((run.y == 0) & (start > 0) & model.nonnegative),
        fails(~jnp.all(rates < jnp.inf), Status.not_finite),
    )
    fields = Guard(False, (model, y0)).outputs(fields, keep_values=status == Status.ok)
    return Lyapunov(**fields, status=status, labels=Labels.of(model))
