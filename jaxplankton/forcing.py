"""Functions of time for a model's fields. Call one for its value, and its `rate` for its rate of change."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ._model.component import ANY, FRACTION, POSITIVE, parameter
from ._model.forcing import Constant, Forcing
from ._numerics.tracing import is_traced
from ._stepping.breaks import Times

__all__ = ["Constant", "Forcing", "Sinusoid", "Square", "Steps", "Table"]


class Sinusoid(Forcing):
    """The factor 1 + amplitude sin(2π t/period + phase)."""

    amplitude: Any = parameter(meaning="relative amplitude of the forcing", limits=ANY)
    period: Any = parameter(meaning="period of the forcing", unit="{time}", limits=POSITIVE)
    phase: Any = parameter(0.0, "phase of the forcing", "rad", limits=ANY)

    def __call__(self, t: ArrayLike) -> Array:
        return 1 + self.amplitude * jnp.sin(2 * jnp.pi * t / self.period + self.phase)


class Square(Forcing):
    """A switch, such as a light: `high` for the first share `on` of each period, and `low` for the rest.

    The integrator steps onto each switch, and derivatives in `on` and `period` count its moving.
    """

    on: Any = parameter(meaning="share of each period for which the forcing is high", limits=FRACTION)
    period: Any = parameter(meaning="period of the forcing", unit="{time}", limits=POSITIVE)
    low: Any = parameter(0.0, "value of the forcing while it is off", limits=ANY)
    high: Any = parameter(1.0, "value of the forcing while it is on", limits=ANY)

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.where(jnp.mod(t, self.period) < self.on * self.period, self.high, self.low)

    def switches(self) -> Times:
        share = jnp.where((self.on < 0) | (self.on > 1), 0.0, self.on)
        return Times(jnp.stack([jnp.zeros_like(share), share * self.period]), self.period)


class Steps(Forcing):
    """Values that each hold from their time until the next. The integrator steps onto each switch.

    Args:
        times: Increasing times. Like the values, they are parameters.
        values: The value from each time on.
        period: If given, the steps repeat. If not, the last value holds for ever, and the first also holds
            before its time.
    """

    times: Any = parameter(meaning="times at which the forcing switches", unit="{time}", limits=ANY)
    values: Any = parameter(meaning="values of the forcing from each time on", limits=ANY)
    period: Any = parameter(None, "period of the forcing", "{time}", limits=POSITIVE)

    def __init__(self, times: Any, values: Any, period: Array | float | None = None) -> None:
        xp = jnp if is_traced((times, values, period)) else np
        times, values = xp.asarray(times, float), xp.asarray(values, float)
        if times.ndim != 1 or not len(times) or values.shape != times.shape:
            raise ValueError(
                f"steps need one or more times and a value for each, not {times.shape} and {values.shape}"
            )
        if xp is np:
            if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
                raise ValueError("the times of steps must be finite and increasing")
            if not np.isfinite(values).all():
                raise ValueError(f"the steps have no value at time {times[~np.isfinite(values)][0]:g}")
            if period is not None and not times[-1] - times[0] < period:
                raise ValueError(
                    f"the steps span {times[-1] - times[0]:g}, but must span less than the period {period:g}"
                )
        self.times, self.values, self.period = times, values, period

    def __call__(self, t: ArrayLike) -> Array:
        if self.period is not None:
            t = self.times[0] + jnp.mod(t - self.times[0], self.period)
        passed = jnp.searchsorted(self.times, t, side="right", method="compare_all")
        return jnp.asarray(self.values)[jnp.maximum(passed - 1, 0)]

    def switches(self) -> Times:
        return Times(self.times, self.period)


class Table(Forcing):
    """Straight lines between tabulated values. The integrator steps onto each corner.

    Args:
        times: Increasing times. They are fixed: only `values` is a parameter.
        values: The value at each time.
        period: If given, the table repeats, and its last value joins its first.
        hold: Whether a table with no period keeps its end values beyond its ends. If not, it is an error
            to run beyond them.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    hold: bool = eqx.field(static=True)
    values: Any = parameter(meaning="tabulated values of the forcing", limits=ANY)

    def __init__(
        self, times: object, values: object, period: float | None = None, hold: bool = False
    ) -> None:
        times = np.asarray(times, float)
        values = values if eqx.is_array(values) or isinstance(values, list | tuple) else np.asarray(values)
        values = jnp.asarray(values, float)
        if times.ndim != 1 or len(times) < 2 or values.shape != times.shape:
            raise ValueError(
                f"a table needs two or more times and a value for each, not {times.shape} and {values.shape}"
            )
        if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise ValueError("a table's times must be finite and increasing")
        known = not is_traced(values)
        if known and not np.isfinite(values).all():
            raise ValueError(
                f"the table has no value at time {times[~np.isfinite(values)][0]:g}; drop that row"
            )
        if period is not None:
            if not times[-1] - times[0] <= period:
                raise ValueError(f"the table spans {times[-1] - times[0]:g}, more than its period {period:g}")
            if times[-1] - times[0] == period:
                if known and not np.isclose(values[0], values[-1], rtol=1e-9, atol=0):
                    raise ValueError(
                        "the table's first and last times are one period apart, but their values differ"
                    )
                times, values = times[:-1], values[:-1]
        self.times, self.values, self.hold = tuple(times.tolist()), values, hold
        self.period = None if period is None else float(period)

    def __call__(self, t: ArrayLike) -> Array:
        times, values = np.asarray(self.times), self.values
        if self.period is not None:
            t = times[0] + jnp.mod(t - times[0], self.period)
            times, values = np.append(times, times[0] + self.period), jnp.append(values, values[0])
        i = jnp.clip(jnp.searchsorted(times, t, side="right", method="compare_all") - 1, 0, len(times) - 2)
        slope = jnp.diff(values)[i] / jnp.asarray(np.diff(times))[i]
        line = values[i] + slope * (t - jnp.asarray(times)[i])
        before, after = (values[0], values[-1]) if self.hold or self.period else (jnp.nan, jnp.nan)
        return jnp.where(t < times[0], before, jnp.where(t > times[-1], after, line))

    def kinks(self) -> Times:
        return Times(self.times, self.period)

    def span(self) -> tuple[float, float]:
        return super().span() if self.hold or self.period else (self.times[0], self.times[-1])
