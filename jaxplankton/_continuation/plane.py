"""Two parameters: curves of bifurcations and contours of the period, started from lines across the box."""

from collections.abc import Collection

import numpy as np

from . import switching
from .curve import Curve, Event, Point, cubic, distance_to, unit_row
from .cycle_curves import Contour, CriticalCycles, Cycles
from .line import CUTS, Line, Wanted, cap_for, is_same_event
from .locate import locate
from .periodic import Pedigree
from .steady_curves import CrossingCurve, Equilibria, FoldCurve, HopfCurve, InvasionCurve, SteadyCurve
from .survey import Survey
from .tracer import FIRST_STEP, Branch, Tracer

# A curve that leaves the box meets a line near an edge, and the others are for closed curves.
LINES = (0.9971, 0.5113, 0.2687, 0.7591, 0.0313)
_LINE_CUTS = CUTS[:5]


class Plane:
    """`events` lists each point of codimension two once."""

    def __init__(self, survey: Survey, tracer: Tracer, wanted: Wanted, kinds: Collection[str]) -> None:
        self.survey, self.box, self.tracer, self.wanted, self.kinds = (
            survey,
            survey.box,
            tracer,
            wanted,
            kinds,
        )
        self.events: list[Event] = []
        self.pending: list[Event] = []

    def line(self, axis: int, position: np.ndarray, scouts: bool = False) -> Line:
        return Line(self.survey, self.tracer.fresh(scouts), self.wanted, axis, position)

    def search(self) -> None:
        """Find and follow everything, with no start from the user."""
        for axis in (0, 1):
            present = self.box.present[1 - axis]
            shares = [present] if 0.04 < present < 0.98 else []
            for share in shares + [
                s for s in LINES if not any(abs(s - other) < 0.05 for other in shares) or s > 0.99
            ]:
                self._cut(axis, np.full(2, share))
        if "cycle_fold" in self.kinds:
            for event in [event for event in self.events if event.kind == "bautin"]:
                self._cut_beside(event)

    def _cut(self, axis: int, position: np.ndarray) -> None:
        line = self.line(axis, position, scouts=True)
        line.search(_LINE_CUTS)
        self.add(line.events)

    def _cut_beside(self, bautin: Event) -> None:
        """Find the folds of cycles from a Bautin point, where they are too short to meet any line."""
        position, tangent = bautin.point.position, bautin.point.tangent[-2:]
        axis = int(np.argmin(np.abs(tangent)))
        for shift in (0.02, -0.02, 0.004, -0.004):
            beside = position + shift * unit_row(2, 1 - axis)
            if not any(bautin in branch.caps for branch in self.tracer.branches) and not self.box.on_edge(
                beside, 0
            ):
                self._cut(axis, beside)

    def add(self, events: list[Event]) -> None:
        """Follow the curve through each special point of a line, and the curves that those meet."""
        self.pending += events
        while self.pending:
            # Hopf curves come before the curves of cycles that end on them.
            event = min(self.pending, key=lambda event: event.curve.periodic)
            self.pending.remove(event)
            if isinstance(event.curve, Cycles):
                self._from_cycle(event, event.curve)
            elif isinstance(event.curve, SteadyCurve):
                self._from_equilibrium(event, event.curve)
        for branch in self.tracer.branches:
            for side, end in enumerate(branch.ends):
                if end == "hopf" and branch.curve.kind == "cycle_fold" and branch.caps[side] is None:
                    branch.caps[side] = cap_for(self.events, "bautin", branch.curve, branch.points[-side])

    def _from_equilibrium(self, event: Event, parent: SteadyCurve) -> None:
        box, chart, point = self.box, parent.chart, event.point
        on_hopf = isinstance(parent, HopfCurve)
        if event.kind == "period":
            if (of_cycles := self.survey.cycle_chart(parent, point)) is not None:
                contour = Contour(box, Pedigree(of_cycles))
                if not any(self._ends_at(branch, event) for branch in self.tracer.branches):
                    start = switching.small_cycle(contour, parent, point)
                    self._trace(contour, start, event, step=contour.smallest, born="hopf")
        elif event.kind == "branch_point" and isinstance(parent, Equilibria) and event.kind in self.kinds:
            if event.invasion is None:
                crossings = CrossingCurve(box, chart)
                self._trace(crossings, crossings.beside(point, parent.axis), event)
            else:
                self._trace(invasions := InvasionCurve(box, chart), invasions.through(point), event)
        elif event.kind == "fold" or (on_hopf and event.kind in ("bogdanov_takens", "zero_hopf")):
            if "fold" in self.kinds and (not on_hopf or not parent.is_invasion(point)):
                self._trace(folds := FoldCurve(box, chart), folds.through(point), event)
        elif event.kind in ("hopf", "bogdanov_takens", "zero_hopf", "double_hopf") and self._needs_hopf():
            omega = 1e-3 if event.kind == "bogdanov_takens" else SteadyCurve.frequency(parent, point)
            hopfs = HopfCurve(box, chart, self.wanted.periods)
            self._trace(hopfs, hopfs.through(point, omega), event)

    def _needs_hopf(self) -> bool:
        return "hopf" in self.kinds or "cycle_fold" in self.kinds or bool(self.wanted.periods)

    def _ends_at(self, branch: Branch, event: Event) -> bool:
        ends = [branch.points[-side] for side, end in enumerate(branch.ends) if end == "hopf"]
        return branch.curve.kind == "period_contour" and any(
            cap_for([event], "period", branch.curve, p) for p in ends
        )

    def _from_cycle(self, event: Event, parent: Cycles) -> None:
        if event.passage is not None:
            self._from_passage(parent, event, *event.passage)
        elif event.kind in ("cycle_fold", "period_doubling") and event.kind in self.kinds:
            critical = CriticalCycles(self.box, parent.pedigree, event.kind)
            if not self.tracer.knows(critical, event.point):
                self._trace(critical, critical.through(event.point), event)

    def _from_passage(self, parent: Cycles, event: Event, b: Point, level: float) -> None:
        """Trace the contour that passes between two cycles of a line, if it is new."""
        a, size = event.point, parent.size
        path = cubic(a, b, np.linspace(0, 1, 65)[:, None])
        spot = path[np.argmin(np.abs(path[:, size] - level)), -2:]
        for branch in self.tracer.branches:
            if branch.curve.kind == "period_contour" and branch.curve.same_face(parent) and branch.pieces:
                same = abs(branch.points[0].z[size] - level) < 1e-6
                if same and distance_to(np.array([point.position for point in branch.points]), spot) < 2e-3:
                    return
        point = locate(parent, a, b, lambda point: point.z[size] - level, near=1e-6)
        contour, z = Contour(self.box, parent.pedigree), point.z.copy()
        z[size] = level
        self._trace(contour, contour.solve(contour.system, z, unit_row(len(z), -1 - parent.axis)), event)

    def _trace(
        self,
        curve: Curve,
        start: Point | None,
        source: Event,
        step: float = FIRST_STEP,
        born: str | None = None,
    ) -> None:
        if start is None:
            if isinstance(source.curve, Equilibria | Cycles):
                self.tracer.lose(
                    f"no curve of kind {curve.kind} could be started", curve, source.point.position
                )
        elif branch := self.tracer.trace(curve, start, step, born):
            for event in branch.events:
                if event.kind == "period":
                    self.pending.append(event)
                elif not any(is_same_event(event, known) for known in self.events):
                    self.events.append(event)
                    self.pending.append(event)
