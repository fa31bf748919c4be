"""`jaxplankton models`."""

from typing import Annotated

import numpy as np
import typer

from .._model.dimensions import dims_of
from .._model.model import Model
from .._model.outputs import output_layout
from .._model.states import flat_start, state_layout
from .._model.structure import is_forced, structure
from ..closures import BY_NAME as CLOSURES
from ..models import BY_NAME
from .loading import load_model
from .options import ClosureName, Settings
from .output import print_rows, say


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A built-in model such as npz, or file.py:Class.")
    ] = None,
    closure: ClosureName = None,
    settings: Settings = None,
) -> None:
    """List the built-in models, or show one model's parameters."""
    if name is not None:
        return _show(load_model(name, closure, settings))
    if closure or settings:
        raise ValueError("--closure and --set need a MODEL, as in `jaxplankton models npz --set N0=1`")
    rows = []
    for key, make in BY_NAME.items():
        model = make()
        closure_name = type(own).__name__.lower() if (own := getattr(model, "closure", None)) else ""
        forcing = "periodic" if is_forced(model) else ""
        rows.append((key, " ".join(model.states), closure_name, forcing, _summary(type(model))))
    print_rows(("model", "states", "closure", "forcing", "about"), rows)
    print_rows(("closure", "loss of Z"), [(key, _summary(kind)) for key, kind in CLOSURES.items()])


def _summary(kind: type) -> str:
    return (kind.__doc__ or "").strip().split("\n")[0].rstrip(".")


def _range(values: np.ndarray) -> float | str:
    low, high = float(values.min()), float(values.max())
    return low if low == high else f"{low:.4g} to {high:.4g}"


def _show(model: Model) -> None:
    say(f"{model}\n")
    states, outputs = state_layout(model), output_layout(model)

    def about(name: str) -> tuple[str, str, str]:
        sizes = zip(dims_of(model, name), (states + outputs).shape(name), strict=True)
        shape = " × ".join(f"{size} {dim}" for dim, size in sizes)
        return model.unit_of(name), model.state_meanings.get(name, ""), shape

    starts = zip(states.names, states.unpack(np.asarray(flat_start(model))), strict=True)
    header = ("unit", "meaning", "shape")[: 2 + (states + outputs).has_arrays]
    print_rows(("state", "start", *header), [(name, _range(y), *about(name)) for name, y in starts])
    if outputs.names:
        print_rows(("output", *header), [(name, *about(name)) for name in outputs.names])
    if is_forced(model):
        say(f"forcing period: {float(model.forcing_period):g} {model.time_unit}".rstrip())
    if totals := structure(model).totals:
        say(f"conserved totals: {totals}")
