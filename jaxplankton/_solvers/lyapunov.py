"""Lyapunov exponents."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model, as_state
from .._model.scales import integrator_for, rate_scale, start_of, state_scale
from .._model.structure import check_model, structure
from .._model.totals import total_weights
from .._numerics.derivatives import or_nan
from .._numerics.linalg import complement, generic, qr, times
from .._numerics.status import Status, fails, first_failure
from .._numerics.tracing import is_traced
from .._stepping.integrate import UNDERFLOW, Integrator, Run
from .orbit import Extent
from .result import Labels, Result, deliver, dims, input_status

_BLOCKS, _TRANSIENT_BLOCKS = 20, 4
_STEPS_BETWEEN_QR = 8


class Lyapunov(Result):
    """Lyapunov `exponents` per unit time, descending, with their standard `error`.

    They sum to `mean_trace`, the Jacobian's mean trace over the `duration` of the run.
    """

    exponents: Float[Array, " modes"] = dims("mode")
    error: Float[Array, " modes"] = dims("mode")
    mean_trace: Float[Array, ""] = dims()
    duration: Float[Array, ""] = dims()


class Stretching(NamedTuple):
    """For each block of a run: how long it lasted, how much each direction grew, and its extent.

    `expansion` is the integral of the Jacobian's diagonal.
    """

    duration: Float[Array, " blocks"]
    growth: Float[Array, "blocks modes"]
    expansion: Float[Array, "blocks n"]
    extent: Extent

    def exponents(self) -> tuple[Array, Array]:
        """The mean rates of growth, and their standard errors from the scatter between blocks."""
        total, count = jnp.sum(self.duration), len(self.duration)
        rates = jnp.sum(self.growth, axis=0) / total
        scatter = self.growth - rates[None] * self.duration[:, None]
        return rates, jnp.sqrt(jnp.sum(scatter**2, axis=0) * count / (count - 1)) / total

    def underflow(self, lost: Array) -> Array:
        """A failure if one of the states that have become zero would grow again."""
        return fails(jnp.any(lost & (self.expansion[-1] > 0)), Status.underflow)


def lyapunov(
    model: Model, y0: Any = None, *, steps: Any = 720_000, duration: Any = None, throw: bool = True
) -> Lyapunov:
    """The Lyapunov exponents of the run from `y0`.

    Args:
        model: The model, forced or not. A conserved total's zero exponent is left out.
        y0: The start, by default the model's own.
        steps: The number of time steps; one loop takes about a hundred. The first sixth is a transient.
        duration: The time to average over, in the place of `steps`. A transient of a fifth of it comes first.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Lyapunov`. Its derivatives are NaN.

    The variational equations are integrated with the run, and orthonormalised by QR every few steps.
    """
    check_model(model)
    if not is_traced((steps, duration)) and not (
        steps >= 1000 and (duration is None or 0 < duration < np.inf)
    ):
        raise ValueError(f"steps must be 1000 or more and duration positive, not {steps} and {duration}")
    start = None if y0 is None else as_state(model, y0, "y0")
    length = (steps, np.inf) if duration is None else (2e9, duration)
    return deliver(_lyapunov(model, start, *(jnp.asarray(x, float) for x in length)), "lyapunov", throw)


@eqx.filter_jit
def _lyapunov(model: Model, y0: Array | None, steps: Array, duration: Array) -> Lyapunov:
    fixed, start = jax.lax.stop_gradient((model, start_of(model) if y0 is None else y0))
    integrator = integrator_for(fixed, state_scale(fixed, start), 1e-8, 200_000_000)
    run = integrator.start(fixed, 0.0, start)
    run = run._replace(status=first_failure(input_status(fixed, start), run.status))
    count, modes = _BLOCKS + _TRANSIENT_BLOCKS, len(start) - structure(model).totals
    run, blocks = stretch(fixed, integrator, run, modes, count, steps / count, duration / _BLOCKS)
    blocks = jax.tree.map(lambda a: a[_TRANSIENT_BLOCKS:], blocks)
    (rates, errors), total = blocks.exponents(), jnp.sum(blocks.duration)
    order = jnp.argsort(-rates)
    fields = (rates[order], errors[order], jnp.sum(blocks.expansion) / total, total)
    status = first_failure(
        run.status,
        blocks.underflow((run.y == 0) & (start > 0) & model.nonnegative),
        fails(~jnp.all(jnp.isfinite(rates)), Status.not_finite),
    )
    fields = or_nan(jnp.asarray(False), fields, (model, y0), keep_values=status == Status.ok)
    return Lyapunov(*fields, status=status, labels=Labels.of(model))


def stretch(
    model: Model,
    integrator: Integrator,
    run: Run,
    modes: int,
    blocks: int,
    steps: Any,
    duration: Any,
    ignored: Any = False,
) -> tuple[Run, Stretching]:
    """Carry `modes` perturbations along a run, in blocks that end after so many steps or so much time.

    States that are `ignored` are not perturbed.
    """
    scale, n = integrator.scale, len(run.y)
    rate = rate_scale(model, scale)
    level = complement(total_weights(model, scale) * scale[None])

    def field(t: Array, stack: Array) -> Array:
        """Rows: the state, the perturbations, and the integral of the Jacobian's diagonal."""
        f, columns = jax.vmap(
            lambda v: jax.jvp(lambda y: model(t, y), (stack[0],), (v,)), out_axes=(None, 0)
        )(np.eye(n))
        return jnp.concatenate([f[None], times(stack[1:-1], columns), (jnp.diagonal(columns) * scale)[None]])

    def normalised(y: Array, vectors: Array) -> tuple[Array, Array]:
        # Rounding would let a perturbation off the level of the totals, where it never decays.
        q, r = qr(times(level.T, jnp.where(ignored, 0.0, vectors / scale[None]).T))
        return jnp.concatenate([y[None], times(level, q).T * scale[None], jnp.zeros((1, n))]), jnp.log(
            jnp.diagonal(r)
        )

    def block(start: Run, _: None) -> tuple[Run, Stretching]:
        stop = start.t + duration

        def going(run: Run) -> Array:
            return (run.t < stop) & (run.steps - start.steps < steps) & (run.status == Status.ok)

        def step(_: Array, carry: tuple[Run, Extent]) -> tuple[Run, Extent]:
            run, piece = integrator.step(field, carry[0], jnp.minimum(stop, carry[0].t + 1e4 / rate))
            return run, carry[1].including(carry[0].t, piece.solution())

        def stride(carry: tuple[Run, Stretching]) -> tuple[Run, Stretching]:
            run, extent = jax.lax.fori_loop(0, _STEPS_BETWEEN_QR, step, (carry[0], carry[1].extent))
            # The integrator would drop a state that underflows together with its perturbations.
            y = jnp.where((jnp.abs(run.y[0]) < 1e10 * UNDERFLOW) & (run.f[0] < 0), 0.0, run.y[0])
            stack, growth = normalised(y, run.y[1:-1])
            expansion = carry[1].expansion + run.y[-1] / scale
            return run._replace(y=stack, f=field(run.t, stack)), Stretching(
                run.t - start.t, carry[1].growth + growth, expansion, extent
            )

        nothing = Stretching(jnp.zeros(()), jnp.zeros(modes), jnp.zeros(n), Extent.at(start.t, start.y[0]))
        return jax.lax.while_loop(lambda c: going(c[0]), stride, (start, nothing))

    stack = normalised(run.y, scale[None] * (generic(modes * n).reshape(modes, n) - 1))[0]
    run, stretching = jax.lax.scan(block, run._replace(y=stack, f=field(run.t, stack)), length=blocks)
    return run._replace(y=run.y[0], f=run.f[0]), stretching
