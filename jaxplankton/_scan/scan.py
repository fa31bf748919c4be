"""`jp.scan`."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._io.progress import progress_bar
from .._model.component import breach
from .._model.model import Model, limit_breaches
from .._model.structure import check_model
from .._numerics.tracing import is_traced
from .._programs.digest import unchanged
from .cluster import Cluster, check_client
from .memory import InMemory
from .outputs import lay_out, with_given_dims
from .points import read_points
from .schedule import compute
from .trace import Job, trace
from .workers import Threads


@unchanged()
def scan(
    fn: Callable[..., Any],
    model: Model,
    values: Mapping[str, Any] | pd.DataFrame,
    *,
    orbits: bool = False,
    dims: Mapping[str, Sequence[str] | str] | None = None,
    store: str | os.PathLike | None = None,
    client: object = None,
    progress: bool | None = None,
    threads: int | None = None,
    tile: int | None = None,
    chunk: int | None = None,
) -> xr.Dataset:
    """Evaluate `fn(model)` at many values of the parameters or of the start.

    Args:
        fn: A function of a model that JAX can trace, such as `jp.attractor`. It returns a result, a number,
            an array, or dicts and tuples of these.
        model: The model, which gives every value that is not varied.
        values: A dict of name to values, for the grid of all their combinations, or a DataFrame with one
            point a row. A name is a parameter's, or `y0.P` (or just `P`) for the start of a state.
        orbits: Whether to keep the orbits of `jp.cycle` and `jp.attractor`.
        dims: Names for the dimensions of plain arrays, such as `{"value": ("time", "state")}`.
        store: A Zarr folder that is written chunk by chunk. The same call resumes an unfinished one.
        client: A `dask.distributed.Client` whose workers do the computing.
        progress: Whether to show progress on standard error. By default it appears after a few seconds.
        threads: The number of threads, by default one for each core.
        tile: The number of points that run in lockstep, by default 32 on a CPU.
        chunk: About how many points go in each chunk of a new store.

    Returns:
        A dataset over the grid, or along `point`, with a variable for each field or key of the result. A
        point at which a solver failed holds NaN, and its `status` says why.

    Examples:
        >>> jp.scan(jp.equilibrium, jp.models.NPZ(), {"q": [0.05, 0.11, 0.14]}).stable.values.tolist()
        [True, False, True]

    The function is vectorised over a tile, and tiles are shared among all cores and local devices. A search
    for a cycle or an attractor gets a small budget of steps first, and a larger one only where it needs it.
    Points that turn out stiff are repeated by the stiff method.
    """
    if isinstance(fn, Model) or not callable(fn):
        raise ValueError("the function comes first, as in jp.scan(jp.attractor, model, {'q': values})")
    check_model(model)
    if is_traced(model):
        raise ValueError("jp.scan cannot run under jit, vmap or grad; use jax.vmap there")
    for name, count in (("threads", threads), ("tile", tile), ("chunk", chunk)):
        if count is not None and not (isinstance(count, int | np.integer) and count > 0):
            raise ValueError(f"{name} must be a positive whole number, not {count!r}")
    if client is not None:
        check_client(client)
    points = read_points(model, values)
    job = Job(fn, model, points.full_names, orbits, tile)
    traced = trace(job)
    frame, outputs = lay_out(model, points, with_given_dims(traced.outputs, dims or {}))
    for problem in limit_breaches(model, points.columns):
        _warn_of(problem)

    if store is None:
        results = InMemory(frame, points, outputs)
    else:
        from .store import Store, identity

        results = Store(store, identity(frame, points, traced, outputs), frame, points, outputs, chunk)
    if not (missing := results.missing()):
        return results.finish()

    unbroken = dict(enumerate(traced.constraints.items(), len(outputs)))
    workers = Threads(traced, tile, threads) if client is None else Cluster(client, job, traced)
    with contextlib.closing(workers), progress_bar("scan", sum(map(len, missing)), progress) as advance:
        for numbers, arrays in compute(traced, points, missing, workers):
            results.put(numbers, arrays[: len(outputs)])
            advance(len(numbers))
            for i, (name, limits) in list(unbroken.items()):
                if problem := breach(name, arrays[i], limits):
                    del unbroken[i]
                    _warn_of(problem)
    return results.finish()


def _warn_of(problem: str) -> None:
    warnings.warn(f"the scan passes a limit of meaning ({problem})", stacklevel=4)
