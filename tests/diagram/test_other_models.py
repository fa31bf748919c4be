"""Closed, forced and unusual models.

Expected values are closed forms, or were computed with AUTO-07p, mpmath and SciPy.
"""

import classics
import jax.numpy as jnp
import numpy as np
import pytest
from diagram_cases import assert_points, complete, of_kind

import jaxplankton as jp
from jaxplankton import closures, forcing, models

pytestmark = pytest.mark.slow


class Ring(jp.Model):
    """r' = r g(r), θ' = 1 - b cos θ, round a stable origin: cycles at r² = 1 ± √(1 - p²)/2 form an isola."""

    states = ("x", "y")
    y0 = (0.1, 0.0)
    nonnegative = False
    p: float = 0.0
    b: float = 0.0

    def rates(self, t, y):
        square = y[0] ** 2 + y[1] ** 2
        growth, turning = (1 - self.p**2) / 4 - (square - 1) ** 2, 1 - self.b * y[0]
        return growth * y[0] - turning * y[1], growth * y[1] + turning * y[0]


class Seasons(jp.Model):
    """Z grows at the mean of a P - q, and P's mean is 1 without it: it invades at q = a."""

    states = ("P", "Z")
    y0 = (1.0, 0.3)
    a: float = 0.6
    q: float = 0.3
    forcing: object = forcing.Sinusoid(amplitude=0.5, period=5.0)

    def rates(self, t, y):
        P, Z = y
        return P * (self.forcing(t) - P - Z), Z * (self.a * P - self.q)


class Liebig(jp.Model):
    """Growth is the lesser of two limits, so the branch has a corner at s = 1."""

    states = ("P",)
    y0 = (1.0,)
    s: float = 0.5

    def rates(self, t, y):
        return y * (jnp.minimum(self.s, 1.0) - 0.2 - y)


def test_an_isola_of_cycles_is_followed_from_a_start_and_closes():
    assert not of_kind(complete(Ring(), {"p": (-1.5, 1.5)}), "cycle")
    found = complete(Ring(), {"p": (-1.5, 1.5)}, start=(1.3, 0.0))
    assert_points(found, 1e-8, cycle_fold=[-1, 1])
    (ring,) = of_kind(found, "cycle")
    assert ring.attrs["ends"] == ["loop", "loop"]
    np.testing.assert_allclose((ring.maximum[:, 0] ** 2 - 1) ** 2, (1 - ring.p**2) / 4, atol=1e-6)


def test_a_cycle_ends_on_a_saddle_node():
    found = complete(Ring(b=0.1), {"b": (0, 1)}, start=(1.3, 0.0))
    ends = found.points[found.points.kind == "homoclinic"]
    np.testing.assert_allclose(ends.b, [1 / np.sqrt(1.5)], atol=1e-7)


def test_a_species_invades_a_forced_response():
    found = complete(Seasons(), {"q": (0.1, 1.0)})
    assert_points(found, 1e-8, branch_point=[0.6])
    assert list(found.points.invader) == ["Z"] and list(found.points.period) == [5]
    coexistence = next(branch for branch in found.branches if not branch.attrs["extinct"])
    np.testing.assert_allclose(coexistence["mean"].sel(state="P"), coexistence.q / 0.6, rtol=1e-6)
    assert len(found.branches) == 3


def test_a_response_that_loses_a_species_is_joined_to_the_one_without_it():
    found = complete(Seasons(), {"q": (0.1, 1.0)}, start=Seasons().y0, search=False)
    assert_points(found, 1e-8, branch_point=[0.6])
    assert list(found.table().extinct.unique()) == ["", "Z"]


def test_a_branch_turns_a_corner():
    found = complete(Liebig(), {"s": (0, 2)})
    assert_points(found, 1e-10, branch_point=[0.2])
    np.testing.assert_allclose(found.branches[0].P, np.minimum(found.branches[0].s, 1) - 0.2, atol=1e-9)
    assert found.branches[0].s.max() == 2


def test_a_centre_has_no_special_point_or_cycle():
    found = complete(classics.LotkaVolterra(), {"a": (0.5, 2)})
    assert found.points.empty and not of_kind(found, "cycle")
    assert not any(branch.stable.any() for branch in found.branches)


def test_a_power_below_one_makes_extinction_stable():
    *_, prey, nothing = found = jp.equilibria(
        models.RosenzweigMacArthur(closure=closures.Power(d=0.1, m=0.7))
    )
    np.testing.assert_allclose([prey.y, nothing.y], [[3, 0], [0, 0]], atol=1e-12)
    assert prey.stable and not nothing.stable and len(found) == 4


def test_hadley_forbes():
    found = complete(models.HadleyForbes(), {"beta": (0.3, 0.4)})
    assert_points(found, 1e-9, hopf=[0.3383082945, 0.3681752898], cycle_fold=[0.3695604393])
    assert of_kind(found, "cycle")[0].sizes["mode"] == 3
    plane = complete(models.HadleyForbes(), {"N0": (0.5, 12), "beta": (0.33, 0.38)}, kinds=["hopf"])
    assert_points(plane, 1e-7, bautin=[(1.59307112, 0.36721738), (10.83864779, 0.33998695)])
    (loop,) = plane.branches
    assert loop.attrs["ends"] == ["loop", "loop"] and 0 < loop.supercritical.mean() < 1
    np.testing.assert_allclose([loop.N0.min(), loop.N0.max()], [1.0916145, 10.8652872], atol=1e-3)


def test_steele_henderson_figure_9():
    model = models.SteeleHenderson().replace(s=0.05, alpha=0.25, alphahat=0.15, n0=10, k=0.86, c=29)
    found = complete(model, {"a": (0.2, 0.6)})
    assert_points(found, 1e-8, hopf=[0.351675178, 0.472121297], cycle_fold=[0.348335461])


def test_the_tip_of_a_hopf_curve_of_fasham():
    found = complete(models.Fasham(), {"mu2": (0.05, 0.6), "k6": (0.01, 0.2)}, kinds=["hopf"])
    (curve,) = (branch for branch in found.branches if not branch.attrs["extinct"])
    np.testing.assert_allclose(curve.k6.max(), 0.082566804, atol=2e-5)
