"""`jaxplankton sensitivity`."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import typer

from .._model.model import Model
from .._model.names import find_scalar
from .._model.outputs import variable_layout
from .._model.states import state_layout
from .._model.structure import is_forced, require_repeating
from .._solvers.attractor import attractor
from .._solvers.bifurcation import branch_point, fold, hopf
from .._solvers.cycle import cycle
from .._solvers.equilibrium import equilibrium
from .errors import FAILED, note
from .loading import load_model, short_name
from .options import OUT, ClosureName, Freeze, ModelName, Out, Settings
from .output import Files, print_table

_QUANTITIES = (
    "period, trace, growth, equilibrium:NAME, uninvadable:NAME, mean:NAME, minimum:NAME, maximum:NAME, "
    "hopf:PARAMETER, fold:PARAMETER or branch_point:PARAMETER"
)
_PLAIN: dict[str, Callable[[Model], Any]] = {
    "period": lambda m: cycle(m).period,
    "trace": lambda m: equilibrium(m).trace,
    "growth": lambda m: equilibrium(m).eigenvalues[0].real,
}
_BIFURCATIONS = {"hopf": hopf, "fold": fold, "branch_point": branch_point}


def sensitivity(
    name: ModelName,
    of: Annotated[
        list[str] | None,
        typer.Option(
            metavar="QUANTITY",
            help=f"{_QUANTITIES}. NAME is a state, an output, or an element such as P[3]. Repeatable. "
            "By default the stable equilibrium, or else a cycle's period, or else the means.",
        ),
    ] = None,
    closure: ClosureName = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = OUT,
) -> None:
    """Rank the parameters by their effect on a result."""
    import pandas as pd

    from .._scan.sensitivity import sensitivity as differentiate

    files = Files(out, f"{short_name(name)}-sensitivity")
    model = load_model(name, closure, settings, freeze)
    if not model.parameters:
        raise ValueError(f"{name} has no parameters; declare them with a type, as in `q: float = 0.1`")
    quantities = {text: _quantity(model, text) for text in of or _usual_quantities(model)}
    tables = {text: differentiate(fn, model) for text, fn in quantities.items()}
    for text, table in tables.items():
        if all(map(math.isnan, table["derivative"])):
            note(f"error: {text} has no derivative here, as on a chaotic or quasiperiodic attractor")
            raise typer.Exit(FAILED)
        ranked = table.sort_values("elasticity", key=abs, ascending=False, kind="stable")
        print_table(ranked, f"{text} = {table.attrs['result']:.10g}")
    results = {text: table.assign(result=table.attrs["result"]) for text, table in tables.items()}
    files.table(pd.concat(results, names=["quantity"]))
    files.figure(_draw(tables))


def _usual_quantities(model: Model) -> list[str]:
    require_repeating(model)
    # An array's elements are too many for a table each, so a model with arrays shows its outputs.
    layout = variable_layout(model) if state_layout(model).has_arrays else state_layout(model)
    names = [name for name in layout.names if not layout.shape(name)] or [layout.elements[0]]
    if not is_forced(model):
        if equilibrium(model, throw=False).stable:
            return [f"equilibrium:{name}" for name in names]
        if state_layout(model).size > 1 and cycle(model, throw=False).ok:
            return ["period"]
    return [f"mean:{name}" for name in names]


def _quantity(model: Model, text: str) -> Callable[[Model], Any]:
    what, _, which = text.partition(":")
    if text in _PLAIN:
        return _PLAIN[text]
    if which and what in _BIFURCATIONS:
        find_scalar(model, which)
        return lambda m: _BIFURCATIONS[what](m, which).value
    if which and what in ("equilibrium", "uninvadable"):
        variable_layout(model).index(which)
        return lambda m: equilibrium(m, uninvadable=what == "uninvadable")[which]
    if which and what in ("mean", "minimum", "maximum"):
        variable_layout(model).index(which)
        return lambda m: getattr(attractor(m), f"{what}_of")(which)
    raise ValueError(f"no quantity {text!r}; choose from {_QUANTITIES}")


def _draw(tables: dict[str, Any]) -> Any:
    from ..plot import sensitivities, style

    columns = 2 if len(tables) == 4 else min(len(tables), 3)
    rows = -(-len(tables) // columns)
    bars = min(20, max(map(len, tables.values())))
    panels = style.panels(rows, columns, size=(2 + 4 * columns, rows * (1.4 + 0.26 * max(bars, 4))))
    for ax, (text, table) in zip(panels, tables.items(), strict=False):
        # A result of zero has no relative change.
        column = "elasticity" if table.attrs["result"] else "derivative"
        sensitivities(table, column=column, top=bars, of=text.replace(":", " "), ax=ax)
    for ax in panels[len(tables) :]:
        ax.remove()
    return panels
