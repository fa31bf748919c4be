"""The parameters that a diagram varies, and their ranges."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._model.family import Family, choose
from .._model.model import Model, is_start, limit_breaches
from .._model.names import Parameter, find_scalar, free_name
from .._model.structure import is_forced
from .._solvers.guess import state_column
from .programs import Frame

# An edge such as a rate of 0 is often singular, which is no bifurcation. This near counts as on it.
ON_EDGE = 1e-7
FIELDS = (
    *(
        "kind",
        "period",
        "l1",
        "invader",
        "stable",
        "frequency",
        "supercritical",
        "eigenvalues",
        "multipliers",
    ),
    *("minimum", "maximum", "mean", "state", "mode", "point", "branch", "extinct"),
)


class Box:
    """A position has two entries, each from 0 to 1. With fewer parameters the others move nothing."""

    def __init__(self, model: Model, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.model, self.names, self.forced = model, list(ranges), is_forced(model)
        self.parameters: list[Parameter] = [find_scalar(model, name) for name in ranges]
        spare = 2 - len(ranges)
        self.low, self.high = np.array([*ranges.values(), *[(0.0, 1.0)] * spare]).T
        self.width = self.high - self.low
        unit = np.max(np.abs([self.low, self.high, self.width]), axis=0)
        # A change of position that moves a parameter by its own size.
        self.unit = unit / self.width
        chosen = np.pad(choose(model, self.parameters), ((0, spare), (0, 0)))
        self.frame = Frame(Family.of(model, chosen, self.low, unit), jnp.asarray(1 / self.unit))
        self.present = self.position_of([float(p.value) for p in self.parameters])

    @functools.cached_property
    def columns(self) -> dict[str, str]:
        """Each state's name in a table."""
        return {state: state_column(self.model, state) for state in self.model.states}

    @functools.cached_property
    def fields(self) -> dict[str, str]:
        """Each result field's name in a table."""
        taken = [*self.model.parameters, *self.model.states]
        return {name: free_name(name, taken) for name in FIELDS}

    def position_of(self, values: Any) -> np.ndarray:
        return (np.append(values, [0.5] * (2 - len(self.names))) - self.low) / self.width

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        positions = np.where(np.abs(positions - 0.5) > 0.5 - 1e-12, np.round(positions), positions) + 0.0
        return (self.low * (1 - positions) + self.high * positions)[..., : len(self.names)]

    def describe(self, position: np.ndarray) -> str:
        pairs = zip(self.names, self.values_at(position), strict=True)
        return ", ".join(f"{name} = {value:.8g}" for name, value in pairs)

    def on_edge(self, position: np.ndarray, within: float) -> bool:
        return bool(np.any(np.abs(position - 0.5) > 0.5 - within))


def read_ranges(model: Model, ranges: Any) -> dict[str, tuple[float, float]]:
    """A user's ranges, checked."""
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise ValueError('a diagram varies one or two parameters, given like {"q": (0.015, 0.15)}')
    read = {}
    for name, span in ranges.items():
        if isinstance(name, str) and is_start(model, name):
            raise ValueError(
                f"{name!r} is a starting value, and a diagram varies parameters; use jp.scan, or make y0 a "
                "property that depends on a parameter"
            )
        find_scalar(model, name)
        try:
            low, high = (float(end) for end in (() if isinstance(span, str) else span))
        except (TypeError, ValueError):
            raise ValueError(f"the range of {name} must be two numbers, (low, high), not {span!r}") from None
        if not np.isfinite(high - low):
            raise ValueError(f"the range of {name} must be finite, not ({low:g}, {high:g})")
        if not high - low > 1e-9 * abs(high):
            fault = "reversed" if high < low else "empty"
            raise ValueError(f"the range of {name}, ({low:g}, {high:g}), is {fault}; give (low, high)")
        read[name] = (low, high)
    if len({find_scalar(model, name).name for name in read}) < len(read):
        raise ValueError(f"{' and '.join(map(repr, read))} are the same parameter")
    for problem in limit_breaches(model, {name: np.nextafter(s, s[::-1]) for name, s in read.items()}):
        warnings.warn(f"the diagram passes a limit of meaning: {problem}", stacklevel=3)
    return read


def require_finite(model: Model) -> None:
    for name, value in {**model.parameters, "y0": model.y0}.items():
        if not np.isfinite(np.asarray(value, float)).all():
            raise ValueError(f"{name} is not finite; give it a value")
