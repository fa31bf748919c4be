"""Whether a point lies on a curve that has been traced already."""

import numpy as np

from .curve import Curve, Path, start_at

# As shares of the step beside it: a point this near the spline through a curve's keys is on the curve, and
# one further than the second is not. Between the two, the curve is solved for at that place.
_SURELY_ON, _SURELY_OFF = 1e-2, 0.3
# Two keys of one point differ by no more than this.
SAME = 3e-6
_SHARES = np.linspace(0, 1, 33)[:, None]
_MOST_SOLVES = 5
# No spline goes through a neighbouring step shorter than this share.
_LEAST_STEP = 1e-6


def _steps_near(keys: np.ndarray, key: np.ndarray) -> list[tuple[int, float]]:
    """The two steps of a curve that pass nearest a key, if near, each with that distance as a share of it."""
    chords, offsets = keys[1:] - keys[:-1], key - keys[:-1]
    squares = np.einsum("ij,ij->i", chords, chords) + 1e-300
    offsets -= (np.einsum("ij,ij->i", chords, offsets) / squares).clip(0, 1)[:, None] * chords
    distances = np.einsum("ij,ij->i", offsets, offsets)
    near = np.nonzero(distances <= _SURELY_OFF**2 * squares + SAME**2)[0].tolist()
    return [(i, (distances[i] / squares[i]) ** 0.5) for i in sorted(near, key=distances.item)[:2]]


def _distance_to_spline(keys: np.ndarray, i: int, key: np.ndarray) -> float:
    """How far a key is from the cubic through step i and its neighbours, as a share of that step."""
    low = max(i - 1, 0)
    near = keys[low : i + 3]
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(near, axis=0), axis=1)))
    lengths = (lengths - lengths[i - low]) / (lengths[i - low + 1] - lengths[i - low])
    if not np.all(np.diff(lengths) > _LEAST_STEP):
        return np.inf
    powers = np.arange(len(near))
    spline = _SHARES**powers @ np.linalg.solve(lengths[:, None] ** powers, near - key)
    chords = np.diff(spline, axis=0)
    shares = np.clip(-np.sum(chords * spline[:-1], axis=1) / np.sum(chords**2, axis=1), 0, 1)
    distance = np.linalg.norm(spline[:-1] + shares[:, None] * chords, axis=1).min()
    return float(distance / np.linalg.norm(keys[i + 1] - keys[i]))


def between(curve: Curve, path: Path, i: int, share: float) -> Path:
    """The curve's point about a share of the way along step i. It has no rows if that cannot be solved."""
    # Each end has its own mesh, so the guess is made from the nearer one alone.
    near, far = (i, i + 1) if share < 0.5 else (i + 1, i)
    point, system = path.point(near), path.system(near)
    common = slice(None) if not curve.periodic else slice(-3 - system.own_scalars, None)  # pyright: ignore
    scale = np.append(np.ones(len(point.z[common]) - 2), curve.box.window.weights(point.z[-2:]))
    move, heading = scale * (path.z(far)[common] - point.z[common]), scale * point.tangent[common]
    length = (move @ heading) / (heading @ heading) * min(share, 1 - share)
    return curve.run(system, start_at(system, point.z + length * point.tangent, point.tangent))[0]


def _passes_through(curve: Curve, path: Path, i: int, key: np.ndarray) -> bool:
    """Whether the curve holds a key at step i, by the secant method on the share of the step."""
    chord = path.keys[i + 1] - path.keys[i]
    tried = {0.0: path.keys[i], 1.0: path.keys[i + 1]}
    for _ in range(_MOST_SOLVES):
        (s, a), (t, b) = sorted(tried.items(), key=lambda pair: abs((pair[1] - key) @ chord))[:2]
        share = (key - a) @ chord / ((b - a) @ chord)
        miss = np.abs(a + share * (b - a) - key).max()
        if miss < SAME or np.abs(a - key).max() < SAME:
            return True
        if (len(tried) > 2 and miss > np.linalg.norm(a - key) / 2) or not -0.5 < s + share * (t - s) < 1.5:
            return False
        if not len(found := between(curve, path, i, s + share * (t - s))):
            return False
        tried[s + share * (t - s)] = found.keys[0]
    return False


def step_through(curve: Curve, path: Path, key: np.ndarray, solve: bool, trust: bool) -> int | None:
    """The step of a path that holds a key, if one does.

    With `trust` it is enough to lie on the spline. With `solve` the curve is solved for, if need be.
    """
    for i, distance in _steps_near(path.keys, key):
        if trust and (distance < _SURELY_ON or _distance_to_spline(path.keys, i, key) < _SURELY_ON):
            return i
        if solve and _passes_through(curve, path, i, key):
            return i
    return None
