"""An equilibrium that no absent species can invade, by turning down an exchange with a reservoir.

With an exchange at the rate e, the equilibria solve f(y) + e (reservoir - y) = 0. A fast exchange leaves one,
the reservoir's own state. On the path from there to e = 0 every species flows in, so all stay positive, and
one that fades with e cannot invade (Hofbauer 1990, Rocky Mountain J. Math. 20, 1017). For almost every
reservoir the path is smooth and leads to e = 0 (Chow, Mallet-Paret & Yorke 1978, Math. Comp. 32, 887). It is
followed by pseudo-arclength continuation in the logarithms of the states and of e.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._model.model import Model
from .._model.sparsity import jacobian_band
from .._numerics.linalg import solve_many
from .._systems.chart import Chart

# Where the path ends, in units of the chart's rate: far below a model's slowest rate that rounding leaves.
_LOG_LAST_EXCHANGE = np.log(1e-24)
# A point counts as on the path once a correction is this small, since only the path's end is wanted.
_ON_PATH = 0.1
# A longer correction, or one more than so many, means that the step was too long.
_LONGEST_CORRECTION, _MOST_CORRECTIONS = 2.0, 4
# The cosine of the angle between successive tangents, above which the path is taken to be smooth.
_GENTLE_TURN = 0.95
# In logarithms. A path that needs shorter steps has met a corner.
_SHORTEST_STEP, _LONGEST_STEP = 1e-5, 16.0
# A path is given up after so many for each state. A spectrum of 81 states takes from 20 to 600 in all.
_ITERATIONS_PER_STATE, _FEWEST_ITERATIONS = 20, 300
# A corner in the rates, such as Liebig's minimum, can turn a path too sharply to follow. Its lowest point
# then becomes the reservoir of a new path, up to so many in all.
_MOST_PATHS = 6
# An absent species falls as a power of e, and a living one levels off.
_FADING_POWER = 0.05
# One step of the finish lowers a state by at most this factor, below which the step is rounding error.
_DEEPEST_CUT = 1e-8
# Newton's method in logarithms takes over after a step this short.
_CLOSE = 1e-5
# So many cuts span the whole range of floating-point numbers.
_MOST_CUTS = 45
# Keeps a banded Jacobian invertible where a conserved total makes it singular.
_BAND_SHIFT = 1e-11


class _Path(NamedTuple):
    """Points are the chart's coordinates followed by log e. `trial` is being corrected onto the path.

    `lowest` is the point with the least e so far, and `parity` the sign of the Jacobian's determinant.
    """

    point: Array
    lowest: Array
    tangent: Array
    parity: Array
    trial: Array
    step: Array
    corrections: Array
    iterations: Array

    @classmethod
    def at(cls, x: Array, log_exchange: ArrayLike) -> "_Path":
        start, down = jnp.append(x, log_exchange), jnp.append(jnp.zeros_like(x), -1.0)
        return cls(
            point=start,
            lowest=start,
            tangent=down,
            parity=jnp.zeros(()),
            trial=start,
            step=jnp.ones(()),
            corrections=jnp.int32(0),
            iterations=jnp.int32(0),
        )


def vanishing_exchange(
    model: Model, chart: Chart, reservoir: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The coordinates at the path's end, and which states are extinct there. Pinned states stay so."""

    def attempt(carry: tuple[_Path, Array]) -> tuple[_Path, Array]:
        before, count = carry
        # No species starts a new path rarer than the rarest of the first.
        x = jnp.maximum(before.lowest[:-1], jnp.where(chart.log, origin.min(), -np.inf))
        return _follow(model, chart, x), count + 1

    def unfinished(carry: tuple[_Path, Array]) -> Array:
        return (carry[0].point[-1] > _LOG_LAST_EXCHANGE) & (carry[1] < _MOST_PATHS)

    origin = jnp.where(chart.pinned, 0.0, chart.coordinates(reservoir))
    path = jax.lax.while_loop(unfinished, attempt, (_Path.at(origin, 0.0), jnp.int32(0)))[0]
    x, fading = path.point[:-1], -path.tangent[:-1] > _FADING_POWER * jnp.abs(path.tangent[-1])
    return x, _unfed(model, chart.state(x), chart.pinned | (chart.log & fading))


def _follow(model: Model, chart: Chart, origin: Array) -> _Path:
    """The path from the reservoir at `origin`, as far as it can be followed."""

    def exchange(x: Array) -> Array:
        gap = jnp.where(chart.log, jnp.expm1(jnp.where(chart.log, origin - x, 0.0)), origin - x)
        return jnp.where(chart.pinned, 0.0, gap)

    def iterate(path: _Path) -> _Path:
        x, rate = path.trial[:-1], jnp.exp(path.trial[-1])
        inflow = rate * exchange(x)
        right = -jnp.stack([_residual(model, chart, x) + inflow, inflow], axis=1)
        dilution = jnp.where(chart.pinned, 0.0, rate + jnp.where(chart.log, inflow, 0.0))
        solution, parity = _solve_linearised(model, chart, x, -dilution, right)
        correction, direction = jnp.append(solution[:, 0], 0.0), jnp.append(solution[:, 1], 1.0)
        tangent = direction / jnp.max(jnp.abs(direction))
        # The shortest correction (Moore-Penrose), which finds the path even beyond a corner.
        correction -= tangent * (tangent @ correction) / (tangent @ tangent)
        size = jnp.max(jnp.abs(correction))
        # Round a sharp turn the last tangent is no guide. There e turns back if the determinant changes sign.
        cosine = tangent @ path.tangent / (jnp.linalg.norm(tangent) * jnp.linalg.norm(path.tangent))
        by_determinant = parity * path.parity * jnp.sign(path.tangent[-1])
        tangent *= jnp.where(
            (jnp.abs(cosine) > _GENTLE_TURN) | (by_determinant == 0), jnp.sign(cosine), by_determinant
        )
        arrived = size < _ON_PATH
        lost = ~arrived & (~(size < _LONGEST_CORRECTION) | (path.corrections >= _MOST_CORRECTIONS))
        point = jnp.where(arrived, path.trial + correction, path.point)
        tangent = jnp.where(arrived, tangent, path.tangent)
        longer = jnp.minimum(path.step * jnp.where(path.corrections < 2, 2.0, 1.0), _LONGEST_STEP)
        step = jnp.where(arrived, longer, jnp.where(lost, path.step / 3, path.step))
        return _Path(
            point=point,
            lowest=jnp.where(point[-1] < path.lowest[-1], point, path.lowest),
            tangent=tangent,
            parity=jnp.where(arrived, parity, path.parity),
            trial=jnp.where(arrived | lost, point + step * tangent, path.trial + correction),
            step=step,
            corrections=jnp.where(arrived | lost, 0, path.corrections + 1),
            iterations=path.iterations + 1,
        )

    # An exchange ten times as fast as anything else holds the state near the reservoir's.
    log_first = jnp.log(10 * jnp.maximum(jnp.max(jnp.abs(_residual(model, chart, origin))), 1.0))

    budget = max(_ITERATIONS_PER_STATE * len(origin), _FEWEST_ITERATIONS)

    def goes_on(path: _Path) -> Array:
        able = (path.step > _SHORTEST_STEP) & (path.iterations < budget)
        return able & (path.point[-1] > _LOG_LAST_EXCHANGE) & (path.point[-1] < log_first + 1)

    return jax.lax.while_loop(goes_on, iterate, _Path.at(origin, log_first))


def _unfed(model: Model, y: Array, fading: Array) -> Array:
    """Those of the fading states that no other feeds. A deep layer fed from above is alive, however thin."""

    def drop_fed(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gone = carry[0]
        fed = gone & (model(0.0, jnp.where(gone, 0.0, y)) > 0)
        return gone & ~fed, jnp.any(fed)

    return jax.lax.while_loop(lambda carry: carry[1], drop_fed, (fading, jnp.any(fading)))[0]


def without_exchange(model: Model, chart: Chart, x: Array) -> Array:
    """Coordinates close to the equilibrium, from those at the path's end.

    States that the last of the exchange still held up are so small that their equations are linear. So these
    Newton steps are in plain values, in which such a state falls many powers of ten at once.
    """

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        growth = jnp.where(chart.log, chart.velocity(model, x), 0.0)
        step = _solve_linearised(model, chart, x, growth, -_residual(model, chart, x)[:, None])[0][:, 0]
        step = jnp.where(chart.log, jnp.log(jnp.maximum(1 + step, _DEEPEST_CUT)), step)
        size = jnp.max(jnp.abs(step))
        return jnp.where(jnp.isfinite(size), x + step, x), size, count + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > _CLOSE) & (carry[2] < _MOST_CUTS)

    start = (jnp.where(chart.pinned, 0.0, x), jnp.asarray(np.inf), jnp.int32(0))
    return jax.lax.while_loop(goes_on, iterate, start)[0]


def _residual(model: Model, chart: Chart, x: Array) -> Array:
    return _on_face(chart, lambda x: chart.field(model, x), x)


def _on_face(chart: Chart, field: Callable[[Array], Array], x: Array) -> Array:
    return jnp.where(chart.pinned, -x, field(jnp.where(chart.pinned, 0.0, x)))


def _solve_linearised(
    model: Model, chart: Chart, x: Array, diagonal: Array, right: Array
) -> tuple[Array, Array]:
    """Solve with the residual's Jacobian plus a diagonal, for each column of `right`.

    The sign of its determinant comes too, or 0 where it is banded.
    """
    if (band := jacobian_band(model)) is None:
        matrix = jax.jacfwd(lambda x: _residual(model, chart, x))(x) + jnp.diag(diagonal)
        sizes = jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
        lu, pivots = jax.scipy.linalg.lu_factor(matrix / sizes)
        parity = jnp.prod(jnp.sign(jnp.diagonal(lu)) * jnp.where(pivots == np.arange(len(x)), 1.0, -1.0))
        return jax.scipy.linalg.lu_solve((lu, pivots), right / sizes), parity
    blocks = band.jacobian(lambda x: _on_face(chart, lambda x: chart.velocity(model, x), x), x)
    factors = band.factor(blocks, _BAND_SHIFT - diagonal)
    normals = chart.level_normals(model, chart.point(x)) * ~chart.pinned[None]
    if not len(normals):
        return -band.solve(factors, right), jnp.zeros(())
    # The pull onto the level of the totals is dense but of low rank, so Woodbury's formula takes it.
    plain, along = jnp.split(
        band.solve(factors, jnp.concatenate([right, normals.T], axis=1)), [right.shape[1]], 1
    )
    return along @ solve_many(normals @ (normals.T + along), normals @ plain) - plain, jnp.zeros(())
