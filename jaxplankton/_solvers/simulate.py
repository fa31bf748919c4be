"""Trajectories."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.forcing import forcings
from .._model.model import Model, as_state
from .._model.scales import check_rtol, integrator_for, start_of, state_scale
from .._model.structure import check_model
from .._numerics.derivatives import differentiate_as, or_nan, shield
from .._numerics.status import Status, fails, first_failure
from .._numerics.tracing import is_traced
from .._stepping.diffrax_march import DiffraxMarch
from .._stepping.flow import March, flow, march
from .guess import Guess
from .result import Labels, Result, deliver, dims, input_status


class Trajectory(Result):
    """The states `ys` (time × state) at the times `ts`."""

    ts: Float[Array, " time"] = dims("time")
    ys: Float[Array, "time n"] = dims("time", "state")

    def as_guess(self) -> Guess:
        return Guess(self.ys[-1])


def simulate(
    model: Model,
    ts: Any,
    y0: Any = None,
    *,
    rtol: float = 1e-10,
    solver: diffrax.AbstractSolver | None = None,
    dt: float | None = None,
    max_steps: int = 20_000_000,
    throw: bool = True,
) -> Trajectory:
    """Run a model from `y0` at the time `ts[0]`.

    Args:
        model: The model.
        ts: Increasing times at which to return the state.
        y0: The start, by default the model's own.
        rtol: The relative error allowed in one step. The default gives about 1e-7 over tens of cycles.
        solver: Any diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model. It gets a million steps.
        dt: A fixed step, for a `solver` that has no error estimate.
        max_steps: The most steps that the default solver may take.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Trajectory`, differentiable in the model, `y0` and `ts`.

    The default method is Tsit5 under purely relative error control, so a concentration keeps its accuracy
    however deep it falls, and is never negative. Below 1e-290 it becomes 0.
    """
    check_model(model)
    ts = check_times(model, ts)
    check_rtol(rtol)
    start = None if y0 is None else as_state(model, y0, "y0")
    result = _simulate(
        model, ts, start, jnp.asarray(rtol, float), jnp.asarray(max_steps), _method(model, ts, solver, dt)
    )
    return deliver(result, "simulate", throw)


def check_times(model: Model, ts: Any) -> Any:
    """Times as a float array: NumPy if their values are known."""
    ts = jnp.asarray(ts, float) if is_traced(ts) else np.asarray(ts, float)
    if ts.ndim != 1 or len(ts) < 2:
        raise ValueError(
            f"ts must list two or more times, such as np.linspace(0, 100, 501), not shape {ts.shape}"
        )
    if isinstance(ts, np.ndarray):
        if not (np.isfinite(ts).all() and (np.diff(ts) >= 0).all() and ts[-1] > ts[0]):
            raise ValueError("ts must be finite and increasing")
        for low, high in (forcing.span() for forcing in forcings(model)):
            if ts[0] < low or ts[-1] > high:
                raise ValueError(
                    f"ts runs from {ts[0]:g} to {ts[-1]:g}, but the forcing is known from {low:g} to "
                    f"{high:g}; give the table period= or hold=True"
                )
    return ts


def _method(model: Model, ts: Any, solver: Any, dt: float | None) -> March:
    if solver is None:
        if dt is not None:
            raise ValueError("dt fixes the step of a solver given as solver=; the default chooses its own")
        return march
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(f"solver must be a diffrax solver such as diffrax.Kvaerno5(), not {solver!r}")
    if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"{type(solver).__name__} has no error estimate; give it a fixed step with dt=")
    jumps: set[float] = set()
    for times, period in filter(None, (forcing.kinks() for forcing in forcings(model))):
        shifts = np.zeros(1)
        if period is not None:
            if is_traced(ts):
                raise ValueError("with solver= and a periodic table, ts must be a NumPy array")
            shifts = period * np.arange((ts[0] - times[-1]) // period, (ts[-1] - times[0]) // period + 1)
        jumps.update(np.add.outer(shifts, times).ravel().tolist())
    return DiffraxMarch(solver, tuple(sorted(jumps)), dt)


@eqx.filter_jit
def _simulate(
    model: Model, ts: Array, y0: Array | None, rtol: Array, max_steps: Array, method: March
) -> Trajectory:
    inputs, settings = (model, ts, y0), (rtol, max_steps)
    ys, status = _run(method, settings, jax.lax.stop_gradient(inputs))
    # Whether a lane fails must be known before it is differentiated, so derivatives get a run of their own.
    ok = status == Status.ok
    ys = differentiate_as(lambda *given: _run(method, *given)[0], ys, shield(ok, inputs), settings)
    return Trajectory(ts, or_nan(ok, ys, inputs), status=status, labels=Labels.of(model))


def _run(
    method: March, settings: tuple[Array, Array], inputs: tuple[Model, Array, Any]
) -> tuple[Array, Array]:
    model, ts, y0 = inputs
    y0 = start_of(model) if y0 is None else y0
    ordered = jnp.all(jnp.isfinite(ts)) & jnp.all(jnp.diff(ts) >= 0)
    status = first_failure(input_status(model, y0), fails(~ordered, Status.invalid_times))
    integrator = integrator_for(model, state_scale(model, y0), *settings)
    flowed = flow(model, y0 * jnp.where(status == Status.ok, 1.0, jnp.nan), ts, integrator, method)
    return jnp.concatenate([y0[None], flowed.ys]), first_failure(status, flowed.status)
