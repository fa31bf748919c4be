"""How large the states are, as far as the data and the model's start tell before anything is fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.model import Model
from ..._model.outputs import output_layout, output_values
from ..._model.scales import state_scale
from ..._model.states import state_names
from ..._programs.program import program
from ..objective.data import Data
from .schedule import Schedule
from .settings import Condition, Settings

# A concentration moves by factors down to this share of the least one observed, or of its usual size.
_STATE_UNIT = 1e-2
# A node at exactly zero would never grow. These shares of the usual size stand for a zero that was
# observed, and for one in the model's start.
_SEEN_ZERO, _OWN_ZERO = 1e-3, 0.1
_PROBED_TIMES = 12


class Sizes(NamedTuple):
    """`seen` is what the data say of each state at each time (NaN if nothing), and `hidden` stands in for it.

    `scales` is a first guess of the factor from each variable to its observations.
    """

    typical: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]
    scales: Float[np.ndarray, " variables"]
    seen: Float[np.ndarray, "times n"]
    hidden: Float[np.ndarray, "times n"]


def find_sizes(
    model: Model,
    settings: Settings,
    schedule: Schedule,
    variables: list[str],
    seen: np.ndarray,
    starts: np.ndarray,
) -> Sizes:
    """`seen` has each variable's observations at every time, and `starts` each series' own `y0`."""
    n = starts.shape[1]
    if model.nonnegative:
        seen = np.where(seen <= 0, _SEEN_ZERO * np.abs(seen).mean(axis=0), seen)
    seen_size, own_size = np.abs(seen).mean(axis=0), np.asarray(state_scale(model, *starts[1:]))
    outputs = np.ones(len(variables) - n)
    if set(variables[n:]) & set(settings.scales):
        values = np.abs(np.asarray(output_values(model, schedule.ts[0], jnp.asarray(own_size))))
        outputs = values[[output_layout(model).index(name) for name in variables[n:]]]
    own_size = np.concatenate([own_size, np.where(outputs > 0, outputs, 1.0)])
    bounds = [settings.scales.get(name, (1.0, 1.0)) for name in variables]
    scales = np.clip(np.where(seen_size > 0, seen_size / own_size, 1.0), *np.transpose(bounds))
    units = typical = np.where(seen_size > 0, seen_size / scales, own_size)[:n]
    if model.nonnegative:
        least = (seen.min(axis=0) / scales)[:n]
        units = _STATE_UNIT * np.where((settings.residuals == "log") & (least > 0), least, typical)
    hidden = np.where((starts == 0) & model.nonnegative, _OWN_ZERO * typical, starts)
    return Sizes(
        typical=typical, units=units, scales=scales, seen=seen[:, :n], hidden=hidden[schedule.series_at]
    )


def absent_species(
    model: Model, condition: Condition, sizes: Sizes, times: np.ndarray
) -> Bool[np.ndarray, " n"]:
    """The states that a condition starts at zero, and that nothing brings in."""
    zero = np.array([model.nonnegative and condition.get(f"y0.{name}") == 0 for name in state_names(model)])
    if not zero.any():
        return zero
    y = np.where(zero, 0.0, sizes.typical)
    return zero & np.all(
        [np.asarray(model(t, y)) == 0 for t in np.linspace(times[0], times[-1], _PROBED_TIMES)], axis=0
    )


def euler_steps(model: Model, y: np.ndarray, units: np.ndarray) -> Float[np.ndarray, " n"]:
    """For each state near y, a time in which it changes by about its own size if all are out of balance."""
    size = np.hypot(y, units)
    speed = np.abs(np.asarray(_jacobian(model, y))) @ size / size
    speed = np.where(np.isfinite(speed), speed, 0.0)
    return 1 / np.where(speed > 0, speed, speed.max() or 1.0)


@program
def _jacobian(model: Model, y: Data) -> Array:
    return jax.jacfwd(lambda y: model(0.0, y))(y)
