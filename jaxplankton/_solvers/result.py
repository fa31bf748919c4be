"""What every solver's result has, and how a failure reaches the caller."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._model.layout import Layout
from .._model.model import Model, html_table
from .._model.states import state_layout, state_names
from .._numerics.status import SolveError, Status, fails, first_failure
from .._numerics.tracing import is_traced
from .variables import layout_of, to_dataset, variable

if TYPE_CHECKING:
    import xarray as xr

# A larger array is shown by its shape.
_MOST_SHOWN = 16


class Labels(eqx.Module):
    """What a result needs to describe itself: the flat states' names and units, and the model it is of."""

    states: tuple[str, ...] = eqx.field(static=True)
    units: tuple[str, ...] = eqx.field(static=True)
    time_unit: str = eqx.field(static=True)
    model: Model | None = None
    _layout: Layout = eqx.field(static=True, default=Layout((), ()))

    @classmethod
    def of(cls, model: Model) -> "Labels":
        """Outputs are computed from `model`, so it must carry its derivatives and any value solved for."""
        names = state_names(model)
        return cls(names, tuple(map(model.unit_of, names)), model.time_unit, model, state_layout(model))

    @property
    def layout(self) -> Layout:
        return Layout(self.states, ((),) * len(self.states)) if self.model is None else self._layout


def dims(*names: str, orbit: bool = False) -> Any:
    """Declare a result's field with its dimensions in a scan. An orbit is scanned only on request."""
    return eqx.field(metadata={"dims": names, "orbit": orbit})


class Result(eqx.Module):
    """A solver's answer. If it failed, its numbers are NaN and `status` says why."""

    status: Int[Array, ""] = eqx.field(kw_only=True)
    labels: Labels = eqx.field(kw_only=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.ok

    @property
    def message(self) -> str:
        """What went wrong and what to try; for a batch, a line for each status in it."""
        return "\n".join(Status(int(code)).message for code in np.unique(self.status))

    def fields(self) -> dict[str, Any]:
        """The public values by name, with `ok` and `status` last."""
        public = (
            f.name
            for f in dataclasses.fields(self)
            if not f.metadata.get("static") and f.name[0] != "_" and f.name != "labels"
        )
        return {name: getattr(self, name) for name in (*(n for n in public if n != "status"), "ok", "status")}

    def __getitem__(self, name: str) -> Array:
        """A state, an output or an element such as `"P[3]"` in its own shape, along any times."""
        return variable(self, name)

    def __contains__(self, name: object) -> bool:
        return name in layout_of(self)

    # Python would otherwise iterate by asking for the items 0, 1, 2.
    __iter__ = None

    def to_xarray(self) -> "xr.Dataset":
        """Every state and output, with its dimensions, coordinates, unit and meaning."""
        return to_dataset(self)

    def sampled(self) -> tuple[Array, Array]:
        """The times and flat states that the result holds: those of a run or a cycle, or else one of each."""
        parts = vars(self)
        if "cycle" in parts:
            return parts["cycle"].sampled()
        if "ys" in parts:
            return parts["ts"], parts["ys"]
        if "y" not in parts:
            raise ValueError(
                f"a {type(self).__name__} holds no states; jp.attractor and jp.simulate give them"
            )
        return parts["_span"][..., 0] if "_span" in parts else jnp.zeros(np.shape(self.status)), parts["y"]

    def as_guess(self) -> Any:
        """What another solver can start from."""
        raise ValueError(f"a {type(self).__name__} cannot be a guess; pass a state")

    def _show(self, name: str, value: Any) -> str:
        if isinstance(value, Result):
            return type(value).__name__
        if is_traced(value) or not eqx.is_array(value):
            return repr(value)
        if name == "status" and value.ndim == 0:
            return Status(int(value)).name
        enum = next((f.metadata.get("enum") for f in dataclasses.fields(self) if f.name == name), None)
        if enum and value.ndim == 0:
            return enum(int(value)).name
        if value.size > _MOST_SHOWN:
            return f"array of shape {value.shape}"
        return " ".join(np.array2string(np.asarray(value), precision=8, separator=", ").split())

    def _rows(self) -> list[tuple[str, ...]]:
        return [(name, self._show(name, value)) for name, value in self.fields().items() if name != "ok"]

    def _heading(self) -> str:
        return f"{type(self).__name__} of {self.labels.layout}"

    def __repr__(self) -> str:
        return "\n".join([self._heading(), *(f"  {name:<12} {text}" for name, text in self._rows())])

    def _repr_html_(self) -> str:
        return html_table(self._heading(), [("field", "value"), *self._rows()])


R = TypeVar("R", bound=Result)


def deliver(result: R, solver: str, throw: bool) -> R:
    """The result, or a SolveError if it failed outside any JAX transformation."""
    if throw and not is_traced(result) and result.status != Status.ok:
        raise SolveError(Status(int(result.status)), f"jp.{solver}")
    return result


def input_status(model: Model, start: Array, signed: bool = False) -> Array:
    """The faults in a solver's input that can be seen only once it has values."""
    finite = jnp.all(jnp.asarray([jnp.all(jnp.isfinite(p)) for p in jax.tree.leaves(model.parameters)]))
    valid = jnp.isfinite(start) & ((start >= 0) | signed | (not model.nonnegative))
    return first_failure(
        fails(~finite, Status.invalid_parameter), fails(~jnp.all(valid), Status.invalid_start)
    )
