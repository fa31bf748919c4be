"""Having XLA compile a small loop as one function on a CPU.

Otherwise it runs each of the loop's operations as a kernel of its own, which on a few states costs several
times more than the arithmetic. A loop is marked only if it holds nothing that such a function cannot.
"""

import functools
import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

from .jaxprs import Rewriter, bind, inline_p, jaxprs_of, replaced

_ARITHMETIC = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp complex
    conj convert_element_type copy cos cosh digamma div eq erf erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg nextafter not or pow
    real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square sub tan tanh xor
"""
_MOVES = """
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice empty gather iota name
    optimization_barrier pad platform_index reduce_precision reshape rev slice split squeeze stack
    stop_gradient tile transpose unstack
"""
_SWEEPS = "argmax argmin cummax cummin cumprod cumsum dot_general"
_CALLS = (
    "checkpoint closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call jit remat2 scan while"
)
_EQUINOX = "nonbatchable nondifferentiable_backward select_if_vmap unvmap_all unvmap_any unvmap_max"
_REDUCTIONS = frozenset(f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum"))
_SCATTERS = frozenset(
    ("scatter", *(f"scatter{c}{name}" for name in ("add", "max", "min", "mul", "sub") for c in "-_"))
)
_SAFE = frozenset(
    (
        *" ".join((_ARITHMETIC, _MOVES, _SWEEPS, _CALLS, _EQUINOX)).split(),
        *_REDUCTIONS,
        *_SCATTERS,
        inline_p.name,
    )
)

# One function runs on one core. Beyond this many bytes a pass, kernels are long enough to be shared out.
_MOST_BYTES = 2**22
# Unless told not to, XLA hands a product of matrices with a side this long, and a reduction of this many
# numbers, to a library, which one function cannot call.
_LIBRARY_SIDE, _LIBRARY_REDUCTION = 8, 4096
_CHEAP_COPY = 256


class LoopMarker:
    """Marks loops. `library_kernels` says whether XLA may use them, as it does in a user's own `jit`."""

    def __init__(self, library_kernels: bool) -> None:
        self._library_kernels = library_kernels
        self._costs: dict[int, float] = {}
        self._without_scatters = Rewriter(_scatter_row_by_row)

    def marked(self, equation: JaxprEqn) -> JaxprEqn | None:
        """The operation as one function if it is a small loop, and otherwise None."""
        name = equation.primitive.name
        is_loop = name == "while" or (name == "scan" and equation.params["length"] > 1)
        if not is_loop or equation.effects or not equation.outvars or self._bytes(equation) > _MOST_BYTES:
            return None
        loop = self._without_scatters.inside(equation)

        return replaced(loop, functools.partial(_as_one_function, loop))

    def _bytes(self, equation: JaxprEqn) -> float:
        """The bytes that an operation writes, in one pass if it is a loop; infinite if it is not safe."""
        name = equation.primitive.name
        if name not in _SAFE or (self._library_kernels and _goes_to_library(equation)):
            return math.inf
        if name in _SCATTERS or name == "dynamic_update_slice":
            return _size(equation.invars[2 if name in _SCATTERS else 1])
        if inner := jaxprs_of(equation):
            return sum(map(self._total, inner))
        return sum(map(_size, equation.outvars))

    def _total(self, jaxpr: Jaxpr) -> float:
        if id(jaxpr) not in self._costs:
            self._costs[id(jaxpr)] = sum(map(self._bytes, jaxpr.eqns))
        return self._costs[id(jaxpr)]


def _as_one_function(loop: JaxprEqn, inputs: list[Any]) -> list[jax.Array]:
    passed = {i: x for i, x in enumerate(inputs) if isinstance(x, jax.core.Tracer) and x.size}

    @jax.jit
    def small_loop(passed: dict[int, jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        given = [
            passed[i] if i in passed else x if np.size(x) else jnp.zeros(x.shape, x.dtype)
            for i, x in enumerate(inputs)
        ]
        # XLA aborts if such a function ignores an argument, so each is also returned. One number of a
        # large array will do, and saves copying it.
        used = [x if x.size <= _CHEAP_COPY else x[(0,) * x.ndim] for x in passed.values()]
        return bind(loop, given), jax.lax.optimization_barrier(used)

    # The barrier keeps XLA from moving a constant argument inside, which would also leave it ignored.
    found = small_loop(jax.lax.optimization_barrier(passed))
    marked: Any = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
    return marked[0]


def _size(variable: Any) -> int:
    return variable.aval.size * variable.aval.dtype.itemsize


def _goes_to_library(equation: JaxprEqn) -> bool:
    arrays: list[Any] = [variable.aval for variable in equation.invars]
    if equation.primitive.name == "dot_general":
        (summed, _), (batch, _) = equation.params["dimension_numbers"]
        inner, count = (math.prod(arrays[0].shape[axis] for axis in axes) for axes in (summed, batch))
        rows, columns = (array.size // max(1, inner * count) for array in arrays)
        # XLA writes a product with a vector, and an outer product, as a reduction or not at all.
        if min(rows, columns) > 1:
            return max(rows, inner, columns) >= _LIBRARY_SIDE
    elif equation.primitive.name not in _REDUCTIONS:
        return False
    return max(array.size for array in arrays) >= _LIBRARY_REDUCTION


def _scatter_row_by_row(equation: JaxprEqn) -> JaxprEqn | None:
    """A scatter to several places as a loop of scatters to one, which XLA turns into plain updates."""
    if equation.primitive.name not in _SCATTERS:
        return None
    places: tuple[int, ...] = equation.invars[1].aval.shape[:-1]  # pyright: ignore
    count, old = math.prod(places), equation.params["dimension_numbers"]
    if count <= 1:
        return equation
    window = len(old.update_window_dims)
    new = jax.lax.ScatterDimensionNumbers(
        update_window_dims=tuple(range(window)),
        inserted_window_dims=tuple(sorted((*old.inserted_window_dims, *old.operand_batching_dims))),
        scatter_dims_to_operand_dims=(*old.scatter_dims_to_operand_dims, *old.operand_batching_dims),
    )

    def row_by_row(inputs: list[Any]) -> list[jax.Array]:
        operand, indices, updates = inputs
        lanes = [
            np.indices(places, indices.dtype)[axis, ..., None] for axis in old.scatter_indices_batching_dims
        ]
        indices = jnp.concatenate([indices, *lanes], axis=-1).reshape(count, -1)
        updates = jnp.moveaxis(updates, old.update_window_dims, tuple(range(-window, 0)))
        updates = updates.reshape(count, *updates.shape[len(places) :])

        def write(array: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            return bind(equation, [array, *row], dimension_numbers=new)[0], None

        return [jax.lax.scan(write, operand, (indices, updates))[0]]

    return replaced(equation, row_by_row)
