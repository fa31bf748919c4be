"""Trajectories."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.component import changed
from .._model.forcing import forcings
from .._model.model import Model, as_state
from .._model.scales import (
    check_rtol,
    detector_for,
    integrator_for,
    is_stiff,
    method_is_open,
    start_of,
    state_scale,
    stiffened,
    with_solver,
)
from .._model.structure import check_model
from .._numerics.derivatives import Guard, differentiate_as
from .._numerics.status import Status, fails, first_failure
from .._numerics.tracing import is_traced
from .._programs.digest import unchanged
from .._programs.program import program
from .._stepping.flow import flow
from .guess import Guess
from .method import as_array, by_suitable_method
from .result import Labels, Result, deliver, dims, input_status


class Trajectory(Result):
    """The states `ys` (time × state) at the times `ts`."""

    ts: Float[Array, " time"] = dims("time")
    ys: Float[Array, "time n"] = dims("time", "state")

    def as_guess(self) -> Guess:
        return Guess(self.ys[-1])


@unchanged()
def simulate(
    model: Model,
    ts: Any,
    y0: object = None,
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
        solver: A diffrax solver to use in the place of our two methods, such as `diffrax.Dopri8()`.
        dt: A fixed step, for a `solver` that has no error estimate.
        max_steps: The most steps to take.
        throw: Whether a failure raises `SolveError` when called directly.

    Returns:
        A `Trajectory`, differentiable in the model, `y0` and `ts`.

    Examples:
        >>> run = jp.simulate(jp.models.NPZ(), [0, 500, 1000])
        >>> round(float(run["P"][-1]), 6)
        0.035

    The method is Tsit5 or, for a stiff model, Rodas5P. Error control is purely relative, so a concentration
    keeps its accuracy however deep it falls, and is never negative. Below 1e-290 it becomes 0. A sample at
    the time of an event is the state before it. See Tsitouras (2011), Comput. Math. Appl. 62, 770, and
    Steinebach (2023), BIT 63, 27.
    """
    check_model(model)
    ts = check_times(model, ts)
    check_rtol(rtol)
    start = None if y0 is None else as_state(model, y0, "y0")
    if dt is not None and solver is None:
        raise ValueError("dt fixes the step of a solver given as solver=; the default chooses its own")
    if dt is not None and not is_traced(dt) and not 0 < dt < np.inf:
        raise ValueError(f"dt must be positive, not {dt}")
    settings = _Settings(
        as_array(rtol, float), as_array(max_steps), None if dt is None else as_array(dt, float)
    )

    model = with_solver(model, solver, dt)

    def solve(chosen: Model, detect: bool) -> Trajectory:
        # A copy of the model would be traced again for its digest, which takes longer than a small run.
        return _simulate(model, ts, start, settings, detect, stiff=is_stiff(chosen))

    result = by_suitable_method(solve, model, ts, start, settings)
    return deliver(result, "simulate", throw)


def check_times(model: Model, ts: object) -> Any:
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


def suited(model: Model, ts: object, y0: object = None) -> Model:
    """The model or, if a run over these times is stiff, a copy that is stepped by the stiff method."""
    if not method_is_open(model):
        return model
    found = simulate(model, ts, y0, throw=False).labels.model
    return stiffened(model) if found is not None and is_stiff(found) else model


class _Settings(NamedTuple):
    rtol: Array
    max_steps: Array
    dt: Array | None


@program(hot=True)
def _simulate(
    model: Model, ts: Array, y0: Array | None, settings: _Settings, detect: bool, stiff: bool
) -> Trajectory:
    model = stiffened(model) if stiff else model
    inputs = (model, ts, y0)
    ys, status = _run(settings, jax.lax.stop_gradient(inputs), detect)
    # Whether a lane fails must be known before it is differentiated, so derivatives get a run of their own.
    guard = Guard(status == Status.ok, inputs)
    ys = differentiate_as(lambda *given: _run(*given)[0], ys, guard.inputs, settings)
    return Trajectory(ts, guard.outputs(ys), status=status, labels=Labels.of(model))


def _run(settings: _Settings, inputs: tuple[Model, Array, Any], detect: bool = False) -> tuple[Array, Array]:
    model, ts, y0 = inputs
    y0 = start_of(model) if y0 is None else y0
    ordered = jnp.all(jnp.isfinite(ts)) & jnp.all(jnp.diff(ts) >= 0)
    status = first_failure(input_status(model, y0), fails(~ordered, Status.invalid_times))
    detector = detector_for(model, ts[-1]) if detect else None
    integrator = integrator_for(
        model, state_scale(model, y0), settings.rtol, settings.max_steps, detector=detector
    )
    start = y0 * jnp.where(status == Status.ok, 1.0, jnp.nan)
    flowed = flow(model, start, ts, changed(integrator, dt=settings.dt), whole_in_start=False)
    return jnp.concatenate([y0[None], flowed.ys]), first_failure(status, flowed.status)
