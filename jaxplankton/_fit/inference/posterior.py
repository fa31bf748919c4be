"""Drawing from a fit's posterior, and checking the draws."""

import math
import warnings
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.distributions import Distribution

from ..._io.files import printable
from ..._io.progress import progress_bar
from ..objective.shooting import Outcome
from ..posing.problem import Problem
from ..posing.settings import check_count
from ..posing.treatments import find_series
from ..search.batch import run_batch
from ..search.stages import Search
from .bands import Joint
from .chains import CHUNK, Errors, Ranges, Target, advance, begin
from .priors import Quantity, quantities

if TYPE_CHECKING:
    from ..result import Fit

# The integrator's error must be small beside the noise. This is its tolerance for noise of 10%.
_RTOL = 1e-6
# A chain may wander where a run takes this many times the steps that the search allowed.
_MORE_STEPS = 10
_FEWEST_DRAWS = 4
# On the curved ridges of these models, it takes about two iterations to forget a draw.
_THINNING = 2
# Chains that mix have R-hat below this, and at least this many effective draws in all.
_MIXED, _ENOUGH = 1.05, 100
# Another minimum matters if its likelihood is at least exp(-this) of the best one's.
_RIVAL = 5.0
# Below this noise, the integrator's error shrinks with it.
_SMALL_NOISE = 0.1
# The least curvature, as a share of the usual, which keeps a flat direction finite.
_FLATTEST = 1e-14
# A chain starts at the first of these shares of a random step from the fit at which the density is fair.
_START_SHARES = (1.0, 0.3, 0.1)
# Blom's offset for normal scores.
_BLOM = 3 / 8


class Sampling(NamedTuple):
    draws: int
    chains: int
    warmup: int
    seed: int
    progress: bool | None


def posterior(
    fit: "Fit", priors: Mapping[str, Distribution], series: Hashable | None, sampling: Sampling
) -> pd.DataFrame:
    """The table that `Fit.posterior` returns."""
    check_count(sampling.chains, "chains")
    check_count(sampling.draws, "draws", _FEWEST_DRAWS * sampling.chains)
    check_count(sampling.warmup, "warmup")
    check_count(sampling.seed, "seed", 0)
    chosen = 0 if series is None else fit.series.index(find_series(series, fit.series, "series"))
    problem, u = fit._posed(segments=1)
    sampled = quantities(fit, problem, priors)
    search = Search(problem, u)
    problem, best = search.problem, search.polish(u, budget=1)
    if problem.is_exact(best):
        raise ValueError("the model fits these data exactly, so with no noise there is no posterior to draw")

    target = _target(problem, best, sampled, _MORE_STEPS * search.max_steps, sampling.warmup)
    values, diverged = _run_chains(target, sampling)
    names = [quantity.name for quantity in sampled]
    index = pd.MultiIndex.from_product(list(map(range, values.shape[:2])), names=["chain", "draw"])
    # Chains may differ in length by one, to give as many draws as were asked for.
    kept = np.arange(values.shape[1]) * sampling.chains + np.arange(sampling.chains)[:, None] < sampling.draws
    joint = pd.DataFrame(values.reshape(-1, len(names)), index, names).loc[kept.ravel()]
    r_hat, ess = (dict(zip(names, each.tolist(), strict=True)) for each in _mixing(values))
    divergences = int(diverged[kept].sum())
    notes = _sampling_warnings(r_hat, ess, divergences, len(joint)) + _other_modes(fit, joint, sampled)

    slots = {
        name: problem.slots[i] for name, i in zip(fit.settings.free, problem.places[chosen], strict=True)
    }
    labels = {name: name if name in joint else slot.label for name, slot in slots.items()}
    table = pd.DataFrame({name: joint.get(labels[name], slots[name].known) for name in slots}, joint.index)
    for each in (r_hat, ess):
        each.update({name: each.get(label, math.nan) for name, label in labels.items()})
    table.attrs.update(
        r_hat={name: r_hat[name] for name in table},
        ess={name: ess[name] for name in table},
        divergences=divergences,
        warnings=tuple(notes),
        units={name: fit._unit(name) for name in [*names, *table]},
        joint=Joint(joint),
    )
    for note in notes:
        warnings.warn(printable(note), stacklevel=4)
    return table


def _target(problem: Problem, best: Outcome, sampled: list[Quantity], max_steps: int, warmup: int) -> Target:
    fitted, tracks, count = problem.fitted, problem.tracks, len(problem.table)
    ranges = Ranges(low=np.array([q.low for q in sampled]), high=np.array([q.high for q in sampled]))
    centre, slopes = ranges.release(np.array([q.start for q in sampled]))
    sd = np.sqrt(np.sum(best.residuals[:count] ** 2) / max(count - len(fitted), 1))
    # Laplace's approximation, in which no coordinate is wider than its range or its prior makes it.
    rows = best.jacobian[:, fitted] / problem.coordinates.slopes(best.u)[fitted] / sd
    information = np.diag([0.0] * len(fitted) + [q.error**-2.0 for q in sampled[len(fitted) :]])
    information[: len(fitted), : len(fitted)] = rows.T @ rows
    information += np.diag([_prior_information(q) for q in sampled])
    is_open = np.isinf(ranges.low) & np.isinf(ranges.high)
    floor = np.where(is_open, [max(abs(q.start), q.error) ** -2.0 for q in sampled], 0.5)
    precision = information * np.outer(slopes, slopes) + np.diag(floor)
    lengths = np.sqrt(np.diagonal(precision))
    values, vectors = np.linalg.eigh(precision / np.outer(lengths, lengths))
    each = problem.settings.noise == "variable"
    return Target(
        objective=problem.objective,
        accuracy=problem.accuracy(_RTOL * min(1.0, float(sd) / _SMALL_NOISE), max_steps),
        cuts=problem.schedule.whole,
        u=best.u,
        fitted=fitted,
        units=problem.coordinates.units[fitted],
        norm=np.asarray(problem.norm),
        errors=Errors(
            weight=np.sqrt(problem.table["weight"].to_numpy(float)),
            size=tracks.variable * each,
            order=tracks.order,
            follows=tracks.follows,
            lags=tracks.lags,
        ),
        ranges=ranges,
        centre=centre,
        root=vectors / np.sqrt(np.maximum(values, _FLATTEST)) / lengths[:, None],
        priors=tuple(q.prior for q in sampled),
        sizes=len(tracks.names) if each else 1,
        warmup=warmup,
    )


def _prior_information(quantity: Quantity) -> float:
    try:
        variance = math.inf if quantity.prior is None else float(quantity.prior.variance)
    except NotImplementedError:
        return 0.0
    return 1 / variance if variance > 0 else 0.0


def _run_chains(target: Target, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """The values (chain × draw × quantity) after the warm-up, and which of the draws diverged."""
    length = sampling.warmup + _THINNING * math.ceil(sampling.draws / sampling.chains)
    states = [_first_state(target, np.random.default_rng([sampling.seed, i])) for i in range(sampling.chains)]
    rounds = []
    with progress_bar("posterior", sampling.chains * length, sampling.progress) as step:
        for done in range(0, length, CHUNK):
            step(0, "warming up" if done < sampling.warmup else "drawing")
            # The first call compiles, before several threads ask for it.
            moved = [] if done else [_advance(target, states.pop(0))]
            moved += run_batch(lambda state: _advance(target, state), states, "", False)
            states = [state for state, _, _ in moved]
            rounds.append(moved)
            step(
                sampling.chains * min(CHUNK, length - done),
                "warming up" if done < sampling.warmup else "drawing",
            )
    values, diverged = (np.concatenate([[m[i] for m in moved] for moved in rounds], axis=1) for i in (1, 2))
    kept = slice(sampling.warmup + _THINNING - 1, length, _THINNING)
    since_the_last = diverged[:, sampling.warmup : length].reshape(sampling.chains, -1, _THINNING)
    return values[:, kept], np.asarray(since_the_last.any(axis=2))


def _advance(target: Target, state: list) -> tuple[list, np.ndarray, np.ndarray]:
    state, values, diverged = advance(target, state)
    return state, np.asarray(values), np.asarray(diverged)


def _first_state(target: Target, random: np.random.Generator) -> list:
    """A draw from Laplace's approximation, or a point nearer the fit if that is far less likely there."""
    key, w = random.integers(2**32, size=2, dtype=np.uint32), random.standard_normal(len(target.priors))
    state, least = begin(target, key, 0 * w)
    if not np.isfinite(least):
        raise ValueError(
            "the posterior density is zero beside the fit; check that the priors allow its estimates"
        )
    for share in _START_SHARES:
        moved, potential = begin(target, key, share * w)
        if potential < least + w @ w + _RIVAL:
            return moved
    return state


def _mixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and effective sample size of normal scores: Vehtari et al. (2021), Bayesian Anal. 16."""
    flat = values.reshape(-1, values.shape[2])
    shares = (scipy.stats.rankdata(flat, axis=0) - _BLOM) / (len(flat) + 1 - 2 * _BLOM)
    scores = scipy.stats.norm.ppf(shares).reshape(values.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = np.asarray(effective_sample_size(scores))
        # Anticorrelated draws can make the estimate huge or negative; it is capped as Stan caps it.
        most = len(flat) * np.log10(len(flat))
        return np.asarray(split_gelman_rubin(scores)), np.where(sizes < 0, most, np.minimum(sizes, most))


def _sampling_warnings(
    r_hat: dict[str, float], ess: dict[str, float], divergences: int, count: int
) -> list[str]:
    notes = []
    if divergences:
        notes.append(
            f"{divergences} of {count} draws diverged, so the chains may miss part of the posterior. Give "
            "priors to what the data hardly fix, or narrow the bounds of the fit to where the model can run."
        )
    if poor := [name for name in r_hat if not (r_hat[name] < _MIXED and ess[name] >= _ENOUGH)]:
        worst = min(poor, key=lambda name: np.nan_to_num(ess[name]))
        notes.append(
            f"The chains mix poorly in {', '.join(poor)} (for {worst}, R-hat is {r_hat[worst]:.2f} and the "
            f"effective draws are {ess[worst]:.0f}). Raise draws and warmup, or give tighter priors."
        )
    return notes


def _other_modes(fit: "Fit", joint: pd.DataFrame, sampled: list[Quantity]) -> list[str]:
    """Runs of the search that fit nearly as well, where no chain went."""
    least, count = fit.sse + fit.penalty, fit.start_estimates.shape[1]
    drawn, (low, high) = joint.iloc[:, :count], np.transpose([(q.low, q.high) for q in sampled[:count]])
    lowest, highest = (drawn.min() - drawn.std()).to_numpy(), (drawn.max() + drawn.std()).to_numpy()
    for i in np.argsort(fit.start_sse[: len(fit.start_estimates)]):
        sse, point = fit.start_sse[i], fit.start_estimates[i]
        is_likely = fit.dof / 2 * np.log(sse / least) < _RIVAL and np.all((low <= point) & (point <= high))
        if is_likely and (away := np.flatnonzero((point < lowest) | (point > highest))).size:
            return [
                f"The search saw another mode, with {drawn.columns[away[0]]} = {point[away[0]]:.4g} and sse "
                f"{sse:.6g} against {least:.6g}, which the chains did not visit. Unless the priors rule it "
                "out, the draws show only part of the posterior; to see that mode, fit again with "
                "bounds round it."
            ]
    return []
