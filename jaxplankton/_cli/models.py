"""`jaxplankton models`."""

from typing import Annotated

import numpy as np
import typer

from .._model.model import Model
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


def _show(model: Model) -> None:
    say(f"{model}\n")
    starts = zip(model.states, np.asarray(model.y0, float), strict=True)
    rows = [(state, y, model.unit_of(state), model.state_meanings.get(state, "")) for state, y in starts]
    print_rows(("state", "start", "unit", "meaning"), rows)
    if is_forced(model):
        say(f"forcing period: {float(model.forcing_period):g} {model.time_unit}".rstrip())
    if totals := structure(model).totals:
        say(f"conserved totals: {totals}")
