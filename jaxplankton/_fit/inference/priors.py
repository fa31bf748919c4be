"""The quantities that a posterior covers, with their priors and the range of each."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpyro import distributions
from numpyro.distributions import Distribution

from ..._model.layout import whole_name
from ..._model.names import suggestion
from ..posing.problem import Problem
from .noise import LEAST_NUGGET, MOST_AUTOCORRELATION

if TYPE_CHECKING:
    from ..result import Fit

# A chain starts no nearer to the end of a range than these shares of a standard error, and of the range.
_CLEAR_OF_ERROR, _CLEAR_OF_RANGE = 0.5, 0.1


class Quantity(NamedTuple):
    """Something that is sampled between `low` and `high`, from `start`, where the fit is unsure by `error`.

    With no prior, its density is uniform. A size of the noise is uniform in its logarithm.
    """

    name: str
    low: float
    high: float
    start: float
    error: float
    prior: Distribution | None = None


def quantities(fit: "Fit", problem: Problem, priors: Mapping[str, Distribution]) -> list[Quantity]:
    """The estimates, and after them the sizes of the noise, its autocorrelation and its nugget."""
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors= takes a dict of NumPyro distributions by name, not {priors!r}")
    found, units = [], problem.coordinates.units[problem.fitted]
    rows = zip(fit.estimates.itertuples(), problem.coordinates.limits.T[problem.fitted], units, strict=True)
    for (name, estimate, _, _, error, at_bound), (low, high), unit in rows:
        # An estimate at or near zero gives no size of its own.
        size = max(abs(estimate), unit, error if np.isfinite(error) and (at_bound or low < 0 < high) else 0)
        # An open range needs a proper prior, or what the data do not fix would wander off.
        prior = None if np.isfinite(high - low) else distributions.Cauchy(0.0, float(size))
        found.append(
            Quantity(name=name, low=low, high=high, start=estimate, error=min(error, size), prior=prior)
        )
    found += _of_noise(fit, problem)

    # "N0" stands for "N0[low]", "y0.P" for "y0.P[3][low]" and "noise" for "noise.P".
    spellings = [_spellings(quantity.name, problem) for quantity in found]
    known = dict.fromkeys(name for names in spellings for name in names)
    for name, prior in priors.items():
        if name not in known:
            raise ValueError(
                f"priors= names {name!r}, which is not estimated; {suggestion(str(name), known)}"
            )
        if not isinstance(prior, Distribution) or prior.shape() != () or prior.is_discrete:
            raise ValueError(
                f"the prior of {name} must be a NumPyro distribution of one continuous number, such as "
                f"numpyro.distributions.LogNormal(0, 1), not {prior!r}"
            )
    given = [next((priors[name] for name in names if name in priors), None) for names in spellings]
    return [_within(quantity, prior) for quantity, prior in zip(found, given, strict=True)]


def _of_noise(fit: "Fit", problem: Problem) -> list[Quantity]:
    noise, tracks, settings = fit.noise, problem.tracks, fit.settings
    counts = np.bincount(tracks.variable)
    sizes = {"noise": (noise.sd[tracks.names[0]], counts.sum())}
    if settings.noise == "variable":
        sizes = {f"noise.{name}": (noise.sd[name], n) for name, n in zip(tracks.names, counts, strict=True)}
    found = [
        Quantity(name=name, low=0.0, high=np.inf, start=sd, error=sd / np.sqrt(2 * count))
        for name, (sd, count) in sizes.items()
    ]
    shares = {"autocorrelation": (0.0, MOST_AUTOCORRELATION), "nugget": (LEAST_NUGGET, 1 - LEAST_NUGGET)}
    for name in list(shares)[: settings.autocorrelation * (1 + tracks.has_replicates)]:
        (low, high), error = shares[name], 1 / np.sqrt(counts.sum())
        found.append(
            Quantity(name=f"noise.{name}", low=low, high=high, start=getattr(noise, name), error=error)
        )
    return found


def _spellings(name: str, problem: Problem) -> list[str]:
    """The names under which a prior applies to a quantity, the most particular first."""
    plain = next((name.removesuffix(end) for s in problem.series if name.endswith(end := f"[{s}]")), name)
    is_size = name.removeprefix("noise.") in problem.tracks.names and name.startswith("noise.")
    return [name, plain, whole_name(plain), *["noise"] * is_size]


def _within(quantity: Quantity, prior: Distribution | None) -> Quantity:
    """The quantity under the user's prior, if there is one, and starting inside its range."""
    low, high, error = quantity.low, quantity.high, quantity.error
    if prior is not None:
        low = max(low, float(getattr(prior.support, "lower_bound", -np.inf)))
        high = min(high, float(getattr(prior.support, "upper_bound", np.inf)))
        if not low < high:
            raise ValueError(
                f"the prior of {quantity.name} allows no value within its bounds, {quantity.low:g} to "
                f"{quantity.high:g}; fit again with wider ones"
            )
    # Beside the end of a range, the chains' coordinates are stretched without limit.
    margin = min(_CLEAR_OF_ERROR * error, _CLEAR_OF_RANGE * (high - low))
    start = float(np.clip(quantity.start, low + margin, high - margin))
    return quantity._replace(
        low=low, high=high, start=start, prior=quantity.prior if prior is None else prior
    )
