"""How often the NPZ model's coexistence state is unstable, over the whole box of Table 1, for five closures.

python -m benchmarks.survey [--points N] [--check N]
"""

import argparse
import sys
import time
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxplankton as jp

EXPONENTS = (1.0, 1.25, 1.5, 1.75, 2.0)
MATCHED_AT = 0.075
GRID = np.geomspace(1e-7, 20, 320)
MOST_STATES = 3


def count_states(model: jp.models.NPZ) -> dict[str, jax.Array]:
    """How many coexistence states there are, and how many of them are stable.

    Z' = 0 and N' + P' = 0 leave one unknown: P, or Z under the linear closure. Its roots are bracketed on a
    grid, and `jp.equilibrium` confirms each on the whole model.
    """
    d, m = model.closure.d, model.closure.m

    def state(x: jax.Array) -> jax.Array:
        P = jnp.where(m == 1, model.mu * jnp.sqrt(d / (model.alpha * model.lam - d)), x)
        intake = model.lam * P**2 / (model.mu**2 + P**2)
        Z = jnp.where(m == 1, x, jnp.exp(jnp.log(model.alpha * intake / d) / (m - 1)))
        export = (model.s + model.k) * P + (1 - model.beta - model.alpha * model.gamma) * intake * Z
        return jnp.stack([jnp.maximum(model.N0 - export / model.k, 0), P, Z])

    def grows(x: jax.Array) -> jax.Array:
        return model.rates(0.0, state(x))[1] > 0

    def root(cell: jax.Array) -> jp.Equilibrium:
        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            beyond = grows(middle) == signs[cell]
            return jnp.where(beyond, middle, ends[0]), jnp.where(beyond, ends[1], middle)

        ends = jax.lax.fori_loop(0, 24, halve, (jnp.asarray(GRID)[cell], jnp.asarray(GRID)[cell + 1]))
        return jp.equilibrium(model, jnp.where(cell < 0, jnp.nan, state(ends[0])))

    signs = jax.vmap(grows)(GRID)
    changes = signs[1:] != signs[:-1]
    found = jax.lax.map(root, jnp.flatnonzero(changes, size=MOST_STATES, fill_value=-1))
    return {"brackets": jnp.sum(changes), "states": jnp.sum(found.ok), "stable": jnp.sum(found.stable)}


def count_with_scipy(point: Mapping[str, float]) -> tuple[int, int]:
    """The same counts without JAX or the package, on a grid a hundred times as fine."""
    a, b, c, e, k, r, s, N0 = (point[name] for name in ("a", "b", "c", "e", "k", "r", "s", "N0"))
    alpha, beta, gamma, lam, mu, d, m = (point[n] for n in ("alpha", "beta", "gamma", "lam", "mu", "d", "m"))

    def rates(N: complex, P: complex, Z: complex) -> np.ndarray:
        uptake, grazing, loss = N * a * P / ((e + N) * (b + c * P)), lam * P**2 / (mu**2 + P**2) * Z, d * Z**m
        dN = -uptake + r * P + beta * grazing + gamma * loss + k * (N0 - N)
        return np.array([dN, uptake - (r + s + k) * P - grazing, alpha * grazing - loss])

    def state(x: np.ndarray) -> tuple[np.ndarray, ...]:
        P = mu * np.sqrt(d / (alpha * lam - d)) + 0 * x if m == 1 else x
        share = lam * P**2 / (mu**2 + P**2)
        Z = x if m == 1 else (alpha * share / d) ** (1 / (m - 1))
        return N0 - ((s + k) * P + (1 - beta - alpha * gamma) * share * Z) / k, P, Z

    def growth(x: np.ndarray) -> np.ndarray:
        N, P, Z = state(x)
        return rates(np.maximum(N, 0), P, Z)[1] / P

    if m == 1 and d >= alpha * lam:
        return 0, 0
    grid = np.geomspace(1e-12, 1e3, 30_000)
    stable = []
    for i in np.flatnonzero(np.diff(np.sign(growth(grid)))):
        y = np.array(state(brentq(growth, grid[i], grid[i + 1], xtol=1e-300)))
        # Complex steps give the Jacobian in logarithms to rounding error.
        jacobian = np.array([rates(*(y + 1e-20j * y * unit)).imag / (1e-20 * y) for unit in np.eye(3)])
        stable.append(np.linalg.eigvals(jacobian).real.max() < 0)
    return len(stable), int(sum(stable))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2**20)
    parser.add_argument("--check", type=int, default=2000, help="points to check with SciPy for each m")
    options = parser.parse_args()
    box = jp.sample(jp.models.NPZ(), options.points)
    model = jp.models.NPZ(closure=jp.closures.Power(d=1.0, m=2.0))
    print("| m | unstable | stable | no coexistence | several | some unstable | CPU s | differ from SciPy |")
    print("|---" * 8 + "|")
    differences = 0
    for m in EXPONENTS:
        points = box.drop(columns="q").assign(d=box["q"] * MATCHED_AT ** (1 - m), m=m)
        start = time.process_time()
        found = jp.scan(count_states, model, points)
        seconds = time.process_time() - start
        states, stable = found["states"].values, found["stable"].values
        # Rare cases are where a search would go wrong, so they get a quarter of the checks each.
        rare = [np.flatnonzero(case)[: options.check // 4] for case in (states > 1, stable < states)]
        checked = np.unique(np.concatenate([np.arange(min(options.check, len(box))), *rare]))
        wrong = [i for i in checked if count_with_scipy(points.iloc[i].to_dict()) != (states[i], stable[i])]
        if unconfirmed := int((found["brackets"] != states).sum()):
            print(f"{unconfirmed} points have a root that was not confirmed", file=sys.stderr)
        differences += len(wrong) + unconfirmed
        cases = ((states > 0) & (stable == 0), stable > 0, states == 0, states > 1, stable < states)
        shares = " | ".join(f"{100 * case.mean():.3f}%" for case in cases)
        print(f"| {m:g} | {shares} | {seconds:.0f} | {len(wrong)} of {len(checked)} |", flush=True)
        for i in wrong[:3]:
            point = points.iloc[i].to_dict()
            print(f"{point}: {states[i]}, {stable[i]}; SciPy {count_with_scipy(point)}", file=sys.stderr)
    return int(differences > 0)


if __name__ == "__main__":
    sys.exit(main())
