"""Fitting several closures to the same data."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

import numpy as np
import pandas as pd
from jaxtyping import Array

from .._closure_choice import with_closure
from .._io.clock import Clock
from .._io.files import printable
from .._model.model import Model, is_start
from .._model.names import find_parameter, list_parameters
from .._model.structure import check_model
from .._numerics.status import SolveError
from .._observations.read import Source
from .._programs.digest import unchanged
from ..closures import BY_NAME, Spline
from .fitting import STARTS, solve
from .posing.arguments import Options, pose, read_for
from .posing.problem import Problem
from .posing.settings import Names, named
from .posing.unknowns import parameter_slots
from .result import Fit

Candidate = str | Callable[[Array], Array]
Candidates = Candidate | Sequence[Candidate] | Mapping[str, Candidate]


@unchanged()
def compare_closures(
    model: Model,
    observations: Source,
    free: Names = (),
    closures: Candidates | None = None,
    *,
    starts: int = STARTS,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Fit the model with each of several closures, and rank them by AICc.

    Args:
        model: A model with a `closure` field.
        observations: As for `fit`.
        free: The other parameters to fit. A closure's own always are; bounds given here for `q` or `m` apply
            to each closure that has it.
        closures: Names (`"linear"`, `"power"`) or closures, in a list or in a dict by label. By default, all
            that are built in.
        starts: As for `fit`.
        seed: As for `fit`.
        time_limit: Seconds for all the fits together.
        progress: As for `fit`.
        **options: As for `fit`.

    Returns:
        A table indexed by closure, best first: `sse`, `n_fitted`, `aicc`, `delta_aicc`, Akaike's `weight`,
        the closure's `estimates` and the number of `warnings`. `attrs["fits"]` holds each `Fit` by label. A
        closure that could not be fitted comes last, with NaN and a warning.

    Examples:
        >>> from importlib.resources import files
        >>> counts = jp.read_observations(files("jaxplankton") / "examples/tanks.csv", series="tank")
        >>> known = {"low": {"N0": 0.4}, "middle": {"N0": 0.7}, "high": {"N0": 1.0}}
        >>> guess = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
        >>> closures = ["linear", "power"]
        >>> jp.compare_closures(guess, counts, [], closures=closures, conditions=known, starts=4).index[0]
        'power'

    Burnham & Anderson (2002), Model Selection and Multimodel Inference, chapter 2.
    """
    clock = Clock(time_limit)
    return rank(pose_each(model, observations, free, closures, options), starts, seed, progress, clock)


def pose_each(
    model: Model, observations: Source, free: Names, closures: Candidates | None, options: Options
) -> dict[str, Problem]:
    """The problem of each closure, by its label."""
    check_model(model)
    if not callable(getattr(model, "closure", None)):
        raise ValueError(f"{type(model).__name__} has no field `closure`; compare its fits by fit.aicc")
    variants, table = _variants(model, closures), read_for(model, observations, options.get("regime", "run"))
    models, problems = [model, *variants.values()], {}
    has_spline = {
        label: isinstance(getattr(each, "closure", None), Spline) for label, each in variants.items()
    }
    for label, variant in variants.items():
        own = options.copy()
        own["separate"] = _that_apply(variant, models, named(options.get("separate") or (), "separate"))
        if any(has_spline.values()) and not has_spline[label]:
            own["smoothness"] = 0.0
        problems[label] = pose(variant, table, _free_in(variant, models, named(free, "free")), **own)
    return problems


def rank(
    problems: dict[str, Problem], starts: int, seed: int, progress: bool | None, clock: Clock
) -> pd.DataFrame:
    """Solve the problems, each with an equal share of the time that is left."""
    fits: dict[str, Fit] = {}
    failures: dict[str, SolveError] = {}
    for done, (label, problem) in enumerate(problems.items()):
        try:
            fits[label] = solve(problem, starts, seed, progress, clock.share(1 / (len(problems) - done)))
        except SolveError as error:
            failures[label] = error
    if not fits:
        raise next(iter(failures.values()))
    notes = [f"{label}: {error}" for label, error in failures.items()]
    for note in notes + [f"{label}: {warning}" for label, fit in fits.items() for warning in fit.warnings]:
        warnings.warn(printable(note), stacklevel=4)
    return _ranking(fits, list(failures))


def _variants(model: Model, closures: Candidates | None) -> dict[str, Model]:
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


def _label(closure: Candidate) -> str:
    return (
        closure if isinstance(closure, str) else getattr(closure, "__name__", type(closure).__name__)
    ).lower()


def _in_closure(model: Model, name: str) -> bool:
    with contextlib.suppress(ValueError):
        return find_parameter(model, name).path.startswith("closure.")
    return False


def _that_apply(variant: Model, models: list[Model], wanted: dict[str, object]) -> dict[str, object]:
    """The user's parameters without those of other closures."""
    return {
        name: given
        for name, given in wanted.items()
        if _in_closure(variant, name) or not any(_in_closure(model, name) for model in models)
    }


def _free_in(variant: Model, models: list[Model], wanted: dict[str, object]) -> dict[str, object]:
    """The user's free parameters that apply, and all of this closure's."""
    free = _that_apply(variant, models, wanted)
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
        "n_fitted": [fit.n_fitted for fit in fits.values()],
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
    free = {slot.label: slot.name for slot in parameter_slots(fit.settings, fit.series)[0]}
    return ", ".join(
        f"{name} = {value:.4g}"
        for name, value in estimates
        if _in_closure(fit.model, free.get(str(name), str(name)))
    )
