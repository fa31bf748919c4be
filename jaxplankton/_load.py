"""Opening what the package stored."""

import os
from pathlib import Path
from typing import Any

from ._diagram.result import read_diagram
from ._ensemble.result import read_ensemble
from ._fit.files.storage import read_fit
from ._fit.result import Fit
from ._io.netcdf import read_groups


def load(path: str | os.PathLike, model: Any = None) -> Any:
    """Open a saved `Diagram`, `Ensemble` or `Fit`, or a stored scan. Loading runs no code from the file.

    Args:
        path: The file, or a scan's store.
        model: For a fit of your own model, its class or an instance of it.

    Examples:
        >>> jp.diagram(jp.models.NPZ(), {"q": (0.015, 0.15)}, kinds=["equilibrium"]).save("q.nc")
        >>> jp.load("q.nc").points.kind.tolist()
        ['hopf', 'hopf', 'branch_point']
    """
    if Path(path).expanduser().is_dir():
        from ._scan.store import read_store

        return read_store(path)
    kind, groups = read_groups(path)
    if kind == "diagram":
        return read_diagram(groups)
    if kind == "ensemble":
        return read_ensemble(groups)
    if kind == "fit":
        return Fit(**read_fit(path, groups, model))
    return groups["/"]
