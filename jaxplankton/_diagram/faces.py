"""The charts of a diagram: one for each set of species that can be extinct together."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from .._model.component import changed
from .._model.layout import Layout
from .._model.states import state_count, state_layout
from .._model.structure import structure
from .._numerics.arrays import Numbers
from .._numerics.status import Status
from .._solvers.faces import candidate_faces
from .._systems.chart import Chart
from . import programs
from .box import Box
from .curve import coordinates, states

# How many sets of species are tried for invariance, and how many of those are searched.
_CANDIDATES, _SEARCHED = 4096, 256
# How many values of the parameters one call searches at.
_PLACES = 16
TOO_MANY = "the species can be extinct in too many ways to search"
# Where a species has no value to start from, it gets this share of its usual size.
_TRACE = 1e-3
# A state below this share of its usual size is all but absent, and says nothing of that size.
_ABSENT = 1e-9


@functools.lru_cache(maxsize=16)
def _candidates(layout: Layout) -> np.ndarray:
    """Masks of extinct states: all if they are few, or else the likeliest and those of whole arrays."""
    n, names = layout.size, len(layout.names)
    if 2**n <= _CANDIDATES:
        return candidate_faces(n, _CANDIDATES)
    wholes = candidate_faces(names, _SEARCHED)[:, [layout.names.index(owner) for owner in layout.owners]]
    masks = np.concatenate([wholes, candidate_faces(n, 2 * n + 2 + _SEARCHED)])
    return masks[np.sort(np.unique(masks, axis=0, return_index=True)[1])]


def _require_totals(box: Box) -> None:
    """Every chart holds the conserved totals fixed, so they must hold all over the box."""
    corners = itertools.product(*box.inner.T) if structure(box.model).totals else ()
    for values in map(np.array, corners):
        if (status := Status(int(programs.totals_status(box.family, values)))) != Status.ok:
            raise ValueError(f"{status.message} It was seen at {box.describe(values) or 'its own values'}.")


class Faces:
    """`masks` mark the extinct states of each face. `chart` has the sizes of the model's equilibria.

    If the faces are `too_many` to search, `masks` holds only those with few species extinct or few alive.
    """

    def __init__(self, box: Box, admissible: bool, listed: bool = True) -> None:
        """Unless the faces are to be `listed`, only that of all the species is."""
        self.box, self.nonnegative, n = box, box.model.nonnegative, state_count(box.model)
        _require_totals(box)
        candidates = (
            _candidates(state_layout(box.model)) if self.nonnegative and listed else np.zeros((1, n), bool)
        )
        self.chart, invariant = jax.device_get(programs.plain_chart(box.family, box.reference, candidates))
        masks = candidates[invariant | ~candidates.any(axis=1)]
        # Of layers that exchange mass none can die alone, so a column has few faces however many its states.
        loners = np.count_nonzero(masks.sum(axis=1) == 1)
        self.too_many = len(masks) > _SEARCHED or 2.0**loners > _SEARCHED
        self.masks = masks[np.argsort(masks[:_SEARCHED].sum(axis=1), kind="stable")]
        self._complete = len(candidates) == 2**n and not self.too_many
        # A state with an inflow cannot die out, so off the admissible region it passes through zero.
        self.signed = None if admissible or not self.nonnegative else self.masks.any(axis=0)
        self.degenerate = False
        self._charts: dict[bytes, Chart] = {}

    def rescale(self, ys: list[np.ndarray]) -> None:
        """Take the usual sizes from these states too, since `y0` may be far from any equilibrium."""
        sizes = np.abs([self.chart.scale, *ys])
        usual = np.exp(np.nanmedian(np.log(np.where(sizes > _ABSENT * sizes[0], sizes, np.nan)), axis=0))
        self.chart = changed(self.chart, scale=usual if self.nonnegative else np.maximum(usual, sizes[0]))
        self._charts = {
            key: changed(c, scale=np.sign(c.scale) * self.chart.scale) for key, c in self._charts.items()
        }

    def on(self, pinned: Numbers, signs: np.ndarray | float = 1.0, positive: bool = False) -> Chart:
        """The chart in which `pinned` states are extinct, and the others have `signs` or are `positive`."""
        if not self.nonnegative:
            return self.chart
        log = np.ones(len(pinned), bool) if positive or self.signed is None else self.signed
        signs = np.where(pinned | positive | ~log, 1.0, signs)
        if (key := np.concatenate([pinned, log, signs]).tobytes()) not in self._charts:
            chart = changed(self.chart, log=log, scale=signs * self.chart.scale)
            self._charts[key] = jax.device_get(
                programs.face_chart(chart, self.box.family, self.box.reference, pinned)
            )
        return self._charts[key]

    def charts(self) -> Iterator[Chart]:
        for mask in self.masks:
            free = [] if self.signed is None else np.flatnonzero(self.signed & ~mask)
            for chosen in itertools.islice(itertools.product((1.0, -1.0), repeat=len(free)), _SEARCHED):
                signs = np.ones(len(mask))
                signs[free] = chosen
                yield self.on(mask, signs)

    def equilibria(self, chart: Chart, places: np.ndarray) -> list[np.ndarray]:
        """z of each equilibrium that a search on a face finds, at each of some values of the parameters."""
        search = functools.partial(programs.equilibria_on, chart, self.box.family)
        xs, distinct, degenerate = programs.in_batches(search, _PLACES, places)
        self.degenerate |= bool(degenerate.any())
        return [np.append(xs[i, j], places[i]) for i, j in zip(*np.nonzero(distinct), strict=True)]

    def prepare_search(self, chart: Chart) -> None:
        programs.equilibria_on.prepare(chart, self.box.family, np.zeros((_PLACES, 2)), np.int32(0))

    def states(self, values: np.ndarray) -> list[np.ndarray]:
        """Every equilibrium that is found at some values."""
        return [
            states(chart, z[:-2]) for chart in self.charts() for z in self.equilibria(chart, values[None])
        ]

    def place(self, y: np.ndarray) -> tuple[Chart, np.ndarray]:
        """The chart for a state, in which its zeros are extinct if they can be, and its coordinates."""
        if not self.nonnegative:
            return self.chart, coordinates(self.chart, y)
        largest = self.masks[np.all(~self.masks | (y == 0), axis=1)][-1]
        signs = 1.0 if self.signed is None else np.where(y < 0, -1.0, 1.0)
        chart = self.on(largest if self._complete else y == 0, signs)
        lacking = chart.log & (y / chart.scale <= 0)
        return chart, coordinates(chart, np.where(lacking, _TRACE * chart.scale, y))
