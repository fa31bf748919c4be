"""Models and hand-made scans that the tests of attractors, figures and commands share.

Expected values are closed forms, or were computed with SciPy's DOP853.
"""

import numpy as np
import xarray as xr

import jaxplankton as jp

CHAOTIC = jp.models.NPZ().replace(q=0.142, N0=1.0)
# Figure 5 of Edwards & Bees (2001).
FIGURE_5 = jp.models.NPZ(closure=jp.closures.Quadratic(d=0.5)).replace(
    a=0.25, c=0.5, e=0.02, k=0.01, s=0.05, N0=1.02, alpha=0.2, beta=0.6, lam=0.3972, mu=0.02
)
# Figure 2a of Edwards & Yool (2000).
TORUS = jp.models.SteeleHenderson.seasonal(closure=jp.closures.Linear(q=0.7), alpha=0.5)
# Points on the two cycles of the Hadley-Forbes model at beta = 0.369.
STABLE_CYCLE = np.array([1.909059942283, 0.644435126266, 4.041017782242, 0.680675590958, 2.012117519462])
UNSTABLE_CYCLE = np.array([1.636962796424, 0.715759627091, 4.245057211655, 0.681282741008, 2.011730126019])


class Ring(jp.Model):
    """For mu > 0, x + iy tends to sqrt(mu) exp(i omega t); otherwise to 0."""

    states = ("x", "y")
    y0 = (1.0, 0.0)
    nonnegative = False
    time_unit = "day"
    mu: float = 1.0
    omega: float = 2.0

    def rates(self, t, state):
        x, y = state
        growth = self.mu - x**2 - y**2
        return growth * x - self.omega * y, growth * y + self.omega * x


def made_up_scan(kind, names=("q", "N0"), period=30.0, level=1.0, extinct=False):
    """A scan of attractors of P and Z on a grid from 1 to 2, with `level` as every extreme and mean."""
    kind = np.asarray(kind, np.int32)
    by_state = (*names, "state")
    lost = np.stack(np.broadcast_arrays(np.zeros(kind.shape, bool), extinct), axis=-1)
    levels = np.where(kind == jp.Kind.undecided, np.nan, level)[..., None] * ~lost
    variables = {
        "kind": (names, kind),
        "status": (names, np.where(kind == jp.Kind.undecided, jp.Status.undecided, jp.Status.ok)),
        "period": (names, np.where(kind == jp.Kind.cycle, period, np.nan), {"units": "day"}),
        "extinct": (by_state, lost),
        **{field: (by_state, levels) for field in ("minimum", "maximum", "mean")},
    }
    sizes = zip(names, kind.shape, strict=True)
    axes = {name: (name, np.linspace(1, 2, size), {"units": "m"}) for name, size in sizes}
    return xr.Dataset(variables, {**axes, "state": ["P", "Z"]})
