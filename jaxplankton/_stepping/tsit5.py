"""Tsitouras's explicit Runge-Kutta method, arranged to compile and run quickly in a batch."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = len(_TABLEAU.b_error)
_NODES = np.concatenate([[0.0], _TABLEAU.c])
# Row j weighs the slopes before stage j.
_WEIGHTS = np.array([np.pad(row, (0, _STAGES - 1 - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)])


def combine(weights: Any, terms: Sequence[PyTree]) -> PyTree:
    """The sum of the terms, each times its weight."""
    return jax.tree.map(lambda *parts: sum(weights[i] * part for i, part in enumerate(parts)), *terms)


def _with_row(stages: PyTree, j: ArrayLike, slope: PyTree) -> PyTree:
    def write(rows: Array, row: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, row, j, 0, allow_negative_indices=False)

    return jax.tree.map(write, stages, slope)


def _interpolation(
    *, h: Array, slopes: Sequence[PyTree], **ends: Array
) -> diffrax.AbstractLocalInterpolation:
    increments = jax.tree.map(lambda *parts: h * jnp.stack(parts), *slopes)
    return diffrax.Tsit5.interpolation_cls(k=increments, **ends)


class LoopedTsit5(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Tsit5` for an ODE, with a plain loop over the stages, which holds the field once.

    Its state is the slope at the start of the step.

    Tsitouras (2011), Computers & Mathematics with Applications 62, 770.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = staticmethod(  # pyright: ignore
        _interpolation
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def func(self, terms: diffrax.AbstractTerm, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)  # pyright: ignore[reportArgumentType]

    def init(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: PyTree, args: PyTree
    ) -> PyTree:
        return self.func(terms, t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Array,
        t1: Array,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], PyTree, diffrax.RESULTS]:
        h, first = terms.contr(t0, t1), solver_state
        if not isinstance(made_jump, bool):
            first = jax.lax.cond(made_jump, lambda: self.func(terms, t0, y0, args), lambda: solver_state)

        def rows(stages: PyTree) -> list[PyTree]:
            return [jax.tree.map(operator.itemgetter(i), stages) for i in range(_STAGES)]

        def stage(j: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            rise = combine(jnp.asarray(_WEIGHTS)[j], rows(carry[1])[:-1])
            y = jax.tree.map(lambda y, slope: y + h * slope, y0, rise)
            return y, _with_row(carry[1], j, terms.vf(t0 + (t1 - t0) * jnp.asarray(_NODES)[j], y, args))

        stages = _with_row(jax.tree.map(lambda f: jnp.zeros((_STAGES, *f.shape), f.dtype), first), 0, first)
        y1, stages = jax.lax.fori_loop(0 if made_jump is True else 1, _STAGES, stage, (y0, stages))
        slopes = rows(stages)
        error = jax.tree.map(lambda slope: h * slope, combine(_TABLEAU.b_error.tolist(), slopes))
        return y1, error, dict(y0=y0, y1=y1, h=h, slopes=slopes), slopes[-1], diffrax.RESULTS.successful
