"""Marching with any diffrax solver, under the same error control as the default."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

from .._numerics.linalg import generic
from .._numerics.status import Status, fails, first_failure
from .flow import Flowed
from .integrate import Field, Integrator, first_row


class DiffraxMarch(eqx.Module):
    """`jumps` lists the field's kinks over the run. A solver with no error estimate needs a fixed `dt`."""

    solver: Any = eqx.field(static=True)
    jumps: tuple[float, ...] = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def __call__(self, field: Field, y0: Array, ts: Array, integrator: Integrator) -> Flowed:
        scale = integrator.scale
        # Concentrations get relative control down to 1e-40 of their usual size; tangents need a floor.
        floor = np.full(y0.shape, 0.1)
        if integrator.nonnegative:
            floor[(0,) * (y0.ndim - 1)] = 1e-40
        unit = jnp.broadcast_to(scale, y0.shape)
        controller = diffrax.ConstantStepSize()
        if self.dt is None:
            controller = diffrax.PIDController(rtol=integrator.rtol, atol=integrator.rtol * floor)
            if self.jumps:
                controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.asarray(self.jumps))
        first = integrator.start(field, ts[0], y0)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: field(t, x * unit) / unit),
            self._solver(field, ts[0], jnp.where(y0 == 0, unit, y0), integrator.rtol),
            ts[0],
            jnp.where(first.status == Status.ok, ts[-1], ts[0]),
            self.dt or jnp.minimum(first.h, 1e-3 * (ts[-1] - ts[0])),
            y0 / unit,
            saveat=diffrax.SaveAt(ts=jnp.where(first.status == Status.ok, ts[1:], ts[0])),
            stepsize_controller=controller,
            max_steps=1_000_000,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        ys = jnp.asarray(solution.ys) * unit
        values = ys[(slice(None),) + (0,) * (y0.ndim - 1)]
        negative = integrator.nonnegative & jnp.any(values < -1e-9 * scale[None])
        status = first_failure(
            first.status,
            fails(negative, Status.negative),
            fails(solution.result == diffrax.RESULTS.max_steps_reached, Status.step_limit),
            fails(
                (solution.result != diffrax.RESULTS.successful) | ~jnp.all(jnp.isfinite(ys)), Status.stalled
            ),
        )
        if integrator.nonnegative:
            ys = jnp.where((floor < 0.1)[None] & (ys < 0), 0.0, ys)
        return Flowed(jnp.where(status == Status.ok, ys, jnp.nan), solution.stats["num_steps"], status)

    def _solver(self, field: Field, t: Array, y: Array, rtol: Array) -> Any:
        """The solver, with tolerances for its implicit stages unless it has its own.

        A stage is a slope, which near a steady state is all rounding error, so the controller's purely
        relative tolerance could never be met.
        """
        finder = getattr(self.solver, "root_finder", None)
        if finder is None or isinstance(finder.atol, int | float):
            return self.solver
        change = jax.jvp(lambda y: field(t, y), (y,), (y * generic(y.size).reshape(y.shape),))[1]
        fastest = jnp.nan_to_num(jnp.max(jnp.abs(first_row(change) / first_row(y))))
        return eqx.tree_at(
            lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
            self.solver,
            (rtol, 1e-13 * fastest + 1e-300, optx.rms_norm),
        )
