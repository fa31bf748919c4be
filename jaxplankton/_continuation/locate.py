"""Finding where, between two neighbouring points of a curve, a function is zero or stability changes."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .curve import Curve, Point, Spectrum, cubic

_HALVINGS = 14
# A root of a test is no further from 0 than this, unless the test jumps there.
_RESOLVED = 1e-3


class _LostError(Exception):
    """The corrector failed, as it may right on a branch point."""


def between(curve: Curve, a: Point, b: Point, share: float) -> Point | None:
    """The point of the curve a share of the way from a to b."""
    return curve.solve(a.system, cubic(a, b, share), a.weights**2 * (b.z - a.z))


def locate(curve: Curve, a: Point, b: Point, test: Callable[[Point], float], near: float = 1e-13) -> Point:
    """The point between a and b at which `test` changes sign, or is within `near` of 0."""
    tried = {0.0: (test(a), a), 1.0: (test(b), b)}

    def value(share: float) -> float:
        if share not in tried:
            if (point := between(curve, a, b, share)) is None:
                raise _LostError
            tried[share] = (test(point), point)
        return tried[share][0] if abs(tried[share][0]) > near else 0.0

    best = None
    with contextlib.suppress(_LostError, ValueError):
        best = brentq(value, 0.0, 1.0, xtol=1e-2 * curve.tolerance, maxiter=50, disp=False)
    return tried[best][1] if best in tried else min(tried.values(), key=lambda pair: abs(pair[0]))[1]


def progress(a: Point, b: Point, point: Point) -> float:
    """A number that grows from a to b."""
    return float((a.weights**2 * (b.z - a.z)) @ (point.z - a.z))


class Change(NamedTuple):
    """A change of stability: by a `real` exponent, a `flip` (a multiplier of -1), or a complex `pair`."""

    mode: str
    point: Point


def _parity_test(exponents: Spectrum, mode: str, periodic: bool) -> float:
    """A continuous function that changes sign just where one real eigenvalue or multiplier crosses."""
    factors: Spectrum = exponents
    if periodic:
        multipliers: Spectrum = np.exp(exponents) * (-1 if mode == "flip" else 1)
        factors = np.where(np.isin(exponents.imag, (0, np.pi, -np.pi)), multipliers.real, multipliers) - 1
    if not len(factors):
        return 1.0
    return float(np.abs(factors).min() * (-1) ** np.count_nonzero((factors.imag == 0) & (factors.real > 0)))


def _without_least(exponents: Spectrum, count: int) -> Spectrum:
    return np.delete(exponents, np.argsort(np.abs(exponents.real))[:count]) if count else exponents


def changes(curve: Curve, a: Point, b: Point, depth: int = 0) -> list[Change]:
    """Every change of stability between two points.

    Real crossings show in parities, which see two in one step. They must account for the number of unstable
    directions; a pair does the rest, or else the step is halved. So a neutral saddle is never a candidate.
    """
    ea, eb = curve.exponents(a), curve.exponents(b)
    neutral = min(int(np.count_nonzero(np.abs(e.real) < curve.noise)) for e in (ea, eb))

    def signed(point: Point) -> Spectrum:
        return _without_least(curve.exponents(point), neutral)

    before, after = (int(np.count_nonzero(signed(point).real > 0)) for point in (a, b))
    if before == after and (before == 0 or not curve.periodic):
        return []
    found, resolved = [], True
    for mode in ("real", "flip") if curve.periodic else ("real",):

        def test(point: Point, mode: str = mode) -> float:
            return _parity_test(signed(point), mode, curve.periodic)

        if test(a) * test(b) <= 0:
            found.append(Change(mode, locate(curve, a, b, test)))
            resolved &= abs(test(found[-1].point)) < _RESOLVED
    found.sort(key=lambda change: progress(a, b, change.point))
    count = before
    for change in found:
        others = np.count_nonzero(_without_least(signed(change.point), 1).real > 0)
        count = 2 * others + 1 - count if count - others in (0, 1) else -1
    if count == after or not resolved:
        return found

    if not found and (abs(after - before) == 2 or depth == _HALVINGS):
        rank = min(before, after)
        point = locate(curve, a, b, lambda point: float(signed(point)[rank].real))
        turn = abs(signed(point)[rank].imag)
        flips = curve.periodic and turn == np.pi
        if turn > 0 and not flips:
            return [Change("pair", point)]
        found = [Change("flip" if flips else "real", point)]
    if depth == _HALVINGS or (middle := between(curve, a, b, 0.5)) is None:
        return found
    return changes(curve, a, middle, depth + 1) + changes(curve, middle, b, depth + 1)


def invasion(growth: np.ndarray, pinned: np.ndarray, critical: float) -> np.ndarray | None:
    """The mode of the extinct states that has the eigenvalue `critical` in a matrix, if there is one."""
    if not pinned.any():
        return None
    values, vectors = np.linalg.eig(growth[np.ix_(pinned, pinned)])
    i = np.argmin(np.abs(values - critical))
    if abs(values[i] - critical) > 1e-6:
        return None
    mode = np.zeros(len(pinned))
    mode[pinned] = np.abs(vectors[:, i])
    return np.where(mode > 1e-7, mode, 0.0)
