"""The coordinates in which solvers see a model."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._model.component import changed
from .._model.model import Model
from .._model.scales import rate_scale, start_of, state_scale, typical_state
from .._model.structure import structure
from .._model.totals import total_weights
from .._numerics.eigen import is_hurwitz
from .._numerics.linalg import generic, solve, times

# Stand-ins for zero, tried in turn until the model's first two derivatives are finite.
_STAND_INS = np.array([0.0, 1e-280, 1e-60])
# A concentration below exp(DEEPEST) of its usual size would soon underflow. It is evaluated at that depth,
# where its growth rate per capita has long stopped changing, so a trough may be of any depth.
DEEPEST = -600.0
# The rounding error in a growth rate, in units of the chart's rate.
ROUNDING = 1e-14
# The greatest growth rate that an extinct state is given, in the same units.
STEEPEST = 1e6
# The pull is at most this many times the slowest state's rate, or its rounding would swamp that.
_PULL, _WEAKEST_PULL = 1e4, 1e-8
# An extinct state is neutral if its own slope is below this, in the chart's units.
_FLAT = 1e-20
# Whether it then grows is seen at the first share of its size, with other extinct states at the second, from
# a rate above the third.
_TRACE, _ABSENT, _GROWING = 1e-9, 1e-60, 1e-40
# The error of a logarithm is the relative error of its state, and so counts almost in full at any depth.
_LOG_RELATIVE = 0.1


class Chart(eqx.Module):
    """Unit-free coordinates x for the states y.

    A living concentration is `scale * exp(x)`, so it cannot cross zero and keeps its relative accuracy. Any
    other state is `scale * x`. A `pinned` state is extinct: it stays at zero, but perturbations of it count.
    """

    scale: Float[Array, " n"]
    rate: Float[Array, ""]
    log: Bool[Array, " n"]
    pinned: Bool[Array, " n"]
    # -1 or +1 where an extinct state has a zero eigenvalue whatever the parameters, as it decays or grows.
    neutral: Float[Array, " n"]
    # The share of its usual size at which an extinct state is evaluated.
    stand_in: Float[Array, ""]
    # How fast the totals are pulled onto their level, in units of the rate.
    pull: Float[Array, ""]

    @classmethod
    def of(cls, model: Model, *states: Array) -> "Chart":
        scale = state_scale(model, *states)
        log, pinned = jnp.full(len(scale), model.nonnegative), jnp.zeros(len(scale), bool)
        rate, pull = rate_scale(model, scale), jnp.ones(())
        if structure(model).totals:
            jacobian = jax.jacfwd(lambda y: jax.lax.stop_gradient(model)(0.0, y))(typical_state(scale))
            rates = jnp.max(jnp.abs(jacobian) * scale[None], axis=1) / scale / rate
            pull = jnp.clip(_PULL * jnp.min(jnp.where(rates > 0, rates, 1.0)), _WEAKEST_PULL, 1.0)
        return cls(scale, rate, log, pinned, neutral=jnp.zeros(len(scale)), stand_in=jnp.zeros(()), pull=pull)

    def on_face(self, model: Model, pinned: Bool[Array, " n"]) -> "Chart":
        """The chart of the face on which the `pinned` states are extinct."""
        model, direction = jax.lax.stop_gradient(model), self.scale * generic(len(self.scale))

        def derivatives(stand_in: Array) -> tuple[Array, Array]:
            y = direction * jnp.where(pinned, stand_in, 1.0)
            return jax.jvp(jax.jacfwd(lambda y: model(0.0, y)), (y,), (direction,))

        firsts, seconds = jax.vmap(derivatives)(jnp.asarray(_STAND_INS))
        best = jnp.argmax(jnp.all(jnp.isfinite(firsts + 0 * seconds), axis=(1, 2)))
        flat = pinned & (jnp.abs(jnp.diagonal(firsts[best])) < _FLAT * self.rate)
        grows = (
            model(0.0, direction * jnp.where(flat, _TRACE, jnp.where(pinned, _ABSENT, 1.0)))
            > _GROWING * direction
        )
        neutral = jnp.where(flat, jnp.where(grows, 1.0, -1.0), 0.0)
        stand_in = jnp.asarray(_STAND_INS)[best]
        return changed(self, log=self.log & ~pinned, pinned=pinned, neutral=neutral, stand_in=stand_in)

    @property
    def relative(self) -> Float[Array, " n"]:
        """How much of a coordinate's own size a Newton step is measured against."""
        return jnp.where(self.log, _LOG_RELATIVE, 1.0)

    def point(self, x: Array) -> Array:
        """The state at which the model is evaluated."""
        extinct = self.stand_in + (x - jax.lax.stop_gradient(x))
        living = jnp.where(self.log, jnp.exp(self._logarithms(x)), x)
        return self.scale * jnp.where(self.pinned, extinct, living)

    def _logarithms(self, x: Array) -> Array:
        return jnp.where(self.log, x + jax.lax.stop_gradient(jnp.maximum(DEEPEST - x, 0.0)), 0.0)

    def state(self, x: Array) -> Array:
        """The state to report."""
        return jnp.where(self.pinned | (self.log & (x < DEEPEST)), 0.0, self.point(x))

    def coordinates(self, y: Array) -> Array:
        return jnp.where(self.log, jnp.log(jnp.where(self.log, y / self.scale, 1.0)), y / self.scale)

    def slope(self, y: Array) -> Array:
        """dy/dx."""
        return jnp.where(self.log, y, self.scale)

    def velocity(self, model: Callable[[ArrayLike, Array], Array], x: Array, t: ArrayLike = 0.0) -> Array:
        """dx/dt at the time t, in units of the chart's rate."""
        y = self.point(x)
        # Written so that no derivative squares a tiny concentration.
        shrink = jnp.exp(-self._logarithms(x))
        return model(t, y) / (self.scale * self.rate) * shrink

    def level_normals(self, model: Model, y: Array) -> Float[Array, "totals n"]:
        """The gradients in x of the conserved totals."""
        return total_weights(model, self.scale) * self.slope(y)[None]

    def level_excess(self, model: Model, y: Array) -> Float[Array, " totals"]:
        """How far each total is from its value at `y0`."""
        return times(total_weights(model, self.scale), y - start_of(model))

    def to_level(self, model: Model, y: Array) -> Array:
        """The least change in x, to first order, that restores every total to its value at `y0`."""
        normals = self.level_normals(model, y) * ~self.pinned[None]
        if not len(normals):
            return jnp.zeros_like(y)
        sizes = jax.lax.stop_gradient(jnp.max(jnp.abs(normals), axis=1))
        normals = normals / jnp.where(sizes > 0, sizes, 1.0)[:, None]
        excess = self.level_excess(model, y) / jnp.where(sizes > 0, sizes, 1.0)
        return -times(normals.T, solve(times(normals, normals.T) + jnp.diag(sizes == 0), excess))

    def field(self, model: Model, x: Array, t: ArrayLike = 0.0) -> Array:
        """`velocity`, plus a pull onto the level of the totals.

        It has the model's equilibria on that level, and their eigenvalues, with -pull in the place of each
        total's 0. So a closed model needs no further care in any solver.
        """
        return self.velocity(model, x, t) + self.pull * self.to_level(model, self.point(x))

    def residual(self, model: Model, x: Array) -> Array:
        """The equations of an equilibrium."""
        # An extinct state is held still, as a power below 1 has an all but infinite slope in it.
        return jnp.where(self.pinned, x, self.field(model, jnp.where(self.pinned, 0.0, x)))

    def tangent(self, model: Model, x: Array, v: Array) -> Array:
        """`jacobian @ v`."""
        return jax.jvp(lambda x: self.field(model, x), (x,), (v,))[1] + self.neutral * v

    def jacobian(self, model: Model, x: Array) -> Float[Array, "n n"]:
        """A matrix whose eigenvalues decide an equilibrium's stability; none is zero for ever."""
        matrix = jax.vmap(lambda v: self.tangent(model, x, v), out_axes=1)(np.eye(len(x)))
        # A power below 1 is all but vertical at extinction, which would drown the other eigenvalues.
        return jnp.where(self.pinned[None], jnp.clip(matrix, -STEEPEST, STEEPEST), matrix)

    def is_stable(self, model: Model, x: Array) -> Bool[Array, ""]:
        """Whether an equilibrium is stable. An extinct species that neither grows nor fades makes it not."""
        return is_hurwitz(self.jacobian(model, x) + ROUNDING * jnp.diag(self.pinned))
