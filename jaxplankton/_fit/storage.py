"""A fit's fields in a NetCDF file."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._io.netcdf import write_groups
from .._model.model import Model
from .._model.record import describe_model
from .settings import Settings
from .stored_model import decode, encode


def write_fit(path: str | os.PathLike, fields: Mapping[str, Any]) -> None:
    model, table = fields["model"], fields["observations"]
    labels = list(dict.fromkeys(table["series"]))
    plain = {
        "stored_model": encode(model),
        "settings": fields["settings"]._asdict(),
        "scales": fields["scales"],
        "warnings": fields["warnings"],
        "series_labels": [label.item() if isinstance(label, np.generic) else label for label in labels],
        "table_attrs": table.attrs,
    }
    attrs = describe_model(model) | {name: json.dumps(value, default=str) for name, value in plain.items()}
    arrays = {
        "y0": (("series", "state"), np.atleast_2d(fields["y0"])),
        "rates": (("probe", "state"), _rates(model, table)),
        "correlation": (("row", "column"), fields["correlation"].to_numpy()),
        "start_sse": ("start", fields["start_sse"]),
    }
    numbered = table.assign(series=pd.Index(labels).get_indexer(table["series"]))
    groups = {
        "/": xr.Dataset(arrays, attrs=attrs | {"sse": fields["sse"], "dof": fields["dof"]}),
        "/estimates": _as_dataset(fields["estimates"].reset_index(), "unknown"),
        "/observations": _as_dataset(numbered, "observation"),
    }
    write_groups(path, "fit", groups)


def read_fit(path: str | os.PathLike, groups: Mapping[str, xr.Dataset], model: Any) -> dict[str, Any]:
    """The fields of a stored `Fit`. `model` is the user's class or instance, or None."""
    try:
        return _fields(groups, model)
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{str(path)!r} is damaged: it does not hold a whole fit") from error
    except ValueError as error:
        raise ValueError(f"cannot load {str(path)!r}: {error}") from None


def _fields(groups: Mapping[str, xr.Dataset], given: Any) -> dict[str, Any]:
    root = groups["/"]
    stored, settings, scales, warnings, labels, table_attrs = (
        json.loads(root.attrs[name])
        for name in ("stored_model", "settings", "scales", "warnings", "series_labels", "table_attrs")
    )
    model = decode(stored, given)
    table = _as_table(groups["/observations"])
    table["series"] = [labels[i] for i in table["series"]]
    table.attrs = table_attrs
    rates = root["rates"].to_numpy()
    if list(model.states) != json.loads(root.attrs["states"]) or not np.allclose(
        _rates(model, table), rates, rtol=1e-7, atol=1e-10 * np.nanmax(np.abs(rates)), equal_nan=True
    ):
        raise ValueError(f"the equations of {type(model).__name__} are not those that were fitted")
    for group in ("free", "y0", "scales"):
        settings[group] = {name: tuple(bounds) for name, bounds in settings[group].items()}
    estimates, y0 = _as_table(groups["/estimates"]).set_index("parameter"), root["y0"].to_numpy()
    return {
        "model": model,
        "y0": y0[0] if len(y0) == 1 else y0,
        "scales": scales,
        "estimates": estimates,
        "correlation": pd.DataFrame(root["correlation"].to_numpy(), estimates.index, list(estimates.index)),
        "observations": table,
        "sse": float(root.attrs["sse"]),
        "dof": int(root.attrs["dof"]),
        "start_sse": root["start_sse"].to_numpy(),
        "warnings": tuple(warnings),
        "settings": Settings(**settings),
    }


def _rates(model: Model, table: pd.DataFrame) -> np.ndarray:
    """The rates at a few points, by which a class that has been edited since the fit is noticed."""
    y0 = np.asarray(model.y0, float)
    times = np.quantile(table["time"], [0, 0.37, 0.81])
    return np.array(
        [model(t, y0 * np.cos(0.4 * i + 0.1 * np.arange(len(y0)) % 0.7)) for i, t in enumerate(times)]
    )


def _as_dataset(table: pd.DataFrame, dimension: str) -> xr.Dataset:
    return xr.Dataset({name: (dimension, np.array(table[name].tolist())) for name in table})


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame({name: values.to_numpy().tolist() for name, values in dataset.variables.items()})
