"""The dimensions of a model's array states and outputs, and their coordinates."""

from typing import Any

import numpy as np

from .component import shape_of
from .members import member
from .model import Model
from .names import suggestion
from .outputs import variable_layout
from .states import described


def dims_of(model: Model, name: str) -> tuple[str, ...]:
    """The dimensions of a state or output: those in `dims`, or else `P_index`, or `P_index0`, `P_index1`."""
    rank = len(variable_layout(model).shape(name))
    if (given := member(model, "dims").get(name)) is not None:
        return (given,) if isinstance(given, str) else tuple(given)
    return (f"{name}_index",) if rank == 1 else tuple(f"{name}_index{axis}" for axis in range(rank))


def coords_of(model: Model, name: str) -> dict[str, np.ndarray]:
    """The values along each dimension of a state or output: those in `coords`, or else 0, 1, 2 and so on."""
    sizes, given = variable_layout(model).shape(name), member(model, "coords")
    return {
        dim: np.asarray(given[dim]) if dim in given else np.arange(size)
        for dim, size in zip(dims_of(model, name), sizes, strict=True)
    }


def check_dimensions(model: Model) -> None:
    """Raise a ValueError if `dims` or `coords` disagree with the shapes of the states and outputs."""
    layout, given = variable_layout(model), member(model, "dims")
    if not layout.has_arrays:
        return
    for name in given:
        # Inherited dims may name outputs that have lapsed.
        if name not in layout.names and not _inherits_outputs(model):
            raise ValueError(
                f"dims names {name!r}, which is no state or output; {suggestion(name, layout.names)}"
            )
    sizes: dict[str, tuple[str, int]] = {}
    for name, shape in zip(layout.names, layout.shapes, strict=True):
        dims = dims_of(model, name)
        if len(dims) != len(shape) or len(set(dims)) < len(dims):
            raise ValueError(f"dims gives {name} the dimensions {dims}, but it has {described(shape)}")
        for dim, size in zip(dims, shape, strict=True):
            if dim in layout.names:
                raise ValueError(f"the dimension {dim!r} has the name of a state or output; rename it")
            other, length = sizes.setdefault(dim, (name, size))
            if length != size:
                raise ValueError(f"{name} has {size} values along {dim!r}, but {other} has {length}")
    for dim, values in member(model, "coords").items():
        if dim in sizes and _length(values) != (sizes[dim][1],):
            name, size = sizes[dim]
            raise ValueError(
                f"coords[{dim!r}] has shape {_length(values)}, but {name} has {size} values along it"
            )


def _length(values: Any) -> tuple[int, ...]:
    return shape_of(values) or (len(values),)


def _inherits_outputs(model: Model) -> bool:
    return any("outputs" in vars(cls) for cls in type(model).__mro__[1:] if cls is not Model)
