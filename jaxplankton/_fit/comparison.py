"""Fitting several closures to the same data."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._io.files import printable
from .._model.model import Model, is_start
from .._model.names import find_parameter, list_parameters
from .._model.structure import check_model
from .._numerics.status import SolveError
from .._solvers.closure_choice import with_closure
from ..closures import BY_NAME
from .fitting import STARTS, Free, pose, read_for, solve
from .result import Fit
from .settings import named


def compare_closures(
    model: Model,
    observations: Any,
    free: Free = (),
    closures: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    starts: int = STARTS,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit the model with each of several closures, and rank them by AICc.

    Args:
        model: A model with a `closure` field.
        observations: As for `fit`.
        free: The other parameters to fit. A closure's own always are; bounds given here for `q` or `m` apply
            to each closure that has it.
        closures: Names (`"linear"`, `"power"`) or closures, in a list or in a dict by label. By default, all
            that are built in.
        starts, seed, progress, options: As for `fit`.

    Returns:
        A table indexed by closure, best first: `sse`, `n_fitted`, `aicc`, `delta_aicc`, Akaike's `weight`,
        the closure's `estimates` and the number of `warnings`. `attrs["fits"]` holds each `Fit` by label. A
        closure that could not be fitted comes last, with NaN and a warning.

    Burnham & Anderson (2002), Model Selection and Multimodel Inference, chapter 2.
    """
    check_model(model)
    if not callable(getattr(model, "closure", None)):
        raise ValueError(f"{type(model).__name__} has no field `closure`; compare its fits by fit.aicc")
    variants, table = _variants(model, closures), read_for(model, observations)
    wanted = named(free, "free")
    problems = {
        label: pose(variant, table, _free_in(variant, [model, *variants.values()], wanted), **options)
        for label, variant in variants.items()
    }
    fits: dict[str, Fit] = {}
    failures: dict[str, SolveError] = {}
    for label, problem in problems.items():
        try:
            fits[label] = solve(problem, starts, seed, progress)
        except SolveError as error:
            failures[label] = error
    if not fits:
        raise next(iter(failures.values()))
    notes = [f"{label}: {error}" for label, error in failures.items()]
    for note in notes + [f"{label}: {warning}" for label, fit in fits.items() for warning in fit.warnings]:
        warnings.warn(printable(note), stacklevel=2)
    return _ranking(fits, list(failures))


def _variants(model: Model, closures: Any) -> dict[str, Model]:
    if closures is None:
        closures = list(BY_NAME)
    elif isinstance(closures, str) or callable(closures):
        closures = [closures]
    pairs = list(closures.items()) if isinstance(closures, Mapping) else [(_label(c), c) for c in closures]
    variants = {}
    for label, closure in pairs:
        if label in variants:
            raise ValueError(f"two closures are called {label!r}; pass a dict that gives each its own label")
        if isinstance(closure, type) or not (isinstance(closure, str) or callable(closure)):
            raise ValueError(
                f"closures= takes names such as 'power', or closures such as closures.Power(d=1, m=1.5), not "
                f"{closure!r}"
            )
        variants[label] = (
            with_closure(model, closure) if isinstance(closure, str) else model.replace(closure=closure)
        )
    if not variants:
        raise ValueError(f"closures= is empty; choose from {', '.join(BY_NAME)}")
    return variants


def _label(closure: Any) -> str:
    return (
        closure if isinstance(closure, str) else getattr(closure, "__name__", type(closure).__name__)
    ).lower()


def _in_closure(model: Model, name: str) -> bool:
    with contextlib.suppress(ValueError):
        return find_parameter(model, name).path.startswith("closure.")
    return False


def _free_in(variant: Model, models: list[Model], wanted: dict[str, Any]) -> dict[str, Any]:
    """The user's free parameters without those of other closures, and with all of this closure's."""
    free = {
        name: bounds
        for name, bounds in wanted.items()
        if _in_closure(variant, name) or not any(_in_closure(model, name) for model in models)
    }
    taken = {find_parameter(variant, name).path for name in free if not is_start(variant, name)}
    own = [p for p in list_parameters(variant) if p.path.startswith("closure.") and p.path not in taken]
    return free | dict.fromkeys(p.name for p in own)


def _ranking(fits: dict[str, Fit], failed: list[str]) -> pd.DataFrame:
    fits = dict(sorted(fits.items(), key=lambda item: item[1].aicc))
    aicc = np.array([fit.aicc for fit in fits.values()])
    with np.errstate(invalid="ignore"):
        delta = aicc - aicc.min()
    columns = {
        "sse": [fit.sse for fit in fits.values()],
        "n_fitted": [len(fit.estimates) for fit in fits.values()],
        "aicc": aicc,
        "delta_aicc": delta,
        "weight": np.exp(-delta / 2) / np.exp(-delta / 2).sum(),
        "estimates": [_closure_estimates(fit) for fit in fits.values()],
        "warnings": [len(fit.warnings) for fit in fits.values()],
    }
    table = pd.DataFrame(columns, index=list(fits)).reindex(pd.Index([*fits, *failed], name="closure"))
    table.attrs["fits"] = fits
    return table


def _closure_estimates(fit: Fit) -> str:
    estimates = fit.parameters["estimate"].items()
    return ", ".join(
        f"{name} = {value:.4g}" for name, value in estimates if _in_closure(fit.model, str(name))
    )
