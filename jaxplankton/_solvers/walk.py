"""A compiled walk along branches to the nearest bifurcation, so that its solver needs no guess."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.family import Family, choose
from .._model.model import Model
from .._model.names import find_scalar
from .._model.scales import start_of
from .._systems.chart import Chart
from .corrector import correct, tangent_at

_STEPS, _FIRST, _LONGEST = 200, 0.02, 0.2


class Free(NamedTuple):
    """The parameter solved for: its place among the model's numbers, and where it has a meaning."""

    chosen: np.ndarray
    limits: np.ndarray

    @classmethod
    def named(cls, model: Model, name: str) -> "Free":
        parameter = find_scalar(model, name)
        limits = parameter.description.limits
        if model.nonnegative and not parameter.description.meaning:
            limits = (0.0, np.inf)
        return cls(choose(model, [parameter]), np.array(limits))

    def family(self, model: Model, chart: Chart, value: Array | None) -> Family:
        """The family in which position 0 is `value`, or else the model's own, and 1 is twice that."""
        family = Family.of(model, self.chosen, np.zeros(1), np.ones(1))
        fixed = jax.lax.stop_gradient(family)
        origin = (
            jnp.sum(jnp.where(self.chosen > 0, fixed.values[None], 0.0), axis=1)
            if value is None
            else value[None]
        )
        # A parameter at 0 has no size of its own, so it takes that which would double the rates.
        x = chart.coordinates(
            jnp.where(start_of(fixed.at(origin).model) == 0, chart.scale, start_of(fixed.at(origin).model))
        )
        effect = jnp.max(jnp.abs(jax.jacfwd(lambda p: chart.velocity(fixed.at(p), x))(origin)))
        width = jnp.where(origin != 0, jnp.abs(origin), jnp.where(effect > 0, 1 / effect, 1.0))
        return Family.of(model, self.chosen, *jax.lax.stop_gradient((origin, width)))


class Test(NamedTuple):
    """How a bifurcation shows in the exponents: `count` changes by at least `jump` as `margin` passes 0.

    `turns` is 1 if the branch turns back there, -1 if it does not, and 0 if it may do either.
    """

    count: Callable[[Array], Array]
    margin: Callable[[Array], Array]
    jump: int
    turns: Any


def _unstable_real(exponents: Array) -> Array:
    return jnp.sum((exponents.real > 0) & (exponents.imag == 0)) % 2


def _least(exponents: Array, among: Array) -> Array:
    return jnp.min(jnp.where(among, jnp.abs(exponents.real), 1e3))


HOPF = Test(lambda e: jnp.sum(e.real > 1e-12), lambda e: _least(e, e.imag != 0), 2, 0)
FOLD = Test(_unstable_real, lambda e: _least(e, e.imag == 0), 1, 1)
CROSSING = FOLD._replace(turns=-1)


def multiplier_test(sign: Array) -> Test:
    """A multiplier passes +1 at a fold of cycles, or -1 at a period doubling."""

    def among(exponents: Array) -> Array:
        return jnp.abs(exponents.imag) == jnp.where(sign > 0, 0.0, np.pi)

    return Test(lambda e: jnp.sum((e.real > 0) & among(e)) % 2, lambda e: _least(e, among(e)), 1, sign > 0)


class Landing(NamedTuple):
    """Unknowns z close to a bifurcation, in their system. `distance` is infinite if there is none."""

    system: Any
    z: Array
    distance: Array


class _Walker(NamedTuple):
    system: Any
    z: Array
    tangent: Array
    count: Array
    margin: Array
    step: Array
    active: Array
    distance: Array
    best: Landing


def along_parameter(system: Any, z: Array) -> Array:
    return jnp.abs(z[-1])


def _choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def walk(
    systems: Any,
    us: Array,
    ok: Array,
    family: Family,
    free: Free,
    test: Test,
    distance: Callable[[Any, Array], Array] = along_parameter,
) -> Landing:
    """Follow each of a batch of solutions both ways, to the bifurcation at the least `distance`.

    A walker stops once it is further off than a known bifurcation, and moving away.
    """
    low, high = (free.limits - family.origin[0]) / family.width[0]
    low, high = jnp.where(low <= 0, low - 1e-9, -1e8), jnp.where(high >= 0, high + 1e-9, 1e8)
    systems, us, ok = jax.tree.map(lambda a: jnp.concatenate([a, a]), (systems, us, ok))
    starts = jnp.concatenate([us, jnp.zeros((len(us), 1))], axis=1)
    tangents = jnp.zeros_like(starts).at[:, -1].set(np.repeat([1.0, -1.0], len(us) // 2))
    zeros = jnp.zeros(len(us))

    def inside(z: Array) -> Array:
        return (z[-1] >= low) & (z[-1] <= high)

    def advance(w: _Walker, start: Array, first: Array, record: Array) -> _Walker:
        here = family.at(w.z[-1:])

        def across(z: Array, dz: Array) -> Array:
            return jnp.append(w.system.across(z[:-1], dz[:-1], here), dz[-1])

        def predict(dz: Array) -> tuple[Any, Array]:
            system, u = w.system.moved(w.z[:-1], dz[:-1], here)
            return system, jnp.append(u, w.z[-1] + dz[-1])

        # Steps are relative to the distance already gone, so a far or vanishing branch takes few.
        weights = 1 / (1 + jnp.abs(w.z - start)) / np.append(np.full(us.shape[1], us.shape[1] ** 0.5), 1)
        heading = across(w.z, w.tangent)
        stride = jnp.where(first, 0.0, w.step) / jnp.linalg.norm(weights * heading) * w.tangent
        system, guess = predict(stride)
        system, u = system.evened(guess[:-1], family.at(guess[-1:]))
        system, guess = system.recentre(u, here), jnp.append(u, guess[-1])
        row, iterations = (weights**2 * heading)[None], jnp.where(first, 12, 7) * w.active
        root = correct(system, family, guess, row, tolerance=1e-5, iterations=iterations, polish=True)
        z, member, ahead = root.u, family.at(root.u[-1:]), tangent_at(root)
        good = root.converged & (
            first | (jnp.linalg.norm(weights * across(guess, z - guess)) < 0.25 * w.step)
        )

        exponents = system.exponents(z[:-1], member, root.jacobian)
        count, margin = test.count(exponents), test.margin(exponents)
        # As a species dies out an exponent sinks into rounding error, and its sign means nothing.
        crossed = ~first & (jnp.abs(count - w.count) >= test.jump) & (margin + w.margin > 1e-11)
        sharp = margin + w.margin < 0.5
        good &= ~crossed | sharp | (w.step < 1e-5)
        landing = predict(stride * w.margin / (w.margin + margin))
        landing = Landing(*landing, distance(*landing))
        system = system.recentre(z[:-1], member)
        alive = system.continues(_choose(first, system, w.system))
        found = crossed & sharp & alive & (ahead[-1] * stride[-1] * test.turns <= 0) & inside(landing.z)
        best = _choose(found & (landing.distance < w.best.distance), landing, w.best)

        # Do not stride over a narrow window: land just past where the margin is heading for 0.
        reach = jnp.where((margin < w.margin) & ~crossed, 1.2 * margin / (w.margin - margin), jnp.inf)
        step = jnp.clip(w.step * jnp.minimum(reach, 1.5), jnp.minimum(w.step, 2e-3), _LONGEST)
        gone = distance(system, z)
        # Only logarithms count: concentrations may change by a factor of e^100, and a period by e^3.
        bounded = jnp.all((system.relative == 1) | (jnp.abs(z - start)[:-1] < 3 + 970 * system.relative))
        turned = ahead[-1] * stride[-1] < 0
        hopeful = (gone < jnp.minimum(record, best.distance)) | (gone < w.distance) | turned
        going = alive & inside(z) & bounded & hopeful
        moved = _Walker(system, z, ahead, count, margin, jnp.where(first, w.step, step), going, gone, best)
        return _choose(good, moved, w._replace(step=0.4 * w.step, active=w.active & ~first & (w.step > 1e-6)))

    def advance_all(carry: tuple[Array, _Walker]) -> tuple[Array, _Walker]:
        taken, walkers = carry
        record = jnp.min(walkers.best.distance)
        return taken + 1, jax.vmap(advance, in_axes=(0, 0, None, None))(walkers, starts, taken == 0, record)

    far = zeros + jnp.inf
    walkers = _Walker(
        systems,
        starts,
        tangents,
        zeros.astype(int),
        zeros,
        zeros + _FIRST,
        ok,
        far,
        Landing(systems, starts, far),
    )
    _, walkers = jax.lax.while_loop(
        lambda c: (c[0] < _STEPS) & jnp.any(c[1].active), advance_all, (jnp.asarray(0), walkers)
    )
    return jax.tree.map(lambda a: a[jnp.argmin(walkers.best.distance)], walkers.best)
