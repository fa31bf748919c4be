"""Traced branches and special points as datasets and a table."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._model.record import parameter_attrs, state_attrs
from . import programs
from .box import ON_EDGE, Box
from .curve import Curve, Event, Point, Spectrum, states
from .line import period_of
from .locate import invasion
from .periodic import PeriodicCurve
from .steady_curves import HopfCurve, SteadyCurve
from .tracer import Branch

_BATCH = 64
_OSCILLATING = ("hopf", "bautin", "zero_hopf", "double_hopf")


def _state(curve: Curve, point: Point) -> np.ndarray:
    """The equilibrium, or a state on the cycle."""
    return states(curve, point.z[: curve.n])


def _invaders(box: Box, mode: np.ndarray | None) -> str:
    grows = np.zeros(len(box.model.states)) if mode is None else np.atleast_2d(mode)[0]
    return ", ".join(state for state, share in zip(box.model.states, grows, strict=True) if share > 0)


def points_table(box: Box, events: list[Event]) -> pd.DataFrame:
    rows = []
    for event in events:
        kind, curve, point = event.kind, event.curve, event.point
        position, y, period, l1 = point.position, _state(curve, point), np.nan, np.nan
        if kind == "homoclinic" and isinstance(curve, PeriodicCurve):
            position, y, period = position + point.memo.get("beyond", 0), curve.slowest(point)[1], np.inf
        elif curve.periodic or kind in _OSCILLATING:
            period = period_of(curve, point)
        if kind == "hopf" and isinstance(curve, SteadyCurve):
            l1 = curve.l1(point)
        rows.append((kind, *box.values_at(position), *y, period, l1, _invaders(box, event.invasion)))
    kind, period, l1, invader = (box.fields[name] for name in ("kind", "period", "l1", "invader"))
    numbers = [*box.names, *box.columns.values(), period, l1]
    table = pd.DataFrame(rows, columns=[kind, *numbers, invader])
    table = table.astype({kind: str, invader: str, **dict.fromkeys(numbers, float)})
    return table.sort_values(box.names, kind="stable", ignore_index=True)


def _stable(branch: Branch) -> np.ndarray:
    """A point whose stability is lost in rounding takes that of the nearest one before or after it."""
    curve = branch.curve
    leading = np.array([curve.exponents(point).real.max(initial=-1.0) for point in branch.points])
    sure = np.flatnonzero(np.abs(leading) > 1e-2 * curve.noise)
    if not len(sure):
        return np.zeros(len(leading), bool)
    stable = leading[sure[np.abs(sure[None] - np.arange(len(leading))[:, None]).argmin(axis=1)]] < 0
    critical = [event.point for event in branch.events if event.kind not in ("period", "homoclinic")]
    return stable & ~(np.isin([id(p) for p in branch.points], [id(p) for p in critical]) & (leading > -1e-6))


def _eigenvalues(curve: Curve, points: list[Point]) -> Spectrum:
    z = np.array([point.z for point in points])
    padded = np.pad(z, ((0, -len(z) % _BATCH), (0, 0)), mode="edge")
    matrices = [
        programs.reported_jacobians(curve.chart, curve.box.frame, part[:, : curve.n], part[:, -2:])
        for part in np.split(padded, len(padded) // _BATCH)
    ]
    matrices = np.concatenate(matrices)[: len(z)]
    finite = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    values = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0.0)).astype(complex)
    return np.where(finite[:, None], np.sort_complex(values)[:, ::-1], np.nan)


def _steady_fields(curve: SteadyCurve, points: list[Point]) -> dict[str, Any]:
    fields: dict[str, Any] = {"eigenvalues": _eigenvalues(curve, points)}
    if isinstance(curve, HopfCurve):
        frequency = curve.rate * np.array([curve.frequency(point) for point in points])
        l1 = np.array([curve.l1(point) for point in points])
        for end, inner in ((0, 1), (-1, -2)):
            # A change of sign with no Bautin point means that the model is singular on this edge.
            if l1[end] * l1[inner] < -1e-6 * l1[end] ** 2 and curve.box.on_edge(
                points[end].position, ON_EDGE
            ):
                l1[end] = np.nan
        # Where l1 has no sign, at a Bautin or Bogdanov-Takens point, a neighbour's stands in.
        signs = pd.Series(l1).ffill().bfill()
        with np.errstate(divide="ignore"):
            fields |= {"frequency": frequency, "period": 2 * np.pi / frequency}
        fields |= {"l1": l1, "supercritical": (signs < 0).to_numpy()}
    return fields


def _cycle_fields(curve: PeriodicCurve, points: list[Point]) -> dict[str, Any]:
    levels, periods, _ = map(np.array, zip(*map(curve.summary, points), strict=True))
    return {
        "period": periods,
        **dict(zip(("minimum", "maximum", "mean"), levels.swapaxes(0, 1), strict=True)),
        "multipliers": np.array([curve.multipliers(point) for point in points]),
    }


def _cap_fields(cap: Event) -> dict[str, Any]:
    """The limit of a branch of cycles at the special point where it ends."""
    curve, point = cap.curve, cap.point
    y, period = _state(curve, point), period_of(curve, point)
    if isinstance(curve, PeriodicCurve):
        fields = _cycle_fields(curve, [point])
        fields |= {"period": 2 * fields["period"], "multipliers": fields["multipliers"] ** 2}
    else:
        exponents = period * _eigenvalues(curve, [point])[0]
        multipliers = np.exp(np.minimum(exponents.real, 700) + 1j * exponents.imag)
        multipliers = np.delete(multipliers, np.argmin(np.abs(multipliers - 1)))
        fields = {"period": [period], "minimum": [y], "maximum": [y], "mean": [y]}
        fields["multipliers"] = [multipliers[np.argsort(-np.abs(multipliers))]]
    return {"position": [point.position], "y": [y], **fields}


def branch_dataset(branch: Branch) -> xr.Dataset:
    curve, box, points = branch.curve, branch.curve.box, branch.points
    model = box.model
    fields = {"position": [p.position for p in points], "y": [_state(curve, p) for p in points]}
    fields["stable"] = _stable(branch)  # pyright: ignore[reportArgumentType]
    if isinstance(curve, PeriodicCurve):
        fields |= _cycle_fields(curve, points)
    elif isinstance(curve, SteadyCurve):
        fields |= _steady_fields(curve, points)
    for side, cap in enumerate(branch.caps):
        if cap is not None:
            limit = {**_cap_fields(cap), "stable": [fields["stable"][-side]]}
            fields = {k: np.concatenate([v, limit[k]] if side else [limit[k], v]) for k, v in fields.items()}

    dims = {name: box.fields[name] for name in ("point", "state", "mode")}
    values, ys = box.values_at(np.array(fields.pop("position"))), np.array(fields.pop("y"))
    variables: dict[str, Any] = {}
    for name, parameter, column in zip(box.names, box.parameters, values.T, strict=True):
        variables[name] = (dims["point"], column, parameter_attrs(parameter))
    for state, column in zip(model.states, ys.T, strict=True):
        variables[box.columns[state]] = (dims["point"], column, state_attrs(model, state))
    for name, value in fields.items():
        across = dims["mode" if name in ("eigenvalues", "multipliers") else "state"]
        units = {"units": model.time_unit} if name == "period" and model.time_unit else {}
        variables[box.fields[name]] = ((dims["point"], across)[: np.ndim(value)], value, units)
    ends = [
        cap.kind if cap and cap.kind == "bautin" else end
        for cap, end in zip(branch.caps, branch.ends, strict=True)
    ]
    extinct = [state for state, pinned in zip(model.states, curve.pinned, strict=True) if pinned]
    attrs: dict[str, Any] = {"kind": curve.kind, "ends": ends, "extinct": ", ".join(extinct)}
    if curve.kind == "branch_point":
        attrs["invader"] = _invaders(box, invasion(points[len(points) // 2].stability, curve.pinned, 0.0))
    if curve.kind == "period_contour":
        attrs["period"] = float(f"{period_of(curve, points[0]):.7g}")
    coords = {dims["state"]: list(model.states)} if curve.periodic else {}
    return xr.Dataset(variables, coords, attrs)


def diagram_attrs(box: Box) -> dict[str, str]:
    """What a plot needs besides the branches: the ranges, and the column and unit of every name."""
    model = box.model
    units = {name: p.description.unit for name, p in zip(box.names, box.parameters, strict=True)}
    units |= {box.columns[state]: model.unit_of(state) for state in model.states}
    layout = {
        "ranges": {name: [box.low[i], box.high[i]] for i, name in enumerate(box.names)},
        "state_columns": box.columns,
        "field_columns": box.fields,
        "units": units | {box.fields["period"]: model.time_unit},
    }
    return {name: json.dumps(value) for name, value in layout.items()}
