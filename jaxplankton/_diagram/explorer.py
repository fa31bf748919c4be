"""What a diagram has traced so far. Each new seed is followed, unless its curve is known."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from .._io.clock import Clock
from .._systems.periodic import AbstractPeriodic
from .._systems.system import RARE
from .._tracer.steps import LEAST_CLEARANCE
from .box import Line
from .coverage import step_through
from .curve import Branch, Path, Seed, Special, Stretch, coordinates
from .faces import Faces
from .follow import GIVEN_UP, Limits, first_point, follow
from .homoclinic import has_converged
from .invasion import is_invadable
from .matching import is_same
from .request import Request
from .special import special_points, unexplained

Found = TypeVar("Found", Branch, Special)

# Outside the box a branch gets this many steps to come back in.
_STEPS_OUTSIDE = 60
# A rare species that Newton's method has taken down by this logarithm is fading, and only looks solved.
_FADED = 5.0
# How many of the points that still wait a warning names.
_NAMED = 3


class OutOfTimeError(Exception):
    """The time limit has passed."""


class Explorer:
    """`pending` holds the branches and special points whose successors are still to be traced.

    It calls `report` with the kind of each new curve, and lists what it gives up in `losses`.
    """

    def __init__(self, faces: Faces, request: Request, clock: Clock, report: Callable[[str], None]) -> None:
        self.faces, self.box, self.request, self.report = faces, faces.box, request, report
        self.limits = Limits(steps=request.max_steps, clock=clock, uninvadable=bool(request.uninvadable))
        self.branches: list[Branch] = []
        self.specials: list[Special] = []
        self.pending: list[Special | Branch] = []
        self.losses: list[str] = []
        # Lines with those that carry them on below and above the box.
        self.extended: list[tuple[Line, list[Line | None]]] = []
        # The branch outside the box on which each end at the edge goes on.
        self.exits: dict[tuple[Branch, int], Branch] = {}
        self._lines: dict[tuple, Line] = {}
        self._regular_points: dict[tuple, list[tuple[Branch, Path]]] = defaultdict(list)

    def line(self, axis: int, values: np.ndarray) -> Line:
        """The line along an axis through some values, which is the same object each time."""
        line = self.box.line(axis, values)
        return self._lines.setdefault((axis, line.through), line)

    def lose(self, what: str, line: Line | None, values: np.ndarray) -> None:
        if line is None or not line.outside:
            searching = " on a line that was searched for curves" if line and len(self.box.names) == 2 else ""
            self.losses.append(f"{what} at {self.box.describe(values)}{searching}")

    def listed(self, found: list[Found]) -> list[Found]:
        """Those of the branches or special points that the diagram is to hold."""
        plane = len(self.box.names) == 2
        kinds = {*self.request.kinds, "period_contour"} if plane else {"equilibrium", "cycle"}
        return [each for each in found if each.curve.listed and each.curve.kind in kinds]

    def what_is_left(self) -> str:
        """A sentence for when the time is up."""
        clock, waiting = self.limits.clock, [item for item in self.pending if isinstance(item, Special)]
        why = "it was interrupted" if clock.stopped else f"the time limit of {clock.limit:g} s was reached"
        points = ", ".join(f"the {s.kind} point at {self.box.describe(s.values)}" for s in waiting[:_NAMED])
        more = f" and {len(waiting) - _NAMED} more" if len(waiting) > _NAMED else ""
        unstarted = f", and no branch was started from {points}{more}" if waiting else ""
        return f"{why} before the search was over{unstarted}"

    def add(self, seeds: Iterable[Seed]) -> Branch | bool:
        """The branch from the first seed that leads to one. True if it is unwanted, as outside the box."""
        unwanted = False
        for seed in seeds:
            if self.limits.clock.expired:
                raise OutOfTimeError
            if seed.key is not None and (known := self._covering(seed, seed.key, exact=False)):
                return known
            # An equilibrium that is not known by its key is all but sure to be new, so it is traced at once.
            eager = seed.key is not None and not seed.curve.periodic and not self.request.uninvadable
            first = first_point(seed, self._limits(seed).steps if eager else 0)
            if first is None or not _is_proper(seed, first.path):
                continue
            if self._is_wanted(seed, first.path):
                return self._covering(seed, first.path.keys[0], exact=True) or self._trace(seed, first)
            unwanted = True
        return unwanted

    def _limits(self, seed: Seed) -> Limits:
        if seed.curve.line is None or not seed.curve.line.outside:
            return self.limits
        return dataclasses.replace(self.limits, steps=min(self.limits.steps, _STEPS_OUTSIDE), refine=False)

    def _is_wanted(self, seed: Seed, first: Path) -> bool:
        inside = (seed.curve.line or self.box).window.holds(first.values[0])
        return bool(inside) and not (self.request.uninvadable and is_invadable(seed.curve, first, 0))

    def _covering(self, seed: Seed, key: np.ndarray, exact: bool) -> Branch | None:
        for branch, regular in self._regular_points[seed.curve.identity]:
            # A new branch lies close to its parent, so only a solve tells them apart.
            if step_through(branch.curve, regular, key, solve=exact, trust=seed.born is None) is not None:
                return branch
        return None

    def _can_die_out(self, branch: Branch, side: int) -> bool:
        """Whether the states that vanish at an end of some equilibria can be absent altogether."""
        system, point = branch.curve.system, branch.path.point(-side)
        dying = system.dying(point.z[: system.n], point.tangent[: system.n], point.findings.decline)
        return bool(np.all(self.faces.masks == (dying | system.chart.pinned), axis=1).any())

    def _trace(self, seed: Seed, first: Stretch) -> Branch:
        curve = seed.curve
        self.report(curve.kind)
        branch = follow(seed, first, self._limits(seed))
        for side, end in enumerate(branch.ends):
            if end == "underflow" and not curve.periodic and self._can_die_out(branch, side):
                branch.ends[side] = "extinction"
        branch.specials = special_points(branch)
        for what, values in unexplained(branch):
            self.lose(f"a branch of kind {curve.kind} has {what} with no special point", curve.line, values)
        for side, end in enumerate(branch.ends):
            values = branch.path.values[-side]
            if end in GIVEN_UP:
                self.lose(f"a branch of kind {curve.kind} {GIVEN_UP[end]}", curve.line, values)
            # A curve that only merges with a homoclinic one does so at no special place.
            at_limit = end == "homoclinic" and (curve.line or has_converged(branch.path.point(-side)))
            if at_limit and not self.box.on_edge(values):
                branch.specials.append(Special("homoclinic", curve, branch.path[[-side]]))
        self.branches.append(branch)
        self.pending.append(branch)
        # A special point may lie too near its neighbour to shape a spline, but one at an end must stay.
        regular = ~branch.path.located
        regular[[0, -1]] = True
        self._regular_points[curve.identity].append((branch, branch.path[regular]))
        # A branch meets itself only at a branch point or, if subharmonic, some forcing periods later.
        shifts = isinstance(curve.system, AbstractPeriodic) and curve.system.repeats > 1
        for special in branch.specials:
            others = (s for s in self.specials if s.curve is not curve or shifts or s.kind == "branch_point")
            if not any(is_same(special, other) for other in others):
                self.specials.append(special)
                self.pending.append(special)
        return branch


def _is_proper(seed: Seed, first: Path) -> bool:
    """Whether a start that is a cycle has some size, its least period, and no species that still fades."""
    if not isinstance(system := seed.curve.system, AbstractPeriodic):
        return True
    peaks = coordinates(system.chart, first.extents[0, 1, : system.n])
    guessed = system.ring(seed.z).points[..., : system.n].max(axis=(0, 1))
    fading = system.chart.log & (peaks < np.minimum(guessed - _FADED, RARE))
    least = seed.step / 20 if seed.born else LEAST_CLEARANCE / 2
    return bool(np.min(first.point(0).findings.clearance) > least) and not fading.any()
