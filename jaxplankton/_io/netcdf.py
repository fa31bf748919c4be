"""The stored form of diagrams, scans and fits: NetCDF-4, marked with its kind and format version."""

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from .._version import __version__
from .files import replacing

FORMAT_VERSIONS = {"diagram": 1, "ensemble": 1, "fit": 2, "scan": 1, "trajectory": 1}
_KIND, _VERSION, RELEASE = "jaxplankton_format", "jaxplankton_format_version", "jaxplankton_version"
# NetCDF keeps "/" for groups, so names hold its full-width form on disk.
_SLASH = "\N{FULLWIDTH SOLIDUS}"


def marks(kind: str) -> dict[str, Any]:
    """The attributes by which `jp.load` knows a file, and the release that wrote it."""
    return {_KIND: kind, _VERSION: FORMAT_VERSIONS[kind], RELEASE: __version__}


def kind_of(attrs: Mapping[Any, Any], path: str | os.PathLike) -> str:
    """The kind of a stored result, if this release can read it."""
    if _KIND not in attrs or _VERSION not in attrs:
        raise ValueError(f"{str(path)!r} was not written by jaxplankton")
    kind, version = str(attrs[_KIND]), attrs[_VERSION]
    if not isinstance(version, numbers.Integral):
        raise ValueError(f"{str(path)!r} is damaged: its format version is {version!r}")
    if kind not in FORMAT_VERSIONS:
        raise ValueError(
            f"{str(path)!r} holds a {kind!r}, which this release cannot open; upgrade jaxplankton"
        )
    if int(version) > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{str(path)!r} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSIONS[kind]}; upgrade jaxplankton"
        )
    return kind


def _renamed(dataset: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = {*dataset.variables, *dataset.dims}
    return dataset.rename({name: str(name).replace(old, new) for name in names if old in str(name)})


def write_groups(path: str | os.PathLike, kind: str, groups: Mapping[str, xr.Dataset]) -> None:
    """Write datasets as the groups of one file. The group "/" holds the marks."""
    groups = {name: _renamed(dataset, "/", _SLASH) for name, dataset in groups.items()}
    groups["/"] = groups.get("/", xr.Dataset()).assign_attrs(marks(kind))
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")


def read_groups(path: str | os.PathLike) -> tuple[str, dict[str, xr.Dataset]]:
    """A file's kind, and its groups in memory under names such as "/" and "/points"."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"no file {str(path)!r}")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            groups = {node.path: node.to_dataset(inherit=False).load() for node in tree.subtree}
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{str(path)!r} is not a NetCDF file from jaxplankton, or is damaged") from error
    return kind_of(groups["/"].attrs, path), {name: _renamed(d, _SLASH, "/") for name, d in groups.items()}
