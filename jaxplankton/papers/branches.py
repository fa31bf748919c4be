"""Reading diagrams."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import jaxplankton as jp


def points(diagram: jp.Diagram, kind: str) -> pd.DataFrame:
    """The special points of one kind, by rising first parameter."""
    return diagram.points.loc[diagram.points.kind == kind].reset_index(drop=True)


def branches(diagram: jp.Diagram, kind: str) -> list[xr.Dataset]:
    return [branch for branch in diagram.branches if branch.attrs["kind"] == kind]


def joined(diagram: jp.Diagram, kind: str) -> xr.Dataset:
    """All branches of one kind, end to end."""
    return xr.concat(branches(diagram, kind), "point")


def only(diagram: jp.Diagram, keep: Callable[[xr.Dataset], Any]) -> jp.Diagram:
    """The diagram with the branches that `keep` accepts, and the special points on them."""
    kept = [branch for branch in diagram.branches if keep(branch)]
    name = next(iter(diagram.ranges))
    values = np.concatenate([branch[name] for branch in kept])
    on_kept = [np.isclose(values, value, rtol=1e-6, atol=0).any() for value in diagram.points[name]]
    return dataclasses.replace(diagram, branches=kept, points=diagram.points.loc[np.array(on_kept, bool)])


def coexisting(diagram: jp.Diagram) -> jp.Diagram:
    """The diagram without the branches on which a species is extinct."""
    return only(diagram, lambda branch: not branch.attrs["extinct"])


def stretches(branch: xr.Dataset, labels: object) -> Iterator[tuple[xr.Dataset, Any]]:
    """A branch cut where a label of its points changes. A step takes the greater label of its two ends."""
    labels = np.maximum(np.asarray(labels)[:-1], np.asarray(labels)[1:])
    cuts = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1), len(labels)]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        yield branch.isel(point=slice(start, stop + 1)), labels[start]


def crossings(branch: xr.Dataset, name: str, value: float) -> list[xr.Dataset]:
    """The places where a branch passes a parameter's value. Flags are those of the nearer point."""
    gap, found = branch[name].to_numpy() - value, []
    for i in np.flatnonzero((gap[:-1] < 0) != (gap[1:] < 0)):
        share = gap[i] / (gap[i] - gap[i + 1])
        near = branch.isel(point=i + round(share))
        real = [key for key, variable in branch.data_vars.items() if variable.dtype.kind == "f"]
        before, after = branch[real].isel(point=i), branch[real].isel(point=i + 1)
        found.append(near.assign(before + share * (after - before)))
    return found


def greatest(heights: object, along: object) -> float:
    """The top of a smooth hump, from a polynomial through the five nearest points."""
    top = int(np.argmax(np.asarray(heights)))
    near = slice(max(top - 2, 0), top + 3)
    x, first = np.unique(np.asarray(along)[near], return_index=True)
    hump = np.polynomial.Polynomial.fit(x, np.asarray(heights)[near][first], len(x) - 1)
    return float(hump(np.linspace(x[0], x[-1], 2001)).max())


def kind_of(model: jp.Model, y0: object = None) -> str:
    """The name of the attractor that a run reaches."""
    return jp.Kind(int(jp.attractor(model, y0).kind)).name
