"""The mean and the extremes of any state or output on a cycle or an attractor."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.model import Model
from .._model.outputs import value_of
from .._model.scales import integrator_for
from .._numerics.derivatives import Guard
from .._numerics.status import Status
from .._programs.digest import unchanged
from .._programs.program import program
from .._systems.shooting import Shooting
from .extent import Observe, traverse
from .orbit import measure, smooth_bounds, smooth_mean
from .result import Result
from .settle import Kind
from .variables import layout_of, over_batch

_STATISTICS = ("minimum", "maximum", "mean")
# The error of a mean in chaos is that of sampling, far above this. The span, not the steps, ends the run.
_RUN_RTOL, _RUN_STEPS = 1e-9, 10**8


class _Parts(NamedTuple):
    """What a summary reads. Given the whole result, its gradient would compile that of every field."""

    model: Model
    status: Array
    solved: tuple[Shooting, Array]
    # An attractor has these too.
    kind: Array | None
    y: Any
    span: Any

    @classmethod
    def of(cls, result: Result) -> "_Parts":
        fields = vars(result)
        return cls(
            model=fields["labels"].model,
            status=result.status,
            solved=fields["_solved"],
            kind=fields.get("kind"),
            y=fields.get("y"),
            span=fields.get("_span"),
        )


class Summarised(Result):
    """A result that holds each state's `minimum`, `maximum` and `mean`, and can work out an output's."""

    def mean_of(self, name: str) -> Array:
        """The mean over time of a state, an output or an element, in its own shape."""
        return self._summary("mean", name)

    def minimum_of(self, name: str) -> Array:
        """The least value of a state, an output or an element; of an array, that of each element."""
        return self._summary("minimum", name)

    def maximum_of(self, name: str) -> Array:
        """The greatest value of a state, an output or an element; of an array, that of each element."""
        return self._summary("maximum", name)

    @unchanged()
    def _summary(self, statistic: str, name: str) -> Array:
        if name in self.labels.layout:
            return self.labels.layout.take(getattr(self, statistic), name)
        shape = layout_of(self).shape(name)
        values = over_batch(lambda parts: _of_output(parts, statistic, name), self)(_Parts.of(self))
        return values.reshape(values.shape[:-1] + shape)


def _flat_value(name: str, model: Model, t: Array, y: Array) -> Array:
    return jnp.ravel(value_of(model, name, t, y))


@program
def _of_output(result: _Parts, statistic: str, name: str) -> Array:
    model, ok, observe = result.model, result.status == Status.ok, functools.partial(_flat_value, name)
    kind = Kind.cycle if result.kind is None else result.kind
    periodic = ok & (kind == Kind.cycle)
    values = _on_cycle(statistic, observe, Guard(periodic, (*result.solved, model)).inputs, periodic)
    if result.kind is None:
        return Guard(ok, model).outputs(values)
    steady = ok & (kind == Kind.equilibrium)
    at_rest = observe(Guard(steady, model).inputs, jnp.zeros(()), jnp.where(steady, result.y, 1.0))
    wandering = _on_run(statistic, observe, jax.lax.stop_gradient(result), ok & ~steady & ~periodic)
    values = jnp.where(periodic, values, jnp.where(steady, at_rest, wandering))
    return Guard(steady | periodic, model).outputs(values, keep_values=ok)


def _on_cycle(statistic: str, observe: Observe, cycle: tuple[Shooting, Array, Model], wanted: Array) -> Array:
    """The integrator steps for the states' sake, so its record only guides a second, exact evaluation."""
    system, u, model = cycle
    cycle = (system, jnp.where(wanted, u, jnp.nan), model)
    extent = measure(*cycle, observe)
    if statistic == "mean":
        return smooth_mean(observe, extent.bounds, cycle)
    return smooth_bounds(observe, extent.times, cycle)[_STATISTICS.index(statistic)]


def _on_run(statistic: str, observe: Observe, attractor: _Parts, wanted: Array) -> Array:
    """On a torus or in chaos: from a further run, as long as the one that measured the states."""
    model, (start, end) = attractor.model, attractor.span
    integrator = integrator_for(model, attractor.solved[0].chart.scale, _RUN_RTOL, _RUN_STEPS)
    span = jnp.stack([start, jnp.where(wanted, end, start)])
    reached, extent = traverse(model, integrator, attractor.y[None], span[None], observe)
    values = jnp.concatenate([extent.bounds, extent.integral[None] / (end - start)])
    return jnp.where(jnp.all(jnp.isfinite(reached)), values[_STATISTICS.index(statistic)], jnp.nan)
