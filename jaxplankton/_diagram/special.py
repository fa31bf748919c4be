"""What the zeros that the tracer has located are, and the checks that each must pass to be listed.

The tracer knows only that a test changed sign. Here a turn is read from the parameter's values, a crossing
from the size of the critical exponent, and an equilibrium from the model's own rates.
"""

from collections.abc import Iterator

import numpy as np

from .._systems.singular import Crossings
from .._tracer.course import FIRST_TEST, SECOND_TEST, TURN
from . import programs
from .curve import Branch, Curve, Path, Special, start_at, unit_row
from .invasion import invaders_at

# A test that is still this share of its change over the step has jumped, or has a pole, and has no zero.
_NO_ZERO = 1e-3
# Zeros whose keys differ by less than this are one special point.
_ONE_POINT = 1e-5
# The share of their size to which the parameters of equilibria, and of cycles, are known.
_PRECISION = {False: 1e-13, True: 3e-10}
# Within this share of their size of a homoclinic end, multipliers mean nothing.
_AT_HOMOCLINIC = 3e-8
# A canard's parameter wobbles by the error of its mesh. A smaller turn than this needs a multiplier to agree.
_WOBBLE = {False: 1e-10, True: 1e-7}
# At a true crossing of branches the unfolding is below this.
_UNFOLDED = 1e-9
# At a cusp the parameters' speed falls to this share of that in the steps round it.
_STANDSTILL = 1e-5


def special_points(branch: Branch) -> list[Special]:
    """The special points of a branch, in order. A zero that fails its check is left out."""
    curve, path, found = branch.curve, branch.path, []
    for rows in _clusters(branch):
        if curve.box.on_edge(path.values[rows[0]]) and not (curve.line and curve.line.outside):
            continue
        regular = np.flatnonzero(~path.located)
        around = regular[np.clip(np.searchsorted(regular, rows[0]) + np.array([-1, 0]), 0, len(regular) - 1)]
        crossings = list(_crossings(path, rows, around))
        classify = _on_line if curve.line else _on_hopf_curve if curve.kind == "hopf" else _on_fold_curve
        for special in classify(branch, rows, around, crossings):
            special.neighbour = path[around[:1]]
            found.append(special)
    return found


def resolved(branch: Branch) -> np.ndarray:
    """Which points are far enough from a homoclinic end for the parameters to tell them from it."""
    path, keep = branch.path, np.ones(len(branch.path), bool)
    for side, end in enumerate(branch.ends):
        if end == "homoclinic":
            limit = path.values[-side]
            gaps = np.max(np.abs(path.values - limit) / branch.curve.box.window.sizes(limit), axis=1)
            order = slice(None, None, -1 if side else 1)
            keep[order] &= np.logical_or.accumulate(gaps[order] > _AT_HOMOCLINIC)
    return keep


def _clusters(branch: Branch) -> list[np.ndarray]:
    """The rows of the located points, with those that are one special point together."""
    path, curve = branch.path, branch.curve
    rows = np.flatnonzero(path.located & resolved(branch))
    sizes = curve.box.window.sizes(path.values[rows[1:]])
    level = np.all(np.abs(np.diff(path.values[rows], axis=0)) < _PRECISION[curve.periodic] * sizes, axis=1)
    near = np.abs(np.diff(path.keys[rows], axis=0)).max(axis=1, initial=0) < _ONE_POINT
    return np.split(rows, np.flatnonzero(~(near | level)) + 1) if len(rows) else []


def _is_zero(path: Path, row: int, around: np.ndarray, test: int) -> bool:
    change = np.nansum(np.abs(path.tests[around, test]))
    return not path.sure[row, test] or abs(path.tests[row, test]) < _NO_ZERO * change


def _crossings(path: Path, rows: np.ndarray, around: np.ndarray) -> Iterator[tuple[int, complex]]:
    """The row and exponent of each mode that truly crosses the imaginary axis, and does not cross back."""
    modes: dict[float, list[tuple[int, complex]]] = {}
    for row in rows.tolist():
        for test in np.flatnonzero(path.zeros[row, :FIRST_TEST]).tolist():
            mode = complex(path.exponents[row, test])
            if mode.imag >= 0 and _is_zero(path, row, around, test):
                modes.setdefault(float(f"{mode.imag:.2e}"), []).append((row, mode))
    for same in modes.values():
        if len({row for row, _ in same}) % 2:
            yield same[len(same) // 2]


def turns(curve: Curve, path: Path, rows: np.ndarray, precision: float) -> bool:
    """Whether the parameter of a line has an extreme at some neighbouring rows, by more than a share."""
    assert curve.line is not None
    values, first, last = path.values[:, curve.line.axis], rows[0], rows[-1]
    noise = precision * curve.box.window.sizes(path.values[first])[curve.line.axis]
    before, after = values[:first][::-1] - values[first], values[last + 1 :] - values[last]
    before, after = (gaps[np.abs(gaps) > noise][:1] for gaps in (before, after))
    return bool(len(before) and len(after) and before[0] * after[0] > 0)


def _on_line(
    branch: Branch, rows: np.ndarray, around: np.ndarray, crossings: list[tuple[int, complex]]
) -> Iterator[Special]:
    curve, path = branch.curve, branch.path
    turned = turns(curve, path, rows, _PRECISION[curve.periodic])
    fold = "cycle_fold" if curve.periodic else "fold"
    for row, mode in crossings:
        here = path[[row]]
        if mode.imag:
            flips = curve.periodic and mode.imag == np.pi
            yield Special(
                "period_doubling" if flips else "torus" if curve.periodic else "hopf", curve, here, mode
            )
        elif (invaders := invaders_at(curve, here)) is not None:
            yield Special("branch_point", curve, here, invaders=invaders)
        elif turned:
            yield Special(fold, curve, here)
        elif path.sure[around, TURN].any():
            yield _crossing(curve, here)
    if turned and all(mode.imag for _, mode in crossings):
        row = rows[np.argmax(path.zeros[rows, TURN])]
        least = np.abs(path.exponents[[row, *around]]).min(axis=1)
        # Zeros that cancel are rounding for an equilibrium, but a cycle's multiplier can dip through 1.
        dips = curve.periodic and path.zeros[rows, :FIRST_TEST].any()
        # A branch that bends back through a pitchfork has an exponent that only touches 0. At a corner of
        # the rates two solutions meet and vanish though none is 0.
        if least[0] < _NO_ZERO * least[1:].max() and not dips and not _real_mode_crosses(path, around):
            yield _crossing(curve, path[[row]])
        elif path.zeros[rows, :FIRST_TEST].any() or _is_fold(curve, path, rows, around):
            yield Special(fold, curve, path[[row]])


def _real_mode_crosses(path: Path, around: np.ndarray) -> bool:
    """Whether an odd number of real exponents has changed sign between two rows."""
    growing = (path.growth[around] > 0) & (np.imag(path.exponents[around]) == 0)
    return bool(np.count_nonzero(growing) % 2)


def _is_fold(curve: Curve, path: Path, rows: np.ndarray, around: np.ndarray) -> bool:
    """Whether a turn at which no exponent was seen to cross is a fold all the same."""
    if _real_mode_crosses(path, around):
        return True
    # A huge multiplier can dip through 1 and back unseen. Then a turn beyond any wobble is proof enough.
    gaps = np.abs(path.values[around] - path.values[rows[0]]) / curve.box.window.sizes(path.values[rows[0]])
    sharp = gaps.max(axis=1).min() > 10 * _PRECISION[True] and path.growth[around, 0].min() > 1
    return curve.periodic and sharp and turns(curve, path, rows, _WOBBLE[True])


def crossing_system(curve: Curve, z: np.ndarray) -> tuple[Curve, np.ndarray]:
    """The curve of crossings through a branch point of a line, and its unknowns there."""
    assert curve.line is not None
    crossings = Curve("branch_point", curve.box, Crossings(curve.chart, curve.box.family))
    across = unit_row(2, curve.line.axis) * curve.box.window.sizes(z[-2:])
    return crossings, np.asarray(programs.near(crossings.system, z, across))


def _crossing(curve: Curve, here: Path) -> Special:
    """A branch point. That of equilibria is solved for anew, since their own equations are singular on it."""
    if not curve.periodic and curve.line is not None:
        crossings, z = crossing_system(curve, here.z(0))
        exact = crossings.run(
            crossings.system, start_at(curve.system, z, unit_row(len(z), -1 - curve.line.axis))
        )[0]
        if (
            len(exact)
            and np.abs(exact.keys - here.keys).max() < _NO_ZERO
            and abs(exact.z(0)[2 * curve.system.n]) < _UNFOLDED
        ):
            here = here.moved_to(np.append(exact.z(0)[: curve.system.n], exact.values[0]), exact.keys)
    return Special("branch_point", curve, here)


def _on_hopf_curve(
    branch: Branch, rows: np.ndarray, around: np.ndarray, crossings: list[tuple[int, complex]]
) -> Iterator[Special]:
    curve, path = branch.curve, branch.path
    own = 1j * max(float(path.tests[rows[0], FIRST_TEST]), 0.0) ** 0.5
    if len(ends := rows[path.zeros[rows, FIRST_TEST]]):
        yield Special("bogdanov_takens", curve, path[ends[:1]])
        return
    for row, mode in crossings:
        yield Special("double_hopf" if mode.imag else "zero_hopf", curve, path[[row]], own)
    for row in rows[path.zeros[rows, SECOND_TEST]][:1]:
        if _l1_vanishes(path, row):
            yield Special("bautin", curve, path[[row]], own)


def _l1_vanishes(path: Path, row: int) -> bool:
    """Whether l1 changes sign at a row through 0, and not through the pole of a zero eigenvalue."""
    # A curve may start on a pole or on a zero, so no single neighbour gives the usual size of l1.
    regular = np.flatnonzero(~path.located)
    after = np.searchsorted(regular, row)
    sizes = np.abs(path.tests[:, SECOND_TEST])
    usual = np.median(np.nan_to_num(sizes[regular[max(after - 2, 0) : after + 2]]))
    faint = not path.sure[row, SECOND_TEST]
    # Right on a pole l1 is NaN.
    return np.isfinite(sizes[row]) and (faint or sizes[row] < _NO_ZERO * usual)


def _on_fold_curve(
    branch: Branch, rows: np.ndarray, around: np.ndarray, crossings: list[tuple[int, complex]]
) -> Iterator[Special]:
    curve, path = branch.curve, branch.path
    for row, mode in crossings:
        if mode.imag:
            yield Special("zero_hopf", curve, path[[row]], mode)
        elif invaders_at(curve, path[[row]]) is None:
            yield Special("bogdanov_takens", curve, path[[row]])
    for row in rows[path.zeros[rows, TURN]][:1]:
        # A sharp bend also turns the curve back, but at a cusp both parameters stand still.
        if path.point(row).speed < _STANDSTILL * max(path.point(i).speed for i in around):
            yield Special("cusp", curve, path[[row]])


def unexplained(branch: Branch) -> Iterator[tuple[str, np.ndarray]]:
    """Each change of stability, and each turn of a line, that has no special point, and where it is."""
    curve, path = branch.curve, branch.path
    if curve.line is None:
        return
    rows = np.flatnonzero(~path.located & resolved(branch))
    listed = np.zeros(len(path), int)
    for special in branch.specials:
        listed[path.index(special.path)] = 1
    passed = np.cumsum(listed)
    sure = path.sure[rows, :FIRST_TEST].sum(axis=1)
    clear = rows[sure == sure.max(initial=0)]
    counts = np.sum(path.sure[clear, :FIRST_TEST] & (path.growth[clear] > 0), axis=1)
    for i in np.flatnonzero((np.diff(counts) != 0) & (np.diff(passed[clear]) == 0)):
        near = clear[i] + np.argmax(path.located[clear[i] : clear[i + 1] + 1])
        if not curve.box.on_edge(path.values[near]):
            yield "a change of stability", path.values[near]
    values, sizes = (
        a[:, curve.line.axis] for a in (path.values[rows], curve.box.window.sizes(path.values[rows]))
    )
    wobble = _WOBBLE[curve.periodic] * sizes
    for i in np.flatnonzero(np.diff(values)[:-1] * np.diff(values)[1:] < 0) + 1:
        # The stretch round an extreme in which the parameter stays within its wobble of it.
        gaps = (values - values[i]) * np.sign(values[i - 1] - values[i])
        away = np.flatnonzero(np.abs(gaps) > wobble[i])
        before, after = away[away < i][-1:], away[away > i][:1]
        if not len(before) or not len(after) or curve.box.on_edge(path.values[rows[i]]):
            continue
        if min(gaps[before[0]], gaps[after[0]]) > 0 and passed[rows[before[0]]] == passed[rows[after[0]]]:
            yield "a turn", path.values[rows[i]]
