"""Opening what the package stored."""

import os
from typing import Any

from ._io.netcdf import read_groups


def load(path: str | os.PathLike, model: Any = None) -> Any:
    """Open a saved `Diagram` or `Fit`, or a stored scan. Loading runs no code from the file.

    Args:
        path: The file, or a scan's store.
        model: For a fit of your own model, its class or an instance of it.
    """
    kind, groups = read_groups(path)
    if kind == "scan":
        return groups["/"]
    raise ValueError(f"{str(path)!r} holds a {kind!r}, which this release cannot open; upgrade jaxplankton")
