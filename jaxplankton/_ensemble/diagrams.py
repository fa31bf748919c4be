"""`diagrams`."""

import pickle
import warnings
from collections.abc import Collection, Mapping
from concurrent.futures import Executor, as_completed
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._diagram.request import Request, read_request
from .._diagram.tables import diagram_attrs, points_table
from .._io.progress import progress_bar
from .._model.model import Model
from .._model.names import free_name
from .._model.record import describe_model, parameter_attrs
from .._numerics.backend import cores
from .._programs.digest import thread_pool, unchanged
from .._scan.cluster import check_client
from .._scan.points import read_points
from .._scan.shipping import pack
from .member import LEVELS, Member, members
from .result import Ensemble

if TYPE_CHECKING:
    from distributed import Client

# The values of the parameter at which shares and bands are taken.
_GRID = 201
# Samples in one task: on a thread, where progress should be seen, and on a cluster, where a task costs more.
_BATCH, _CLUSTER_BATCH = 2, 16


@unchanged()
def diagrams(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    samples: pd.DataFrame,
    *,
    kinds: Collection[str] | None = None,
    doublings: int | None = None,
    uninvadable: bool | None = None,
    max_steps: int = 1500,
    client: "Client | None" = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Ensemble:
    """Compute a one-parameter diagram for each row of a table, to see what holds under uncertainty.

    Args:
        model: The model, which gives every value that the samples do not.
        ranges: The one parameter to vary, like `{"q": (0.015, 0.15)}`.
        samples: A row for each sample, as from `jp.sample` or `fit.posterior`. A column of the varied
            parameter is ignored.
        kinds: As for `diagram`: `["equilibrium"]` leaves out the cycles.
        doublings: As for `diagram`.
        uninvadable: As for `diagram`.
        max_steps: As for `diagram`.
        client: A `dask.distributed.Client` whose workers do the computing.
        threads: The number of threads, by default one for each core.
        progress: Whether to show progress. By default it appears after a few seconds.

    Returns:
        An `Ensemble`, in which samples are numbered by their rows from 0. One that fails harms no other.

    Examples:
        >>> samples = jp.sample(jp.models.NPZ(), 4, {"N0": (0.55, 0.7)})
        >>> ensemble = jp.diagrams(jp.models.NPZ(), {"q": (0.015, 0.15)}, samples)
        >>> float(ensemble.shares.stable_cycle.sel(q=0.11, method="nearest"))
        1.0

    Each sample is traced as by `diagram`, with the same compiled programs, and gives the same points.
    """
    if not isinstance(ranges, Mapping) or len(ranges) != 1:
        raise ValueError('diagrams vary one parameter, given like {"q": (0.015, 0.15)}')
    request = read_request(
        model, ranges, kinds=kinds, doublings=doublings, uninvadable=uninvadable, max_steps=max_steps
    )
    if not isinstance(samples, pd.DataFrame) or not len(samples):
        raise ValueError(
            "samples must be a DataFrame with a row for each, as from jp.sample or fit.posterior"
        )
    if threads is not None and not (isinstance(threads, int | np.integer) and threads > 0):
        raise ValueError(f"threads must be a positive whole number, not {threads!r}")
    points, (varied,) = read_points(model, samples), request.box.parameters
    columns = {
        n: c
        for (n, c), full in zip(points.columns.items(), points.full_names, strict=True)
        if full != varied.name
    }
    rows = [{name: column[i] for name, column in columns.items()} for i in range(len(samples))]
    grid = np.linspace(request.box.low[0], request.box.high[0], _GRID)
    if client is not None:
        check_client(client)
    executor = thread_pool(threads or cores()) if client is None else client.get_executor(pure=False)
    try:
        found = _computed(executor, request if client is None else pack(request), rows, grid, progress)
    finally:
        executor.shutdown(wait=False, **({"cancel_futures": True} if client is None else {}))
    ensemble = _gathered(request, found, grid, pd.DataFrame(columns, index=range(len(samples))))
    if ensemble.failed:
        first, why = next(iter(ensemble.failed.items()))
        warnings.warn(
            f"{len(ensemble.failed)} of {len(rows)} samples failed (see `failed`); sample {first}: {why}",
            stacklevel=3,
        )
    if losses := ensemble.attrs["warnings"].splitlines():
        warnings.warn(
            f"{len(losses)} diagrams may be incomplete, as attrs['warnings'] lists; {losses[0]}", stacklevel=3
        )
    return ensemble


def _shipped(packed: bytes, samples: list[Mapping[str, float]], grid: np.ndarray) -> list[Member | str]:
    return members(pickle.loads(packed), samples, grid)


def _computed(
    executor: Executor, request: Request | bytes, rows: list, grid: np.ndarray, progress: bool | None
) -> list[Member | str]:
    work, size = (_shipped, _CLUSTER_BATCH) if isinstance(request, bytes) else (members, _BATCH)
    with progress_bar("diagrams", len(rows), progress) as advance:
        tasks = [executor.submit(work, request, rows[i : i + size], grid) for i in range(0, len(rows), size)]  # pyright: ignore
        for task in as_completed(tasks):
            advance(len(task.result()))
    return [member for task in tasks for member in task.result()]


def _gathered(
    request: Request, found: list[Member | str], grid: np.ndarray, samples: pd.DataFrame
) -> Ensemble:
    box = request.box
    good = {i: member for i, member in enumerate(found) if isinstance(member, Member)}
    (name,), sample = box.names, free_name("sample", [*box.names, *box.columns.values()])
    points = points_table(box, [row for member in good.values() for row in member.rows])
    points.insert(
        0, sample, np.repeat(np.array(list(good), int), [len(member.rows) for member in good.values()])
    )
    shape = (len(good), len(grid), len(LEVELS), len(box.columns))
    levels = np.array([member.levels for member in good.values()]).reshape(shape)
    along = {name: (name, grid, parameter_attrs(box.parameters[0]))}
    dims = (sample, name, box.fields["state"])
    coords = {**along, sample: np.array(list(good), int), dims[2]: list(box.columns)}
    stable = xr.Dataset(
        {free_name(level, dims): (dims, levels[:, :, i]) for i, level in enumerate(LEVELS)}, coords
    )
    with np.errstate(invalid="ignore"):
        shares = np.isfinite(levels[..., 0]).sum(axis=0) / len(good)
    # With no cycles traced, nothing is known of them.
    cycling = shares[:, 1] if request.cycles or "cycle" in request.kinds else np.full(len(grid), np.nan)
    losses = [f"sample {i}: {'; '.join(member.losses)}" for i, member in good.items() if member.losses]
    return Ensemble(
        points=points,
        shares=xr.Dataset(
            {"stable_equilibrium": (name, shares[:, 0]), "stable_cycle": (name, cycling)}, along
        ),
        levels=stable,
        samples=samples,
        failed={i: why for i, why in enumerate(found) if isinstance(why, str)},
        attrs={**describe_model(box.model), **diagram_attrs(box), "warnings": "\n".join(losses)},
    )
