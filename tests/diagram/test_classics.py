"""Classic problems, written as users' models. The values are from AUTO-07p and the MatCont manual."""

import classics
import numpy as np
import pytest
from diagram_cases import assert_points, complete, has_point, of_kind
from scipy.interpolate import CubicSpline
from scipy.optimize import fsolve

import jaxplankton as jp


def only(diagram, *kinds):
    """The diagram with just the points of some kinds."""
    return jp.Diagram(diagram.points[diagram.points.kind.isin(kinds)], diagram.branches, diagram.attrs)


@pytest.mark.slow
def test_morris_lecar_has_no_hopf_point_at_its_neutral_saddle():
    found = complete(classics.MorrisLecar(), {"y": (-0.1, 0.2)})
    expected = {"hopf": [0.075658], "fold": [-0.020727, 0.083257], "cycle_fold": [0.08456948]}
    assert_points(found, 1e-6, homoclinic=[0.07293], **expected)
    assert found.points.l1.max() > 0


@pytest.mark.slow
def test_the_reactor():
    found = complete(classics.Reactor(), {"p": (0, 0.2)})
    assert_points(
        only(found, "fold", "hopf", "cycle_fold"), 1e-8, fold=[0.105738978, 0.0889318462], hopf=[0.130900045]
    )


@pytest.mark.slow
def test_harvested_prey():
    found = complete(classics.HarvestedPrey(), {"p": (0, 1)})
    expected = {"branch_point": [0.6, 0.821904346], "fold": [0.832929322], "hopf": [0.671593849]}
    assert_points(only(found, *expected, "cycle_fold"), 1e-8, **expected)
    cycle = of_kind(found, "cycle")[0]
    np.testing.assert_allclose(CubicSpline(cycle.period, cycle.p)(36), 0.707940902, atol=1e-6)


@pytest.mark.slow
def test_a_trial_right_on_a_branch_point_stays_on_its_branch():
    for more in np.random.default_rng(1).uniform(0, 0.003, 60):
        assert has_point(complete(classics.HarvestedPrey(), {"p": (0, 1 + more)}), "branch_point", 0.6, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("span", [(0.3, 7), (0.9, 1.7), (0.11, 3.3), (0.7, 13)])
def test_a_pitchfork_is_no_fold_whatever_the_range(span):
    assert_points(complete(classics.Lorenz(), {"rho": span}, kinds=["equilibrium"]), 1e-7, branch_point=[1])


@pytest.mark.slow
def test_lorenz():
    found = complete(classics.Lorenz(), {"rho": (0.5, 30)})
    assert_points(found, 1e-7, branch_point=[1], hopf=[470 / 19] * 2, homoclinic=[13.9265574])


@pytest.mark.slow
def test_the_neutral_cycle_of_adaptive_control_is_no_torus_point():
    found = complete(classics.AdaptiveControl(), {"alpha": (-0.2, 1.5)}, doublings=1)
    assert has_point(found, "period_doubling", 0.6303020, 1e-7) and has_point(
        found, "period_doubling", 0.5796299, 1e-7
    )
    assert_points(only(found, "hopf", "torus"), 1e-9, hopf=[1])
    np.testing.assert_allclose(found.points.l1.dropna(), -0.3)


@pytest.mark.slow
def test_the_circuit():
    found = complete(classics.Circuit(), {"nu": (-0.7, -0.55)}, doublings=0)
    assert_points(
        found,
        5e-7,
        hopf=[-0.589286],
        cycle_fold=[-0.5844928],
        torus=[-0.5957504],
        period_doubling=[-0.6146817],
    )


@pytest.mark.slow
def test_the_catalytic_oscillator():
    found = complete(
        classics.CatalyticOscillator(), {"q2": (0.5, 2), "k": (0.1, 1.2)}, kinds=["hopf", "fold"]
    )
    assert_points(
        found,
        1e-6,
        cusp=[(1.00640833, 0.355991274)],
        bogdanov_takens=[(1.41762764, 0.971397574), (1.16119871, 0.722339072)],
        bautin=[(0.891319, 0.232487), (0.924255, 0.305879)],
    )


def lorenz_84_bautin():
    """(F, S) by SciPy, from Kuznetsov's formula for l1. The rates are quadratic, so differences are exact."""
    identity, rates = np.eye(4), lambda y: np.array(classics.Lorenz84(F=0.0, S=0.0).rates(0, y))

    def second(u, v):
        return rates(u + v) - rates(u) - rates(v) + rates(0 * u)

    def equations(unknowns):
        y, (F, S) = unknowns[:4], unknowns[4:]
        jacobian = np.array([rates(y + e) - rates(y - e) for e in identity]).T / 2
        values, vectors = np.linalg.eig(jacobian)
        i = np.argmin(np.abs(values.real) + (values.imag <= 0))
        q, p = vectors[:, i], np.linalg.inv(vectors)[i]
        mean = np.linalg.solve(-jacobian, second(q, q.conj()))
        double = np.linalg.solve(2j * values[i].imag * identity - jacobian, second(q, q))
        cubic = p @ (2 * second(q, mean) + second(q.conj(), double))
        return [*(rates(y) + np.array([F / 4, 0, 0, S])), values[i].real, cubic.real]

    root = fsolve(equations, [1.15, -0.03, 0.21, -0.51, 2.38, 0.05], xtol=1e-12)
    np.testing.assert_allclose(equations(root), 0, atol=1e-12)
    return root[4:]


@pytest.mark.slow
def test_lorenz_84_wherever_the_steps_fall():
    bautin = lorenz_84_bautin()
    for more in [0, *np.random.default_rng(0).uniform(0, 0.003, 20)]:
        found = complete(classics.Lorenz84(), {"F": (1, 3 + more), "S": (-0.1, 0.1)}, kinds=["hopf", "fold"])
        for sign in (1, -1):
            assert has_point(found, "bogdanov_takens", (1.4467167, sign * 0.0209401697), 1e-7)
            assert has_point(found, "zero_hopf", (1.2834193, sign * 0.000126540833), 1e-7)
            assert has_point(found, "bautin", bautin * [1, sign], 1e-10)
        doubles = found.points[found.points.kind == "double_hopf"]
        np.testing.assert_allclose(sorted(doubles.S), [-0.026274, 0.026274], atol=1e-6)
        # The poles of l1 at the zero-Hopf points are no Bautin points.
        assert len(found.points) == 8


@pytest.mark.slow
def test_rosenzweig_macarthur_follows_a_deep_crash():
    found = complete(classics.RosenzweigMacArthur(), {"K": (0.1, 10)})
    assert_points(found, 1e-9, branch_point=[0.25], hopf=[1.5])
    last = of_kind(found, "cycle")[0].isel(point=-1)
    np.testing.assert_allclose(
        [last.K, last.period, last.minimum[0]], [10, 109.910323, 3.62659e-24], rtol=2e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("units", [{"z_unit": 1e-9}, {"t_unit": 1 / 86400, "q": 0.075 / 86400}])
def test_units_do_not_matter(units):
    day = units.get("t_unit", 1.0)
    found = complete(classics.RescaledNPZ(**units), {"q": (0.015 * day, 0.15 * day)})
    np.testing.assert_allclose(found.points.q / day, [0.08409663, 0.12969748, 0.14825344], atol=1e-8)
    assert of_kind(found, "cycle")[0].attrs["ends"] == ["hopf", "hopf"]
