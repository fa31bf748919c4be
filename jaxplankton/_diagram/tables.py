"""Traced branches and special points as datasets and a table."""

import functools
import json

import numpy as np
import pandas as pd
import xarray as xr

from .._systems.hopf import HopfPoints
from .._systems.multipliers import UNRESOLVED
from .._systems.periodic import AbstractPeriodic
from .._tracer.course import FIRST_TEST, SECOND_TEST
from . import programs
from .box import Box
from .curve import Branch, Curve, Path, Special, states
from .extents import Profiles
from .homoclinic import saddle_of
from .invasion import invaders_at
from .special import resolved

# How many equilibria, and how many states on cycles, one call evaluates.
_EQUILIBRIA, _STATES = 64, 2048
# An equilibrium's rates may be this share of their terms.
_MOST_IMBALANCE = 1e-7
# A critical multiplier further than this from its value is lost in rounding, and the others with it.
_LOST = 1e-2
# A multiplier is cut off at e to this power, near the largest number.
_LARGEST_EXPONENT = 700
_EXTENTS = ("minimum", "maximum", "mean")
Fields = dict[str, np.ndarray]
# In choosing the state that stands for a cycle, speed counts this much beside the rarest species.
_SPEED_WEIGHT = 0.1


def _states(curve: Curve, path: Path) -> np.ndarray:
    """The equilibria, or a state on each cycle: at time 0 under forcing, or else far from extinction."""
    chart, n = curve.chart, curve.system.n
    if not curve.periodic or curve.box.forced:
        return states(chart, np.array([path.z(i)[:n] for i in range(len(path))]))
    xs = np.zeros((len(path), n))
    for system, rows in path.by_system():
        assert isinstance(system, AbstractPeriodic)
        zs, count = np.array([path.z(i) for i in rows]), system.segments.count
        size = system.ring(zs[0]).points.size
        x = zs[:, :size].reshape(len(rows), count, -1)[..., :n]
        # A run from a state by a saddle would not come back to it, so speed counts too.
        speed = np.log(np.abs(np.roll(x, -1, axis=1) - x).max(axis=2) + 1e-300) - zs[:, size : size + count]
        best = np.argmax((x * chart.log).min(axis=2) + _SPEED_WEIGHT * speed, axis=1)
        xs[rows] = x[np.arange(len(rows)), best]
    return states(chart, xs)


def _names(box: Box, mask: np.ndarray | None) -> str:
    return "" if mask is None else ", ".join(state for state, on in zip(box.columns, mask, strict=True) if on)


def inspection(curve: Curve, path: Path) -> programs.Inspection:
    """The model's own verdict on each equilibrium of a path."""
    z, n = np.array([path.z(i) for i in range(len(path))]), curve.system.n
    inspect = functools.partial(programs.inspected, curve.chart, curve.box.family)
    return programs.in_batches(inspect, _EQUILIBRIA, z[:, :n], z[:, -2:])


def _output_extents(curve: Curve, path: Path) -> np.ndarray:
    """The (minimum, maximum, mean) of each output on each cycle of a path."""
    n, count = curve.system.n, len(curve.box.outputs)
    if path.extents.shape[2] == n + count:
        return path.extents[:, :, n:]
    extents = np.zeros((len(path), 3, count))
    for system, rows in path.by_system():

        def observe(phases: np.ndarray, x: np.ndarray, rows: np.ndarray = rows) -> np.ndarray:
            values = np.repeat(path.values[rows], phases.shape[1], axis=0)
            ts = phases % 1 * path.period[rows, None]
            ys = states(curve.chart, x[..., :n]).reshape(-1, n)
            found = programs.in_batches(
                lambda *a: programs.outputs_at(curve.box.family, *a[:3]), _STATES, values, ts.ravel(), ys
            )
            return found.reshape(*phases.shape, count)

        assert isinstance(system, AbstractPeriodic)
        extents[rows] = Profiles(system, np.array([path.z(i) for i in rows])).extents(observe)
    return extents


def point_rows(box: Box, specials: list[Special]) -> list[tuple]:
    """The rows of `points_table`, by rising parameters. A false equilibrium gets none."""
    rows = []
    for special in sorted(specials, key=lambda special: special.values.tolist()):
        curve, path, l1 = special.curve, special.path, np.nan
        if not curve.periodic and not inspection(curve, path).imbalance[0] < _MOST_IMBALANCE:
            continue
        y, period = _states(curve, path)[0], special.period
        if special.kind == "homoclinic":
            y, period = saddle_of(path, 0).y, np.inf
        if special.kind == "hopf":
            arguments = (special.values, path.z(0)[:-2], np.float64(special.mode.imag))
            l1 = float(programs.lyapunov_coefficient(curve.chart, box.family, *arguments))
        values = np.clip(special.values, box.low, box.high)[: len(box.names)]
        rows.append((special.kind, *values, *y, period, l1, _names(box, special.invaders)))
    return rows


def points_table(box: Box, rows: list[tuple]) -> pd.DataFrame:
    numbers = [*box.names, *box.columns.values(), box.fields["period"], box.fields["l1"]]
    columns = np.array([row[1:-1] for row in rows], float).reshape(-1, len(numbers)).T
    kinds, invaders = (pd.Series([row[i] for row in rows], dtype=str) for i in (0, -1))
    return pd.DataFrame(
        {
            box.fields["kind"]: kinds,
            **dict(zip(numbers, columns, strict=True)),
            box.fields["invader"]: invaders,
        }
    )


def stability(branch: Branch) -> np.ndarray:
    """A point whose stability cannot be told takes that of the nearest one before or after it.

    A special point is not stable if a mode of it is critical.
    """
    path = branch.path
    nearest = _nearest_rows(path.sure[:, 0] & ~path.located & resolved(branch))
    if nearest is None:
        return np.zeros(len(path), bool)
    return (path.growth[nearest, 0] < 0) & ~path.zeros[:, 0]


def _nearest_rows(marked: np.ndarray) -> np.ndarray | None:
    """For each row the nearest that is marked, or None if none is."""
    rows = np.flatnonzero(marked)
    return rows[np.abs(rows[None] - np.arange(len(marked))[:, None]).argmin(axis=1)] if len(rows) else None


def _steady_fields(curve: Curve, path: Path, seen: programs.Inspection) -> Fields:
    fields = {
        "y": _states(curve, path),
        "outputs": seen.outputs,
        "eigenvalues": seen.eigenvalues,
    }
    if isinstance(curve.system, HopfPoints):
        ends = path.zeros[:, FIRST_TEST]
        frequency = curve.chart.rate * np.sqrt(np.where(ends, 0.0, np.maximum(path.tests[:, FIRST_TEST], 0)))
        test = np.where(path.sure[:, SECOND_TEST], path.tests[:, SECOND_TEST], np.nan)
        bautin = path.zeros[:, SECOND_TEST]
        l1 = np.select([ends, bautin], [np.nan, np.nan_to_num(test)], test)
        # Where l1 has no sign, as at a Bautin or Bogdanov-Takens point, a neighbour's stands in.
        nearest = _nearest_rows(path.sure[:, SECOND_TEST] & ~path.located)
        supercritical = (l1[0 if nearest is None else nearest] < 0) & ~bautin
        fields |= {
            "frequency": frequency,
            "period": 2 * np.pi / frequency,
            "l1": l1,
            "supercritical": supercritical,
        }
    return fields


def _multipliers(exponents: np.ndarray) -> np.ndarray:
    """Multipliers from their logarithms, with the real ones exactly real."""
    growth, angle = np.real(exponents), np.imag(exponents)
    turn = np.where(angle == np.pi, -1 + 0j, np.exp(1j * angle))
    values = np.where(growth <= UNRESOLVED, 0, np.exp(np.minimum(growth, _LARGEST_EXPONENT))) * turn
    return np.take_along_axis(values, np.argsort(-np.abs(values), kind="stable"), axis=-1)


def _cycle_fields(curve: Curve, path: Path) -> Fields:
    rows, n = range(len(path)), curve.system.n
    multipliers = _multipliers(
        np.array([path.source[i].points.findings.details.exponents[path.row[i]] for i in rows])
    )
    if curve.kind in ("cycle_fold", "period_doubling", "torus"):
        multipliers[np.abs(np.abs(multipliers) - 1).min(axis=1) > _LOST] = np.nan
    fields = {"y": _states(curve, path), "outputs": _output_extents(curve, path)}
    fields |= {"period": path.period if curve.period is None else np.full(len(path), curve.period)}
    fields |= dict(zip(_EXTENTS, path.extents[:, :, :n].swapaxes(0, 1), strict=True))
    if curve.kind == "homoclinic":
        saddles = np.array([saddle_of(path, i).y for i in rows])
        # Over an endless period the mean is the saddle, and multipliers are 0 or infinite.
        fields |= {"y": saddles, "mean": saddles, "period": np.full(len(path), np.inf)}
        multipliers = np.full_like(multipliers, np.nan)
    if curve.kind == "torus":
        fields["angle"] = np.array([path.z(i)[-3] for i in rows])
    return fields | {"multipliers": multipliers}


def _cap_fields(branch: Branch, side: int, cap: Special) -> Fields:
    """The limit of a branch at the special point where it ends."""
    if not branch.curve.periodic:
        return _steady_fields(cap.curve, cap.path, inspection(cap.curve, cap.path))
    if cap.curve.periodic:
        fields, times = _cycle_fields(cap.curve, cap.path), 2 if cap.kind == "period_doubling" else 1
        return fields | {"period": times * fields["period"], "multipliers": fields["multipliers"] ** times}
    seen, y = inspection(cap.curve, cap.path), _states(cap.curve, cap.path)
    period = branch.path.period[-side] if branch.curve.kind in ("torus", "homoclinic") else cap.period
    multipliers = _multipliers(period * np.asarray(seen.eigenvalues[0]))
    multipliers = np.delete(multipliers, np.argmin(np.abs(multipliers - 1)))
    fields = {"y": y, "outputs": np.stack([seen.outputs] * 3, axis=1), "period": np.array([period])}
    if branch.curve.kind == "homoclinic":
        fields["period"], multipliers = np.array([np.inf]), np.full_like(multipliers, np.nan)
    if branch.curve.kind == "torus":
        fields["angle"] = np.array([branch.path.z(-side)[-3]])
    return fields | dict.fromkeys(_EXTENTS, y) | {"multipliers": multipliers[None]}


def branch_dataset(branch: Branch) -> tuple[xr.Dataset, list[np.ndarray]]:
    """A branch as a dataset, and the values at which it held a false equilibrium, which is left out."""
    curve, path, box = branch.curve, branch.path, branch.curve.box
    fields = {"values": path.values, "stable": stability(branch)}
    true = np.ones(len(path), bool)
    if curve.periodic:
        fields |= _cycle_fields(curve, path)
    else:
        seen = inspection(curve, path)
        fields, true = fields | _steady_fields(curve, path, seen), seen.imbalance < _MOST_IMBALANCE
    fields = {name: value[true] for name, value in fields.items()}
    for side, cap in enumerate(branch.caps):
        if cap is not None:
            limit = _cap_fields(branch, side, cap) | {
                "values": cap.values[None],
                "stable": fields["stable"][[-side]],
            }
            fields = {k: np.concatenate([v, limit[k]] if side else [limit[k], v]) for k, v in fields.items()}

    ends = [cap.kind if cap else end for cap, end in zip(branch.caps, branch.ends, strict=True)]
    attrs: dict[str, object] = {
        "kind": curve.kind,
        "ends": ends,
        "extinct": _names(box, np.asarray(curve.chart.pinned)),
    }
    if curve.kind == "branch_point":
        middle = path[[len(path) // 2]]
        attrs["invader"] = _names(box, invaders_at(curve, middle))
    if curve.period is not None:
        attrs["period"] = curve.period
    coords = {box.fields["state"]: list(box.columns)} if curve.periodic else {}
    false = [values for values in path.values[~true] if not box.on_edge(values)]
    return xr.Dataset(_variables(box, fields), coords, attrs), false


def _variables(box: Box, fields: Fields) -> dict[str, xr.Variable]:
    model, point, outputs = box.model, box.fields["point"], box.outputs
    values = np.clip(fields.pop("values"), box.low, box.high)
    columns = [
        (name, column, dict(box.labels[name])) for name, column in zip(box.names, values.T, strict=False)
    ]
    columns += [
        (box.columns[s], c, dict(box.labels[box.columns[s]]))
        for s, c in zip(box.columns, fields.pop("y").T, strict=True)
    ]
    for name, column in zip(outputs, np.moveaxis(fields.pop("outputs"), -1, 0), strict=True):
        # On a cycle an output's own name stands for its mean.
        names = [name] if column.ndim == 1 else [f"{box.fields[e]}_{name}" for e in _EXTENTS] + [name]
        parts = [column] if column.ndim == 1 else [*column.T, column[:, -1]]
        columns += [(n, part, dict(box.labels[name])) for n, part in zip(names, parts, strict=True)]
    variables = {name: xr.Variable((point,), column, attrs, fastpath=True) for name, column, attrs in columns}
    for name, value in fields.items():
        across = box.fields["mode" if name in ("eigenvalues", "multipliers") else "state"]
        units = {"units": model.time_unit} if name == "period" and model.time_unit else {}
        variables[box.fields[name]] = xr.Variable((point, across)[: value.ndim], value, units, fastpath=True)
    return variables


def diagram_attrs(box: Box) -> dict[str, str]:
    """What a plot needs besides the branches: the ranges, and the column and unit of every name."""
    units = {name: labels.get("units", "") for name, labels in box.labels.items()}
    layout = {
        "ranges": {name: [box.low[i], box.high[i]] for i, name in enumerate(box.names)},
        "state_columns": box.columns,
        "field_columns": box.fields,
        "units": units | {box.fields["period"]: box.model.time_unit},
        "outputs": box.outputs,
        "forced": box.forced,
    }
    return {name: json.dumps(value) for name, value in layout.items()}
