"""A fit's fields in a NetCDF file."""

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from ..._io.netcdf import write_groups
from ..._model.model import Model
from ..._model.outputs import output_layout, output_values
from ..._model.record import describe_model
from ..._model.scales import start_of
from ..._model.states import state_names
from ..posing.errors import Noise
from ..posing.settings import Settings
from .stored_model import decode, encode

if TYPE_CHECKING:
    from ..result import Fit

# Two machines give the same rates to the first share of each, or the second of the largest.
_SAME, _SAME_BESIDE_LARGEST = 1e-7, 1e-10


def write_fit(path: str | os.PathLike, fit: "Fit") -> None:
    model, table = fit.model, fit.observations
    labels = list(dict.fromkeys(table["series"]))
    plain = {
        "stored_model": encode(model),
        "settings": fit.settings._asdict()
        | {"solver": None, "conditions": [fit.settings.conditions.get(s, {}) for s in labels]},
        "noise": fit.noise._asdict(),
        "scales": fit.scales,
        "warnings": fit.warnings,
        "series_labels": [label.item() if isinstance(label, np.generic) else label for label in labels],
        "table_attrs": table.attrs,
    }
    attrs = describe_model(model) | {name: json.dumps(value, default=str) for name, value in plain.items()}
    arrays = {
        "y0": (("series", "state"), np.atleast_2d(fit.y0)),
        "rates": (("probe", "state"), _rates(model, table)),
        "correlation": (("row", "column"), fit.correlation.to_numpy()),
        "outputs": (("probe", "output"), _outputs(model, table)),
        "start_sse": ("start", fit.start_sse),
        "start_estimates": (("run", "column"), fit.start_estimates),
    }
    numbered = table.assign(series=pd.factorize(table["series"])[0])
    groups = {
        "/": xr.Dataset(
            arrays, attrs=attrs | {name: getattr(fit, name) for name in ("sse", "dof", "penalty", "n_fitted")}
        ),
        "/estimates": _as_dataset(fit.estimates.reset_index(), "unknown"),
        "/observations": _as_dataset(numbered, "observation"),
    }
    write_groups(path, "fit", groups)


def read_fit(path: str | os.PathLike, groups: Mapping[str, xr.Dataset], model: Model | type | None) -> dict:
    """The fields of a stored `Fit`. `model` is the user's class or instance, or None."""
    try:
        return _fields(groups, model)
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{str(path)!r} is damaged: it does not hold a whole fit") from error
    except ValueError as error:
        raise ValueError(f"cannot load {str(path)!r}: {error}") from None


def _fields(groups: Mapping[str, xr.Dataset], given: Model | type | None) -> dict:
    root = groups["/"]
    stored, settings, scales, warnings, labels, table_attrs = (
        json.loads(root.attrs[name])
        for name in ("stored_model", "settings", "scales", "warnings", "series_labels", "table_attrs")
    )
    model = decode(stored, given)
    table = _as_table(groups["/observations"])
    table["series"] = [labels[i] for i in table["series"]]
    table.attrs = table_attrs
    root = _from_version_1(root, table) if "noise" not in root.attrs else root
    same_states = json.loads(root.attrs["states"]) in (list(model.states), list(state_names(model)))
    probes = (("rates", _rates), ("outputs", _outputs))
    if not same_states or not all(
        _agree(probe(model, table), root[name].to_numpy()) for name, probe in probes
    ):
        raise ValueError(f"the equations of {type(model).__name__} are not those that were fitted")
    for group in ("free", "y0", "scales"):
        settings[group] = {name: tuple(bounds) for name, bounds in settings[group].items()}
    conditions = zip(labels, settings.get("conditions", ()), strict=False)
    settings["conditions"] = dict(conditions) if any(settings.get("conditions", ())) else {}
    settings["separate"] = tuple(settings.get("separate", ()))
    estimates, y0 = _as_table(groups["/estimates"]).set_index("parameter"), root["y0"].to_numpy()
    return {
        "model": model,
        "y0": y0[0] if len(y0) == 1 else y0,
        "scales": scales,
        "estimates": estimates,
        "correlation": pd.DataFrame(root["correlation"].to_numpy(), estimates.index, list(estimates.index)),
        "observations": table,
        "sse": float(root.attrs["sse"]),
        "dof": np.asarray(root.attrs["dof"]).item(),
        "start_sse": root["start_sse"].to_numpy(),
        "warnings": tuple(warnings),
        "settings": Settings(**settings),
        "noise": Noise(**json.loads(root.attrs["noise"])),
        "penalty": float(root.attrs["penalty"]),
        "n_fitted": np.asarray(root.attrs["n_fitted"]).item(),
        "start_estimates": root["start_estimates"].to_numpy(),
    }


def _from_version_1(root: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """Version 1 holds fits of states alone, under noise of one size, and not where the other runs ended."""
    sd = dict.fromkeys(table["variable"], float(np.sqrt(root.attrs["sse"] / root.attrs["dof"])))
    count = root.sizes["column"]
    return root.assign(
        outputs=(("probe", "output"), np.zeros((root.sizes["probe"], 0))),
        start_estimates=(("run", "column"), np.zeros((0, count))),
    ).assign_attrs(noise=json.dumps({"sd": sd}), penalty=0.0, n_fitted=count)


def _agree(found: np.ndarray, stored: np.ndarray) -> bool:
    size = np.max(np.abs(stored), initial=0, where=np.isfinite(stored))
    return found.shape == stored.shape and np.allclose(
        found, stored, rtol=_SAME, atol=_SAME_BESIDE_LARGEST * size, equal_nan=True
    )


def _probes(model: Model, table: pd.DataFrame) -> list[tuple[float, np.ndarray]]:
    """A few times and states, at which a class that has been edited since the fit gives itself away."""
    y0 = np.asarray(start_of(model))
    # The numbers are arbitrary, but stored files hold the rates at these very points.
    times = np.quantile(table["time"], [0, 0.37, 0.81])
    return [(t, y0 * np.cos(0.4 * i + 0.1 * np.arange(len(y0)) % 0.7)) for i, t in enumerate(times)]


def _rates(model: Model, table: pd.DataFrame) -> np.ndarray:
    return np.array([model(t, y) for t, y in _probes(model, table)])


def _outputs(model: Model, table: pd.DataFrame) -> np.ndarray:
    """The observed outputs alone, since a model may gain others."""
    layout, probes = output_layout(model), _probes(model, table)
    observed = [layout.index(name) for name in dict.fromkeys(table["variable"]) if name in layout]
    if not observed:
        return np.zeros((len(probes), 0))
    return np.array([output_values(model, t, jnp.asarray(y)) for t, y in probes])[:, observed]


def _as_dataset(table: pd.DataFrame, dimension: str) -> xr.Dataset:
    return xr.Dataset({name: (dimension, np.array(table[name].tolist())) for name in table})


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame({name: values.to_numpy().tolist() for name, values in dataset.variables.items()})
