"""Classic test problems, each written as a user would, with the parameter names of its source."""

import jax.numpy as jnp

import jaxplankton as jp


class Reactor(jp.Model):
    """The A → B reactor (AUTO demo ab)."""

    states = ("u", "v")
    y0 = (0.0, 0.0)
    nonnegative = False
    p: float = 0.0

    def rates(self, t, y):
        u, v = y
        reaction = self.p * (1 - u) * jnp.exp(v)
        return -u + reaction, -3 * v + 14 * reaction


class HarvestedPrey(jp.Model):
    """AUTO demo pp2."""

    states = ("u", "v")
    y0 = (0.3, 2.0)
    nonnegative = False
    p: float = 0.0

    def rates(self, t, y):
        u, v = y
        return 3 * u * (1 - u) - u * v - self.p * (1 - jnp.exp(-5 * u)), -v + 3 * u * v


class Lorenz(jp.Model):
    states = ("x", "y", "z")
    y0 = (1.0, 1.0, 1.0)
    nonnegative = False
    rho: float = 28.0
    sigma: float = 10.0
    b: float = 8 / 3

    def rates(self, t, state):
        x, y, z = state
        return self.sigma * (y - x), self.rho * x - y - x * z, x * y - self.b * z


class CatalyticOscillator(jp.Model):
    """From the MatCont manual."""

    states = ("x", "y", "s")
    y0 = (0.016, 0.52, 0.33)
    nonnegative = False
    q2: float = 1.0
    k: float = 0.4

    def rates(self, t, state):
        x, y, s = state
        z = 1 - x - y - s
        return 5 * z**2 - 2 * x**2 - 10 * x * y, self.q2 * z - 0.1 * y - 10 * x * y, 0.0675 * (z - self.k * s)


class Lorenz84(jp.Model):
    """The extended Lorenz-84 model."""

    states = ("X", "Y", "Z", "U")
    y0 = (2.9787, -0.03868, 0.05823, -0.02105)
    nonnegative = False
    F: float = 3.0
    S: float = 0.04

    def rates(self, t, y):
        X, Y, Z, U = y
        return (
            -(Y**2) - Z**2 - X / 4 + self.F / 4 - 0.987 * U**2,
            X * Y - X * Z - Y + 1 / 4,
            X * Y + X * Z - Z,
            -1.04 * U + 0.987 * U * X + self.S,
        )


class MorrisLecar(jp.Model):
    """The fast Morris-Lecar system of the MatCont manual. Its parameter `y` is also a result's field."""

    states = ("v", "w")
    y0 = (0.047222, 0.32564)
    nonnegative = False
    y: float = 0.11047

    def rates(self, t, state):
        v, w = state
        m = (1 + jnp.tanh((v + 0.01) / 0.15)) / 2
        w_inf = (1 + jnp.tanh((v - 0.1) / 0.145)) / 2
        return (
            self.y - 0.5 * (v + 0.5) - 2 * w * (v + 0.7) - m * (v - 1),
            1.15 * (w_inf - w) * jnp.cosh((v - 0.1) / 0.29),
        )


class AdaptiveControl(jp.Model):
    """From the MatCont manual."""

    states = ("x", "y", "z")
    y0 = (0.1, 0.0, 0.0)
    nonnegative = False
    alpha: float = 0.8

    def rates(self, t, state):
        x, y, z = state
        return y, z, -self.alpha * z - y - x + x**2


class Circuit(jp.Model):
    """The electronic circuit of the MatCont manual."""

    states = ("x", "y", "z")
    y0 = (0.005, -0.001, 0.002)
    nonnegative = False
    nu: float = -0.6

    def rates(self, t, state):
        x, y, z = state
        diode = 0.93358 * (y - x) ** 3
        return (
            (-(0.5 + self.nu) * x + 0.5 * y - 0.32858 * x**3 + diode) / 0.6,
            0.5 * x + 0.1 * y - z - diode,
            y + 0.001,
        )


class RosenzweigMacArthur(jp.Model):
    """With K = 10 its prey crashes to 1e-24."""

    states = ("P", "Z")
    y0 = (1.0, 0.5)
    r: float = 1.0
    K: float = 3.0
    g: float = 1.0
    h: float = 1.0
    e: float = 0.5
    q: float = 0.1

    def rates(self, t, y):
        P, Z = y
        grazing = self.g * P * Z / (self.h + P)
        return self.r * P * (1 - P / self.K) - grazing, self.e * grazing - self.q * Z


class RescaledNPZ(jp.Model):
    """The linear NPZ model with Z counted in `z_unit` g C m⁻³, and time in `t_unit` days.

    `q` is per unit of that time: `RescaledNPZ(t_unit=1 / 86400, q=0.075 / 86400)` is the model in seconds.
    """

    states = ("N", "P", "Z")
    q: float = 0.075
    N0: float = 0.6
    z_unit: float = 1.0
    t_unit: float = 1.0

    @property
    def y0(self):
        return 0.4, 0.1, 0.05 / self.z_unit

    def rates(self, t, y):
        N, P, Z = y[0], y[1], y[2] * self.z_unit
        uptake = N / (0.03 + N) * 0.2 / (0.2 + 0.4 * P) * P
        grazing = 0.6 * P**2 / (0.035**2 + P**2) * Z
        predation = self.q / self.t_unit * Z
        return (
            self.t_unit * (-uptake + 0.15 * P + 0.33 * grazing + 0.5 * predation + 0.05 * (self.N0 - N)),
            self.t_unit * (uptake - 0.15 * P - grazing - 0.09 * P),
            self.t_unit * (0.25 * grazing - predation) / self.z_unit,
        )


class LotkaVolterra(jp.Model):
    """A centre: every orbit is closed, and what it conserves is no linear total."""

    states = ("P", "Z")
    y0 = (1.0, 0.5)
    a: float = 1.0
    b: float = 0.8
    c: float = 0.4
    d: float = 0.6

    def rates(self, t, y):
        P, Z = y
        return self.a * P - self.b * P * Z, self.c * P * Z - self.d * Z
