"""The parameters that a diagram varies, their ranges, and the lines along which it searches."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._model.family import Family, choose
from .._model.layout import whole_name
from .._model.model import Model
from .._model.names import Parameter, find_scalar, free_name
from .._model.outputs import output_layout
from .._model.record import parameter_attrs, state_attrs
from .._model.states import state_names
from .._model.structure import is_forced
from .._solvers.guess import state_column
from .._tracer.course import RELATIVE_WEIGHT, Window

FIELDS = tuple(
    "kind period l1 invader stable frequency supercritical eigenvalues multipliers angle "  # noqa: SIM905
    "minimum maximum mean state mode point branch extinct".split()
)
# An edge such as a rate of 0 is often singular, which is no bifurcation. This share of its size is on it.
# So is this share of its floor, on an edge at 0.
_ON_EDGE, _BY_ZERO = 1e-7, 1e-3
# A parameter's size is never less than the smaller of these shares of its range and of its own value.
_FLOOR_OF_RANGE, _FLOOR_OF_VALUE = 1e-3, 5e-2
# Searches stand this share of the box inside an edge, and further inside one at 0, where models are singular.
_INSET, _INSET_FROM_ZERO = 2e-3, 3e-2
# In a range over four times the model's own value, these multiples of that value are searched as well.
_NEAR_OWN = (0.79, 1.27, 0.47, 2.1)
# The reference values lie this share of a parameter's size off the model's own.
_OFF_OWN = 1e-3
# Places along an axis come from a table of so many. The power keeps them off round numbers, where a model may
# be special.
_TABLE, _UNROUND = 513, 1.03


class Line(NamedTuple):
    """The parameter `axis` runs across the `window`, and the other keeps its entry of `through`.

    A line that is `outside` the box carries on one that is inside, in case a branch comes back in.
    """

    axis: int
    through: tuple[float, float]
    window: Window
    outside: bool = False

    def at(self, value: float) -> np.ndarray:
        return np.where(np.arange(2) == self.axis, value, self.through)


class Box:
    """Two parameters are always free, so that all diagrams share programs. A spare one moves nothing."""

    def __init__(self, model: Model, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.model, self.names, self.forced = model, list(ranges), is_forced(model)
        self.parameters: list[Parameter] = [find_scalar(model, name) for name in ranges]
        self.ranges = dict(ranges)
        spare = 2 - len(ranges)
        self.low, self.high = np.array([*ranges.values(), *[(0.0, 2.0)] * spare]).T
        self.own = np.array([*(float(p.value) for p in self.parameters), *[1.0] * spare])
        self.width = self.high - self.low
        floor = np.minimum(
            _FLOOR_OF_RANGE * self.width, np.where(self.own, _FLOOR_OF_VALUE * abs(self.own), np.inf)
        )
        self.window = Window(low=self.low, high=self.high, span=self.width, floor=floor)
        self.family = Family.of(model, np.pad(choose(model, self.parameters), ((0, spare), (0, 0))))
        # The same, with the method of time stepping that the model has turned out to need.
        self.stepped = self.family
        self.inner = np.array([[self._inset(axis, side) for axis in (0, 1)] for side in (0, 1)])
        # Where sizes and faces are judged: by the model's own values, but at no value that is special.
        nudged = self.own + _OFF_OWN * np.minimum(self.width, self.window.sizes(self.own))
        self.reference = np.clip(nudged, *self.inner)

    @functools.cached_property
    def _parameter_names(self) -> list[str]:
        return list(self.model.parameters)

    @functools.cached_property
    def columns(self) -> dict[str, str]:
        """Each state's name in a table."""
        clash = set(self.model.states) & set(self._parameter_names)
        return {
            state: state_column(self.model, state) if clash else state for state in state_names(self.model)
        }

    @functools.cached_property
    def outputs(self) -> tuple[str, ...]:
        return output_layout(self.model).elements

    @functools.cached_property
    def fields(self) -> dict[str, str]:
        """Each result field's name in a table."""
        taken = [*self._parameter_names, *self.model.states, *map(whole_name, self.outputs)]
        return {name: free_name(name, taken) for name in FIELDS}

    @functools.cached_property
    def labels(self) -> dict[str, Mapping[str, object]]:
        """The meaning and unit of each parameter, state and output, by its name in a table."""
        variables = {**self.columns, **{name: name for name in self.outputs}}
        labels = {column: state_attrs(self.model, name) for name, column in variables.items()}
        return {**dict(zip(self.names, map(parameter_attrs, self.parameters), strict=True)), **labels}

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The parameters on scales along which the tracer's steps are even."""
        return values / self.width + RELATIVE_WEIGHT * np.sign(values) * np.log1p(
            abs(values) / self.window.floor
        )

    def _inset(self, axis: int, side: int) -> float:
        edge, own = (self.low, self.high)[side][axis], abs(self.own[axis]) or np.inf
        if edge == 0:
            gap = _INSET_FROM_ZERO * min(self.width[axis], 3 * own)
        else:
            gap = _INSET * min(self.width[axis], 10 * abs(edge))
        return edge - gap if side else edge + gap

    def places(self, axis: int, count: int) -> list[float]:
        """Where to search along an axis: at its own value, near that, and `count` times from edge to edge."""
        (low, high), own = self.inner[:, axis], self.own[axis]
        table = np.linspace(low, high, _TABLE) if low * high <= 0 else np.geomspace(low, high, _TABLE)
        scale = self.coordinates(np.stack([table, table], axis=1))[:, axis]
        even = np.interp(scale[0] + np.linspace(0, 1, count) ** _UNROUND * np.ptp(scale), scale, table)
        near = [own * factor for factor in _NEAR_OWN[: count // 2] if self.width[axis] > 4 * abs(own) > 0]
        inside = self.low[axis] < own < self.high[axis] or (
            own != 0 and own in (self.low[axis], self.high[axis])
        )
        return [*[own] * int(inside), *even, *(value for value in near if low < value < high)]

    def line(self, axis: int, values: np.ndarray) -> Line:
        """The line along an axis through some values."""
        first, second = np.where(np.arange(2) == axis, self.own, values).tolist()
        return Line(axis, (first, second), self.window)

    def beyond(self, line: Line, side: int) -> Line | None:
        """The line that goes on past an edge, unless the parameter has no meaning there."""
        axis, edge = line.axis, (self.low, self.high)[side][line.axis]
        far = edge + (1 if side else -1) * max(self.width[axis], abs(edge))
        if edge * far <= 0 and (self.model.nonnegative or edge == 0):
            far = edge / 4
        far = float(np.clip(far, *self.parameters[axis].description.limits))
        if (far - edge) * (1 if side else -1) <= 0:
            return None
        low, high = (
            np.where(np.arange(2) == axis, *pair)
            for pair in zip(sorted((edge, far)), self.window, strict=False)
        )
        return line._replace(window=self.window._replace(low=low, high=high), outside=True)

    def describe(self, values: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.8g}" for name, value in zip(self.names, values, strict=False))

    def on_edge(self, values: np.ndarray, within: float = _ON_EDGE) -> bool:
        """Whether values are beyond an edge, or within a share of their size of it."""
        margin = within * np.minimum(self.window.sizes(values), self.width)
        low, high = (
            margin + (edge == 0) * (within > 0) * _BY_ZERO * self.window.floor
            for edge in (self.low, self.high)
        )
        return bool(np.any((values < self.low + low) | (values > self.high - high)))
