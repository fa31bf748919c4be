"""Following one curve to both of its ends, through as many calls of the tracer as that takes."""

import dataclasses

import numpy as np

from .._io.clock import Clock
from .._systems.periodic import AbstractPeriodic
from .._systems.system import AbstractSystem, End
from .._tracer import steps
from .._tracer.course import TURN
from .._tracer.loop import Start
from . import meshes
from .coverage import step_through
from .curve import Branch, Curve, Path, Seed, Stretch, start_at
from .homoclinic import Retimer, has_converged, until_homoclinic
from .invasion import invaders_at, is_invadable

GIVEN_UP = {
    "stalled": "could not be followed further",
    "budget": "used all its steps (raise max_steps)",
    "stiff": "became too stiff to follow",
    "underflow": "crashed below 1e-260, where its depth still matters",
    "long_period": "grew too long in period",
    "time_limit": "was still being followed when the time was up",
}
# A cycle that stalls with this little clearance has shrunk away.
_NEARLY_SHRUNK = 20 * steps.LEAST_CLEARANCE
# A branch that is given up within this share of its way from an edge was held off by a singularity there,
# and one that ends otherwise within the second share. The way counts up to the floor over the third.
_HELD_OFF, _ON_SINGULAR_EDGE, _FLOOR_SHARE = 1e-2, 1e-5, 1e-3
# A curve that ends at an invasion is looked at after this many steps, so that few are wasted beyond it.
_STRIDE = 8
# How far past a corner its other side is looked for, in arclength.
_PAST_CORNER = 1e-6
# Beyond a corner the curve is the same one within so many `_PAST_CORNER`, and its first step is the second.
_SAME_CORNER, _FIRST_STEP_PAST = 1e3, 100
# It has not turned if each part of its tangent is the same to the first share, or the second amount.
_UNTURNED, _NO_TURN = 1e-2, 1e-6


@dataclasses.dataclass(frozen=True)
class Limits:
    """How far one direction of a curve may be followed. The clock is read between calls of the tracer."""

    steps: int
    clock: Clock
    # Whether a curve ends where an absent species can invade.
    uninvadable: bool
    # Whether cycles may be given more segments.
    refine: bool = True


def first_point(seed: Seed, more: int = 0) -> Stretch | None:
    """The point of a curve that a seed leads to, and up to `more` after it. Cycles get finer as needed."""
    curve = seed.curve
    for direction in seed.directions:
        system = curve.system
        found = curve.run(system, start_at(system, seed.z, direction, seed.step, 1 + more))
        while (finer := _refined(system, found)) is not None:
            found = curve.run(system := finer[0], finer[1]._replace(most=np.int32(1)))
        if len(found.path) and (not curve.periodic or found.path.point(0).findings.resolved):
            return found
    return None


def _refined(system: AbstractSystem, found: Stretch) -> tuple[AbstractSystem, Start] | None:
    """The system with the segments that a stretch ended for want of, and the start in it."""
    if not isinstance(system, AbstractPeriodic) or found.end not in (End.coarse, End.stiff):
        return None
    if (finer := meshes.better(system, found.end)) is None:
        return None
    start = found.onward
    z, direction = meshes.moved(system, finer, np.asarray(start.z), np.asarray(start.direction))
    return finer, start._replace(z=z, direction=direction, step=np.maximum(start.step, steps.LEAST_CLEARANCE))


def follow(seed: Seed, first: Stretch, limits: Limits) -> Branch:
    """The branch that starts with a stretch."""
    curve, system, point = seed.curve, first.path.system(0), first.path.point(0)
    start = start_at(system, point.z, point.tangent, seed.step, limits.steps + 1)
    ahead, end = _one_way(curve, system, start, limits, first if len(first.path) > 1 else None)
    ahead = ahead if len(ahead) else first.path
    if end == "loop":
        return Branch(curve, ahead, [end, end])
    if seed.born is not None:
        return Branch(curve, ahead, [seed.born.kind, end], caps=[seed.born, None])
    # If the start is itself a special point, the signs just ahead of it show that on the way back.
    known = np.argmax(ahead.sure[:2], axis=0), np.arange(ahead.sure.shape[1])
    signs = np.sign(np.nan_to_num(ahead.tests[known])) * ahead.sure[known]
    signs[TURN] = 0
    back, other_end = _one_way(curve, system, start._replace(direction=-point.tangent, signs=signs), limits)
    return Branch(curve, back[:0:-1] + ahead, [other_end, end])


def _one_way(
    curve: Curve, system: AbstractSystem, start: Start, limits: Limits, begun: Stretch | None = None
) -> tuple[Path, str]:
    """The path from a start to an end, and the name of that. The tracer may have `begun` it."""
    retimer = Retimer() if curve.kind == "homoclinic" else None
    stride = 2 if retimer else _STRIDE if limits.uninvadable else limits.steps + 1

    def run(system: AbstractSystem, start: Start) -> Stretch:
        found = curve.run(system, start._replace(most=np.minimum(start.most, np.int32(stride))))
        left = np.int32(max(int(start.most) - stride, 0) + int(found.onward.most))
        return found._replace(onward=found.onward._replace(most=left))

    found = begun or run(system, start)
    path, checked = found.path, 1
    while len(path):
        for row in range(checked, len(path)) if limits.uninvadable else ():
            if not path.located[row] and is_invadable(curve, path, row):
                return _until_invaded(curve, path, row), "branch_point"
        if (closed := _closed(curve, path)) is not None:
            return closed, "loop"
        checked, end, onward = len(path), found.end, None
        if found.onward.most <= 1 and end in (End.none, End.coarse, End.stiff):
            return path, "budget"
        if end == End.none:
            if (onward := retimer(path, found.onward) if retimer else found.onward) is None:
                return path, "fold"
        elif limits.refine and (finer := _refined(system, found)) is not None:
            system, onward = finer
        elif end == End.stalled and not curve.periodic:
            onward = _round_corner(curve, system, found.onward)
        if onward is None:
            return _ended(curve, path, end)
        if limits.clock.expired:
            return path, "time_limit"
        found = run(system, onward)
        more = found.path
        if end == End.stalled:
            if len(more) < 2:
                return _ended(curve, path, end)
            # The corner is special if anything changes there, which no test has seen as a zero.
            path.zeros[-1] |= path.sure[-1] & more.sure[0] & (path.tests[-1] * more.tests[0] < 0)
            path.zeros[-1, TURN] = True
        path += more[1:]
    return path, "stalled"


def _until_invaded(curve: Curve, path: Path, row: int) -> Path:
    """The path up to the first invasion in the step to a row."""
    first = np.flatnonzero(~path.located[:row])[-1]
    invasions = (i for i in range(first + 1, row) if invaders_at(curve, path[[i]]) is not None)
    return path[: next(invasions, first) + 1]


def _closed(curve: Curve, path: Path) -> Path | None:
    """The path up to its return to its start, if it has come back to it."""
    distances = np.linalg.norm(path.keys - path.keys[:1], axis=1)
    returning = np.flatnonzero(distances < np.maximum.accumulate(distances) / 2)
    longest = np.linalg.norm(np.diff(path.keys, axis=0), axis=1).max(initial=0)
    if not np.any(distances[returning] < 2 * longest):
        return None
    rows = np.flatnonzero(~path.located & (np.arange(len(path)) >= returning[0] - 1))
    # Of several passages it is the first that counts, so each stretch that comes near is tried in turn.
    for stretch in np.split(rows, np.flatnonzero(np.diff(np.sign(np.diff(distances[rows]))) < 0) + 1):
        i = (
            step_through(curve, path[stretch], path.keys[0], solve=True, trust=False)
            if len(stretch) > 1
            else None
        )
        if i is not None:
            a, b = stretch[i], stretch[i + 1]
            chord = path.keys[b] - path.keys[a]
            before = np.count_nonzero((path.keys[a:b] - path.keys[0]) @ chord < 0)
            return path[: a + before] + path[:1]
    return None


def _round_corner(curve: Curve, system: AbstractSystem, start: Start) -> Start | None:
    """The start past a corner of the rates, at which the curve turns by a right angle or more."""
    z, tangent = np.asarray(start.z), np.asarray(start.direction)
    for i in np.argsort(-np.abs(tangent[: system.n]))[:3]:
        # The state that makes the switch goes on through it, whichever way the others turn.
        direction = np.where(np.arange(len(z)) == i, tangent, 0.0)
        found = curve.run(system, start_at(system, z + _PAST_CORNER * tangent, direction))[0]
        if len(found) and np.abs(found.keys[0] - curve.steady_keys(z)).max() < _SAME_CORNER * _PAST_CORNER:
            point = found.point(0)
            if not np.allclose(point.tangent, tangent, rtol=_UNTURNED, atol=_NO_TURN):
                step, signs = np.float64(_FIRST_STEP_PAST * _PAST_CORNER), np.zeros_like(start.signs)
                return start._replace(z=point.z, direction=point.tangent, step=step, signs=signs)
    return None


def _ended(curve: Curve, path: Path, end: End) -> tuple[Path, str]:
    """A path without any point past its end, and the name of that end."""
    if end in (End.bogdanov_takens, End.resonance):
        return path[: np.flatnonzero(path.located)[-1] + 1] if path.located.any() else path, end.name
    if end == End.edge:
        return path, end.name
    name = "stiff" if end == End.coarse else end.name
    last, window = path.point(-1), (curve.line or curve.box).window
    values, velocity = path.values[-1], last.tangent[-2:]
    edges = np.where(velocity > 0, window.high, window.low)
    moving = np.ones(2, bool) if curve.line is None else np.arange(2) == curve.line.axis
    # On an edge at which a model is singular, states may vanish or explode and cycles stiffen.
    reach = _HELD_OFF if name in GIVEN_UP else _ON_SINGULAR_EDGE
    way = np.abs(path.values - edges).max(axis=0)
    near = np.abs(values - edges) <= reach * np.minimum(way, window.floor / _FLOOR_SHARE)
    if end not in (End.hopf, End.period_doubling) and np.any(moving & near):
        return path, "edge"
    return _limit_of_cycles(curve, path, name) if name in GIVEN_UP and curve.periodic else (path, name)


def _limit_of_cycles(curve: Curve, path: Path, given_up: str) -> tuple[Path, str]:
    """The end that cycles had all but reached when they could be followed no further, if there is one."""
    last = path.point(-1)
    clearance = np.asarray(last.findings.clearance)
    shrinking = len(path) > 1 and clearance.min() < np.min(path.point(-2).findings.clearance)
    if shrinking and clearance.min() < _NEARLY_SHRUNK:
        return path, "hopf" if clearance[0] < 4 * clearance[1] else "period_doubling"
    if has_converged(last):
        return path, "homoclinic"
    if curve.line is None and not curve.box.forced and (merged := until_homoclinic(curve, path)) is not None:
        return merged, "homoclinic"
    return path, given_up
