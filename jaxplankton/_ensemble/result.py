"""The `Ensemble`, and its stored form."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from .._diagram.result import Described, own_attrs, read_table, stored_table
from .._io.files import printable
from .._io.netcdf import write_groups
from .._model.names import free_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Described):
    """Diagrams of many `samples`.

    `points` are the special points of all of them, with a column `sample`. `shares` has, along the parameter,
    the share of the samples with a `stable_equilibrium` and with a `stable_cycle`. `levels` has each sample's
    stable `equilibrium`, and its stable cycle's `minimum` and `maximum`. `failed` says why a sample has no
    diagram, and such a sample counts in no share.
    """

    points: pd.DataFrame
    shares: xr.Dataset
    levels: xr.Dataset
    samples: pd.DataFrame
    failed: dict[int, str]
    attrs: dict[str, str]

    def plot(self, y: str | None = None, axes: "list[Axes] | None" = None) -> "list[Axes]":
        """Draw the bands of a state's branches, the spread of each bifurcation, and the shares.

        Args:
            y: The state to show. By default P, or else the first.
            axes: Three axes to draw on. By default, those of a new figure.
        """
        from .. import plot

        return plot.ensemble(self, y, axes)

    def save(self, path: str | os.PathLike) -> None:
        """Write a NetCDF file that `jp.load` opens. A failure leaves an existing file whole."""
        root = xr.Dataset(
            attrs={**self.attrs, "failed": json.dumps(self.failed), "samples": len(self.samples)}
        )
        tables = {
            f"/{name}": stored_table(table, free_name("row", table.columns))
            for name, table in (("points", self.points), ("samples", self.samples))
        }
        write_groups(path, "ensemble", {"/": root, "/shares": self.shares, "/levels": self.levels, **tables})

    def __repr__(self) -> str:
        ((name, (low, high)),) = self.ranges.items()
        heading = f"Diagrams of {len(self.samples)} samples of {self.attrs['model']}"
        heading += f" in {name} from {low:g} to {high:g}"
        table = "No special points."
        if len(self.points):
            values = self.points.groupby(self.column("kind"))[name]
            table = values.agg(["count", "min", "median", "max"]).to_string()
        return printable(f"{heading}{f'; {len(self.failed)} failed' if self.failed else ''}.\n{table}")


def read_ensemble(groups: Mapping[str, xr.Dataset]) -> Ensemble:
    """The ensemble in a file's groups."""
    attrs = own_attrs(groups["/"])
    failed, count = json.loads(attrs.pop("failed")), int(attrs.pop("samples"))
    return Ensemble(
        points=read_table(groups["/points"]),
        shares=groups["/shares"],
        levels=groups["/levels"],
        samples=read_table(groups["/samples"]).reindex(range(count)),
        failed={int(sample): why for sample, why in failed.items()},
        attrs=attrs,
    )
