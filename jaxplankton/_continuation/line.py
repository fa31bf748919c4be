"""Everything along one line through the box: equilibria, cycles, and the branches born from them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._model.component import changed
from .._solvers.guess import Guess
from . import programs, switching
from .curve import Curve, Event, Point, coordinates, unit_row
from .cycle_curves import Cycles
from .mesh import count_segments, divided, starts_of
from .periodic import HOMOCLINIC, Pedigree, PeriodicCurve, joined
from .steady_curves import Equilibria, SteadyCurve
from .survey import Survey
from .tracer import Branch, Tracer, is_same

# Where along the line equilibria are searched for. No model has a reason to be special there.
CUTS = (0.4871, 0.0113, 0.9907, 0.2549, 0.7393, 0.1231, 0.8731, 0.3677, 0.6211)
MOST_BRANCHES = 300


class Wanted(NamedTuple):
    """How far to go: whether to follow cycles, through how many doublings, and which periods to mark."""

    cycles: bool
    doublings: int
    periods: tuple[float, ...]


class Line:
    """The line through `position` along `axis`. `events` lists each special point once."""

    def __init__(
        self, survey: Survey, tracer: Tracer, wanted: Wanted, axis: int, position: np.ndarray
    ) -> None:
        self.survey, self.box, self.tracer, self.wanted = survey, survey.box, tracer, wanted
        self.axis, self.position = axis, position
        self.events: list[Event] = []
        self.pending: list[Event] = []

    def at(self, share: float) -> np.ndarray:
        return np.where(np.arange(2) == self.axis, share, self.position)

    def search(self, cuts: tuple[float, ...] = CUTS) -> None:
        """Find and follow everything, with no start from the user."""
        for position in map(self.at, () if self.box.forced else cuts):
            for chart, y in self.survey.equilibria(position):
                curve, x = Equilibria(self.box, chart, self.axis), coordinates(chart, y)
                if not self.tracer.knows(curve, curve.solved(x, position)):
                    self._trace(curve, curve.at(x, position))
        self.spread()
        for position in map(self.at, cuts if self.wanted.cycles else ()):
            # Where nothing known is stable, runs must go somewhere else. A plane can afford one more try.
            stable = (_is_stable_at(branch, self.axis, position) for branch in self.tracer.branches)
            if self.box.forced or (self.tracer.scouts and position[self.axis] == cuts[0]) or not any(stable):
                start = np.asarray(programs.plain_chart(self.box.frame, position)[1])
                for face in self.survey.faces[: 8 if self.box.forced else 1]:
                    self.add_run(np.where(face, 0.0, start), position)
                self.spread()

    def add_equilibrium(self, y: np.ndarray, position: np.ndarray, exact: bool = False) -> Point | None:
        """Follow the equilibrium near y, which may be right on a fold if it is `exact`."""
        chart, x = self.survey.place(y, position)
        curve = Equilibria(self.box, chart, self.axis)
        point = curve.nearest(curve.system, np.append(x, position)) if exact else None
        point = point or curve.at(x, position)
        self._trace(curve, point)
        return point

    def add_run(self, y: np.ndarray, position: np.ndarray) -> Point | None:
        """Follow what the run from y ends on. A forced run that ends on no cycle may be near one."""
        found, guess, last = programs.run_from(self.box.frame, position, y, count_segments(len(y)))
        if found:
            if (point := self.add_cycle(guess, position)) is None and not self.tracer.scouts:
                self.tracer.losses.append(f"a cycle at {self.box.describe(position)} could not be followed")
            return point
        if not np.isfinite(last).all():
            return None
        if self.box.forced:
            period = self.box.frame.at(position).model.forcing_period
            on_face = self.box.model.nonnegative and np.any(y == 0)
            return None if on_face else self.add_cycle(Guess(last, period=period), position)
        faded = np.abs(np.asarray(last)) < 1e-4 * self.survey.chart.scale
        return self.add_equilibrium(np.where(faded, 0.0, last), position)

    def add_cycle(self, guess: Guess, position: np.ndarray) -> Point | None:
        """Follow the cycle near a guess that has a period."""
        box, chart, segments = self.box, self.survey.chart, count_segments(len(guess.y))
        ys, shares = map(
            np.asarray, guess.orbit or programs.orbit_through(chart, box.frame, position, guess, segments)
        )
        chart = self.survey.on_face(chart, np.all(ys == 0, axis=0), position, logs=True)
        period, repeats = float(np.asarray(guess.period)), 1.0
        if box.forced:
            repeats = max(round(period / float(box.frame.at(position).model.forcing_period)), 1.0)
        log_period = 0.0 if box.forced else np.log(period * float(chart.rate))
        z = joined(coordinates(chart, ys), log_period, np.maximum(shares, 1e-300), position)
        # The guess may have another number of segments, and some of no length.
        curve = self._cycles(Pedigree(chart, repeats=float(repeats)), self.wanted.doublings)
        fractions = divided(shares, shares * len(shares) + (shares > 1e-4), segments)
        cycle = changed(curve.cycle, fractions=shares, anchor=ys, along=ys)
        nodes = programs.nodes_at(cycle, box.frame, z, starts_of(fractions)[:-1])
        return self._add_near(curve.pedigree, joined(nodes, log_period, fractions, position), curve.doublings)

    def _add_near(self, pedigree: Pedigree, z: np.ndarray, doublings: int) -> Point | None:
        curve = self._cycles(pedigree, doublings)
        point = curve.nearest(curve.system, z) or curve.solve(
            curve.system, z, unit_row(len(z), self.axis - 2), 30
        )
        if point is None or curve.is_tiny(point, 0.5):
            return None
        # A species that fades ever more slowly has no growth rate left, and looks solved.
        if np.any(
            curve.log & (curve.nodes(point.z).max(axis=0) < np.minimum(curve.nodes(z).max(axis=0) - 5, -12))
        ):
            return None
        doubled = pedigree.repeats % 2 == 0 if self.box.forced else curve.summary(point)[2] > 1
        curve, point = self._cycles(pedigree._replace(doubled=doubled), doublings), dataclasses.replace(point)
        if not curve.is_tiny(point, 2):
            self._trace(curve, point)
        return point

    def spread(self) -> None:
        """Follow every branch that is born at a special point, and those born from them."""
        while self.pending and len(self.tracer.branches) < MOST_BRANCHES:
            # Equilibria first, so that every Hopf point is known when a cycle ends on one.
            event = min(self.pending, key=lambda e: (e.curve.periodic, e.kind != "branch_point"))
            self.pending.remove(event)
            curve, point = event.curve, event.point
            if event.kind == "branch_point":
                self._branch_off(event)
            elif any(event in branch.caps for branch in self.tracer.branches) or not self.wanted.cycles:
                continue
            elif event.kind == "hopf" and isinstance(curve, SteadyCurve):
                if (chart := self.survey.cycle_chart(curve, point)) is not None:
                    cycles = self._cycles(Pedigree(chart), self.wanted.doublings)
                    self._born(cycles, switching.small_cycle(cycles, curve, point), event, cycles.smallest)
            elif event.kind == "period_doubling" and isinstance(curve, Cycles) and curve.doublings:
                pedigree = Pedigree(curve.chart, True, 2 * curve.pedigree.repeats)
                cycles = self._cycles(pedigree, curve.doublings - 1)
                self._born(cycles, switching.doubled_cycle(cycles, point), event, cycles.least_split)

    def _cycles(self, pedigree: Pedigree, doublings: int) -> Cycles:
        return Cycles(self.box, pedigree, self.axis, self.wanted.periods, doublings)

    def _born(self, curve: Curve, start: Point | None, event: Event, size: float) -> None:
        if start is None:
            self.tracer.lose(
                f"no cycle could be started at the {event.kind} point", curve, event.point.position
            )
        elif branch := self._trace(curve, start, step=size, born=event.kind):
            branch.caps[0] = event

    def _branch_off(self, event: Event) -> None:
        curve, point = event.curve, event.point
        if event.invasion is None:
            for start in switching.crossing(curve, point):
                self._trace(curve, start, step=3e-3)
            return
        invaders = np.atleast_2d(event.invasion)[0] > 0
        for sign in (1, -1) if self.survey.signed is not None and not curve.periodic else (1,):
            chart = changed(curve.chart, scale=np.where(invaders, sign * curve.scale, curve.scale))
            chart = self.survey.on_face(chart, curve.pinned & ~invaders, point.position, logs=curve.periodic)
            other = (
                self._cycles(curve.pedigree._replace(chart=chart), curve.doublings)
                if isinstance(curve, Cycles)
                else Equilibria(self.box, chart, self.axis)
            )
            self._trace(other, switching.invaded(other, curve, point, event.invasion))

    def _trace(self, curve: Curve, start: Point | None, **options: Any) -> Branch | None:
        if (branch := self.tracer.trace(curve, start, **options)) is None:
            return None
        for side, end in enumerate(branch.ends):
            if end == "homoclinic":
                _end_homoclinic(branch, -side)
        for event in branch.events:
            if event.kind == "period":
                self.events.append(event)
            elif not any(is_same_event(event, known) for known in self.events):
                self.events.append(event)
                self.pending.append(event)
        for side, end in enumerate(branch.ends):
            if side or "born" not in options:
                self._close(branch, side, end)
        return branch

    def _close(self, branch: Branch, side: int, end: str) -> None:
        """Join a branch's end to the special point that it met, and follow that point's branch if new."""
        curve, last = branch.curve, branch.points[-side]
        beside = np.clip(last.position - 1e-3 * unit_row(2, self.axis), 0, 1)
        if isinstance(curve, Equilibria) and end == "extinction":
            self.add_equilibrium(np.where(curve.dying(last), 0.0, curve.centre(last)), beside)
        elif isinstance(curve, Cycles) and end == "extinction":
            chart = self.survey.on_face(curve.chart, curve.pinned | curve.dying(last), beside, logs=True)
            nodes = curve.nodes(last.z) * ~curve.dying(last)
            z = joined(nodes, last.z[curve.size], curve.fractions(last.z), beside)
            self._add_near(curve.pedigree._replace(chart=chart), z, curve.doublings)
        elif isinstance(curve, Cycles) and end in ("hopf", "period_doubling"):
            if cap_for(self.events, end, curve, last) is None:
                if end == "hopf":
                    self.add_equilibrium(curve.centre(last), last.position)
                else:
                    parent = Pedigree(curve.chart, repeats=curve.pedigree.repeats / 2)
                    self._add_near(parent, switching.halved_cycle(curve, last), curve.doublings)
            branch.caps[side] = cap_for(self.events, end, curve, last)


def _is_stable_at(branch: Branch, axis: int, position: np.ndarray) -> bool:
    offsets = np.array([point.position[axis] for point in branch.points]) - position[axis]
    near = [branch.points[i + j] for i in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0) for j in (0, 1)]
    return any(np.all(branch.curve.exponents(point).real < 0) for point in near)


def _end_homoclinic(branch: Branch, index: int) -> None:
    """List the end once, without the folds that rounding makes where the parameter has stopped moving."""
    last, unit = branch.points[index], branch.curve.box.unit
    noise = [
        e for e in branch.events if np.all(np.abs(e.point.position - last.position) < 3 * HOMOCLINIC * unit)
    ]
    branch.events = [event for event in branch.events if event not in noise or event.kind == "period"]
    if not branch.curve.box.on_edge(last.position, 1e-5):
        branch.events.append(Event("homoclinic", branch.curve, last))


def period_of(curve: Curve, point: Point) -> float:
    """A cycle's period, or that of an equilibrium's least damped oscillation."""
    if isinstance(curve, PeriodicCurve):
        return curve.summary(point)[1]
    assert isinstance(curve, SteadyCurve)
    return 2 * np.pi / (curve.frequency(point) * curve.rate or np.nan)


def cap_for(events: list[Event], kind: str, curve: Curve, last: Point) -> Event | None:
    """The event of a kind at which a shrinking cycle ends."""
    period = period_of(curve, last) / (2 if kind == "period_doubling" else 1)
    near = [
        event
        for event in events
        if event.kind == kind
        and is_same(event.curve, event.point, curve, last, 3e-3 * curve.box.unit.min())
        and abs(np.log(period_of(event.curve, event.point) / period)) < 0.02
    ]
    return min(near, key=lambda event: np.abs(event.point.position - last.position).max(), default=None)


def is_same_event(a: Event, b: Event) -> bool:
    within = 1e-6 * a.curve.box.unit.min()
    if a.kind != b.kind or a.curve.periodic != b.curve.periodic:
        return False
    if np.any(np.abs(a.point.position - b.point.position) > within):
        return False
    if a.kind == "homoclinic":
        return True
    if a.curve.periodic and abs(period_of(a.curve, a.point) / period_of(b.curve, b.point) - 1) > 1e-4:
        return False
    return is_same(a.curve, a.point, b.curve, b.point, max(within, 1e-5))
