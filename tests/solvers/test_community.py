"""Uninvadable states, and equilibria of many states. Values not in closed form are from SciPy and NumPy."""

import itertools

import jax
import numpy as np
import pytest
from array_cases import Competitors
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton.models import NPZ, SizeSpectrum, WaterColumn


def uninvadable_by_enumeration(r, A):
    for alive in map(np.array, itertools.product([False, True], repeat=len(r))):
        P = np.zeros(len(r))
        P[alive] = np.linalg.solve(A[np.ix_(alive, alive)], r[alive])
        if (P[alive] > 0).all() and ((r - A @ P)[~alive] < 0).all():
            yield P


@given(st.integers(0, 2**32 - 1))
@settings(max_examples=200, deadline=None)
def test_the_community_is_one_of_those_that_enumeration_finds(seed):
    random = np.random.default_rng(seed)
    r, A = random.uniform(0.1, 2, 3), random.uniform(0.1, 2, (3, 3))
    found = jp.equilibrium(Competitors(r=r, A=A), uninvadable=True)
    assert any(np.allclose(found.y, P, rtol=1e-8, atol=0) for P in uninvadable_by_enumeration(r, A))


@pytest.mark.parametrize("winner", range(3))
def test_of_several_it_is_the_one_that_the_start_leads_to(winner):
    model = Competitors(A=2 - np.eye(3)).replace(P=0.1 + 0.001 * np.eye(3)[winner])
    assert_allclose(jp.equilibrium(model, uninvadable=True).y, np.eye(3)[winner])


def test_a_species_absent_from_the_start_invades():
    assert_allclose(jp.equilibrium(Competitors().replace(P=[1, 0, 0]), uninvadable=True).y, 1)


def test_it_may_be_unstable():
    """The three species of May & Leonard replace each other for ever, and no one of them resists the next."""
    A = np.eye(3) + 1.5 * np.roll(np.eye(3), 1, axis=1) + 0.8 * np.roll(np.eye(3), 2, axis=1)
    found = jp.equilibrium(Competitors(A=A).replace(P=[0.1, 0.2, 0.3]), uninvadable=True)
    assert_allclose(found.y, 1 / 3.3)
    assert not found.stable


def test_unlimited_growth_has_no_community_and_a_guess_is_refused():
    found = jp.equilibrium(Competitors(A=np.diag([1.0, 1.0, 0.0])), uninvadable=True, throw=False)
    assert found.status == jp.Status.no_community and np.isnan(found["total"])
    with pytest.raises(ValueError, match="takes no guess"):
        jp.equilibrium(Competitors(), np.ones(3), uninvadable=True)


def test_derivatives_are_those_of_the_survivors():
    model = Competitors(r=np.array([1.0, 2.0, 0.1]), A=np.eye(3) + np.outer([0, 0, 1], [1, 1, 0]))
    assert_allclose(jax.grad(lambda m: jp.equilibrium(m, uninvadable=True)["total"])(model).r, [1, 1, 0])


@pytest.mark.slow
def test_species_are_lost_from_the_top_of_a_chain():
    def community(**values):
        return jp.equilibrium(NPZ().replace(**values), uninvadable=True).y

    assert community(q=0.12)[1] == pytest.approx(0.07)
    assert_allclose(community(q=0.2), [0.01956888540526, 0.3224617303304, 0], rtol=1e-10)
    assert_allclose(community(N0=0.005), [0.005, 0, 0])


@pytest.mark.slow
def test_a_spectrum_loses_its_largest_classes():
    found = jp.equilibrium(SizeSpectrum(n=5), uninvadable=True)
    assert_allclose(found["P"], [0.212106508, 0.376645492, 0.533026813, 2.163378601, 0], atol=1e-8)
    assert_allclose(found["Z"], [0.241766267, 0.136025103, 0.119423089, 0.050354518, 0], atol=1e-8)


@pytest.mark.slow
def test_a_thin_layer_is_alive():
    assert jp.equilibrium(WaterColumn())["P"].mean() == pytest.approx(2.050424511, rel=1e-9)
    weak = jp.equilibrium(WaterColumn(kv=0.5))
    assert weak["total_P"] == pytest.approx(209.6308288, rel=1e-9)
    assert weak.stable and weak.y.min() == pytest.approx(2.3e-13, rel=0.03, abs=0)


def test_too_many_states_are_refused():
    with pytest.raises(ValueError, match="6,000 states, .* at most 4,000"):
        jp.equilibrium(WaterColumn(n=2000))


@pytest.mark.slow
def test_corners_in_the_rates_do_not_stop_the_search():
    class Liebig(jp.Model):
        states, y0 = ("R", "P"), (np.full(3, 10.0), np.full(6, 0.1))
        K: float
        C: float

        def rates(self, t, y):
            R, P = y
            growth = (R[:, None] / (self.K + R[:, None])).min(axis=0)
            return 0.25 * (10 - R) - self.C @ (growth * P), P * (growth - 0.25)

    random = np.random.default_rng(0)
    for _ in range(600):
        model = Liebig(K=random.uniform(0.1, 1, (3, 6)), C=random.uniform(0.04, 0.1, (3, 6)))
        R, P = np.split(np.asarray(jp.equilibrium(model, uninvadable=True).y), [3])
        # Tilman's rule: a survivor's scarcest resource is at its R* = K/3, and the others' is below.
        supply = (3 * R[:, None] / np.asarray(model.K)).min(axis=0)
        assert_allclose(supply[P > 0], 1, rtol=1e-8)
        assert (supply[P == 0] < 1).all()
