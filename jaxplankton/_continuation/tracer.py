"""The one curve tracer: pseudo-arclength steps, both ways from a point, until each end has a reason."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .box import ON_EDGE
from .curve import Curve, Event, Point, reaches_edge, unit_row
from .locate import locate, progress

FIRST_STEP = 0.01
_SHORTEST, _CORNER, _FINE = 1e-8, 1e-6, 2e-3
_MOST_TURN = 0.45
# A branch that covers less than this length in this many steps has stalled.
_CRAWL, _CRAWL_STEPS = 4e-3, 50
# Budgets of time steps in a cycle's segment: for each step allowed, and for a branch that only gives starts.
_WORK, _SCOUTING_WORK = 1000, 100_000
GIVEN_UP = {
    "stalled": "could not be followed further",
    "budget": "used all its steps (raise max_steps)",
    "stiff": "became too stiff to follow",
    "underflow": "crashed below 1e-200",
    "long_period": "grew too long in period",
}


@dataclasses.dataclass(eq=False)
class Branch:
    """A traced curve. A piece joins two neighbours in one system. A cap is the special point at an end."""

    curve: Curve
    points: list[Point]
    pieces: list[tuple[Point, Point]]
    events: list[Event]
    ends: tuple[str, str]
    caps: list[Event | None] = dataclasses.field(default_factory=lambda: [None, None])
    keys: np.ndarray | None = None

    def covers(self, curve: Curve, point: Point) -> bool:
        """Whether a point of a curve lies on this branch."""
        if curve.kind != self.curve.kind or not curve.same_face(self.curve) or not self.pieces:
            return False
        if self.keys is None:
            self.keys = np.array([[self.curve.key(end) for end in piece] for piece in self.pieces])
        near = np.flatnonzero(_passes_near(self.keys[:, 0], self.keys[:, 1], curve.key(point)))
        return any(_passes_through(self.curve, *self.pieces[i], curve, point) for i in near)


def _passes_near(starts: np.ndarray, ends: np.ndarray, key: np.ndarray) -> np.ndarray:
    chords, offsets = ends - starts, key - starts
    squares, along = (chords**2).sum(axis=-1), (chords * offsets).sum(axis=-1)
    inside = (along > -1e-3 * squares) & (along < 1.001 * squares)
    return inside & ((offsets**2).sum(axis=-1) * squares - along**2 < 0.2 * squares**2)


def _abreast(curve: Curve, a: Point, b: Point, key: np.ndarray) -> Point:
    """The point between a and b that is level with a key."""
    chord = curve.key(b) - curve.key(a)
    chord /= np.linalg.norm(chord)
    return locate(curve, a, b, lambda trial: float((curve.key(trial) - key) @ chord), near=1e-7)


def _passes_through(own: Curve, a: Point, b: Point, curve: Curve, point: Point) -> bool:
    if own.runs_through(a, b, point):
        return True
    key = curve.key(point)
    found = _abreast(own, a, b, key)
    return is_same(own, found, curve, point, 1e-5) and bool(np.abs(own.key(found) - key).max() < 2e-5)


def is_same(own: Curve, found: Point, curve: Curve, point: Point, within: float) -> bool:
    """Whether two points have the same position and states."""
    if np.any(np.abs(found.position - point.position) > within):
        return False
    if own.periodic and curve.periodic:
        here, there = own.levels(found), curve.levels(point)
    else:
        here, there = own.centre(found), curve.centre(point)
    return bool(np.all(np.abs(here - there) < 30 * within * (np.abs(here) + np.abs(own.scale))))


class Tracer:
    """Traces curves, each once. It calls `tick` at every step, and adds what it gives up to `losses`."""

    def __init__(
        self, max_steps: int, tick: Callable[[str], None], losses: list[str], scouts: bool = False
    ) -> None:
        self.max_steps, self.tick, self.losses, self.scouts = max_steps, tick, losses, scouts
        self.max_work = _SCOUTING_WORK if scouts else max_steps * _WORK
        self.branches: list[Branch] = []

    def fresh(self, scouts: bool) -> "Tracer":
        """A tracer that knows no branch. One that `scouts` for starts leaves costly cycles in silence."""
        return Tracer(self.max_steps, self.tick, self.losses, scouts)

    def lose(self, what: str, curve: Curve, position: np.ndarray) -> None:
        if not (self.scouts and curve.periodic):
            self.losses.append(f"{what} at {curve.box.describe(position)}")

    def knows(self, curve: Curve, point: Point) -> bool:
        return any(branch.covers(curve, point) for branch in self.branches)

    def trace(
        self, curve: Curve, start: Point | None, step: float = FIRST_STEP, born: str | None = None
    ) -> Branch | None:
        """The branch through a point, unless it is known. One `born` there goes only along the tangent."""
        if start is None or np.any(np.abs(start.position - 0.5) > 0.5 + 1e-9):
            return None
        if self.knows(curve, start):
            return None
        ahead = self._follow(curve, start, step)
        if born is not None or ahead.ends[1] == "loop":
            branch = dataclasses.replace(ahead, ends=(born or "loop", ahead.ends[1]))
        else:
            back = self._follow(curve, start.reversed(), step)
            points, events = back.points[:0:-1] + ahead.points, back.events[::-1] + ahead.events
            branch = Branch(curve, points, back.pieces + ahead.pieces, events, (back.ends[1], ahead.ends[1]))
        self.branches.append(branch)
        return branch

    def _follow(self, curve: Curve, start: Point, step: float) -> Branch:
        branch = Branch(curve, [start], [], [], ("", ""))
        a, bend, end = curve.adapt(start), 0.0, None
        home, allowed = curve.key(start), curve.work + self.max_work
        while end is None:
            self.tick(curve.kind)
            b, step = _advance(curve, a, min(step, curve.room(a)), bend)
            if b is None:
                end = "edge" if reaches_edge(a, curve.edge_gap) else curve.stall(a)
                break
            if (
                len(branch.pieces) > 3
                and _passes_near(curve.key(a), curve.key(b), home)
                and _passes_through(curve, a, b, curve, start)
            ):
                b, end = _abreast(curve, a, b, home), "loop"
            events = sorted(curve.events(a, b), key=lambda event: progress(a, b, event.point))
            if (last := next((e for e in events if e.kind == curve.ends_at), None)) is not None:
                events, b, end = events[: events.index(last) + 1], last.point, last.kind
            branch.pieces.append((a, b))
            events = [event for event in events if not curve.box.on_edge(event.point.position, ON_EDGE)]
            branch.events += events
            branch.points += [event.point for event in events if event.point not in (a, b)] + [b]
            end = end or ("edge" if reaches_edge(b, 1e-12) else curve.end(a, b))
            if end is None and _crawls(branch):
                end = curve.stall(b)
            end = end or ("budget" if len(branch.pieces) >= self.max_steps or curve.work > allowed else None)
            if end is None:
                taken = a.length(b.z - a.z)
                step, bend = _next_step(curve, a, b, step, taken), (b.tangent - a.tangent) / taken
                a = curve.adapt(b)
                bend = bend if a is b else 0.0
        if end in GIVEN_UP:
            self.lose(f"a branch of kind {curve.kind} {GIVEN_UP[end]}", curve, branch.points[-1].position)
        return dataclasses.replace(branch, ends=("", end))


def _crawls(branch: Branch) -> bool:
    if not branch.curve.periodic or len(branch.pieces) % _CRAWL_STEPS:
        return False
    return sum(a.length(b.z - a.z) for a, b in branch.pieces[-_CRAWL_STEPS:]) < _CRAWL


def _turn(a: Point, b: Point) -> float:
    cosine = (a.weights**2 * a.tangent) @ b.tangent / a.length(b.tangent)
    return float(np.arccos(min(max(cosine, -1.0), 1.0)))


def _advance(curve: Curve, a: Point, step: float, bend: np.ndarray | float) -> tuple[Point | None, float]:
    """The next point, and the step that reached it. A step past an edge lands on it."""
    while step > _SHORTEST and not reaches_edge(a, 1e-12):
        guess = a.z + step * (a.tangent + step / 2 * bend)
        b = None if _is_outside(guess) else curve.solve(a.system, guess, a.weights**2 * a.tangent)
        if _is_outside(guess) or (b is not None and _is_outside(b.z)):
            move = (guess if b is None else b.z) - a.z
            gaps = np.where(move[-2:] > 0, 1 - a.position, a.position)
            shares = np.where(np.abs(move[-2:]) > gaps, gaps / (np.abs(move[-2:]) + 1e-300), 1.0)
            axis = int(np.argmin(shares)) - 2
            step, guess = step * shares[axis], a.z + shares[axis] * move
            b = curve.solve(a.system, guess, np.sign(move[axis]) * unit_row(len(guess), axis))
            if b is not None and not _is_outside(b.z) and _is_smooth(curve, a, b, guess, step):
                return b, step
            if reaches_edge(a, curve.edge_gap):
                break
            step *= 0.7
        elif b is not None and _is_smooth(curve, a, b, guess, step):
            return b, step
        else:
            step, bend = 0.4 * step, 0.0
    return None, step


def _is_outside(z: np.ndarray) -> bool:
    return max(abs(z[-1] - 0.5), abs(z[-2] - 0.5)) > 0.5 + 1e-12


def _is_smooth(curve: Curve, a: Point, b: Point, guess: np.ndarray, step: float) -> bool:
    """Whether b continues the curve. A very short step may turn a corner, as `jnp.minimum` in rates makes."""
    miss = a.length(b.z - guess)
    close = miss < 30 * _CORNER if step < _CORNER else miss < 0.25 * step and _turn(a, b) < _MOST_TURN
    return close and curve.continues(a, b)


def _next_step(curve: Curve, a: Point, b: Point, step: float, taken: float) -> float:
    step *= min(
        max(curve.turn / (_turn(a, b) + 1e-9), 0.5),
        2.0 if b.iterations <= 4 else 1.2 if b.iterations == 5 else 0.7,
    )
    before, after = curve.margins(a), curve.margins(b)
    closing = (before * after > 0) & (np.abs(after) < np.abs(before)) & (np.abs(after) > curve.noise)
    if closing.any():
        reach = taken * np.min(after[closing] / (before - after)[closing])
        step = min(step, max(1.3 * reach, _FINE))
    return max(step, 2 * _SHORTEST)
