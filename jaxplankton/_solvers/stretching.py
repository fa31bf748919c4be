"""Carrying perturbations along a run, and orthonormalising them by QR (Benettin et al. 1980)."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model.events import has_events
from .._model.model import Model
from .._model.scales import rate_scale
from .._model.totals import total_weights
from .._numerics.linalg import complement, generic, qr, times
from .._numerics.status import Status, fails, first_failure
from .._stepping.breaks import Break
from .._stepping.extensions import AbstractStack
from .._stepping.integrate import UNDERFLOW, Field, Integrator, Run
from .extent import Extent

# So few accurate steps cannot bring two perturbations near to parallel.
_STEPS_BETWEEN_QR = 8
# A perturbation that a jump leaves this much smaller than the largest has been forgotten.
_FORGOTTEN = 1e-13
# Error control does not see a perturbation of this size. The stiff method must not resolve the fast ones.
_UNSEEN = 1e-30
# A mode is fast if one step of the stiff method shrinks it by more than so many e-folds.
_FAST = 1.0
# A run is stiff if its fastest mode decays by so many e-folds for each e-fold or radian of the slow motion.
_STIFF_RATIO = 300.0
# The integrator would drop a state that underflows together with its perturbations, so it goes sooner.
_DROPPED = 1e10 * UNDERFLOW


class Stretching(NamedTuple):
    """For each block of a run: how long it lasted, how much each direction grew, and its extent.

    `expansion` is the integral of the Jacobian's diagonal, with the logarithms of the jumps.
    """

    duration: Float[Array, " blocks"]
    growth: Float[Array, "blocks modes"]
    expansion: Float[Array, "blocks n"]
    extent: Extent

    def exponents(self) -> tuple[Array, Array]:
        """The mean rates of growth, and their standard errors from the scatter between blocks."""
        total, count = jnp.sum(self.duration), len(self.duration)
        rates = jnp.sum(self.growth, axis=0) / total
        scatter = jnp.where(rates[None] == -jnp.inf, 0.0, self.growth - rates[None] * self.duration[:, None])
        return rates, jnp.sqrt(jnp.sum(scatter**2, axis=0) * count / (count - 1)) / total

    def underflow(self, lost: Array) -> Array:
        """A failure if one of the states that have become zero would grow again."""
        return fails(jnp.any(lost & (self.expansion[-1] > 0)), Status.underflow)

    def is_stiff(self) -> Array:
        """Whether, within one block, the fastest mode has far outpaced the motion."""
        growth = jnp.where(jnp.isfinite(self.growth), self.growth, 0.0)
        motion = 1 + jnp.abs(growth[0]) + 2 * np.pi * jnp.max(self.extent.maxima)
        return -jnp.min(growth) > _STIFF_RATIO * motion


def _columns(function: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
    """A function's value, and the columns of its Jacobian as rows."""
    return jax.vmap(lambda v: jax.jvp(function, (y,), (v,)), out_axes=(None, 0))(np.eye(len(y)))


class _Perturbed(AbstractStack):
    """Rows: the state, the perturbations, and the expansion times the states' `scale`."""

    scale: Float[Array, " n"]
    integrals: ClassVar[int] = 1

    def extend(self, rates: Callable[[Any], Field], t: Array, state: Array) -> Array:
        f, columns = _columns(lambda y: rates(self.field)(t, y), state[0])
        return jnp.concatenate(
            [f[None], times(state[1:-1], columns), (jnp.diagonal(columns) * self.scale)[None]]
        )

    def cross(self, find: Callable[[Any], Break], t: Array, state: Array) -> Array:
        y, columns = _columns(lambda y: find(self.field).jump(t, y), state[0])
        factors = jnp.diagonal(qr(columns * self.scale[:, None] / self.scale[None])[1])
        volume, own = (jnp.log(jnp.abs(x) + UNDERFLOW) for x in (factors, jnp.diagonal(columns)))
        # An absent state is scaled by its own factor. The others share the rest of the change of volume.
        own = jnp.where(y == 0, own, 0.0)
        gain = own + (y != 0) * (jnp.sum(volume) - jnp.sum(own)) / jnp.maximum(jnp.sum(y != 0), 1)
        return jnp.concatenate([y[None], times(state[1:-1], columns), (state[-1] + gain * self.scale)[None]])


def stretch(
    model: Model,
    integrator: Integrator,
    run: Run,
    modes: int,
    blocks: int,
    steps: ArrayLike,
    duration: ArrayLike,
    ignored: ArrayLike = False,
    detect: bool = False,
) -> tuple[Run, Stretching]:
    """Carry `modes` perturbations along a run, in blocks that end after so many steps or so much time.

    States that are `ignored` are not perturbed. With `detect`, a stiff run gives up with `Status.stiff`.
    """
    scale, n = integrator.scale, len(run.y)
    field, longest = _Perturbed(model, scale), integrator.longest_step(rate_scale(model, scale))
    level = complement(total_weights(model, scale) * scale[None])
    lengths = np.where((np.arange(modes) > 0) & integrator.implicit, _UNSEEN, 1.0)
    units = scale[None] * lengths[:, None]

    def normalised(run: Run, y: Array, vectors: Array) -> tuple[Run, Array]:
        # Rounding would let a perturbation off the level of the totals, where it never decays.
        q, r = qr(times(level.T, jnp.where(ignored, 0.0, vectors / units).T))
        stack = jnp.concatenate([y[None], times(level, q).T * units, jnp.zeros((1, n))])
        factors = jnp.diagonal(r)
        if has_events(model):
            factors = jnp.where(factors < _FORGOTTEN * jnp.max(factors), 0.0, factors)
        return integrator.with_state(field, run, stack), jnp.log(factors)

    def block(start: Run, _: None) -> tuple[Run, Stretching]:
        stop = start.t + duration

        def going(run: Run) -> Array:
            return (run.t < stop) & (run.steps - start.steps < steps) & (run.status == Status.ok)

        def step(_: Array, carry: tuple[Run, Extent]) -> tuple[Run, Extent]:
            run, piece = integrator.step(field, carry[0], jnp.minimum(stop, carry[0].t + longest))
            return run, carry[1].including(carry[0].t, piece.solution())

        def stride(carry: tuple[Run, Stretching]) -> tuple[Run, Stretching]:
            before, so_far = carry
            count = 1 if integrator.implicit else _STEPS_BETWEEN_QR
            run, extent = jax.lax.fori_loop(0, count, step, (before, so_far.extent))
            y = jnp.where((jnp.abs(run.y[0]) < _DROPPED) & (run.f[0] < 0), 0.0, run.y[0])
            expansion = run.y[-1] / scale
            run, growth = normalised(run, y, run.y[1:-1])
            if integrator.implicit:
                volume = jnp.sum(expansion) if modes == level.shape[1] else None
                growth = _with_fast_modes(growth, before, run, units, volume)
            found = Stretching(run.t - start.t, so_far.growth + growth, so_far.expansion + expansion, extent)
            if detect:
                run = run._replace(status=first_failure(run.status, fails(found.is_stiff(), Status.stiff)))
            return run, found

        nothing = Stretching(jnp.zeros(()), jnp.zeros(modes), jnp.zeros(n), Extent.at(start.t, start.y[0]))
        return jax.lax.while_loop(lambda c: going(c[0]), stride, (start, nothing))

    perturbed = normalised(run, run.y, units * (generic(modes * n).reshape(modes, n) - 1))[0]
    perturbed, stretching = jax.lax.scan(block, perturbed, length=blocks)
    return integrator.with_state(model, perturbed, perturbed.y[0]), stretching


def _with_fast_modes(growth: Array, before: Run, after: Run, units: Array, volume: Array | None) -> Array:
    """The growth in one step of the stiff method, which damps a fast mode far less than the model does.

    Such a mode's rate is q . J q instead, as in continuous QR. If the change of `volume` is that of all the
    modes, the fast ones are scaled to make it up.
    """
    rates = [jnp.sum(run.y[1:-1] / units * (run.f[1:-1] / units), axis=1) for run in (before, after)]
    estimate = (after.t - before.t) * (rates[0] + rates[1]) / 2
    fast = (growth < -_FAST) & (estimate < -_FAST) & (np.arange(len(growth)) > 0) & jnp.isfinite(growth)
    if volume is not None:
        missing = volume - jnp.sum(jnp.where(fast, 0.0, growth))
        scaled = estimate * missing / jnp.sum(jnp.where(fast, estimate, 0.0))
        estimate = jnp.where(jnp.all(jnp.isfinite(growth)), scaled, estimate)
    return jnp.where(fast, estimate, growth)
