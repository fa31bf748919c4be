"""`jaxplankton margin`."""

from typing import Annotated

import numpy as np
import typer

from .._model.names import find_parameter
from .._solvers.margin.boundary import Crossing
from .._solvers.margin.solver import margin as find_margin
from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Settings, read_number
from .output import Files, print_table, say


def margin(
    name: ModelName,
    over: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=SCALE]",
            help="A parameter that may change, and its logarithm's scale. Repeatable. By default all.",
        ),
    ] = None,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = OUT,
) -> None:
    """Find the least change of the parameters that changes the equilibrium's stability."""
    import pandas as pd

    from .. import plot

    files, model = Files(out, f"{short_name(name)}-margin"), load_model(name, closure, settings, freeze)
    pairs = [part.partition("=") for text in over or () for part in text.split(",") if part]
    scales = {key.strip(): read_number(scale, "--over") if equals else 1.0 for key, equals, scale in pairs}
    found = find_margin(model, scales or None)
    rows = []
    for key, direction in found.direction.items():
        before, after = (find_parameter(each, key).elements() for each in (model, found.model))
        for old, new, share in zip(before, after, np.ravel(direction), strict=True):
            rows.append((old.name, float(share), float(old.value), float(new.value)))
    table = pd.DataFrame(rows, columns=["parameter", "direction", "value", "boundary"]).set_index("parameter")
    table = table.sort_values("direction", key=abs, ascending=False, kind="stable")
    kind = Crossing(int(found.kind)).name
    print_table(table, f"Distance {float(found.distance):.8g}, to a point of kind {kind}")
    say("The minimum is local: a nearer boundary may lie in another direction.\n")
    files.table(table.assign(distance=float(found.distance), kind=kind))
    files.figure(plot.margin(found))
