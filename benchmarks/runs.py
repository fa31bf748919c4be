"""4,096 NPZ runs of 1,000 days, beside diffrax, numba and heyoka.

Every method gets the loosest tolerance at which nine runs in ten end within `ACCURACY` of the true state.
"""

import functools
from collections.abc import Callable, Iterator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxplankton as jp

from . import npz
from .harness import Disagreement, Row, Timing, agree, installed, measure, once, skipped

DAYS, ACCURACY = 1000.0, 1e-6
# Each takes the axes q and N0 and a tolerance, and returns the final states, a row a run.
Method = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def grid(small: bool) -> tuple[np.ndarray, np.ndarray]:
    side = 8 if small else 64
    return np.linspace(0.05, 0.145, side), np.linspace(0.2, 1.5, side)


def pairs(q: np.ndarray, N0: np.ndarray) -> np.ndarray:
    return np.stack([axis.ravel() for axis in np.meshgrid(q, N0, indexing="ij")])


def final_state(model: jp.Model, rtol: float) -> jax.Array:
    return jp.simulate(model, [0.0, DAYS], rtol=rtol).ys[-1]


def ours(q: np.ndarray, N0: np.ndarray, rtol: float) -> np.ndarray:
    final = functools.partial(final_state, rtol=rtol)
    return jp.scan(final, jp.models.NPZ(), {"q": q, "N0": N0}, progress=False).value.values.reshape(-1, 3)


def own_vmap() -> Method:
    def final(q: jax.Array, N0: jax.Array, rtol: jax.Array) -> jax.Array:
        return final_state(jp.models.NPZ().replace(q=q, N0=N0), rtol)

    batch = jax.jit(jax.vmap(final, (0, 0, None)))
    return lambda q, N0, rtol: np.asarray(batch(*pairs(q, N0), rtol))


def _diffeqsolve(q: jax.Array, N0: jax.Array, rtol: jax.Array) -> jax.Array:
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(npz.rates(*y, npz.values_with(q=q, N0=N0))))
    control, start = diffrax.PIDController(rtol, 1e-3 * rtol), jnp.array(npz.START)
    return diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0.0,
        DAYS,
        None,
        start,
        stepsize_controller=control,
        max_steps=100_000,
        throw=False,
    ).ys[0]


def plain_diffrax() -> Method:
    batch = jax.jit(jax.vmap(_diffeqsolve, (0, 0, None)))
    return lambda q, N0, rtol: np.asarray(batch(*pairs(q, N0), rtol))


def scanned_diffrax() -> Method:
    def scanned(q: np.ndarray, N0: np.ndarray, rtol: float) -> np.ndarray:
        tolerance = jnp.array([rtol])  # As an array it is data, so a new one compiles nothing.

        def final(model: jp.models.NPZ) -> jax.Array:
            return _diffeqsolve(model.closure.q, model.N0, tolerance[0])

        return jp.scan(final, jp.models.NPZ(), {"q": q, "N0": N0}, progress=False).value.values.reshape(-1, 3)

    return scanned


def numba_step() -> tuple[Callable, Callable]:
    """The rates, and a step of Tsit5 that fills `slopes` and `new` and returns its error, in numba."""
    import numba

    tableau, rates = diffrax.Tsit5.tableau, numba.njit(npz.rates, error_model="numpy", fastmath=True)
    weights = np.array([np.pad(row, (0, 6 - len(row))) for row in tableau.a_lower])
    errors = np.array(tableau.b_error)

    @numba.njit(error_model="numpy", fastmath=True, inline="always")
    def step(
        y: np.ndarray, slopes: np.ndarray, new: np.ndarray, h: float, values: tuple, rtol: float
    ) -> float:
        for j in range(1, 7):
            for i in range(3):
                rise = 0.0
                for earlier in range(j):
                    rise += weights[j - 1, earlier] * slopes[earlier, i]
                new[i] = y[i] + h * rise
            slopes[j, 0], slopes[j, 1], slopes[j, 2] = rates(new[0], new[1], new[2], values)
        error = 1e-10
        for i in range(3):
            rise = 0.0
            for j in range(7):
                rise += errors[j] * slopes[j, i]
            error = max(error, abs(h * rise) / (rtol * max(abs(y[i]), abs(new[i]))))
        return error

    return rates, step


def numba_tsit5() -> Method:
    import numba

    rates, step = numba_step()
    start, others = npz.START, npz.values_with()[2:]

    @numba.njit(error_model="numpy", fastmath=True)
    def batch(points: np.ndarray, rtol: float) -> np.ndarray:
        ends, slopes, new = np.empty((points.shape[1], 3)), np.empty((7, 3)), np.empty(3)
        for run, y in enumerate(ends):
            values, t, h = (points[0, run], points[1, run]) + others, 0.0, 0.1
            y[0], y[1], y[2] = start
            slopes[0, 0], slopes[0, 1], slopes[0, 2] = rates(y[0], y[1], y[2], values)
            while t < DAYS:
                h = min(h, DAYS - t)
                error = step(y, slopes, new, h, values, rtol)
                if error <= 1:
                    t += h
                    for i in range(3):
                        y[i], slopes[0, i] = new[i], slopes[6, i]
                h *= min(5.0, max(0.2, 0.9 * error**-0.2))
        return ends

    return lambda q, N0, rtol: batch(pairs(q, N0), rtol)


def heyoka_batch() -> Method:
    import heyoka

    heyoka.llvm_state.set_diskcache_enabled(False)
    states, lanes, made = heyoka.make_vars("N", "P", "Z"), 8, {}
    slopes = npz.rates(*states, npz.values_with(q=heyoka.par[0], N0=heyoka.par[1]))
    system, start = list(zip(states, slopes, strict=True)), np.tile(npz.START, (lanes, 1)).T.copy()

    def batch(q: np.ndarray, N0: np.ndarray, rtol: float) -> np.ndarray:
        if rtol not in made:
            made[rtol] = heyoka.taylor_adaptive_batch(system, start, tol=rtol)
        integrator, ends = made[rtol], []
        for values in np.split(pairs(q, N0), len(q) * len(N0) // lanes, axis=1):
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = start, values
            integrator.propagate_until(DAYS)
            ends.append(integrator.state.T.copy())
        return np.concatenate(ends)

    return batch


class Matched:
    """Times methods at matched accuracy, judged by SciPy's DOP853 on an 8 × 8 part of the grid."""

    def __init__(self, q: np.ndarray, N0: np.ndarray) -> None:
        self._grid, self._part = (q, N0), (q[:: len(q) // 8], N0[:: len(N0) // 8])
        values = npz.values_with(**dict(zip(("q", "N0"), pairs(*self._part), strict=True)))

        def field(t: float, y: np.ndarray) -> np.ndarray:
            return np.concatenate(npz.rates(*y.reshape(3, -1), values))

        solved = solve_ivp(field, (0, DAYS), np.repeat(npz.START, 64), "DOP853", rtol=1e-13, atol=1e-18)
        self._truth = solved.y[:, -1].reshape(3, -1).T

    def time(self, method: Method) -> tuple[Timing, str]:
        first, again = (once(lambda: method(*self._part, 1e-6)) for _ in range(2))
        for rtol in 10 ** np.arange(-6, -12, -0.25):
            if (error := _usual_error(method(*self._part, rtol), self._truth)) <= ACCURACY:
                timing = measure(lambda rtol=rtol: method(*self._grid, rtol))
                note = f"tolerance {rtol:.1e}, error {error:.0e}"
                return timing._replace(compile=max(0.0, first.seconds - again.seconds)), note
        raise Disagreement(f"no tolerance gives an error of {ACCURACY:.0e}")


def _usual_error(found: np.ndarray, truth: np.ndarray) -> float:
    """Some runs are chaotic, so the worst tenth is left out."""
    return float(np.quantile(np.max(np.abs(found / truth - 1), axis=1), 0.9))


def rows(small: bool) -> Iterator[Row]:
    q, N0 = grid(small)
    job, matched = f"{len(q) * len(N0):,} NPZ runs of 1,000 days", Matched(q, N0)
    own, own_note = matched.time(ours)
    for package, peer, make, reach in (
        ("diffrax", "`vmap` of diffrax Tsit5", plain_diffrax, 8),
        ("diffrax", "diffrax Tsit5 inside `jp.scan`", scanned_diffrax, None),
        ("jax", "your own `vmap` of `jp.simulate`", own_vmap, None),
        ("numba", "numba, scalar Tsit5", numba_tsit5, None),
        ("heyoka", "heyoka, batch of 8", heyoka_batch, 0.7),
    ):
        if not installed(package):
            yield skipped(job, own, package)
            continue
        theirs, note = matched.time(make())
        agree(peer, 1 + _usual_error(own.result, theirs.result), 1, 10 * ACCURACY)
        if make is plain_diffrax:
            yield Row(job, own, peer, theirs, reach, f"ours: {own_note}; theirs: {note}")
        else:
            yield Row("the same, per core", own.per_core(), peer, theirs.per_core(), reach, note)
