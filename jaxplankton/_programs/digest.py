"""The digest of what a model computes now, which is found by tracing it anew.

A model is any pytree node with a method `_computed`, which returns all that a program can learn from it.
"""

import contextlib
import functools
import os
from collections.abc import Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .jaxprs import bind, equations_in
from .spelling import Digest, Speller

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_memo: ContextVar[dict[Hashable, Any] | None] = ContextVar("memo", default=None)
_digesting: ContextVar[bool] = ContextVar("digesting", default=False)
_last_traced: dict["Outline", Digest] = {}


class Outline(NamedTuple):
    """A model without its values."""

    tree: Any
    leaves: tuple[Hashable, ...]

    @classmethod
    def of(cls, model: object) -> "Outline":
        leaves, tree = jax.tree.flatten(model)
        return cls(tree, tuple(_abstract(x.shape, x.dtype) if hasattr(x, "dtype") else x for x in leaves))


_abstract = functools.cache(jax.ShapeDtypeStruct)


@contextlib.contextmanager
def unchanged() -> Iterator[dict[Hashable, Any]]:
    """A block, or a decorated function, within which no model's equations change, so each is traced once.

    It yields a dict in which to keep whatever holds until the outermost such block ends.
    """
    memo = _memo.get()
    token = _memo.set(memo := {} if memo is None else memo)
    try:
        yield memo
    finally:
        _memo.reset(token)


def memo_if_unchanged() -> dict[Hashable, Any]:
    """The dict of the enclosing `unchanged` block, or else a new one."""
    memo = _memo.get()
    return {} if memo is None else memo


def thread_pool(workers: int) -> ThreadPoolExecutor:
    """A pool whose threads are within the blocks, such as `unchanged`, that it is made in."""
    context = copy_context()

    def enter() -> None:
        for variable, value in context.items():
            variable.set(value)

    return ThreadPoolExecutor(workers, "jaxplankton", initializer=enter)


def is_digesting() -> bool:
    return _digesting.get()


def outlines_in(tree: object) -> tuple[Outline, ...]:
    """The models within a pytree."""

    def is_model(node: object) -> bool:
        return hasattr(type(node), "_computed")

    return tuple(Outline.of(node) for node in jax.tree.leaves(tree, is_leaf=is_model) if is_model(node))


def digest_of(model: object) -> Digest:
    """What a model computes, whatever its values. Its arrays may be `jax.ShapeDtypeStruct`s."""
    outline = model if isinstance(model, Outline) else Outline.of(model)
    memo = memo_if_unchanged()
    if (known := memo.get(outline)) is None:
        # Nothing is compiled here, so a user who logs compiles should hear nothing.
        with jax.log_compiles(False):
            known = memo[outline] = _trace(outline)
    return known


def still_holds(digests: dict[Outline, Digest]) -> bool:
    """Whether these models compute what they did, whatever an `unchanged` block has promised."""
    token = _memo.set({})
    try:
        changed = [outline for outline, digest in digests.items() if digest_of(outline) != digest]
    finally:
        _memo.reset(token)
    _last_traced.update(dict.fromkeys(changed, Digest("unknown")))
    return not changed


def forget_older_traces(digests: dict[Outline, Digest]) -> None:
    """Call this before tracing: the jitted functions of diffrax and optimistix file a model by its class."""
    if any(_last_traced.get(outline, digest).text != digest.text for outline, digest in digests.items()):
        jax.clear_caches()
        _last_traced.clear()
    _last_traced.update(digests)


def _trace(outline: Outline) -> Digest:
    static: list[object] = []
    is_array = [isinstance(leaf, jax.ShapeDtypeStruct) for leaf in outline.leaves]

    def computed(*arrays: jax.Array) -> list[jax.Array]:
        given = iter(arrays)
        leaves = [
            next(given) if array else leaf for leaf, array in zip(outline.leaves, is_array, strict=True)
        ]
        found, tree = jax.tree.flatten(jax.tree.unflatten(outline.tree, leaves)._computed())
        static[:] = [tree, [leaf for leaf in found if not eqx.is_array(leaf)]]
        return [leaf for leaf in found if eqx.is_array(leaf)]

    token = _digesting.set(True)
    try:
        arrays = [leaf for leaf, array in zip(outline.leaves, is_array, strict=True) if array]
        closed = jax.make_jaxpr(computed)(*arrays)
    finally:
        _digesting.reset(token)
    speller = Speller()
    returned = speller.spell((closed, _own_derivatives(closed), static))
    return speller.digest(returned + speller.spell(outline.tree, covered=True))


def _own_derivatives(closed: ClosedJaxpr) -> list[ClosedJaxpr | None]:
    """The traces of the model's own derivative rules, which its values do not show."""
    return [
        _derivative(equation)
        for equation in equations_in(closed.jaxpr)
        if equation.primitive.name == "custom_jvp_call"
        and _JAX_FOLDER not in equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info
    ]


def _derivative(equation: JaxprEqn) -> ClosedJaxpr | None:
    constants = equation.params["num_consts"]

    def derivative(*arrays: jax.Array) -> object:
        moving, fixed = eqx.partition(arrays[constants:], eqx.is_inexact_array)
        return jax.jvp(
            lambda m: bind(equation, [*arrays[:constants], *eqx.combine(m, fixed)]), (moving,), (moving,)
        )

    try:
        return jax.make_jaxpr(derivative)(*(variable.aval for variable in equation.invars))
    except Exception:
        return None  # The rule refuses, and will say so to a solver that needs it.
