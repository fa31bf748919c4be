"""A linear map with a transpose of its own, which keeps every nesting of JAX's transformations.

JAX cannot transpose a loop of unknown length, and its `custom_vjp` would refuse forward mode.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Map = Callable[[PyTree, PyTree], PyTree]

linear_map_p = Primitive("linear_map")
linear_map_p.multiple_results = True


def linear_map(forward: Map, backward: Map, point: PyTree, x: PyTree) -> PyTree:
    """`forward(point, x)`, which is linear in x and has the transpose `backward(point, cotangent)`.

    Both functions close over no array, and map each entry along the first axis of their second argument's
    leaves by itself. Whatever derivatives they have in `point` are the map's.
    """
    leaves, inputs = jax.tree.flatten((point, x))
    jaxpr, shapes = jax.make_jaxpr(
        lambda *leaves: forward(*jax.tree.unflatten(inputs, leaves)), return_shape=True
    )(*leaves)
    pair = _Pair(forward, backward, inputs, jax.tree.structure(shapes), len(jax.tree.leaves(point)))
    return jax.tree.unflatten(pair.outputs, linear_map_p.bind(*leaves, call_jaxpr=jaxpr, pair=pair))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Pair:
    """A map and its transpose. The first `fixed` leaves of the inputs are the point's."""

    forward: Map
    backward: Map
    inputs: Any
    outputs: Any
    fixed: int

    def __repr__(self) -> str:
        # Programs are told apart by their text, in which the jaxpr says all that this could.
        return "pair"

    def apply(self, leaves: Sequence[Any]) -> list[Array]:
        return jax.tree.leaves(linear_map(self.forward, self.backward, *self.inputs.unflatten(leaves)))


def evaluate(*leaves: Array, call_jaxpr: ClosedJaxpr, pair: _Pair) -> list[Array]:
    return jaxpr_as_fun(call_jaxpr)(*leaves)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, call_jaxpr: ClosedJaxpr, pair: _Pair
) -> tuple[list[Array], list[Array]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    in_point = [i for i in moving if i < pair.fixed]

    def at(*moved: Array) -> list[Array]:
        given = dict(enumerate(primals)) | dict(zip(in_point, moved, strict=True))
        return jax.tree.leaves(pair.forward(*pair.inputs.unflatten(given.values())))

    if in_point:
        values, changes = jax.jvp(at, [primals[i] for i in in_point], [tangents[i] for i in in_point])
        parts = [changes]
    else:
        values, parts = linear_map_p.bind(*primals, call_jaxpr=call_jaxpr, pair=pair), []
    if moving != in_point:
        along = [ad.instantiate_zeros(tangent) for tangent in tangents[pair.fixed :]]
        parts.append(linear_map_p.bind(*primals[: pair.fixed], *along, call_jaxpr=call_jaxpr, pair=pair))
    return values, [functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True)]


def _transpose(cotangents: Sequence[Any], *leaves: object, call_jaxpr: ClosedJaxpr, pair: _Pair) -> list[Any]:
    point = pair.inputs.children()[0].unflatten(leaves[: pair.fixed])
    cotangent = pair.outputs.unflatten([ad.instantiate_zeros(each) for each in cotangents])
    pulled = jax.tree.leaves(linear_map(pair.backward, pair.forward, point, cotangent))
    wanted = map(ad.is_undefined_primal, leaves[pair.fixed :])
    return [None] * pair.fixed + [each if want else None for each, want in zip(pulled, wanted, strict=True)]


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, call_jaxpr: ClosedJaxpr, pair: _Pair
) -> tuple[list[Array], list[int]]:
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    point, point_axes = leaves[: pair.fixed], list(axes[: pair.fixed])
    xs = [
        jnp.broadcast_to(leaf, (size, *leaf.shape)) if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves[pair.fixed :], axes[pair.fixed :], strict=True)
    ]
    if all(axis is None for axis in point_axes):
        # At one point, a batch is only more entries, which share the work that hangs on the point.
        count = xs[0].shape[1]
        found = pair.apply([*point, *(x.reshape(size * count, *x.shape[2:]) for x in xs)])
        return [each.reshape(size, count, *each.shape[1:]) for each in found], [0] * len(found)
    point_tree, x_tree = pair.inputs.children()

    def by_lane(function: Map) -> Map:
        def one(point: Sequence[Array], x: PyTree) -> PyTree:
            return function(point_tree.unflatten(point), x)

        return jax.vmap(one, in_axes=(point_axes, 1), out_axes=1)

    x = x_tree.unflatten([jnp.swapaxes(x, 0, 1) for x in xs])
    found = jax.tree.leaves(linear_map(by_lane(pair.forward), by_lane(pair.backward), list(point), x))
    return found, [1] * len(found)


linear_map_p.def_impl(evaluate)
linear_map_p.def_abstract_eval(lambda *_, call_jaxpr, pair: call_jaxpr.out_avals)
mlir.register_lowering(linear_map_p, mlir.lower_fun(evaluate, multiple_results=True))
ad.primitive_jvps[linear_map_p] = _jvp
ad.primitive_transposes[linear_map_p] = _transpose
batching.primitive_batchers[linear_map_p] = _batch
