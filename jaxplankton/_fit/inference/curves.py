"""The fitted curves at any times."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.model import Model
from ..._model.outputs import variable_layout, variable_values
from ..._programs.program import program
from ..._solvers.simulate import simulate
from ..objective.data import Data
from ..posing.schedule import in_first_lap

# A run has no repeating event before its first turn, so a cycle is run this many periods after time 0.
_EVENTS_UNDER_WAY = 100


def run_through(
    model: Model,
    start: np.ndarray,
    first: float,
    times: np.ndarray,
    names: Sequence[str],
    rtol: float = 1e-10,
) -> Float[np.ndarray, "times names"]:
    """States and outputs at times in any order, on the run that is at `start` at the time `first`."""
    ts, place = np.unique(times, return_inverse=True)
    ys = np.tile(start, (len(ts), 1))
    if (ts > first).any():
        ys = np.asarray(simulate(model, np.append(first, ts), start, rtol=rtol).ys)[1:]
    return _variables(model, ts, ys, names)[place]


def curve(
    model: Model, regime: str, start: np.ndarray, first: float, times: np.ndarray, names: Sequence[str]
) -> Float[np.ndarray, "times names"]:
    """States and outputs of one fitted series, which is at `start` at the time `first`."""
    if regime == "equilibrium":
        return _variables(model, times, np.tile(start, (len(times), 1)), names)
    if regime == "cycle":
        period = float(model.forcing_period)
        first += period * max(0, math.ceil(_EVENTS_UNDER_WAY - first / period))
        times = in_first_lap(times, first, period)
    return run_through(model, start, first, times, names)


def _variables(model: Model, ts: np.ndarray, ys: np.ndarray, names: Sequence[str]) -> np.ndarray:
    layout = variable_layout(model)
    columns = [layout.index(name) for name in names]
    if len(ts) and max(columns) >= ys.shape[1]:
        ys = np.asarray(_with_outputs(model, ts, ys))
    return ys[:, columns] if len(ts) else np.zeros((0, len(names)))


@program
def _with_outputs(model: Model, ts: Data, ys: Data) -> Array:
    return jax.vmap(lambda t, y: variable_values(model, t, y))(jnp.asarray(ts), jnp.asarray(ys))
