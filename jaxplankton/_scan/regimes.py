"""Reading a scan of attractors: its regimes, and its basins."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._model.layout import whole_name
from .._numerics.status import Status
from .._solvers.settle import Kind

# More than this are a continuum, and no figure could tell them apart.
MOST_ATTRACTORS = 64
# Past so many extinct states, the elements of an array are counted and not listed.
_MOST_NAMED = 4
# A state that reaches zero is compared to this share of the largest.
_NEAR_ZERO = 1e-9
# Two finite runs on one torus or strange attractor may differ by this share of each state's range.
_SAMPLING = 0.1


class TooManyAttractors(ValueError):
    """A scan's attractors form a continuum, or are too many to draw."""


def result_field(scan: xr.Dataset, name: str) -> xr.DataArray | None:
    """A result's field in a scan, where it has a suffix if a varied parameter took its name."""
    while name in scan.coords or name in scan.dims:
        name += "_result"
    return scan.get(name)


def required_field(scan: object, name: str) -> xr.DataArray:
    if not isinstance(scan, xr.Dataset) or (found := result_field(scan, name)) is None:
        raise ValueError(f"expected a scan with `{name}`, such as jp.scan(jp.attractor, model, values)")
    return found


def varied_names(scan: xr.Dataset) -> list[str]:
    """The names that a scan varies, be it a grid or a table of points."""
    dims = required_field(scan, "status").dims
    columns = [str(name) for name, values in scan.coords.items() if values.dims == dims and name not in dims]
    return columns or [str(dim) for dim in dims]


class Regimes(NamedTuple):
    """`labels` numbers each point's regime, and each regime has a name, a kind and its extinct states."""

    labels: xr.DataArray
    names: list[str]
    kinds: list[Kind]
    extinct: list[tuple[str, ...]]


def regimes(scan: xr.Dataset) -> Regimes:
    """The points of a scan of `jp.attractor`, grouped by kind, by who dies out, and by cause of failure."""
    kind, status, extinct = (required_field(scan, name) for name in ("kind", "status", "extinct"))
    states = [str(state) for state in extinct[extinct.dims[-1]].values]
    # Failures sort last.
    keys = np.column_stack(
        [status.values.ravel(), kind.values.ravel(), extinct.values.reshape(kind.size, -1)]
    )
    found, labels = np.unique(keys.astype(np.int8), axis=0, return_inverse=True)
    kinds = [Kind(row[1]) for row in found]
    lost = [tuple(state for state, gone in zip(states, row[2:], strict=True) if gone) for row in found]
    names = [_name(Status(row[0]), Kind(row[1]), gone) for row, gone in zip(found, lost, strict=True)]
    # Regimes that lack as many elements of each array have the same name, and count as one.
    firsts = [names.index(name) for name in dict.fromkeys(names)]
    labels = np.searchsorted(firsts, [names.index(name) for name in names])[labels.ravel()]
    return Regimes(
        labels=kind.copy(data=labels.reshape(kind.shape)),
        names=[names[i] for i in firsts],
        kinds=[kinds[i] for i in firsts],
        extinct=[lost[i] for i in firsts],
    )


def _name(status: Status, kind: Kind, extinct: tuple[str, ...]) -> str:
    if status not in (Status.ok, Status.undecided):
        return f"failed: {status.name}"
    if len(extinct) > _MOST_NAMED:
        wholes = Counter(map(whole_name, extinct))
        extinct = tuple(
            f"{count} of {name}" if name not in extinct else name for name, count in wholes.items()
        )
    gone = f"{', '.join(extinct[:-1])} and {extinct[-1]}" if len(extinct) > 1 else "".join(extinct)
    return f"{kind.name}, {gone} extinct" if extinct else kind.name


def basins(scan: xr.Dataset, *, tolerance: float = 1e-4) -> xr.Dataset:
    """Tell apart the attractors that a scan over starting values reached.

    Args:
        scan: A scan of `jp.attractor` that varies only the start.
        tolerance: The relative difference in extremes and means below which two equilibria or cycles are one.

    Returns:
        A dataset in which `basin` numbers each start's attractor, the commonest first, and is -1 where there
        is no verdict. Along `attractor` it has each one's `share` of the starts, and the scan's own fields.

    Examples:
        >>> scan = jp.scan(jp.attractor, jp.models.NPZ(), {"P": [0.05, 0.1, 0.2]})
        >>> jp.basins(scan).share.values.tolist()
        [1.0]

    Chaos and tori are known only from finite runs, so theirs may differ by a tenth of each state's range. The
    shares are the basin stability of Menck et al. (2013), Nature Physics 9, 89.
    """
    kind = required_field(scan, "kind")
    parts = [
        required_field(scan, name).values.reshape(kind.size, -1) for name in ("minimum", "maximum", "mean")
    ]
    marks, kinds = np.stack(parts, axis=1), kind.values.ravel()
    sizes = np.abs(np.nan_to_num(marks)).max(axis=(0, 1))
    labels, firsts = np.full(kind.size, -1), []
    while (left := np.flatnonzero((labels < 0) & (kinds != Kind.undecided))).size:
        if len(firsts) == MOST_ATTRACTORS:
            raise TooManyAttractors(
                f"the scan reaches more than {MOST_ATTRACTORS} attractors; for basins vary only the start, "
                "and keep a closed model's totals fixed"
            )
        first = left[0]
        reaches_zero = (marks[first] <= 0).any(axis=0)
        margin = tolerance * np.abs(marks[first]).max(axis=0) + _NEAR_ZERO * sizes.max() * reaches_zero
        if kinds[first] in (Kind.quasiperiodic, Kind.chaotic):
            margin = margin + _SAMPLING * (marks[first, 1] - marks[first, 0])
        same = (kinds[left] == kinds[first]) & (np.abs(marks[left] - marks[first]) <= margin).all(axis=(1, 2))
        labels[left[same]] = len(firsts)
        firsts.append(first)
    counts = np.bincount(labels[labels >= 0], minlength=len(firsts))
    order = np.argsort(-counts, kind="stable")
    places = np.unravel_index(np.array(firsts, int)[order], kind.shape)
    examples = {
        dim: xr.DataArray(place, dims="attractor") for dim, place in zip(kind.dims, places, strict=True)
    }
    found = scan.isel(examples).drop_vars([name for name in kind.coords if kind[name].ndim])
    labels = np.append(np.argsort(order), -1)[labels].reshape(kind.shape)
    return found.assign(
        basin=xr.DataArray(labels, kind.coords, kind.dims), share=("attractor", counts[order] / kind.size)
    )


def attractor_names(found: xr.Dataset) -> list[str]:
    """A few words on each attractor that `basins` found."""
    kinds, periods, extinct = (required_field(found, name) for name in ("kind", "period", "extinct"))
    states, names = extinct[extinct.dims[-1]].values, []
    for kind, period, gone in zip(kinds.values, periods.values, extinct.values, strict=True):
        name = _name(Status.ok, Kind(kind), tuple(map(str, states[gone])))
        if kind == Kind.cycle:
            name += f", period {period:.6g} {periods.attrs.get('units', '')}".rstrip()
        names.append(name)
    return [f"{name} ({i + 1})" if names.count(name) > 1 else name for i, name in enumerate(names)]
