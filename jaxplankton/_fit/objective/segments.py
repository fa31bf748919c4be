"""What is fitted to what, and the runs of its segments from their nodes."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.status import Status
from .data import Data
from .design import Design
from .likelihood import Filter, Roughness, Targets
from .marching import Accuracy, Marched, Times, Treatments, march
from .settling import Lap, Regime, settle, with_totals


class Objective(eqx.Module):
    """What is fitted to what. The variables are the states, and then the model's outputs at `outputs`."""

    design: Design
    times: Times
    targets: Targets
    regime: Regime | None
    parameter_units: Float[Data, " p"]
    scale_units: Float[Data, " variables"]
    state_units: Float[Data, " n"]
    factor: Float[Data, " observations"]
    memory: Filter | None
    roughness: Roughness
    outputs: tuple[int, ...] = eqx.field(static=True)


class Cuts(NamedTuple):
    """For each time, the node whose segment it lies in. For each node, its time, and 1 if it has a gap."""

    owner: Int[np.ndarray, " times"]
    time: Int[np.ndarray, " nodes"]
    joins: Float[np.ndarray, " nodes"]


class Followed(NamedTuple):
    """The stack at each time. For each node, the end that it should meet, and the node that end ran from."""

    stacks: Float[Array, "times rows n"]
    ends: Float[Array, "nodes rows n"]
    before: Int[Array, " nodes"]
    lap: Float[Array, "series n n"] | None
    marched: Marched


def follow(
    objective: Objective, treatments: Treatments, accuracy: Accuracy, cuts: Cuts, nodes: Array, exactly: Array
) -> Followed:
    regime, times, units = objective.regime, objective.times, jnp.asarray(objective.state_units)
    free, n, count = len(objective.design.names), len(units), np.size(times.first)
    restarts = cuts.time[cuts.owner] == np.arange(len(cuts.owner))
    before = jnp.asarray(cuts.owner[cuts.time - 1])

    def run_from(nodes: Array) -> tuple[Array, Marched]:
        in_nodes = jnp.hypot(units[None], nodes)[:, None] * np.eye(n)[None]
        fresh = jnp.concatenate([nodes[:, None], jnp.zeros((len(nodes), free, n)), in_nodes], axis=1)
        fresh = fresh[cuts.owner]
        if regime is not None and regime.kind == "equilibrium":
            return fresh, _euler_step(treatments, regime, fresh)
        marched = march(
            treatments, accuracy, times, jnp.asarray(restarts), fresh, periodic=regime is not None
        )
        return jnp.where(restarts[:, None, None], fresh, marched.arrivals), marched

    if regime is None:
        stacks, marched = run_from(nodes)
        return Followed(
            stacks=stacks, ends=marched.arrivals[cuts.time], before=before, lap=None, marched=marched
        )

    def rescaled(series: Array, stack: Array) -> Array:
        return treatments(series).push(
            lambda model, y: with_totals(model, y, jnp.asarray(accuracy.scale)), stack
        )

    def lap_from(starts: Array) -> Lap:
        stacks, marched = run_from(nodes.at[:count].set(starts))
        images = marched.arrivals[times.last]
        images = jax.vmap(rescaled)(jnp.arange(count), images) if regime.closed else images
        peaks = jax.ops.segment_max(jnp.abs(stacks[:, 0]), times.series, count)
        return Lap(stacks=stacks, images=images, peaks=peaks, marched=marched)

    lap, moves, status = settle(regime, lap_from, nodes[:count], units, accuracy.rtol, exactly)
    own, in_starts = lap.stacks[:, : 1 + free], lap.stacks[:, 1 + free :]
    own += jnp.sum(moves[times.series][..., None] * in_starts[:, None], axis=2)
    slopes = jnp.hypot(units[None], lap.stacks[times.first, 0])
    return Followed(
        stacks=jnp.concatenate([own, jnp.where(exactly, 0.0, in_starts)], axis=1),
        ends=lap.marched.arrivals[cuts.time].at[:count].set(lap.images),
        before=before.at[:count].set(cuts.owner[jnp.maximum(times.last - 1, times.first)]),
        lap=lap.marched.arrivals[times.last, 1 + free :].transpose(0, 2, 1) / slopes[:, None],
        marched=lap.marched._replace(status=status),
    )


def _euler_step(treatments: Treatments, regime: Regime, stacks: Array) -> Marched:
    def step(series: Array, pace: Array, stack: Array) -> Array:
        return treatments(series).push(lambda model, y: y + pace * model(0.0, y), stack)

    arrivals = jax.vmap(step)(jnp.arange(len(stacks)), jnp.asarray(regime.pace), stacks)
    status = jnp.where(jnp.all(jnp.isfinite(arrivals)), jnp.int32(Status.ok), jnp.int32(Status.not_finite))
    return Marched(arrivals=arrivals, travel=0 * stacks[:, 0], steps=jnp.int32(0), status=status)
