"""Models whose bifurcations are known in closed form."""

import jax.numpy as jnp
import numpy as np

import jaxplankton as jp


class Torus(jp.Model):
    """The unit circle, of period 2π/ω, round which (r - 1, z) turns at the rate `twist` and grows at a - b².

    So a torus is born at a = b², with the angle 2π twist/ω.
    """

    states = ("x", "y", "z")
    y0 = (1.1, 0.0, 0.05)
    nonnegative = False
    a: float = -0.05
    b: float = 0.2
    omega: float = 1.0
    twist: float = 0.3

    def rates(self, t, state):
        x, y, z = state
        u = jnp.log(x**2 + y**2) / 2
        growth = self.a - self.b**2 - u**2 - z**2
        spread = growth * u - self.twist * z
        return spread * x - self.omega * y, spread * y + self.omega * x, growth * z + self.twist * u


class Driven(jp.Model):
    """An oscillator whose damping is forced about a - b²: its rest has a torus point where that is 0."""

    states = ("x", "y")
    y0 = (0.1, 0.0)
    nonnegative = False
    forcing_period = 2.0
    a: float = -0.1
    b: float = 0.2

    def rates(self, t, state):
        x, y = state
        growth = self.a - self.b**2 + 0.5 * jnp.sin(np.pi * t) - x**2 - y**2
        return growth * x - y, growth * y + x


class Fish(jp.Model):
    """The loop H = 0 of H = y²/2 - x²/2 + x³/3 is invariant where a = b², and homoclinic to the origin."""

    states = ("x", "y")
    y0 = (1.1, 0.0)
    nonnegative = False
    a: float = -0.02
    b: float = 0.1

    def rates(self, t, state):
        x, y = state
        energy = y**2 / 2 - x**2 / 2 + x**3 / 3
        return y, x - x**2 - y * (energy - (self.a - self.b**2))


class Autocatalator(jp.Model):
    """Gray and Scott's. Its folds lie at F = 4 (F + k)², and its Bogdanov-Takens point at F = k = 1/16."""

    states = ("a", "b")
    y0 = (0.5, 0.3)
    F: float = 0.0625
    k: float = 0.0624

    def rates(self, t, y):
        a, b = y
        return self.F * (1 - a) - a * b**2, a * b**2 - (self.F + self.k) * b
