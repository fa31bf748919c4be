"""Where named numbers and arrays lie in the one flat vector that solvers work on."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .names import suggestion

Shape = tuple[int, ...]


class UnknownName(KeyError, ValueError):
    """No state or output: a missing key where it indexes a result, and elsewhere a bad value."""

    __str__ = ValueError.__str__


def whole_name(element: str) -> str:
    """`P` for `P[3]`."""
    return element.rpartition("[")[0] if element.endswith("]") and "[" in element else element


@dataclasses.dataclass(frozen=True)
class Layout:
    """Variables with `names` and `shapes`, one after another and each in row-major order."""

    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    has_outputs: bool = False

    def __add__(self, other: "Layout") -> "Layout":
        return Layout(
            self.names + other.names, self.shapes + other.shapes, self.has_outputs or other.has_outputs
        )

    def __contains__(self, name: object) -> bool:
        """Whether a name is that of a variable or of one element."""
        return isinstance(name, str) and self._spelled(name) in self._places

    def __str__(self) -> str:
        sized = zip(self.names, self.shapes, strict=True)
        return ", ".join(
            f"{name} ({' × '.join(map(str, shape))})" if shape else name for name, shape in sized
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def has_arrays(self) -> bool:
        return any(self.shapes)

    @functools.cached_property
    def elements(self) -> tuple[str, ...]:
        """The name of each entry of the flat vector: `N`, `P[0]`, `P[1]` and so on."""
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    @functools.cached_property
    def owners(self) -> tuple[str, ...]:
        """For each entry of the flat vector, the variable that it belongs to."""
        sized = zip(self.names, self.shapes, strict=True)
        return tuple(name for name, shape in sized for _ in range(math.prod(shape)))

    @functools.cached_property
    def _places(self) -> Mapping[str, tuple[int, Shape]]:
        starts = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        wholes = dict(zip(self.names, zip(starts, self.shapes, strict=False), strict=True))
        return {element: (i, ()) for i, element in enumerate(self.elements)} | wholes

    def _spelled(self, name: str) -> str:
        """`P[1, 2]` as `P[1,2]`."""
        whole = whole_name(name)
        return name if name in self._places else whole + name[len(whole) :].replace(" ", "")

    def _place(self, name: str) -> tuple[int, Shape]:
        if name in self:
            return self._places[self._spelled(name)]
        if (whole := whole_name(str(name))) in self.names:
            shape = self.shape(whole)
            size = f"has shape {shape}, counted from 0" if shape else "is one number"
            raise UnknownName(f"no element {name!r}: {whole} {size}")
        kinds = " and no such output" if self.has_outputs else ""
        raise UnknownName(f"no state {name!r}{kinds}; {suggestion(str(name), self.names)}")

    def shape(self, name: str) -> Shape:
        return self._place(name)[1]

    def indices(self, name: str) -> np.ndarray:
        """Where a variable or an element lies, in its own shape."""
        start, shape = self._place(name)
        return start + np.arange(math.prod(shape)).reshape(shape)

    def index(self, name: str) -> int:
        """Where one number lies."""
        start, shape = self._place(name)
        if shape:
            raise ValueError(f"{name!r} is an array; name one element, such as {self.elements[start]!r}")
        return start

    def take(self, flat: Any, name: str) -> Any:
        """A variable or an element from the last axis of an array, in its own shape."""
        start, shape = self._place(name)
        if not shape:
            return flat[..., start]
        return flat[..., start : start + math.prod(shape)].reshape(*flat.shape[:-1], *shape)

    def unpack(self, flat: Any) -> tuple[Any, ...]:
        """Every variable from the last axis of an array, each in its own shape."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return tuple(
            flat[..., start:end].reshape(flat.shape[:-1] + shape)
            for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)
        )

    def pack(self, values: Sequence[Any]) -> Float[Array, " n"]:
        """One value for each variable as the flat vector."""
        parts = [jnp.ravel(jnp.asarray(value, float)) for value in values]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)
