"""The `Diagram`, and its stored form."""

import dataclasses
import json
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._io.files import printable
from .._io.netcdf import write_groups
from .._model.model import html_table


class Described:
    """A result whose `attrs` say what was varied, and what its columns are called."""

    attrs: dict[str, str]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The varied parameters, with their ranges."""
        return {name: (low, high) for name, (low, high) in json.loads(self.attrs["ranges"]).items()}

    @property
    def states(self) -> dict[str, str]:
        """Each state's name in `points` and `branches`: its own, unless a parameter has that too."""
        return json.loads(self.attrs["state_columns"])

    @property
    def outputs(self) -> list[str]:
        """The names of the model's outputs, which each branch holds."""
        return json.loads(self.attrs.get("outputs", "[]"))

    def column(self, field: str) -> str:
        """A field's name in `points` and `branches`: its own, unless a parameter or state has that too."""
        return json.loads(self.attrs["field_columns"]).get(field, field)

    def unit(self, column: str) -> str:
        return json.loads(self.attrs["units"]).get(column, "")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Described):
    """A bifurcation diagram: its special `points`, its `branches`, and `attrs` on its origin."""

    points: pd.DataFrame
    branches: list[xr.Dataset]
    attrs: dict[str, str]

    def plot(self, ax: Any = None, y: str | None = None, legend: bool = True) -> Any:
        """Draw the diagram, and return its axes.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
            y: With one parameter, the state or output to show, or "period". By default P, or else the first
                state. An array is drawn as a line for each element.
            legend: Whether to add a legend.
        """
        from .. import plot

        return plot.diagram(self, ax, y, legend)

    def table(self) -> pd.DataFrame:
        """Every point of every branch, one a row, with no eigenvalues or multipliers."""
        parts = []
        for number, branch in enumerate(self.branches):
            columns: dict[str, Any] = {
                self.column("branch"): number,
                self.column("kind"): branch.attrs["kind"],
            }
            columns[self.column("extinct")] = branch.attrs["extinct"]
            for name, variable in branch.data_vars.items():
                if variable.ndim == 1:
                    columns[str(name)] = variable.to_numpy()
                elif variable.dims[1] == self.column("state"):
                    columns |= {
                        f"{name}_{s}": v for s, v in zip(self.states, variable.to_numpy().T, strict=True)
                    }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*self.ranges])

    def save(self, path: str | os.PathLike) -> None:
        """Write a NetCDF file that `jp.load` opens. A failure leaves an existing file whole."""
        groups = {
            "/": xr.Dataset(attrs=self.attrs),
            "/points": stored_table(self.points, self.column("point")),
        }
        groups |= {f"/branches/{i}": _split_complex(branch) for i, branch in enumerate(self.branches)}
        write_groups(path, "diagram", groups)

    def _heading(self) -> str:
        ranges = " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in self.ranges.items())
        kinds = Counter(branch.attrs["kind"] for branch in self.branches)
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "none"
        return f"Diagram of {self.attrs['model']} in {ranges}. Branches: {counts}."

    def _cells(self) -> pd.DataFrame:
        cells = self.points.map(lambda v: v if isinstance(v, str) else "" if np.isnan(v) else f"{v:.8g}")
        return cells.loc[:, (cells != "").any()]

    def __repr__(self) -> str:
        table = self._cells().to_string() if len(self.points) else "No special points."
        return printable(f"{self._heading()}\n{table}")

    def _repr_html_(self) -> str:
        cells = self._cells()
        return html_table(self._heading(), [tuple(cells.columns), *map(tuple, cells.to_numpy())])


def stored_table(table: pd.DataFrame, dimension: str) -> xr.Dataset:
    """A table of numbers and text as a dataset, from which `read_table` gives it back."""
    kinds = {name: None if pd.api.types.is_numeric_dtype(column) else str for name, column in table.items()}
    return xr.Dataset({name: (dimension, table[name].to_numpy(kind)) for name, kind in kinds.items()})


def read_table(stored: xr.Dataset) -> pd.DataFrame:
    columns = {str(name): variable.to_numpy() for name, variable in stored.data_vars.items()}
    return pd.DataFrame(columns).astype(
        {k: v.dtype if v.dtype.kind in "fi" else str for k, v in columns.items()}
    )


def own_attrs(root: xr.Dataset) -> dict[str, str]:
    """A file's attributes without the marks of its format."""
    return {name: value for name, value in root.attrs.items() if not name.startswith("jaxplankton_")}


def _split_complex(branch: xr.Dataset) -> xr.Dataset:
    """NetCDF has no complex numbers, so they get a last dimension of real and imaginary part."""
    parts = {
        name: ((*v.dims, "real_imag"), np.stack([v.real, v.imag], axis=-1), v.attrs)
        for name, v in branch.data_vars.items()
        if v.dtype.kind == "c"
    }
    return branch.assign(parts)


def _join_complex(branch: xr.Dataset) -> xr.Dataset:
    whole = {
        name: (v.dims[:-1], v.to_numpy()[..., 0] + 1j * v.to_numpy()[..., 1], v.attrs)
        for name, v in branch.data_vars.items()
        if "real_imag" in v.dims
    }
    return branch.assign(whole)


def read_diagram(groups: Mapping[str, xr.Dataset]) -> Diagram:
    """The diagram in a file's groups."""
    count = sum(name.startswith("/branches/") for name in groups)
    branches = [_join_complex(groups[f"/branches/{i}"]) for i in range(count)]
    return Diagram(read_table(groups["/points"]), branches, own_attrs(groups["/"]))
