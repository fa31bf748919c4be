"""Printing tables, and writing a command's files."""

import math
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.files import printable, write_csv

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def say(text: str) -> None:
    """Print text as it is, in whatever the terminal can show."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding))


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float | np.number) and not isinstance(cell, bool)


def _cell(cell: object, digits: int) -> str:
    if isinstance(cell, float | np.floating):
        return "" if math.isnan(cell) else f"{cell + 0.0:.{digits}g}"
    return "" if cell is None else printable(str(cell)).replace("\n", " ")


def print_rows(
    header: Sequence[Any], rows: Iterable[Sequence[Any]], title: str = "", digits: int = 8
) -> None:
    """Print a table. Numbers stand to the right and NaN is blank. No cell is wrapped or cut short."""
    rows = list(rows)
    columns = []
    for i, name in enumerate(header):
        cells = [_cell(name, digits), *(_cell(row[i], digits) for row in rows)]
        width = max(map(len, cells))
        pad = str.rjust if any(_is_number(row[i]) for row in rows) else str.ljust
        columns.append([pad(cell, width) for cell in (cells[0], "-" * width, *cells[1:])])
    lines = ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
    say("\n".join([*([title] if title else []), *lines, ""]))


def print_table(table: "pd.DataFrame", title: str = "", digits: int = 8) -> None:
    """Print a DataFrame, with its index if that has a name."""
    table = _with_named_index(table)
    print_rows(list(table.columns), table.itertuples(index=False, name=None), title, digits)


def _with_named_index(table: "pd.DataFrame") -> "pd.DataFrame":
    return table.reset_index(allow_duplicates=True) if any(table.index.names) else table


class Files:
    """The files `folder/stem.ending` of one command. Make it before computing: it checks the folder."""

    def __init__(self, folder: Path, stem: str) -> None:
        self.folder, self.stem = folder.expanduser(), stem
        existing = next(path for path in (self.folder, *self.folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise ValueError(f"--out needs a folder, but {str(existing)!r} is a file")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise ValueError(f"cannot write in {str(existing)!r}; choose another --out")

    def _path(self, ending: str) -> Path:
        return self.folder / f"{self.stem}{ending}"

    def table(self, table: "pd.DataFrame", ending: str = ".csv") -> None:
        write_csv(_with_named_index(table), self._path(ending))
        say(f"wrote {self._path(ending)}")

    def figure(self, drawn: object, ending: str = ".png") -> None:
        """Write the figure behind the axes that a plot returned."""
        from ..plot import save

        save(drawn, self._path(ending))
        say(f"wrote {self._path(ending)}")

    def dataset(self, dataset: "xr.Dataset", kind: str, ending: str = ".nc") -> None:
        from .._io.netcdf import write_groups

        write_groups(self._path(ending), kind, {"/": dataset})
        say(f"wrote {self._path(ending)}")

    def result(self, result: Any, ending: str = ".nc") -> None:
        """Write a result that has `save`: a diagram or a fit."""
        result.save(self._path(ending))
        say(f"wrote {self._path(ending)}")
