"""Bands round fitted curves: of the states under a posterior, and of a closure's mortality."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..._model.model import Model, assign
from ..._model.names import find_parameter
from ..._numerics.status import SolveError
from ..._programs.digest import unchanged
from ..._programs.program import program
from ..objective.data import Data
from ..search.stages import Search
from .linear import t_quantile

if TYPE_CHECKING:
    from ..result import Fit

_MOST_CURVES = 200
# Each curve gets this many draws of the noise, which cost no run.
_NOISES = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Joint:
    """A posterior's draws of every estimate and of the noise, as `table`."""

    table: pd.DataFrame = dataclasses.field(repr=False)

    def __deepcopy__(self, memo: object) -> "Joint":
        # pandas copies a table's attrs, where this is kept, at every operation.
        return self


def joint_draws(draws: pd.DataFrame) -> pd.DataFrame:
    """All the columns that go with some or all rows of a posterior."""
    if not isinstance(draws, pd.DataFrame) or not isinstance(joint := draws.attrs.get("joint"), Joint):
        raise ValueError("draws must be the table that fit.posterior() returns")
    return joint.table.loc[draws.index] if draws.index.names == joint.table.index.names else joint.table


def _own_draws(fit: "Fit", draws: pd.DataFrame) -> pd.DataFrame:
    joint = joint_draws(draws)
    if list(joint.columns[: len(fit.estimates)]) != list(fit.estimates.index):
        raise ValueError("the draws are of another fit; take them from this one's fit.posterior()")
    return joint


@unchanged()
def predictive(
    fit: "Fit", draws: pd.DataFrame, variables: Sequence[str], ts: np.ndarray | None
) -> pd.DataFrame:
    """`fit.predict`, with the posterior's band for the curve, and that for a new observation of weight 1."""
    joint = _own_draws(fit, draws)
    joint = joint.iloc[np.unique(np.linspace(0, len(joint) - 1, _MOST_CURVES).astype(int))]
    (problem, u), table = fit._posed(segments=1), fit.predict(ts, variables)
    search = None if problem.is_run else Search(problem, u)
    values, curves, sizes = problem.coordinates.to_values(u), [], []
    for _, row in joint.iterrows():
        values[problem.fitted] = row.iloc[: len(problem.fitted)]
        point = problem.coordinates.to_u(values)
        point = point if search is None else search.polish(point, budget=1).u
        drawn = dataclasses.replace(
            fit,
            model=problem.models_at(point)[0],
            y0=problem.starts(point),
            scales=dict(zip(problem.variables, problem.scales(point), strict=True)),
            estimates=fit.estimates.assign(estimate=values[problem.fitted]),
        )
        try:
            curves.append(drawn.predict(ts, variables)["value"].to_numpy())
        except SolveError:
            continue
        own = {name: row.get(f"noise.{name}", row.get("noise")) for name in fit.noise.sd}
        sizes.append(np.array([own.get(name) for name in table["variable"]], float))
    tails = (1 - fit.settings.level) / 2, (1 + fit.settings.level) / 2
    errors = np.array(sizes) * np.random.default_rng(0).standard_normal((_NOISES, len(sizes), 1))
    new = np.array(curves) * np.exp(errors) if problem.logarithmic else np.array(curves) + errors
    (lower, upper), (new_lower, new_upper) = np.quantile(curves, tails, 0), np.quantile(new, tails, (0, 1))
    return table.assign(lower=lower, upper=upper, new_lower=new_lower, new_upper=new_upper)


def closure_arguments(fit: "Fit") -> np.ndarray:
    """What the fitted model passes to its closure at the observed times."""
    problem, u = fit._posed(segments=1)
    schedule, path = problem.schedule, Search(problem, u).polish(u, budget=1).course.path
    seen = np.unique(schedule.place)
    found = [
        np.asarray(_arguments(model, schedule.ts[mine], np.asarray(path)[mine])).ravel()
        for i, model in enumerate(fit.models.values())
        for mine in [seen[schedule.series_at[seen] == i]]
    ]
    return np.concatenate(found)


@program
def _arguments(model: Model, ts: Data, ys: Data) -> Array:
    def at(t: Data, y: Data) -> Array:
        seen = [jnp.zeros(0)]
        assign(model, {"closure": lambda Z: seen.append(jnp.ravel(Z)) or 0 * Z})(t, y)
        return jnp.concatenate(seen)

    return jax.vmap(at)(ts, ys)


def mortality(fit: "Fit", Z: np.ndarray, draws: pd.DataFrame | None = None) -> pd.DataFrame:
    """The first series' loss per capita at Z, with a band from the draws or else from the linearised fit."""
    problem = fit._posed(segments=1)[0]
    slots = [problem.slots[i] for i in problem.places[0]]
    own = [
        s for s in slots if s.known is None and find_parameter(fit.model, s.name).path.startswith("closure.")
    ]
    names, labels = tuple(slot.name for slot in own), [slot.label for slot in own]
    estimates = fit.estimates.loc[labels]
    logs, slopes = map(
        np.asarray, _log_mortality(fit.model, names, estimates["estimate"].to_numpy()[None], Z)
    )
    level = fit.settings.level
    if draws is None:
        rows = slopes[0] * estimates["std_error"].to_numpy()
        with np.errstate(invalid="ignore"):
            variance = np.einsum("zi,ij,zj->z", rows, fit.correlation.loc[labels, labels].to_numpy(), rows)
        half = t_quantile(level, fit.dof) * np.sqrt(np.maximum(variance, 0))
        lower, upper = logs[0] - half, logs[0] + half
    else:
        drawn = _log_mortality(fit.model, names, _own_draws(fit, draws)[labels].to_numpy(), Z)[0]
        lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
    with np.errstate(over="ignore"):
        return pd.DataFrame(
            {"Z": Z, "mortality": np.exp(logs[0]), "lower": np.exp(lower), "upper": np.exp(upper)}
        )


@program
def _log_mortality(model: Model, names: tuple[str, ...], values: Data, Z: Data) -> tuple[Array, Array]:
    """For each row of values of the parameters `names`, ln μ at Z and its derivatives in them."""

    def logs(row: Data) -> Array:
        closure = assign(model, dict(zip(names, row, strict=True))).closure
        return jnp.log(jax.vmap(closure)(Z) / Z)

    return jax.vmap(logs)(values), jax.vmap(jax.jacfwd(logs))(values)
