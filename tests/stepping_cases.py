"""Cultures with events and switches, and stiff models, with their closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxplankton as jp
from jaxplankton import forcing

MU, K, N0, D = 1.5, 0.5, 5.0, 0.3


class Transferred(jp.Model):
    """A batch culture, of which the share `kept` goes into fresh medium."""

    states = ("N", "P")
    y0 = (4.0, 1.0)
    kept: float = 0.5
    interval: float = 1.0
    inoculum: float = 0.0

    def rates(self, t, y):
        uptake = MU * y[0] / (K + y[0]) * y[1]
        return -uptake, uptake

    def outputs(self, t, y):
        return {"total": y[0] + y[1], "excess": y[1] - 4.0}

    def events(self):
        def transfer(t, y):
            N, P = y
            return self.kept * N + (1 - self.kept) * N0, self.kept * P + self.inoculum

        return [jp.every(self.interval, transfer)]


def before_transfer(kept, interval=1.0):
    """P just before a transfer. N + P tends to N0, and the remaining equation integrates in closed form."""

    def mismatch(N):
        P = N0 - N
        return -(1 + K / N0) * jnp.log(kept) - K / N0 * jnp.log(N / (N0 - kept * P)) - MU * interval

    def newton(_, x):
        value, slope = jax.value_and_grad(lambda x: mismatch(jnp.exp(x)))(x)
        return x - value / slope

    return N0 - jnp.exp(jax.lax.fori_loop(0, 30, newton, -20.0))


class DayNight(jp.Model):
    states = ("N", "P")
    y0 = (4.0, 1.0)
    light: forcing.Forcing = forcing.Square(on=0.5, period=1)

    def rates(self, t, y):
        N, P = y
        uptake = self.light(t) * MU * N / (K + N) * P
        return D * (N0 - N) - uptake, uptake - D * P


class Dosed(jp.Model):
    """Decay that speeds up at `switch`, doses from `first` on, and a halving at `cull`."""

    states = ("x",)
    y0 = (1.0,)
    dose: float = 2.0
    first: float = 0.3
    interval: float = 1.1
    cull: float = 1.7
    decay: forcing.Forcing = forcing.Steps([0.0, 0.9], [0.2, 0.7])
    spare: jax.Array = eqx.field(default_factory=lambda: jnp.zeros(0))

    def rates(self, t, y):
        return -(self.decay(t) + jnp.sum(self.spare**2)) * y

    def events(self):
        return [
            jp.every(self.interval, lambda t, y: y + self.dose * t, first=self.first),
            jp.at(self.cull, lambda t, y: y / 2),
        ]

    def exact(self, end):
        """x at a time after the third dose and before the fourth."""

        def exposure(t):
            switch, (slow, fast) = self.decay.times[1], self.decay.values
            return (
                slow * jnp.minimum(t, switch) + fast * jnp.maximum(t - switch, 0) + jnp.sum(self.spare**2) * t
            )

        times = self.first + self.interval * np.arange(3)
        sizes, times = jnp.append(1.0, self.dose * times), jnp.append(0.0, times)
        return jnp.sum(
            sizes * jnp.where(times < self.cull, 0.5, 1) * jnp.exp(exposure(times) - exposure(end))
        )


class Robertson(jp.Model):
    states = ("A", "B", "C")
    y0 = (1.0, 0.0, 0.0)
    k: float = 0.04

    def rates(self, t, y):
        A, B, C = y
        return 1e4 * B * C - self.k * A, self.k * A - 1e4 * B * C - 3e7 * B**2, 3e7 * B**2


class Slaved(jp.Model):
    """A circle of radius sqrt(mu), and z, which follows x² at the rate `fast`."""

    states = ("x", "y", "z")
    y0 = (0.5, 0.1, 0.0)
    nonnegative = False
    mu: float = 0.25
    omega: float = 2.0
    fast: float = 1e7

    def rates(self, t, y):
        x, v, z = y
        growth = self.mu - x**2 - v**2
        return growth * x - self.omega * v, growth * v + self.omega * x, self.fast * (x**2 - z)
