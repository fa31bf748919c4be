"""The queue of a diagram: the curves that each special point gives birth to, and that each end leads to."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from .._tracer.course import FIRST_TEST
from . import switching
from .coverage import between
from .curve import Branch, Curve, Seed, Special
from .explorer import Explorer
from .homoclinic import saddle_of
from .invasion import invaders_at
from .matching import cap_among
from .seeds import equilibrium_seed

# What a curve is called in a warning, and the seeds to try for it.
Births = Iterator[tuple[str, Iterable[Seed]]]

_MOST_BRANCHES = 1000
# A range of stability narrower than this share of the parameter shows in no figure or scan.
_VISIBLE = 1e-4
# The special points at which the cycles of a curve in the plane can shrink to nothing.
_SHRINKS_ONTO = {
    "cycle_fold": ("bautin",),
    "homoclinic": ("bogdanov_takens",),
    "torus": ("zero_hopf", "double_hopf"),
}
# How far along a Hopf curve from a Bogdanov-Takens point its homoclinic orbits are first sought.
_STEPS_FROM_TAKENS = 3
# Where species die out, the branch without them is sought this share of the way back along theirs.
_BESIDE_EXTINCTION = 1e-4


def spread(explorer: Explorer) -> None:
    """Follow every curve that is joined to those traced so far."""
    while explorer.pending:
        if len(explorer.branches) >= _MOST_BRANCHES:
            explorer.losses.append(f"no more branches were started after the first {_MOST_BRANCHES}")
            return explorer.pending.clear()
        item = min(explorer.pending, key=_urgency)
        if isinstance(item, Branch):
            _from_ends(explorer, item)
            _contours(explorer, item)
            _beside_takens(explorer, item)
        else:
            for name, seeds in (*_on_line(explorer, item), *_in_plane(explorer, item)):
                if not explorer.add(seeds):
                    what = f"no {name} could be started from the {item.kind} point"
                    explorer.lose(what, item.curve.line, item.values)
        explorer.pending.remove(item)


def _urgency(item: Special | Branch) -> tuple[bool, ...]:
    """Equilibria come first, so that every Hopf point is known when a cycle ends on one.

    Then come cycles, each joined to its ends before another is born; then small starts in the plane, which a
    line may have made needless; and last of each kind what lies outside the box.
    """
    line, kind = item.curve.line, item.kind if isinstance(item, Special) else None
    small = line is None and not item.curve.periodic and kind in (None, "bautin")
    gives_cycles = item.curve.periodic or small or (kind == "hopf" and line is not None)
    return gives_cycles, small, kind is not None, bool(line and line.outside)


def _is_cap(explorer: Explorer, special: Special, kind: str) -> bool:
    return any(special in branch.caps and branch.curve.kind == kind for branch in explorer.branches)


def _on_line(explorer: Explorer, special: Special) -> Births:
    curve, request, faces = special.curve, explorer.request, explorer.faces
    if curve.line is None:
        return
    if special.kind == "branch_point" and special.invaders is not None:
        for sign in (1, -1) if faces.signed is not None and not curve.periodic else (1,):
            yield "branch", switching.invaded(faces, special, sign)
    elif special.kind == "branch_point":
        for sign in (1, -1):
            yield "branch", switching.crossing_branch(special, sign)
    elif not request.cycles or _is_cap(explorer, special, "cycle"):
        return
    elif special.kind == "hopf" and (system := switching.cycle_system(faces, special)):
        cycles = Curve("cycle", curve.box, system, curve.line, doublings=request.doublings)
        yield "cycle", switching.small_cycles(special, cycles)
    elif special.kind == "period_doubling" and curve.doublings and not curve.line.outside:
        wanted = request.cascades or _is_seen_in_runs(explorer, special)
        if wanted:
            yield "cycle", switching.doubled_cycles(special)


def _is_seen_in_runs(explorer: Explorer, doubling: Special) -> bool:
    """Whether a cycle is stable until it doubles: since its own birth in a cascade, or over a visible range.

    Near a saddle-focus there are endless doublings, each with a sliver of stability and its own cascade.
    """
    branch = next(branch for branch in explorer.branches if doubling in branch.specials)
    path = branch.path
    unstable = np.flatnonzero(path.sure[:, 0] & (path.growth[:, 0] > 0) & ~path.located)
    row = path.index(doubling.path)
    first = unstable[unstable < row].max(initial=-1) + 1
    stop = unstable[unstable > row].min(initial=len(path))
    ends = [end for end, reached in zip(branch.ends, (first == 0, stop == len(path)), strict=True) if reached]
    width = np.max(np.ptp(path.values[first:stop], axis=0) / explorer.box.window.sizes(doubling.values))
    # No other exponent may be greater than the critical one.
    return doubling.path.exponents[0, 0] == doubling.mode and ("period_doubling" in ends or width > _VISIBLE)


def _in_plane(explorer: Explorer, special: Special) -> Births:
    curve, kind, kinds = special.curve, special.kind, explorer.request.kinds
    if len(explorer.box.names) == 1 or (curve.line and curve.line.outside):
        return
    if curve.periodic:
        if kind in kinds and kind in ("cycle_fold", "period_doubling", "torus"):
            yield f"curve of kind {kind}", [switching.critical_curve(special)]
        elif (
            kind in kinds and kind == "homoclinic" and curve.line and saddle_of(special.path, 0).is_hyperbolic
        ):
            yield "homoclinic curve", [switching.homoclinic_curve(special)]
        return
    meets = kind in ("bogdanov_takens", "zero_hopf")
    if kind == "branch_point" and kind in kinds:
        yield "curve of branch points", [switching.steady_curve(special, kind)]
    at_fold = kind == "fold" or (meets and curve.kind == "hopf" and invaders_at(curve, special.path) is None)
    if "fold" in kinds and at_fold:
        yield "curve of folds", [switching.steady_curve(special, "fold")]
    needs_hopf = kinds & {"hopf", "cycle_fold", "homoclinic"} or explorer.request.periods
    if needs_hopf and (kind in ("hopf", "double_hopf") or (meets and curve.kind == "fold")):
        yield "Hopf curve", [switching.steady_curve(special, "hopf")]
    small_folds = kind == "bautin" and "cycle_fold" in kinds and not _is_cap(explorer, special, "cycle_fold")
    if small_folds and (system := switching.cycle_system(explorer.faces, special)):
        folds = Curve("cycle_fold", curve.box, switching.critical_system(system, "cycle_fold"))
        yield "curve of folds of cycles", switching.small_cycles(special, folds)


def _beside_takens(explorer: Explorer, branch: Branch) -> None:
    """Follow the cycles from a Hopf curve just short of a Bogdanov-Takens point, to their homoclinic end."""
    path, box = branch.path, explorer.box
    if branch.curve.kind != "hopf" or "homoclinic" not in explorer.request.kinds:
        return
    for side in (side for side, end in enumerate(branch.ends) if end == "bogdanov_takens"):
        points = (s for s in explorer.specials if np.allclose(s.values, path.values[-side], atol=0))
        if any(_is_cap(explorer, point, "homoclinic") for point in points):
            continue
        steps = min(_STEPS_FROM_TAKENS, len(path) // 2)
        row = -1 - steps if side else steps
        across = int(np.argmin(np.abs(path.point(row).tangent[-2:]) * box.window.weights(path.values[row])))
        hopf = Special("hopf", branch.curve, path[[row]], 1j * np.sqrt(path.tests[row, FIRST_TEST]))
        if system := switching.cycle_system(explorer.faces, hopf):
            explorer.add(
                switching.small_cycles(hopf, Curve("cycle", box, system, explorer.line(across, hopf.values)))
            )


def _contours(explorer: Explorer, branch: Branch) -> None:
    """Trace the contours that cross a line's cycles, or that start on a Hopf curve."""
    curve, path = branch.curve, branch.path
    for period in explorer.request.periods:
        if curve.kind == "cycle" and curve.line and not curve.line.outside:
            for i, share in switching.passages(np.log(path.period), np.log(period)):
                if not explorer.add([switching.contour(curve, path, i, share, period)]):
                    explorer.lose(f"no contour of period {period:g} could be started", None, path.values[i])
        elif curve.kind == "hopf":
            omega = 2 * np.pi / (period * float(curve.chart.rate))
            for i, share in switching.passages(path.tests[:, FIRST_TEST], omega**2):
                _contour_from(
                    explorer, Special("hopf", curve, between(curve, path, i, share), 1j * omega), period
                )


def _contour_from(explorer: Explorer, hopf: Special, period: float) -> None:
    if not len(hopf.path) or (system := switching.cycle_system(explorer.faces, hopf)) is None:
        return
    for known in (branch for branch in explorer.branches if branch.curve.period == period):
        if any(end == "hopf" and cap_among([hopf], known, side) for side, end in enumerate(known.ends)):
            return
    contour = Curve("period_contour", explorer.box, system, period=period)
    # The Hopf point was only interpolated, so it is not listed as the contour's end.
    if isinstance(branch := explorer.add(switching.small_cycles(hopf, contour)), Branch):
        branch.caps[0] = None


def _from_ends(explorer: Explorer, branch: Branch) -> None:
    """Join a branch's ends to the special points that they met, and follow those points' branches if new."""
    curve, line, faces = branch.curve, branch.curve.line, explorer.faces

    def cap(side: int, *kinds: str) -> Special | None:
        return cap_among(
            [s for s in explorer.specials if s.kind in kinds and s.curve.line is line], branch, side
        )

    for side, end in enumerate(branch.ends):
        if branch.caps[side] is not None:
            continue
        last, values = branch.path[[-side]], branch.path.values[-side]
        if line is None:
            branch.caps[side] = cap(side, *_SHRINKS_ONTO.get(curve.kind, ())) if end == "hopf" else None
        elif end == "edge":
            _across_edge(explorer, branch, side)
        elif end == "extinction":
            back = _BESIDE_EXTINCTION * (branch.path.values[len(branch.path) // 2] - values)
            # Just past its end, the species that died out cannot invade.
            places = [values - back] * bool(explorer.request.uninvadable) + [values + back]
            explorer.add(switching.without_dying(faces, curve, last, place) for place in places)
        elif end in ("hopf", "period_doubling"):
            if cap(side, end) is None and end == "hopf":
                chart, x = faces.place(last.extents[0, 2, : curve.system.n])
                explorer.add([equilibrium_seed(curve.box, line, chart, np.append(x, values), exact=False)])
            elif cap(side, end) is None:
                explorer.add([switching.halved_cycle(curve, last)])
            branch.caps[side] = cap(side, end)


def _across_edge(explorer: Explorer, branch: Branch, side: int) -> None:
    """Go on past an edge of the box, or come back in through one."""
    curve, line, last = branch.curve, branch.curve.line, branch.path[[-side]]
    for inner, outer in explorer.extended:
        for beyond in outer:
            if beyond is None or not (line is inner or line is beyond):
                continue
            other = beyond if line is inner else inner
            if other.window.holds(last.values[0]):
                point, onward = last.point(0), dataclasses.replace(curve, system=last.system(0), line=other)
                direction = np.append(np.zeros(len(point.z) - 2), point.tangent[-2:])
                found = explorer.add([Seed(onward, point.z, [direction], last.keys[0])])
                if line is beyond and isinstance(found, Branch) and branch.ends == ["edge", "edge"]:
                    gaps = np.abs(found.path.keys[[0, -1]] - last.keys).max(axis=1)
                    explorer.exits[found, int(np.argmin(gaps))] = branch
