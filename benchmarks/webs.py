"""Families of random food webs whose equilibria are known in closed form.

Each varies the mortality `m` of its top consumer, so one state parameterises its branch of coexistence.
A web can be given other units and the reverse order of its states, with no new compiling.
"""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

import jaxplankton as jp

# The states and m; and a branch of them, as a function of a number between 0 and 1.
Solution = tuple[list[float], float]
Branch = Callable[[float], Solution]


class Web(jp.Model):
    """The states are counted in `unit`, `m` in `m_unit`, and time runs `pace` times as fast."""

    # The range of each coefficient, which is drawn evenly in its logarithm.
    draws: ClassVar[tuple[tuple[float, float], ...]]
    start: ClassVar[tuple[float, ...]]
    c: jnp.ndarray
    unit: jnp.ndarray
    m: float = 0.3
    m_unit: float = 1.0
    pace: float = 1.0
    reverse: float = 0.0

    @staticmethod
    @abc.abstractmethod
    def equations(xp: ModuleType, t: float, y: np.ndarray, m: float, c: np.ndarray) -> tuple:
        """The rates in the plain units, for NumPy or JAX."""

    @staticmethod
    @abc.abstractmethod
    def branches(c: np.ndarray, top: float) -> list[Branch]:
        """Every branch on which stability can change, for m up to `top`."""

    @staticmethod
    @abc.abstractmethod
    def invasion(c: np.ndarray) -> float:
        """A value of m near which the top consumer dies out."""

    def ordered(self, y: jnp.ndarray) -> jnp.ndarray:
        return jnp.where(self.reverse > 0.5, y[::-1], y)

    @property
    def y0(self) -> jnp.ndarray:
        return self.ordered(jnp.asarray(self.start) / self.unit)

    def rates(self, t: jnp.ndarray, y: jnp.ndarray) -> jnp.ndarray:
        plain = self.equations(jnp, t * self.pace, self.ordered(y) * self.unit, self.m * self.m_unit, self.c)
        return self.ordered(self.pace * jnp.stack(plain) / self.unit)


class Defended(Web):
    """Prey that defend themselves in groups, and crowded predators: folds and homoclinic orbits."""

    states, start = ("x", "y"), (1.0, 1.0)
    draws = ((3, 12), (0.1, 1.5), (0.01, 0.3), (1e-3, 0.1), (0.5, 2))

    @staticmethod
    def equations(xp: ModuleType, t: float, y: np.ndarray, m: float, c: np.ndarray) -> tuple:
        (x, z), (K, a, b, d, speed) = y, c
        eaten = x / (1 + a * x + b * x**2)
        return x * (1 - x / K) - eaten * z, speed * z * (eaten - m - d * z)

    @staticmethod
    def branches(c: np.ndarray, top: float) -> list[Branch]:
        K, a, b, d, _ = c

        def coexistence(s: float) -> Solution:
            x = K * s**2
            z = (1 - x / K) * (1 + a * x + b * x**2)
            return [x, z], x / (1 + a * x + b * x**2) - d * z

        return [coexistence, lambda s: ([K, 0], top * s)]

    @staticmethod
    def invasion(c: np.ndarray) -> float:
        return 1 / (c[1] + 2 * np.sqrt(c[2]))


class Slow(Defended):
    """The same with predators a hundred times slower: stiff cycles, canards and deep troughs."""

    draws = ((3, 8), (0.5, 1.5), (1e-3, 0.02), (1e-3, 0.03), (3e-3, 3e-2))


class Cornered(Web):
    """Prey that grow at the lesser of two limits, so that the rates have a corner."""

    states, start = ("x", "y"), (1.0, 1.0)
    draws = ((3, 8), (0.5, 1.5), (0.7, 0.95), (1e-3, 0.05))

    @staticmethod
    def equations(xp: ModuleType, t: float, y: np.ndarray, m: float, c: np.ndarray) -> tuple:
        (x, z), (K, a, light, d) = y, c
        growth = xp.where(xp.real(1 - x / K) < light, 1 - x / K, light)
        return x * growth - x * z / (1 + a * x), z * (x / (1 + a * x) - m - d * z)

    @staticmethod
    def branches(c: np.ndarray, top: float) -> list[Branch]:
        K, a, light, d = c

        def coexistence(s: float) -> Solution:
            z = min(1 - s, light) * (1 + a * K * s)
            return [K * s, z], K * s / (1 + a * K * s) - d * z

        return [coexistence, lambda s: ([K, 0], top * s)]

    @staticmethod
    def invasion(c: np.ndarray) -> float:
        return c[0] / (1 + c[1] * c[0])


class Chain(Web):
    """Three levels (Hastings & Powell 1991): cycles of two kinds, doublings and tori."""

    states, start = ("x", "y", "z"), (0.7, 0.2, 1.0)
    draws = ((3, 6), (1.2, 2.4), (0.1, 0.5), (1, 3), (0.4, 0.8))

    @staticmethod
    def equations(xp: ModuleType, t: float, y: np.ndarray, m: float, c: np.ndarray) -> tuple:
        (x, v, z), (a, b, A, B, d) = y, c
        grazed, hunted = a * x * v / (1 + b * x), A * v * z / (1 + B * v)
        return x * (1 - x) - grazed, grazed - hunted - d * v, hunted - m * z

    @staticmethod
    def _level(c: np.ndarray, x: float) -> Solution:
        a, b, A, B, d = c
        v = (1 - x) * (1 + b * x) / a
        return [x, v, (a * x / (1 + b * x) - d) * (1 + B * v) / A], A * v / (1 + B * v)

    @staticmethod
    def branches(c: np.ndarray, top: float) -> list[Branch]:
        least = c[4] / (c[0] - c[1] * c[4])
        without = [*Chain._level(c, least)[0][:2], 0]
        return [lambda s: Chain._level(c, least + (1 - least) * s), lambda s: (without, top * s)]

    @staticmethod
    def invasion(c: np.ndarray) -> float:
        return Chain._level(c, c[4] / (c[0] - c[1] * c[4]))[1]


class Closed(Web):
    """Nutrient, phytoplankton, zooplankton and detritus, whose total is conserved."""

    states, start = ("N", "P", "Z", "D"), (3.0, 0.5, 0.3, 0.2)
    draws = ((0.7, 2), (0.1, 1), (0.5, 1.5), (0.5, 2), (0.05, 0.5))

    @staticmethod
    def equations(xp: ModuleType, t: float, y: np.ndarray, m: float, c: np.ndarray) -> tuple:
        (N, P, Z, D), (mu, k, g, h, r) = y, c
        uptake, grazed = mu * N * P / (k + N), g * P * Z / (h + P)
        return (
            r * D - uptake,
            uptake - grazed - 0.1 * P,
            0.4 * grazed - m * Z,
            0.6 * grazed + 0.1 * P + m * Z - r * D,
        )

    @staticmethod
    def _level(c: np.ndarray, N: float) -> Solution:
        """Given N, the total of 4 is a linear equation in P."""
        mu, k, g, h, r = c
        growth = mu * N / (k + N)
        P = (4 - N - (growth - 0.1) * h / g) / (1 + (growth - 0.1) / g + growth / r)
        return [N, P, (growth - 0.1) * (h + P) / g, growth * P / r], 0.4 * g * P / (h + P)

    @staticmethod
    def branches(c: np.ndarray, top: float) -> list[Branch]:
        least = 0.1 * c[1] / (c[0] - 0.1)
        without = Closed._level(c, least)[0]
        return [
            lambda s: Closed._level(c, least + (4 - least) * s**2),
            lambda s: ([*without[:2], 0, without[3]], top * s),
        ]

    @staticmethod
    def invasion(c: np.ndarray) -> float:
        return Closed._level(c, 0.1 * c[1] / (c[0] - 0.1))[1]


class Delayed(Web):
    """Five states: a predator whose young pass through three stages, of which none can die out alone."""

    states, start = ("x", "a", "b", "c", "z"), (1.0, 0.2, 0.2, 0.2, 0.5)
    draws = ((2, 6), (0.3, 1.2), (1, 6), (0.01, 0.1))

    @staticmethod
    def equations(xp: ModuleType, t: float, y: np.ndarray, m: float, c: np.ndarray) -> tuple:
        (x, u, v, w, z), (K, a, rate, d) = y, c
        eaten = x * z / (1 + a * x)
        return (
            x * (1 - x / K) - eaten,
            eaten - rate * u,
            rate * (u - v),
            rate * (v - w),
            rate * w - m * z - d * z**2,
        )

    @staticmethod
    def branches(c: np.ndarray, top: float) -> list[Branch]:
        K, a, rate, d = c

        def coexistence(s: float) -> Solution:
            x, z = K * s, (1 - s) * (1 + a * K * s)
            return [x, *[x * (1 - s) / rate] * 3, z], x / (1 + a * x) - d * z

        return [coexistence, lambda s: ([K, 0, 0, 0, 0], top * s)]

    invasion = staticmethod(Cornered.invasion)


class Seasonal(Web):
    """Prey with a seasonal growth rate. The predator invades where its mean growth on their cycle is 0."""

    states, start = ("x", "y"), (1.0, 0.5)
    draws = ((1.5, 4), (0.4, 1), (0.1, 0.6), (5, 14))

    @property
    def forcing_period(self) -> jnp.ndarray:
        return self.c[3] / self.pace

    @staticmethod
    def equations(xp: ModuleType, t: float, y: np.ndarray, m: float, c: np.ndarray) -> tuple:
        (x, z), (K, a, swing, period) = y, c
        eaten = x * z / (1 + a * x)
        return x * (1 + swing * xp.sin(2 * np.pi * t / period) - x / K) - eaten, eaten - m * z

    @staticmethod
    def branches(c: np.ndarray, top: float) -> list[Branch]:
        return []

    @staticmethod
    def invasion(c: np.ndarray) -> float:
        """1/x obeys a linear equation, whose periodic solution is an integral over the past."""
        K, a, swing, period = c
        nodes, weights = np.polynomial.legendre.leggauss(64)
        t, past = np.arange(64)[:, None] * period / 64, period * (1 + nodes[None]) / 2
        growth = past + swing * period / (2 * np.pi) * (
            np.cos(2 * np.pi * (t - past) / period) - np.cos(2 * np.pi * t / period)
        )
        inverse = np.exp(-growth) @ weights * period / 2 / K / -np.expm1(-period)
        return float(np.mean(1 / (inverse + a)))


FAMILIES = (Defended, Slow, Cornered, Chain, Closed, Delayed, Seasonal)
