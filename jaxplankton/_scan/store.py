"""A scan's results in a Zarr folder, written chunk by chunk.

Zarr writes each file whole or not at all, so the files themselves are the record of progress: a chunk is
finished when every variable has its file.
"""

import math
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._io.netcdf import RELEASE, kind_of
from .._numerics.status import Status
from .._programs.spelling import digest
from .memory import as_slice
from .outputs import Output, shared_times
from .points import Points
from .trace import Traced

try:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec
except ImportError as error:
    raise ImportError("a scan's store needs zarr: in a checkout, pip install '.[dask]'") from error

_LAYOUT = "jaxplankton_store"
# A store has about so many chunks, so that a kill loses little; each within these points and bytes.
_USUAL_CHUNKS, _LEAST_CHUNK, _CHUNK_BYTES = 32, 32, 2**24
# A larger store is read only as its values are used.
_LOADED_BYTES = 2**27
_DIFFERENCES = {
    "points": "over other points",
    "model": "of another model, or with other parameter values",
    "function": "of another function or other equations (or by another release of jaxplankton or JAX)",
}
# Leaves room in a file name for the suffixes that tell clashing ones apart.
_LONGEST_NAME = 100


def identity(frame: xr.Dataset, points: Points, traced: Traced, outputs: list[Output]) -> dict[str, str]:
    """Digests of all that sets a scan's result."""
    return {
        "points": digest(list(points.columns.items()), points.shape, frame[points.dims[0]].values).text,
        "model": digest(sorted(item for item in frame.attrs.items() if item[0] != RELEASE), traced.base).text,
        "function": digest(traced.digest(), [(output.name, output.dims) for output in outputs]).text,
    }


class _Chunks:
    """Blocks of the grid whose points have consecutive numbers: some steps of one axis, by all later axes."""

    def __init__(self, grid: Iterable[int], shape: Iterable[int]) -> None:
        self.grid, self.shape = tuple(grid), tuple(shape)
        self.counts = tuple(-(-whole // part) for whole, part in zip(self.grid, self.shape, strict=True))
        corners = np.indices(self.counts).reshape(len(self.grid), -1) * np.array(self.shape)[:, None]
        self.edges = np.append(np.ravel_multi_index(tuple(corners), self.grid), math.prod(self.grid))

    @classmethod
    def of_about(cls, size: int, grid: tuple[int, ...]) -> "_Chunks":
        steps = (size // math.prod(grid[axis + 1 :]) for axis in range(len(grid)))
        return cls(grid, (min(max(step, 1), whole) for step, whole in zip(steps, grid, strict=True)))

    def numbers(self, chunk: int) -> range:
        return range(self.edges[chunk], self.edges[chunk + 1])

    def region(self, chunk: int) -> tuple[slice, ...]:
        places = zip(np.unravel_index(chunk, self.counts), self.shape, self.grid, strict=True)
        return tuple(slice(int(i) * part, min(int(i + 1) * part, whole)) for i, part, whole in places)


class _Folder:
    """An existing store, opened without changing it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.group = zarr.open_group(path, mode="r", zarr_format=3)
            attrs: dict[str, Any] = dict(self.group.attrs)
            self.layout: dict[str, Any] = attrs[_LAYOUT]
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(f"{str(path)!r} is not a scan's store, and was left as it is") from None
        kind_of(attrs, path)
        self.chunks = _Chunks(self.layout["shape"], self.layout["chunk"])

    def missing(self) -> list[range]:
        written = np.ones(self.chunks.counts, bool)
        for name in self.layout["variables"]:
            if not (self.path / name / "zarr.json").is_file():
                raise ValueError(f"the store {str(self.path)!r} has lost its variable {name!r}; scan anew")
            found = np.zeros_like(written)
            for file in os.scandir(self.path / name):
                # A power cut can leave a file empty.
                if re.fullmatch(r"c(\.\d+)+", file.name) and file.stat().st_size:
                    found[tuple(map(int, file.name.split(".")[1 : 1 + found.ndim]))] = True
            written &= found
        return [self.chunks.numbers(int(chunk)) for chunk in np.flatnonzero(~written)]

    def read(self) -> xr.Dataset:
        """The dataset: in memory if it is small, and otherwise read as its values are used."""
        stored = xr.open_dataset(self.path, engine="zarr", consolidated=False, decode_cf=False, cache=False)
        names: dict[Any, str] = self.layout["names"]
        coordinates = {name: _restored(stored.variables[name], names) for name in self.layout["coordinates"]}
        variables = {name: _restored(stored.variables[name], names) for name in self.layout["variables"]}
        dataset = xr.Dataset(
            {names[name]: variable for name, variable in variables.items()},
            {names[name]: variable for name, variable in coordinates.items()},
            {key: value for key, value in stored.attrs.items() if key != _LAYOUT},
        )
        try:
            dataset = dataset.load() if dataset.nbytes < _LOADED_BYTES else dataset
            return dataset.assign_coords(shared_times(dataset, len(self.chunks.grid)))
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"the store {str(self.path)!r} is damaged ({error}); scan anew") from error


def _restored(stored: xr.Variable, names: Mapping[Any, str]) -> xr.Variable:
    """A variable as it was before JSON and the file system had their say."""
    variable = stored.copy(deep=False)
    if variable.dtype.kind in "OT":
        variable = xr.Variable(variable.dims, np.array(variable.values.tolist(), str))
    variable.dims = tuple(names[dim] for dim in stored.dims)
    variable.encoding = {}
    variable.attrs = {
        key: np.array(value, variable.dtype) if isinstance(value, list) else value
        for key, value in stored.attrs.items()
    }
    return variable


def read_store(path: str | os.PathLike) -> xr.Dataset:
    """A stored scan, with a warning if it is unfinished."""
    folder = _Folder(Path(path).expanduser().resolve())
    if missing := sum(map(len, folder.missing())):
        warnings.warn(
            f"the scan in {str(path)!r} is unfinished: {missing:,} of {math.prod(folder.chunks.grid):,} "
            "points hold NaN, False or 0, and the status undecided; repeat the call of jp.scan to finish it",
            stacklevel=3,
        )
    return folder.read()


class Store:
    """Takes points in any order, and writes each chunk as soon as it is complete."""

    def __init__(
        self,
        path: str | os.PathLike,
        identity: dict[str, str],
        frame: xr.Dataset,
        points: Points,
        outputs: list[Output],
        chunk: int | None,
    ) -> None:
        path = Path(path).expanduser().resolve()
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            most = _CHUNK_BYTES // max(1, sum(output.nbytes for output in outputs))
            usual = min(max(points.size // _USUAL_CHUNKS, _LEAST_CHUNK), most)
            _create(path, identity, frame, points, outputs, _Chunks.of_about(chunk or usual, points.shape))
        self._folder, self._outputs = _Folder(path), outputs
        for part, difference in _DIFFERENCES.items():
            if self._folder.layout["identity"][part] != identity[part]:
                if RELEASE not in self._folder.group.attrs:  # Its digests were spelled otherwise.
                    difference = "by jaxplankton 0.1, which jp.load opens but this release cannot resume"
                raise ValueError(
                    f"the store {str(path)!r} holds a scan {difference}, and was left as it is; choose "
                    "another path, or delete it"
                )
        self._missing = self._folder.missing()
        self._arrays = [
            zarr.open_array(path / name, mode="r+").with_config({"write_empty_chunks": True})
            for name in (self._folder.layout["variables"] if self._missing else ())
        ]
        self._pending: dict[int, tuple[int, list[np.ndarray]]] = {}

    def missing(self) -> list[range]:
        return self._missing

    def put(self, numbers: np.ndarray, arrays: list[np.ndarray]) -> None:
        chunks = self._folder.chunks
        owners = np.searchsorted(chunks.edges, numbers, side="right") - 1
        for chunk in np.unique(owners).tolist():
            own, span = as_slice(np.flatnonzero(owners == chunk)), chunks.numbers(chunk)
            count, buffers = self._pending.pop(chunk, (0, []))
            buffers = buffers or [np.empty((len(span), *each.shape), each.dtype) for each in self._outputs]
            place = as_slice(numbers[own] - span.start)
            for buffer, array in zip(buffers, arrays, strict=True):
                buffer[place] = array[own]
            count += len(numbers[own])
            if count < len(span):
                self._pending[chunk] = count, buffers
                continue
            region = chunks.region(chunk)
            for stored, buffer in zip(self._arrays, buffers, strict=True):
                stored[region] = buffer.reshape(*(s.stop - s.start for s in region), *buffer.shape[1:])

    def finish(self) -> xr.Dataset:
        return self._folder.read()


def _file_names(names: Iterable[Any]) -> dict[Any, str]:
    """Names that are safe as folders, and that differ even where the file system ignores case."""
    found: dict[Any, str] = {}
    for name in dict.fromkeys(names):
        safe = re.sub(r"[^A-Za-z0-9_.,\[\]-]", "_", name)[:_LONGEST_NAME].strip("._") or "unnamed"
        while safe.lower() in {"zarr.json", *map(str.lower, found.values())}:
            safe += "_"
        found[name] = safe
    return found


def _as_json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in attrs.items()}


def _blank(output: Output) -> Any:
    """What a point holds until it is computed."""
    if output.dtype.kind == "f":
        return np.nan
    is_status = output.attrs.get("flag_meanings", "").startswith(f"{Status.ok.name} ")
    return output.dtype.type(Status.undecided if is_status else 0)


def _create(
    path: Path,
    identity: dict[str, str],
    frame: xr.Dataset,
    points: Points,
    outputs: list[Output],
    chunks: _Chunks,
) -> None:
    """Build the empty store beside its place and move it in, so that a kill leaves no half-made one."""
    if empty := [output.name for output in outputs if not output.nbytes]:
        raise ValueError(f"a store cannot hold the empty array {empty[0]!r}; leave it out of the result")
    dims = [dim for output in outputs for dim in points.dims + output.dims]
    names = _file_names([*frame.coords, *dims, *(output.name for output in outputs)])
    layout = {
        "identity": identity,
        "shape": points.shape,
        "chunk": [int(size) for size in chunks.shape],
        "coordinates": [names[name] for name in frame.coords],
        "variables": [names[output.name] for output in outputs],
        "names": {safe: name for name, safe in names.items()},
    }
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.zarr")
    try:
        group = zarr.create_group(draft, zarr_format=3, attributes={**frame.attrs, _LAYOUT: layout})

        def create(name: object, dims: Iterable[Any], attrs: Mapping[Any, Any], **options: Any) -> Any:
            return group.create_array(
                names[name],
                dimension_names=[names[dim] for dim in dims],
                attributes=_as_json(attrs),
                compressors=[BloscCodec(cname="lz4", clevel=1), Crc32cCodec()],
                chunk_key_encoding={"name": "default", "separator": "."},
                **options,
            )

        for name, values in frame.coords.items():
            dtype = str if values.dtype.kind in "OTU" else values.dtype
            create(name, values.dims, values.attrs, shape=values.shape, dtype=dtype)[:] = values.values
        for output in outputs:
            create(
                output.name,
                points.dims + output.dims,
                output.attrs,
                shape=points.shape + output.shape,
                chunks=(*layout["chunk"], *output.shape),
                dtype=output.dtype,
                fill_value=_blank(output),
            )
        if path.exists():
            path.rmdir()
        draft.rename(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
