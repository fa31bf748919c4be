"""The stiff method: a Rosenbrock method, which needs one Jacobian a step and no Newton iteration."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from .._numerics.banded import Band
from .resolvent import Resolvent
from .tsit5 import combine

# The coefficients of Steinebach (2023), in the form of Hairer & Wanner, Solving ODEs II, (IV.7.25).
_GAMMA = 0.21193756319429014
_NODES = np.array(
    [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
)
_TIME_WEIGHTS = np.array(
    [_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0]
)
# fmt: off
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946)
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on
_SOLUTION = (*_A[-1], 1.0)
_STAGES = len(_NODES)
# Row j weighs the earlier stages newest first, so that the stage loop shifts them and indexes none.
_A_ROWS, _C_ROWS = (
    np.array([np.pad(np.array(row[::-1], float), (0, _STAGES - 1 - len(row))) for row in table])
    for table in (_A, _C)
)


class StackTerm(diffrax.ODETerm):
    """The field of a solution with its tangents, whose first row obeys `solution(t, y)` alone.

    The last `integrals` rows are integrals along the solution, and no tangents.
    """

    solution: Callable[[Array, Array], Array] = eqx.field(static=True)
    integrals: int = eqx.field(static=True, default=0)


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """The method's quartic between the ends of a step."""

    t0: Any
    t1: Any
    y0: PyTree
    rise: PyTree
    bends: tuple[PyTree, PyTree, PyTree]

    def evaluate(self, t0: Any, t1: Array | float | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        share = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        weights = [1.0, share, *((1 - share) * share**power for power in (1, 2, 3))]
        return combine(weights, (self.y0, self.rise, *self.bends))


def end_rises(dense_info: dict[str, Any]) -> tuple[Array, Array]:
    """The interpolant's slopes at both ends of a step, times the step.

    The field itself gives poor ones, because it multiplies a state's small error by the fastest rate.
    """
    rise, bends = dense_info["rise"], dense_info["bends"]
    return rise + bends[0], rise - sum(bends)


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """An L-stable, stiffly accurate Rosenbrock method of order 5, with the exact Jacobian.

    With a `band` that holds the Jacobian, a step takes a time that is linear in the number of states.

    Steinebach (2023), BIT Numerical Mathematics 63, 27.
    """

    band: Band | None = eqx.field(static=True, default=None)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = _Interpolation  # pyright: ignore

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def func(self, terms: diffrax.AbstractTerm, t0: ArrayLike, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)  # pyright: ignore[reportArgumentType]

    def init(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Array,
        t1: Array,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        stacked = isinstance(terms, StackTerm)
        start, unravel = (y0, lambda y: y) if stacked else ravel_pytree(y0)
        t0, h = jnp.asarray(t0, start.dtype), terms.contr(t0, t1)

        def rise(t: Array, y: Array) -> Array:
            slope = terms.vf(t, unravel(y), args)
            return h * (slope if stacked else ravel_pytree(slope)[0])

        drift = jax.jvp(lambda t: rise(t, start), (t0,), (t1 - t0,))[1]
        linear = jax.linearize(lambda y: rise(t0, y), start)[1]

        def solution(y: Array) -> Array:
            return h * terms.solution(t0, y) if isinstance(terms, StackTerm) else rise(t0, y)

        band = self.band if self.band is not None and len(self.band.order) == start.shape[-1] else None
        resolvent = Resolvent.of(solution, start, _GAMMA, terms.integrals if stacked else 0, band)

        def operator(x: Array) -> Array:
            return x - _GAMMA * linear(x)

        def stage(j: Array, stages: tuple[Array, ...]) -> tuple[Array, ...]:
            earlier = stages[:-1]
            y = start + combine(jnp.asarray(_A_ROWS)[j], earlier)
            push = rise(t0 + (t1 - t0) * jnp.asarray(_NODES)[j], y) + jnp.asarray(_TIME_WEIGHTS)[j] * drift
            push += combine(jnp.asarray(_C_ROWS)[j], earlier)
            return resolvent.solve(operator, _GAMMA * push), *earlier

        stages = jax.lax.fori_loop(0, _STAGES, stage, (jnp.zeros_like(start),) * _STAGES)[::-1]
        change, error = combine(_SOLUTION, stages), stages[-1]
        if band is not None:
            # A coupling outside the band must count as error, or it would lower the order unseen.
            error = jnp.abs(error) + jnp.abs(resolvent.solve(operator, operator(change)) - change)
        bends = tuple(unravel(combine(row, stages)) for row in _DENSE)
        dense_info = dict(y0=y0, rise=unravel(change), bends=bends)
        return unravel(start + change), unravel(error), dense_info, None, diffrax.RESULTS.successful
