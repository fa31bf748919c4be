"""How far diagrams can be trusted: random webs, each against closed forms and against itself.

    python -m benchmarks.diagram_survey [WEBS_PER_FAMILY [FIRST_SEED [FAMILY ...]]]

Points of equilibria are compared with those of the closed-form branches, whose eigenvalues NumPy gives. Each
listed point of cycles is checked by SciPy's monodromy matrix. Each web is then drawn again over a range a
hundred times as wide, and in other units with its states reversed, and must give the same points.
"""

import dataclasses
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxplankton as jp

from .webs import FAMILIES, Branch, Closed, Cornered, Seasonal, Web

Point = tuple[str, float]

_GIVEN_UP = {"budget", "stalled", "stiff", "underflow", "long_period"}
# Points agree to this share of m. Closer to an edge than the second share, either answer is right.
_AGREE, _ON_EDGE = 1e-6, 1e-4
# One run through a more unstable cycle than this cannot check it.
_MOST_GROWTH = 1e5


@dataclasses.dataclass
class Tally:
    webs: int = 0
    points: int = 0
    branches: int = 0
    given_up: int = 0
    warned: int = 0
    missed: list[str] = dataclasses.field(default_factory=list)
    invented: list[str] = dataclasses.field(default_factory=list)


def _jacobian(family: type[Web], t: float, y: np.ndarray, m: float, c: np.ndarray) -> np.ndarray:
    """By complex steps."""
    return (
        np.array(family.equations(np, t, np.asarray(y)[:, None] + 1e-30j * np.eye(len(y)), m, c)).imag / 1e-30
    )


def _modes(family: type[Web], y: list[float], m: float, c: np.ndarray) -> np.ndarray:
    # A loss of the total from the first state moves its zero eigenvalue to -1, and leaves the others.
    return np.linalg.eigvals(
        _jacobian(family, 0.0, np.array(y, float), m, c) - (family is Closed) * np.eye(len(y))[:, :1]
    )


def _points_on(family: type[Web], branch: Branch, c: np.ndarray) -> Iterator[Point]:
    def unstable(s: float) -> int:
        return int(np.sum(_modes(family, *branch(s), c).real > 0))

    grid = np.linspace(1e-4, 1 - 1e-5, 600)
    grid = grid[[branch(s)[1] > 0 for s in grid]]
    counts = [unstable(s) for s in grid]
    stack = [step for step in zip(grid, grid[1:], counts, counts[1:], strict=False) if step[2] != step[3]]
    while stack:
        a, b, p, q = stack.pop()
        if b - a > 1e-13:
            count = unstable(middle := (a + b) / 2)
            stack += [half for half in ((a, middle, p, count), (middle, b, count, q)) if half[2] != half[3]]
            continue
        (before, here, after) = (branch(s)[1] for s in (a - 1e-5, a, a + 1e-5))
        modes = _modes(family, *branch(a), c)
        critical = modes[np.argmin(np.abs(modes.real))]
        if (before - here) * (after - here) > 0:
            yield "fold", here
        elif abs(critical.real) < 1e-9:
            yield "hopf" if critical.imag else "branch_point", here


def closed_form(family: type[Web], c: np.ndarray, top: float) -> list[Point]:
    branches = family.branches(c, top)
    return (
        [p for b in branches for p in _points_on(family, b, c)]
        if branches
        else [("branch_point", family.invasion(c))]
    )


def is_confirmed(family: type[Web], c: np.ndarray, point: pd.Series) -> bool:
    """Whether by SciPy a listed cycle closes and has its critical multiplier, or SciPy cannot tell."""
    y, n = point[list(family.states)].to_numpy(float), len(family.states)
    size = np.where(y > 0, y, 1.0)

    def variational(t: float, u: np.ndarray) -> np.ndarray:
        slopes = _jacobian(family, t, u[:n], point.m, c) @ u[n:].reshape(n, n)
        return np.append(family.equations(np, t, u[:n], point.m, c), slopes)

    tolerances = np.append(np.full(n, 1e-200), np.full(n * n, 1e-13))
    run = solve_ivp(
        variational, (0, point.period), np.append(y, np.eye(n)), "DOP853", rtol=1e-11, atol=tolerances
    )
    tangents = (
        run.y[n:].reshape(n, n, -1) * size[None, :, None] / np.where(run.y[:n] > 0, run.y[:n], 1)[:, None]
    )
    if np.abs(tangents).max() > _MOST_GROWTH:
        return True
    multipliers = np.linalg.eigvals(tangents[..., -1])
    for _ in range((family is Closed) + (family is not Seasonal)):
        multipliers = np.delete(multipliers, np.argmin(np.abs(multipliers - 1)))
    wanted = {"period_doubling": -1, "torus": multipliers / np.abs(multipliers)}.get(point.kind, 1)
    return np.abs((run.y[:n, -1] - y) / size).max() < 1e-3 and np.abs(multipliers - wanted).min() < 2e-2


def _unmatched(points: list[Point], others: list[Point]) -> list[Point]:
    left = list(others)
    lonely = []
    for kind, m in points:
        match = next((p for p in left if p[0] == kind and abs(p[1] / m - 1) < _AGREE), None)
        left.remove(match) if match else lonely.append((kind, m))
    return lonely


def survey_one(family: type[Web], seed: int, tally: Tally) -> None:
    random, n = np.random.default_rng([seed, FAMILIES.index(family)]), len(family.states)
    c = np.exp(random.uniform(*np.log(family.draws).T))
    low, high = family.invasion(c) * random.uniform([0.2, 1.05], [0.5, 1.5])
    web = family(c=c, unit=np.ones(n), m=random.uniform(low, high))
    unit = 10 ** random.uniform(-6, 6, n)
    m_unit = 10 ** random.uniform(-4, 4)
    pace = 10 ** random.uniform(-4, 4)
    variants = {
        "snug": (web, low, high),
        "wide": (web, low / 1.5, 100 * high),
        "rescaled": (
            web.replace(unit=unit, m=web.m / m_unit, m_unit=m_unit, pace=pace, reverse=1),
            low,
            high,
        ),
    }

    def inside(points: list[Point]) -> list[Point]:
        return [p for p in points if low * (1 + _ON_EDGE) < p[1] < high * (1 - _ON_EDGE)]

    exact, listed, name = inside(closed_form(family, c, 2 * high)), {}, f"{family.__name__} {seed}"
    for label, (model, first, last) in variants.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = jp.diagram(model, {"m": (first / model.m_unit, last / model.m_unit)}, progress=False)
        table = found.points.assign(m=found.points.m * float(model.m_unit))
        steady = (table.kind == "hopf") | table.period.isna()
        if not family.branches(c, high):
            steady = (table.kind == "branch_point") & (table.invader != "")
        ours, listed[label] = (
            inside(list(zip(rows.kind, rows.m, strict=True))) for rows in (table[steady], table[~steady])
        )
        tally.missed += [f"{name} {label}: {p}" for p in _unmatched(exact, ours)]
        tally.invented += [f"{name} {label}: {p}" for p in _unmatched(ours, exact)]
        if label == "snug":
            cycles = (row for _, row in table[~steady & (table.kind != "homoclinic")].iterrows())
            tally.invented += [
                f"{name}: {(row.kind, row.m)}" for row in cycles if not is_confirmed(family, c, row)
            ]
        else:
            tally.missed += [f"{name} {label}: {p}" for p in _unmatched(listed["snug"], listed[label])]
            tally.missed += [f"{name} snug: {p}" for p in _unmatched(listed[label], listed["snug"])]
        tally.points += len(table)
        tally.branches += len(found.branches)
        tally.given_up += sum(bool(_GIVEN_UP & set(branch.attrs["ends"])) for branch in found.branches)
        # At a corner stability may jump with no bifurcation, and the diagram rightly says so.
        said = [
            line
            for line in found.attrs["warnings"].splitlines()
            if family is not Cornered or "change of stab" not in line
        ]
        tally.warned += bool(said)
        if said:
            print(f"  {name} {label}: {'; '.join(said)[:300]}", file=sys.stderr, flush=True)
    tally.webs += 1


def main(count: int = 40, first: int = 0, *names: str) -> int:
    print(
        "| family | webs | points | missed | invented | branches | given up | diagrams that warn |\n|"
        + "---|" * 8
    )
    faults = []
    for family in (family for family in FAMILIES if not names or family.__name__ in names):
        tally = Tally()
        for seed in range(first, first + count):
            survey_one(family, seed, tally)
        cells = (
            tally.webs,
            tally.points,
            len(tally.missed),
            len(tally.invented),
            tally.branches,
            tally.given_up,
            tally.warned,
        )
        print(f"| {family.__name__} | {' | '.join(map(str, cells))} |", flush=True)
        faults += [f"missed {text}" for text in tally.missed] + [
            f"invented {text}" for text in tally.invented
        ]
    print("\n".join(faults))
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*(int(word) if word.isdecimal() else word for word in sys.argv[1:])))
