"""The posterior density of a fit, and NumPyro's NUTS over it, as compiled programs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution
from numpyro.infer import NUTS

from ..._numerics.status import Status
from ..._programs.program import program
from ..objective.data import Data
from ..objective.likelihood import Filter, innovations, kalman_update
from ..objective.marching import Accuracy
from ..objective.segments import Cuts, Objective
from ..objective.shooting import linearise

# The iterations of one call. Between calls a chain shows its progress and can be interrupted.
CHUNK = 25
# A trajectory of more than 2^8 runs of the model is a sign of trouble that longer ones would not cure.
_TREE_DEPTH = 8
_FIRST_STEP = 0.5
# Above the usual 0.8, since longer steps diverge where the ridges curve.
_ACCEPTANCE = 0.9


class Ranges(NamedTuple):
    """Maps the whole line onto each quantity's range."""

    low: Float[Data, " quantities"]
    high: Float[Data, " quantities"]

    def constrain(self, z: Data) -> tuple[Array, Array]:
        """The values, and the logarithms of their slopes in z."""
        above, below = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(above, self.low, 0.0), jnp.where(below, self.high, 1.0)
        width, grown = jnp.where(above & below, high - low, 1.0), jnp.exp(jnp.where(above ^ below, z, 0.0))
        logistic = jnp.log(width) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        cases = [above & below, above, below]
        values = jnp.select(cases, [low + width * jax.nn.sigmoid(z), low + grown, high - grown], z)
        return values, jnp.select(cases, [logistic, z, z], 0.0)

    def release(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `constrain`, and the values' slopes in z."""
        rise, room = values - np.asarray(self.low), np.asarray(self.high) - values
        cases = [np.isfinite(rise + room), np.isfinite(rise), np.isfinite(room)]
        with np.errstate(invalid="ignore", divide="ignore"):
            z = np.select(cases, [np.log(rise / room), np.log(rise), np.log(room)], values)
            return z, np.select(cases, [rise * room / (rise + room), rise, -room], 1.0)


class Errors(NamedTuple):
    """For each observation, the root of its weight, its size of noise, and its place in the tracks."""

    weight: Float[Data, " observations"]
    size: Int[Data, " observations"]
    order: Int[Data, " observations"]
    follows: Bool[Data, " observations"]
    lags: Float[Data, " observations"]


class Target(eqx.Module):
    """The posterior of the estimates at `fitted` among the unknowns `u`, and of the noise.

    The chains move in w, for which z = `centre + root @ w`. `norm` restores the size of the roughness.
    """

    objective: Objective
    accuracy: Accuracy
    cuts: Cuts
    u: Float[Data, " unknowns"]
    fitted: Int[Data, " estimates"]
    units: Float[Data, " estimates"]
    norm: Float[Data, ""]
    errors: Errors
    ranges: Ranges
    centre: Float[Data, " quantities"]
    root: Float[Data, "quantities quantities"]
    priors: tuple[Distribution | None, ...]
    sizes: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)

    def values(self, w: Array) -> tuple[Array, Array]:
        return self.ranges.constrain(self.centre + self.root @ w)

    def potential(self, w: Array) -> Array:
        """Minus the logarithm of the density."""
        values, slopes = self.values(w)
        count, density = np.size(self.fitted), jnp.sum(slopes)
        for i, prior in enumerate(self.priors):
            if prior is not None:
                density += prior.log_prob(values[i])
            elif count <= i < count + self.sizes:
                density -= jnp.log(values[i])
        return -density - self._log_likelihood(*jnp.split(values, [count, count + self.sizes]))

    def _log_likelihood(self, estimates: Array, sizes: Array, shares: Array) -> Array:
        u = jnp.asarray(self.u).at[self.fitted].set(jnp.arcsinh(estimates / self.units))
        # The fit's own Jacobian gives the gradient, so that the run is never differentiated again.
        fixed = jax.lax.stop_gradient(u)
        found = linearise(self.objective, self.accuracy, self.cuts, fixed, jnp.array(True))
        misfits, roughness = found.misfits.at(u - fixed), found.roughness.at(u - fixed)
        size = sizes[self.errors.size]
        residuals = misfits * self.errors.weight / size
        logs = jnp.log(size)
        if len(shares):
            memory = _filter(self.errors, shares[0], shares[1] if len(shares) > 1 else jnp.zeros(()))
            residuals, logs = (
                innovations(memory, residuals),
                logs.at[memory.order].add(jnp.log(memory.spread)),
            )
        # The penalty is a prior whose width follows the noise.
        roughness = roughness * self.norm / jnp.exp(jnp.mean(logs))
        spreads = jnp.sum(jnp.where(self.objective.targets.censored, 0.0, logs)) + len(roughness) * jnp.mean(
            logs
        )
        total = -(residuals @ residuals + roughness @ roughness) / 2 - spreads
        return jnp.where(found.course.status == Status.ok, total, -jnp.inf)


def _filter(errors: Errors, autocorrelation: Array, nugget: Array) -> Filter:
    def step(doubt: Array, carry: Array) -> tuple[Array, tuple[Array, Array]]:
        doubt, gain, spread = kalman_update(doubt, carry, nugget)
        return doubt, (gain, spread)

    carry = jnp.exp(errors.lags * jnp.log(autocorrelation)) * errors.follows
    gain, spread = jax.lax.scan(step, jnp.zeros(()), carry)[1]
    return Filter(order=errors.order, carry=carry, gain=gain, spread=spread)


def _kernel(target: Target) -> NUTS:
    return NUTS(
        potential_fn=target.potential,
        step_size=_FIRST_STEP,
        target_accept_prob=_ACCEPTANCE,
        max_tree_depth=_TREE_DEPTH,
    )


@program
def begin(target: Target, key: Data, w: Data) -> tuple[list[Array], Array]:
    """The leaves of a chain's first state, and its potential."""
    state = _kernel(target).init(key, target.warmup, w)
    return jax.tree.leaves(state), state.potential_energy


@program(hot=True)
def advance(target: Target, leaves: list[Array]) -> tuple[list[Array], Array, Array]:
    """`CHUNK` iterations: the state's leaves after them, the values drawn, and which diverged."""
    kernel = _kernel(target)
    # NumPyro's kernel can step only after `init`, whose run of the model the compiler drops.
    form = kernel.init(jax.random.PRNGKey(0), target.warmup, jnp.zeros(len(target.priors)))

    def iterate(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        after = kernel.sample(state, (), {})
        return after, (target.values(after.z)[0], after.diverging)

    first = jax.tree.unflatten(jax.tree.structure(form), leaves)
    state, (values, diverged) = jax.lax.scan(iterate, first, length=CHUNK)
    return jax.tree.leaves(state), values, diverged
