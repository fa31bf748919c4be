"""A routine as one operation of JAX, so that it stays ours under a user's `jit`, `vmap` and `grad`.

Each transformation gives another routine, whose key follows from the first's. So derivatives and batches
are also found on disk without tracing, and whatever is lowered for a CPU goes through `compiler.for_cpu`.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import PyTree

from .compiler import for_cpu, may_optimise
from .digest import is_digesting
from .jaxprs import define, equations_in, pruned, trace_as_call
from .routine import Routine, Traits, is_within_routine
from .tiles import CPU_TILE, in_tiles

Item = TypeVar("Item")

routine_p = Primitive("jaxplankton_routine")
routine_p.multiple_results = True


def apply(routine: Routine, arrays: Sequence[Any]) -> list[Any]:
    """A routine's outputs, under whatever transformations are in force."""
    on_mesh = not jax.sharding.get_abstract_mesh().empty
    # A model that calls a solver must trace to the same wherever its digest is taken.
    nested = is_within_routine() and not is_digesting()
    if nested or on_mesh or routine.signature.effects:
        return routine.inline(*arrays)
    return routine_p.bind(*arrays, routine=routine)


def run(routine: Routine, arrays: Sequence[Any]) -> list[Any]:
    """A routine's outputs, from arrays whose values are known."""
    if jax.config.jax_default_device is not None or any(map(_is_elsewhere, arrays)):  # pyright: ignore
        return _on_any_device(routine, *arrays)
    return routine.compiled()(*arrays)


def is_current(jaxpr: Jaxpr) -> bool:
    """Whether every routine that a program calls was traced from the model that it is filed under."""
    routines = (e.params["routine"] for e in equations_in(jaxpr) if e.primitive is routine_p)
    return all(origin.is_current() for origin in {routine.origin for routine in routines})


def _is_elsewhere(array: PyTree) -> bool:
    return getattr(array, "committed", False) and array.devices() != {jax.local_devices()[0]}


@functools.partial(jax.jit, static_argnums=0)
def _on_any_device(routine: Routine, *arrays: PyTree) -> list[Any]:
    return apply(routine, arrays)


def _chosen(items: Sequence[Item], mask: Sequence[bool]) -> list[Item]:
    return [item for item, keep in zip(items, mask, strict=True) if keep]


def _merged(mask: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Items from `chosen` where the mask holds, and from `others` elsewhere."""
    first, second = iter(chosen), iter(others)
    return [next(first if keep else second) for keep in mask]


def _opposite(mask: Sequence[bool]) -> list[bool]:
    return [not keep for keep in mask]


def _linear_after(count: int, inputs: Sequence[Any], routine: Routine) -> Traits:
    return Traits(routine.traits.hot, linear=tuple(place >= count for place in range(len(inputs))))


def _abstract(*_: object, routine: Routine) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(o.shape, o.dtype, weak_type=o.weak_type) for o in routine.signature.outputs]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, routine: Routine) -> tuple[list, list]:
    """One routine for the values and residuals, and a linear one, which has a transpose, for tangents."""
    moving = tuple(type(t) is not ad.Zero and jax.typeof(t).dtype != jax.dtypes.float0 for t in tangents)
    smooth = [jnp.issubdtype(output.dtype, jnp.inexact) for output in routine.signature.outputs]

    def linearized(*arrays: PyTree) -> tuple[list[Any], None]:
        def function(*changing: PyTree) -> tuple[list[Any], list[Any]]:
            outputs = routine.inline(*_merged(moving, changing, _chosen(arrays, _opposite(moving))))
            return _chosen(outputs, smooth), outputs

        _, linear, outputs = jax.linearize(function, *_chosen(arrays, moving), has_aux=True)
        residuals, structure = jax.tree.flatten(linear)
        forward.notes.append(structure)
        return [*outputs, *residuals], None

    def tangent_map(*arrays: PyTree) -> tuple[list[Any], None]:
        _ = forward.jaxpr  # Tracing it gives the linear map's structure.
        linear = jax.tree.unflatten(forward.notes[-1], arrays[:count])
        return linear(*arrays[count:]), None

    forward = routine.derived(
        ("linearize", moving), linearized, primals, routine.traits._replace(for_cpu=None)
    )
    found = apply(forward, primals)
    outputs, inputs = found[: len(smooth)], [*found[len(smooth) :], *_chosen(tangents, moving)]
    count = len(found) - len(smooth)
    traits = _linear_after(count, inputs, routine)
    changes = apply(forward.derived(("tangent",), tangent_map, inputs, traits), inputs)
    still = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in _chosen(outputs, _opposite(smooth))]
    return outputs, _merged(smooth, changes, still)


def _transpose(cotangents: Sequence[Any], *inputs: PyTree, routine: Routine) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, inputs))
    wanted = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    known = _chosen(inputs, _opposite(linear))
    count = len(known)
    if not any(wanted):
        return [None] * len(inputs)

    def transposed(*arrays: PyTree) -> tuple[Sequence[Any], None]:
        def function(*unknown: PyTree) -> list[Any]:
            return _chosen(routine.inline(*_merged(linear, unknown, arrays[:count])), wanted)

        unknown = [array.abstract() for array in _chosen(routine.inputs, linear)]
        return jax.linear_transpose(function, *unknown)(list(arrays[count:])), None

    arrays = [*known, *_chosen(cotangents, wanted)]
    traits = _linear_after(count, arrays, routine)
    found = apply(routine.derived(("transpose", linear, wanted), transposed, arrays, traits), arrays)
    return _merged(linear, found, [None] * count)


def _batch(
    _: object, arrays: Sequence[Any], axes: Sequence[int | None], *, routine: Routine
) -> tuple[list, list]:
    axes = tuple(axes)
    if all(axis is None for axis in axes):
        return apply(routine, arrays), [None] * len(routine.signature.outputs)

    def batched(*arrays: PyTree) -> tuple[list[Any], tuple[int | None, ...]]:
        # Only a rule for `vmap` is told which values vary along the batch.
        differs = [False] * len(routine.signature.outputs)
        watched = custom_vmap(lambda outputs: outputs)

        @watched.def_vmap
        def _(size: int, flags: list[list[bool]], outputs: list[Any]) -> tuple[list[Any], list[bool]]:
            differs[:] = flags[0]
            return outputs, flags[0]

        jax.eval_shape(jax.vmap(lambda *given: watched(routine.inline(*given)), axes), *arrays)
        found_axes = [0 if varies else None for varies in differs]
        return jax.vmap(routine.inline, axes, found_axes)(*arrays), tuple(found_axes)

    def tiled() -> ClosedJaxpr:
        inputs = [array.abstract() for array in batch.inputs]
        return in_tiles(routine.jaxpr, inputs, axes, batch.signature.detail)

    varying = [place for place, axis in enumerate(axes) if axis is not None]
    large = arrays[varying[0]].shape[axes[varying[0]]] > CPU_TILE
    # The columns of one Jacobian share most of their work, which each tile would repeat.
    linear = routine.traits.linear
    one_jacobian = bool(linear) and all(linear[place] for place in varying)
    hot = routine.traits.hot or (large and may_optimise())
    traits = Traits(hot, linear, tiled if large and not one_jacobian else None)
    batch = routine.derived(("vmap", axes), batched, arrays, traits)
    return apply(batch, arrays), list(batch.signature.detail)


def _prune(used: list[bool], *others: PyTree) -> tuple[list[bool], JaxprEqn | None]:
    """Dead-code elimination, so that what a caller leaves unused is neither differentiated nor compiled."""
    equation: JaxprEqn = others[-1]  # Newer releases of JAX pass more before it.
    routine: Routine = equation.params["routine"]
    if not any(used):
        return [False] * len(equation.invars), None
    if all(used):
        return [True] * len(equation.invars), equation

    def needed_inputs() -> tuple[list[Any], tuple[bool, ...]]:
        return [], tuple(pruned(routine.jaxpr, used, keep_inputs=False)[1])

    def part(*arrays: PyTree) -> tuple[list[Any], None]:
        return jaxpr_as_fun(pruned(routine.jaxpr, used, keep_inputs=False)[0])(*arrays), None

    def part_for_cpu() -> ClosedJaxpr:
        def function(*arrays: PyTree) -> list[Any]:
            unused = [jnp.zeros(a.shape, a.dtype) for a in _chosen(routine.inputs, _opposite(needed))]
            return _chosen(jaxpr_as_fun(routine.cpu_jaxpr())(*_merged(needed, arrays, unused)), used)

        return trace_as_call(function, [array.abstract() for array in smaller.inputs])

    needed = routine.derived(("inputs", tuple(used)), needed_inputs, [], Traits(hot=False)).signature.detail
    inputs = _chosen(equation.invars, needed)
    hot, linear, cpu_form = routine.traits
    traits = Traits(hot, tuple(linear and _chosen(linear, needed)), cpu_form and part_for_cpu)
    smaller = routine.derived(("part", tuple(used)), part, [variable.aval for variable in inputs], traits)
    outputs = _chosen(equation.outvars, used)
    return list(needed), equation.replace(invars=inputs, outvars=outputs, params={"routine": smaller})


def _inline(*arrays: PyTree, routine: Routine) -> list[Any]:
    return routine.inline(*arrays)


def _inline_for_cpu(*arrays: PyTree, routine: Routine) -> list[Any]:
    with routine.origin.tracing():
        return jaxpr_as_fun(for_cpu(routine.cpu_jaxpr()))(*arrays)


routine_p.def_impl(lambda *arrays, routine: run(routine, arrays))
routine_p.def_abstract_eval(_abstract)
ad.primitive_jvps[routine_p] = _jvp
ad.primitive_transposes[routine_p] = _transpose
batching.fancy_primitive_batchers[routine_p] = _batch
pe.dce_rules[routine_p] = _prune
mlir.register_lowering(routine_p, mlir.lower_fun(_inline))
mlir.register_lowering(routine_p, mlir.lower_fun(_inline_for_cpu), platform="cpu")
define(routine_p, _inline)
