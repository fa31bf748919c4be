"""Running a traced program on a tile of points, with the lanes on the last axis of every array.

It computes what `jax.vmap` does. But `vmap` puts the lanes of a loop first, which leaves a CPU's vector
unit an axis of three states to work on. An operation with no rule here goes to `vmap`.

A value has lanes if it has one more axis than its variable in the program.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .jaxprs import bind, inline_p

_ELEMENTWISE = frozenset(
    "abs add add_any and atan2 complex conj convert_element_type copy cos cosh div eq exp expm1 floor ge gt "  # noqa: SIM905
    "imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rem rsqrt "
    "select_n sign sin sinh sqrt square stop_gradient sub tanh".split()
)
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
# The changed settings of each operation that only needs to be told of the new axis.
_SETTINGS: dict[str, Callable[[dict[str, Any], int, int], dict[str, Any]]] = {
    "broadcast_in_dim": lambda p, rank, tile: {
        "shape": (*p["shape"], tile),
        "broadcast_dimensions": (*p["broadcast_dimensions"], len(p["shape"])),
        "sharding": None,
    },
    "reshape": lambda p, rank, tile: {
        "new_sizes": (*p["new_sizes"], tile),
        "dimensions": None if p["dimensions"] is None else (*p["dimensions"], rank),
        "sharding": None,
    },
    "slice": lambda p, rank, tile: {
        "start_indices": (*p["start_indices"], 0),
        "limit_indices": (*p["limit_indices"], tile),
        "strides": None if p["strides"] is None else (*p["strides"], 1),
    },
    "transpose": lambda p, rank, tile: {"permutation": (*p["permutation"], rank)},
    **dict.fromkeys(("split", "squeeze", "rev", *_REDUCTIONS), lambda *_: {}),
}


# XLA copies more parts than this by itself, and fuses fewer with the work that makes them.
_MOST_FUSED = 8
# Operations that read or write at given places, and which of their inputs give those.
_AT_PLACES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}


def across_lanes(jaxpr: Jaxpr, inputs: Sequence[Any], platform: str) -> list[Any]:
    """The outputs, lanes first, of a program with no constants. Some of its inputs have lanes."""
    laned = _laned(inputs, jaxpr.invars)
    tile = _Tile(np.shape(inputs[laned.index(True)])[-1], platform)
    if tile.size == 1:  # With one lane, loops need no masks.
        inputs = [value[..., 0] if has else value for value, has in zip(inputs, laned, strict=True)]
    outputs = tile.run(jaxpr, inputs)
    return [jnp.moveaxis(output, -1, 0) for output in tile.spread(outputs, jaxpr.outvars)]


def _callee(equation: JaxprEqn, inputs: list[Any], platform: str) -> tuple[ClosedJaxpr, list[Any]] | None:
    """The program and inputs of an operation that, now all derivatives are taken, is only a call."""
    name, p = equation.primitive.name, equation.params
    if name in ("jit", inline_p.name):
        return p["jaxpr"], inputs
    if name in ("custom_jvp_call", "custom_vjp_call", "closed_call"):
        return p["call_jaxpr"], inputs
    if name == "remat2":
        return ClosedJaxpr(p["jaxpr"], ()), inputs
    if name == "custom_linear_solve":
        counts = p["const_lengths"]
        first = counts.matvec + counts.vecmat
        return p["jaxprs"].solve, inputs[first : first + counts.solve] + inputs[sum(counts) :]
    if name == "cond" and p.get("branches_platforms") and platform == "cpu":
        branch = next(i for i, own in enumerate(p["branches_platforms"]) if own is None or platform in own)
        return p["branches"][branch], inputs[1:]
    return None


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _laned(values: Sequence[Any], variables: Sequence[Any]) -> list[bool]:
    return [np.ndim(value) > variable.aval.ndim for value, variable in zip(values, variables, strict=True)]


def _scan_counts(settings: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in settings:
        return settings["num_consts"], settings["num_carry"]
    fixed, carried, _ = settings["ft_in"].unpack()  # Newer releases of JAX group them.
    return len(fixed), len(carried)


def _scan_parts(settings: dict[str, Any], inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    fixed, carried = _scan_counts(settings)
    return inputs[:fixed], inputs[fixed : fixed + carried], inputs[fixed + carried :]


class _Tile:
    def __init__(self, size: int, platform: str) -> None:
        self.size, self.platform = size, platform

    def run(self, jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [
                variable.val if isinstance(variable, Literal) else known[variable] for variable in variables
            ]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def spread(
        self, values: Sequence[Any], variables: Sequence[Any], wanted: Sequence[bool] | None = None
    ) -> list[Any]:
        """The values, with lanes added to those that want them, by default all."""
        wanted = [True] * len(values) if wanted is None else wanted
        return [
            lax.broadcast_in_dim(value, (*np.shape(value), self.size), range(np.ndim(value)))
            if want and not has
            else value
            for value, has, want in zip(values, _laned(values, variables), wanted, strict=True)
        ]

    def _reach(self, closed: ClosedJaxpr, given: Sequence[bool]) -> list[bool]:
        """Which outputs of a program get lanes from these inputs."""
        laned = {variable for variable, has in zip(closed.jaxpr.invars, given, strict=True) if has}

        def having(variables: Sequence[Any]) -> list[bool]:
            return [not isinstance(variable, Literal) and variable in laned for variable in variables]

        for equation in closed.jaxpr.eqns:
            if any(inputs := having(equation.invars)):
                laned.update(
                    v for v, has in zip(equation.outvars, self._results(equation, inputs), strict=True) if has
                )
        return having(closed.jaxpr.outvars)

    def _results(self, equation: JaxprEqn, inputs: list[bool]) -> list[bool]:
        name, p = equation.primitive.name, equation.params
        if call := _callee(equation, inputs, self.platform):
            return self._reach(*call)
        if name == "while":
            tested, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
            carry = self._carried(p["body_jaxpr"], inputs[tested:fixed], inputs[fixed:], [])
            return [True] * len(carry) if self._reach(p["cond_jaxpr"], inputs[:tested] + carry)[0] else carry
        if name == "scan":
            fixed, start, rows = _scan_parts(p, inputs)
            carry = self._carried(p["jaxpr"], fixed, start, rows)
            return carry + self._reach(p["jaxpr"], fixed + carry + rows)[len(carry) :]
        # equinox's `unvmap` operations reduce over the lanes.
        return [not name.startswith("unvmap_")] * len(equation.outvars)

    def _carried(
        self, body: ClosedJaxpr, fixed: list[bool], carry: list[bool], rows: list[bool]
    ) -> list[bool]:
        """Which parts of a loop's carry ever get lanes."""
        while True:
            after = [a or b for a, b in zip(carry, self._reach(body, fixed + carry + rows), strict=False)]
            if after == carry or all(after):
                return after
            carry = after

    def _call(self, closed: ClosedJaxpr, inputs: Sequence[Any], wanted: Sequence[bool] | None) -> list[Any]:
        return self.spread(self.run(closed.jaxpr, [*closed.consts, *inputs]), closed.jaxpr.outvars, wanted)

    def _apply(self, equation: JaxprEqn, values: list[Any]) -> list[Any]:
        name, laned = equation.primitive.name, _laned(values, equation.invars)
        if not any(laned):
            return bind(equation, values)
        if call := _callee(equation, values, self.platform):
            return self.run(call[0].jaxpr, [*call[0].consts, *call[1]])
        if name in _ELEMENTWISE:
            return bind(equation, self._aligned(equation, values))
        if name in ("concatenate", "stack"):
            return [self._joined(equation, self.spread(values, equation.invars))]
        if name in _SETTINGS:
            changes = _SETTINGS[name](equation.params, np.ndim(values[0]) - 1, self.size)
            return bind(equation, self.spread(values, equation.invars), **changes)
        if name in _AT_PLACES and not any(laned[_AT_PLACES[name]]):
            return self._at_shared_places(equation, values)
        results = self._results(equation, laned)
        if name == "while":
            return self._while(equation, values, results)
        if name == "scan":
            return self._scan(equation, values, results)
        if name == "cond" and not equation.effects and not equation.params.get("branches_platforms"):
            return self._cond(equation, values)
        axes_in, axes_out = ([-1 if has else None for has in each] for each in (laned, results))
        return jax.vmap(lambda given: bind(equation, given), (axes_in,), axes_out)(values)

    def _at_shared_places(self, equation: JaxprEqn, values: list[Any]) -> list[Any]:
        """Reading or writing where all lanes do, which only makes each window as long as the tile."""
        name, p, changes = equation.primitive.name, equation.params, {}
        places = range(len(values))[_AT_PLACES[name]]
        values = self.spread(values, equation.invars, [i not in places for i in range(len(values))])
        if "slice_sizes" in p:
            changes["slice_sizes"] = (*p["slice_sizes"], self.size)
        if (axes := p.get("dimension_numbers")) is None:
            values.append(np.zeros((), jnp.result_type(values[-1]) if places else int))
        elif name == "gather":
            lanes = len(_shape(equation.outvars[0]))
            changes["dimension_numbers"] = axes._replace(offset_dims=(*axes.offset_dims, lanes))
        else:
            window = (*axes.update_window_dims, np.ndim(values[2]) - 1)
            changes["dimension_numbers"] = axes._replace(update_window_dims=window)
        return bind(equation, values, **changes)

    def _joined(self, equation: JaxprEqn, parts: list[Any]) -> Any:
        """A stack or a concatenation."""
        p, shape = equation.params, (*_shape(equation.outvars[0]), self.size)
        axis = p["axis"] if "axis" in p else p["dimension"]
        if "axis" in p:
            parts = [jnp.expand_dims(part, axis) for part in parts]
        if math.prod(shape[:axis]) <= 1 or len(parts) > _MOST_FUSED or parts[0].dtype != np.float64:
            return lax.concatenate(parts, axis)
        # Along an inner axis XLA would branch for each number. It would also do so on a background of zeros.
        joined, start = lax.broadcasted_iota(np.float64, shape, 0), 0
        for part in parts:
            joined = lax.dynamic_update_slice_in_dim(joined, part, start, axis, allow_negative_indices=False)
            start += part.shape[axis]
        return joined

    def _aligned(self, equation: JaxprEqn, values: list[Any]) -> list[Any]:
        """An elementwise operation's inputs. A scalar goes with any shape, but not once it has lanes."""
        shape = (*_shape(equation.outvars[0]), self.size)
        aligned = []
        for value, has in zip(values, _laned(values, equation.invars), strict=True):
            own = np.shape(value)
            if (own != shape or not has) and (own or equation.primitive.name in ("select_n", "add_any")):
                axes = [*range(len(own) - 1), len(shape) - 1] if has else range(len(own))
                value = lax.broadcast_in_dim(value, shape, axes)
            aligned.append(value)
        return aligned

    def _while(self, equation: JaxprEqn, values: list[Any], carried: list[bool]) -> list[Any]:
        p = equation.params
        tested, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]

        def going(carry: list[Any]) -> Any:
            return self._call(p["cond_jaxpr"], values[:tested] + carry, [False])[0]

        def mask(active: Array, shape: tuple[int, ...]) -> Any:
            # A loop that is already vectorised has a test for each entry of its carry's first axes.
            own = p["cond_jaxpr"].out_avals[0].ndim
            return lax.broadcast_in_dim(active, shape, [*range(own), len(shape) - 1][: active.ndim])

        def step(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            active, old = state
            new = self._call(p["body_jaxpr"], values[tested:fixed] + old, carried)
            if active.ndim:
                new = [lax.select(mask(active, a.shape), a, b) for a, b in zip(new, old, strict=True)]
            return going(new), new

        start = self.spread(values[fixed:], equation.invars[fixed:], carried)
        return lax.while_loop(lambda state: jnp.any(state[0]), step, (going(start), start))[1]

    def _cond(self, equation: JaxprEqn, values: list[Any]) -> list[Any]:
        """Where `vmap` runs every branch, this skips those that no lane takes."""
        index, *inputs = values
        outputs = equation.params["branches"][0].out_avals
        blank = [jnp.zeros((*output.shape, self.size), output.dtype) for output in outputs]
        found = blank
        for number, branch in enumerate(equation.params["branches"]):
            taken = jnp.broadcast_to(index == number, (self.size,))
            own = lax.cond(jnp.any(taken), functools.partial(self._call, branch, inputs, None), lambda: blank)
            found = [
                lax.select(jnp.broadcast_to(taken, a.shape), a, b) for a, b in zip(own, found, strict=True)
            ]
        return found

    def _scan(self, equation: JaxprEqn, values: list[Any], results: list[bool]) -> list[Any]:
        p = equation.params
        fixed, start, rows = _scan_parts(p, values)
        start = self.spread(start, equation.outvars[: len(start)], results[: len(start)])

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            found = self._call(p["jaxpr"], fixed + carry + row, results)
            return found[: len(start)], found[len(start) :]

        end, stacked = lax.scan(step, start, rows, p["length"], p["reverse"], p["unroll"])
        return end + stacked
