"""Small models with array states and outputs, whose solutions are known in closed form."""

import jax.numpy as jnp
import numpy as np

import jaxplankton as jp


class Decays(jp.Model):
    """Each size of P decays into N at its own rate, and a grid of G at the rate 1 into nothing."""

    states = ("N", "P", "G")
    y0 = (1.0, np.array([1.0, 2.0, 3.0]), np.ones((2, 2)))
    dims = {"P": "size", "G": ("row", "column"), "loss": "size"}
    state_unit = {"N": "mmol", "P": "mmol", "chl": "mg", "size": "µm"}
    time_unit = "day"
    k: float = jp.parameter(np.array([0.1, 0.2, 0.4]), "decay rate")
    ratio: float = 1.6
    smallest: float = 1.0

    @property
    def coords(self):
        return {"size": float(self.smallest) * np.array([1.0, 4.0, 16.0]), "row": ["top", "bottom"]}

    def rates(self, t, y):
        _, P, G = y
        return jnp.sum(self.k * P), -self.k * P, -G

    def outputs(self, t, y):
        return {"chl": self.ratio * y[1].sum(), "loss": self.k * y[1], "clock": t}


class Competitors(jp.Model):
    """Lotka-Volterra competition, dP/dt = P (r - A P)."""

    states = ("P",)
    y0 = (np.full(3, 0.1),)
    r: float = jp.parameter(np.ones(3))
    A: float = jp.parameter(np.eye(3))

    def rates(self, t, y):
        (P,) = y
        return (P * (self.r - self.A @ P),)

    def outputs(self, t, y):
        return {"total": y[0].sum()}
