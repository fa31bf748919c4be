"""Derivative rules: the implicit function theorem, and failed lanes that harm no other."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .linalg import differentiable_solve

Tree = TypeVar("Tree")
Inputs = TypeVar("Inputs")

# Up to so many inputs, carrying a tangent for each costs less than a sweep back through a run.
FEW_INPUTS = 16


def present(tree: PyTree) -> Any:
    """Which of a tree's leaves are not None."""
    return jax.tree.map(lambda leaf: leaf is not None, tree, is_leaf=lambda leaf: leaf is None)


def count_numbers(tree: PyTree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def _split(args: PyTree, tangents: PyTree) -> tuple[Any, Any]:
    """The leaves of `args` that are being differentiated, and the rest."""
    return eqx.partition(args, present(tangents))


def implicit_root(residual: Callable[[Array, Any], Array], root: Float[Array, " n"], args: PyTree) -> Array:
    """A known root of `residual(u, args)`, as a function of `args`. The residual closes over no array."""
    return _implicit_root(jax.lax.stop_gradient(root), args, residual=residual)


@eqx.filter_custom_jvp
def _implicit_root(root: Array, args: PyTree, *, residual: Callable) -> Array:
    return root


@_implicit_root.def_jvp
def _implicit_root_jvp(primals: tuple, tangents: tuple, *, residual: Callable) -> tuple[Array, Array]:
    root = _implicit_root(*primals, residual=residual)
    moving, fixed = _split(primals[1], tangents[1])
    if count_numbers(moving) > FEW_INPUTS:
        # Apart, so that no column of the Jacobian carries a tangent for each of the many inputs.
        jacobian = jax.jacfwd(residual)(root, primals[1])
        change = jax.jvp(lambda m: residual(root, eqx.combine(m, fixed)), (moving,), (tangents[1],))[1]
        return root, -differentiable_solve(jacobian, change)
    _, linear = jax.linearize(lambda u, m: residual(u, eqx.combine(m, fixed)), root, moving)
    still = jax.tree.map(jnp.zeros_like, moving)
    jacobian = jax.vmap(lambda du: linear(du, still), out_axes=1)(np.eye(len(root)))
    return root, -differentiable_solve(jacobian, linear(jnp.zeros_like(root), tangents[1]))


def differentiate_as(
    function: Callable[[Any, Any], Tree], value: Tree, args: PyTree, hint: PyTree = None
) -> Tree:
    """`value`, which was found cheaply, with the derivatives of `function(hint, args)`, which equals it.

    The hint is the value unless given. Reverse mode skips the function unless the value is used.
    """
    value, hint = jax.lax.stop_gradient((value, value if hint is None else hint))
    return _differentiate_as(value, hint, args, function=function)


@eqx.filter_custom_jvp
def _differentiate_as(value: PyTree, hint: PyTree, args: PyTree, *, function: Callable) -> Any:
    return value


@_differentiate_as.def_jvp
def _differentiate_as_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple[Any, Any]:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def derivative(hint: PyTree, moving: PyTree, fixed: PyTree, direction: PyTree) -> Any:
        return jax.jvp(lambda m: function(hint, eqx.combine(m, fixed)), (moving,), (direction,))[1]

    value = _differentiate_as(*primals, function=function)
    return value, derivative(primals[1], *_split(primals[2], tangents[2]), tangents[2])


class Guard(Generic[Inputs]):
    """Keeps a member of a batch that is not `ok` from harming the others' derivatives.

    A solver computes from `inputs`, and returns `outputs(...)` of that. A failed output that a loss leaves
    out then adds 0 to the loss's gradient, not NaN.
    """

    def __init__(self, ok: Bool[ArrayLike, ""], inputs: Inputs) -> None:
        self.ok, self._given = jnp.asarray(ok), inputs

    @functools.cached_property
    def inputs(self) -> Inputs:
        """The inputs, closed to any derivative that comes back from a failure."""
        return jax.tree.map(lambda x: jnp.where(self.ok, x, jax.lax.stop_gradient(x)), self._given)

    def outputs(self, outputs: Tree, keep_values: ArrayLike = False) -> Tree:
        """The outputs where ok. Elsewhere they are NaN, False or 0, and their derivatives are NaN.

        Where `keep_values` holds, only the derivatives are NaN.
        """
        numbers = filter(eqx.is_inexact_array, jax.tree.leaves(self._given))
        link = jnp.exp(sum(jnp.sum(_zero(leaf)) for leaf in numbers))

        def mask(output: Array) -> Array:
            if not eqx.is_inexact_array(output):
                return jnp.where(self.ok | keep_values, output, jnp.zeros_like(output))
            nan = complex(np.nan, np.nan) if jnp.iscomplexobj(output) else np.nan
            value = jnp.where(keep_values, jax.lax.stop_gradient(output), nan)
            spoilt = _spoil(value, jnp.broadcast_to(link, output.shape).astype(output.dtype))
            return jnp.where(self.ok, output, spoilt)

        return jax.tree.map(mask, outputs)


@jax.custom_jvp
def _zero(x: Array) -> Array:
    """Zero with the derivative of x, even if x is NaN."""
    # Unlike `zeros_like`, this is batched wherever x is, as its derivative is.
    return jnp.where(jnp.isnan(x), 0.0, 0.0)


_zero.defjvp(lambda primals, tangents: (_zero(*primals), tangents[0]))


@jax.custom_jvp
def _spoil(value: Array, link: Array) -> Array:
    return value


@_spoil.defjvp
def _spoil_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Not linear, so it is passed off as a solve: that is the one way to choose a map's own transpose.
    def nan_unless_zero(_: Callable, d: Array) -> Array:
        return jnp.where(d == 0, 0.0, d * jnp.nan)

    return _spoil(*primals), jax.lax.custom_linear_solve(
        lambda d: d, tangents[1], nan_unless_zero, symmetric=True
    )
