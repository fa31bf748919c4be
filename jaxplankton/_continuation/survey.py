"""The search for every equilibrium at a position, on every face where some species are extinct."""

import itertools
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from .._model.component import changed
from .._solvers.faces import candidate_faces
from .._systems.chart import Chart
from . import programs
from .box import Box
from .curve import Curve, Point, coordinates, states

_CANDIDATES, _FACES = 4096, 256


class Survey:
    """`chart` has the sizes of the model's equilibria, which may be far from those of its start."""

    def __init__(self, box: Box, position: np.ndarray, admissible: bool) -> None:
        self.box, self.model, self.degenerate = box, box.model, False
        self.chart, self.start = jax.device_get(programs.plain_chart(box.frame, position))
        self.faces = np.zeros((1, len(self.start)), bool)
        if self.model.nonnegative:
            self.faces = self._invariant_faces(position)
        # A state with an inflow cannot die out, so off the admissible region it passes through zero.
        self.signed = None if admissible or not self.model.nonnegative else self.faces.any(axis=0)
        if not box.forced:
            self._rescale(position)

    def _invariant_faces(self, position: np.ndarray) -> np.ndarray:
        n = len(self.start)
        faces = candidate_faces(n, _CANDIDATES)
        faces = faces[np.asarray(programs.invariant_faces(self.chart, self.box.frame, position, faces))]
        if len(faces) > _FACES or 2**n > _CANDIDATES:
            warnings.warn(
                f"{n} states can be extinct in too many ways to search; equilibria with many species both "
                "extinct and present may be missed",
                stacklevel=4,
            )
        return faces[np.argsort(faces[:_FACES].sum(axis=1), kind="stable")]

    def _rescale(self, position: np.ndarray) -> None:
        sizes = np.abs([self.chart.scale, *(y for _, y in self.equilibria(position))])
        usual = np.exp(np.nanmedian(np.log(np.where(sizes > 1e-9 * sizes[0], sizes, np.nan)), axis=0))
        self.chart = changed(
            self.chart, scale=usual if self.model.nonnegative else np.maximum(usual, sizes[0])
        )

    def on_face(self, chart: Chart, pinned: np.ndarray, position: np.ndarray, logs: bool = False) -> Chart:
        """A like chart in which the `pinned` states are extinct. `logs` keeps the rest positive."""
        if not self.model.nonnegative:
            return jax.device_put(chart)
        log = np.ones(len(pinned), bool) if logs or self.signed is None else self.signed
        chart = changed(chart, log=log, scale=np.where(pinned, np.abs(chart.scale), chart.scale))
        return programs.face_chart(chart, self.box.frame, position, pinned)

    def cycle_chart(self, parent: Curve, hopf: Point) -> Chart | None:
        """The chart of the cycles born at a Hopf point, or None if it has a negative concentration."""
        if self.model.nonnegative and not np.all(parent.centre(hopf) >= 0):
            return None
        return self.on_face(parent.chart, parent.pinned, hopf.position, logs=True)

    def charts(self, position: np.ndarray) -> Iterator[Chart]:
        for face in self.faces:
            free = [] if self.signed is None else np.flatnonzero(self.signed & ~face)
            for signs in itertools.islice(itertools.product((1.0, -1.0), repeat=len(free)), _FACES):
                scale = np.array(self.chart.scale)
                scale[free] *= signs
                yield self.on_face(changed(self.chart, scale=scale), face, position)

    def equilibria(self, position: np.ndarray) -> list[tuple[Chart, np.ndarray]]:
        """Each equilibrium's chart and state."""
        found = []
        for chart in self.charts(position):
            xs, distinct, degenerate = map(
                np.asarray, programs.equilibria_on(chart, self.box.frame, position)
            )
            self.degenerate |= bool(degenerate)
            found += [(chart, states(chart, x)) for x in xs[distinct]]
        return found

    def place(self, y: np.ndarray, position: np.ndarray) -> tuple[Chart, np.ndarray]:
        """The chart for a state, in which its zeros are extinct, and its coordinates."""
        chart = self.chart
        if self.model.nonnegative:
            # The largest invariant face that the state lies on.
            face = self.faces[np.all(~self.faces | (y == 0), axis=1)][-1]
            face = face if 2 ** len(y) <= _CANDIDATES else y == 0
            if self.signed is not None:
                chart = changed(chart, scale=np.where(self.signed & (y < 0), -chart.scale, chart.scale))
            chart = self.on_face(chart, face, position)
            scale = np.asarray(chart.scale)
            y = np.where(np.asarray(chart.log) & (y / scale <= 0), 1e-3 * scale, y)
        return chart, coordinates(chart, y)
