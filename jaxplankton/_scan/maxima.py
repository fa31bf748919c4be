"""Return maps and orbit diagrams, both made of successive maxima."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._model.model import Model
from .._model.outputs import variable_layout
from .._model.record import describe_model, state_attrs
from .._model.structure import check_model
from .._solvers.section import maxima
from .scan import scan


def return_map(
    model: Model, state: str, y0: object = None, *, lag: int = 1, count: int = 500, **options: Any
) -> xr.Dataset:
    """Each maximum of a state with the one that follows it.

    Args:
        model: The model.
        state: The state or output whose maxima are taken.
        y0: The start, by default the model's own.
        lag: How many maxima later the second of a pair comes.
        count: The number of pairs.
        options: `skip` and `max_steps`, as for `jp.maxima`.

    Returns:
        A dataset of `current` and `next` along `event`.

    Examples:
        >>> pairs = jp.return_map(jp.models.NPZ().replace(q=0.11), "N")
        >>> round(float(pairs.current[-1]), 4), round(float(pairs.next[-1]), 4)
        (0.216, 0.216)

    This is the map of Lorenz (1963), J. Atmos. Sci. 20, 130.
    """
    for name, value in (("lag", lag), ("count", count)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}")
    found = maxima(model, state, y0, count=count + lag, **options)
    values, attrs = np.asarray(found[state]), state_attrs(model, state)
    pairs = {"current": ("event", values[:-lag], attrs), "next": ("event", values[lag:], attrs)}
    return xr.Dataset(pairs, attrs={**describe_model(model), "state": state, "lag": lag})


def orbit_diagram(
    model: Model,
    values: Mapping[str, Any],
    state: str,
    *,
    count: int = 100,
    skip: int = 300,
    max_steps: int = 50_000,
    **options: Any,
) -> xr.Dataset:
    """The successive maxima of a state against a parameter, with every run starting from `y0`.

    Args:
        model: The model.
        values: The parameter's name and values, such as `{"q": np.linspace(0.14, 0.143, 400)}`.
        state: The state or output whose maxima are taken. If it comes to rest, that value stands for them.
        count: How many maxima to keep at each value.
        skip: How many to pass over first, as a transient.
        max_steps: The most time steps to wait for one maximum.
        options: Those of `jp.scan`, such as `store`.

    Returns:
        A scan that holds `maxima` along `event`, and a `status`.

    Examples:
        >>> found = jp.orbit_diagram(jp.models.NPZ(), {"q": [0.09, 0.11]}, "N")
        >>> found.maxima.isel(event=-1).round(4).values.tolist()
        [0.2722, 0.216]

    It scans `maxima`; see Strogatz, Nonlinear Dynamics and Chaos, section 10.2.
    """
    check_model(model)
    variable_layout(model).index(state)

    def peaks(model: Model) -> dict[str, Any]:
        found = maxima(model, state, count=count, skip=skip, max_steps=max_steps)
        return {"maxima": found[state], "status": found.status}

    found = scan(peaks, model, values, dims={"maxima": "event"}, **options)
    found["maxima"].attrs.update(state_attrs(model, state))
    return found.assign_attrs(state=state)
