"""Diagrams of the NPZ model in one parameter, against values from AUTO and mpmath."""

import itertools

import numpy as np
import pytest
from diagram_cases import LINEAR, QUADRATIC, assert_points, complete, crossings, gap, has_point, in_q, of_kind
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxplankton as jp
from jaxplankton import closures, models
from jaxplankton._io import progress
from jaxplankton._io.clock import Clock
from jaxplankton._model.names import find_parameter

Q, D, R = {"q": (0.015, 0.15)}, {"d": (0.25, 2.0)}, {"r": (0.05, 1.1)}
POWER = models.NPZ(closure=closures.Power(d=0.3, m=1.5))


def test_the_linear_model_has_two_hopf_points_and_an_invasion():
    assert_points(in_q(), 1e-8, hopf=[0.08409663, 0.12969748], branch_point=[0.14825344])
    assert list(in_q().points.invader) == ["", "", "Z"]
    assert (in_q().points.l1[:2] < 0).all()
    assert [branch.attrs["extinct"] for branch in of_kind(in_q(), "equilibrium")] == ["", "Z", "P, Z"]


def test_one_stable_cycle_joins_the_hopf_points():
    (cycle,) = of_kind(in_q(), "cycle")
    assert cycle.attrs["ends"] == ["hopf", "hopf"] and cycle.stable.all()
    np.testing.assert_allclose(sorted(cycle.q[[0, -1]]), [0.08409663, 0.12969748], atol=1e-8)
    np.testing.assert_allclose(crossings(cycle, "q", 0.11, "period"), [33.82939604], rtol=1e-3)
    assert (cycle.minimum <= cycle["mean"]).all() and (cycle["mean"] <= cycle.maximum).all()


def test_points_of_a_branch_solve_the_model():
    row = of_kind(in_q(), "cycle")[0].isel(point=15)
    model, y = LINEAR.replace(q=float(row.q)), [float(row[state]) for state in "NPZ"]
    rates = lambda t, y: np.array(model.rates(t, y))  # noqa: E731
    run = solve_ivp(rates, (0, float(row.period)), y, "DOP853", rtol=1e-10, atol=1e-13, dense_output=True)
    np.testing.assert_allclose(run.y[:, -1], y, rtol=1e-7)
    ys = run.sol(np.linspace(0, float(row.period), 20001))
    np.testing.assert_allclose([ys.min(axis=1), ys.max(axis=1)], [row.minimum, row.maximum], rtol=1e-5)


def test_the_washout_state_has_its_closed_form_eigenvalues():
    washout = in_q().branches[2]
    expected = np.sort(
        [np.full(washout.sizes["point"], rate) for rate in (LINEAR.Phi, -0.05)] + [-washout.q], 0
    )
    np.testing.assert_allclose(washout.eigenvalues.T, expected[::-1], atol=1e-12)


def test_branch_points_in_r():
    assert_points(complete(LINEAR, R), 1e-8, branch_point=[0.79513079, 0.86238095])
    signed = complete(LINEAR, R, admissible=False)
    assert_points(signed, 1e-8, branch_point=[0.79513079, 0.86238095, 0.93872038])
    assert any((branch.Z < 0).any() for branch in signed.branches)


@pytest.mark.slow
def test_a_cascade_of_doublings_from_both_sides():
    found = complete(LINEAR.replace(N0=1), Q, doublings=2)
    doublings = [0.14108173, 0.14183764, 0.14189979, 0.14221572, 0.14209546, 0.14206072]
    assert_points(
        found, 1e-8, period_doubling=doublings, hopf=[0.082637654, 0.142736895], branch_point=[0.14937011]
    )
    assert len(of_kind(found, "cycle")) == 3


def test_a_fold_and_a_doubling_4e_8_apart_are_both_found():
    found = complete(LINEAR.replace(N0=1.5), Q, doublings=0)
    assert has_point(found, "cycle_fold", 0.1465006346, 1e-9) and has_point(
        found, "cycle_fold", 0.146510498, 1e-9
    )
    assert has_point(found, "period_doubling", 0.1465006739, 1e-9)


def test_cycles_are_found_where_the_range_holds_no_hopf_point():
    found = complete(LINEAR.replace(N0=1), {"q": (0.1415, 0.1419)}, doublings=1)
    assert has_point(found, "period_doubling", 0.14183764, 1e-8)
    assert has_point(found, "period_doubling", 0.14189979, 1e-8)


def test_a_start_alone_gives_what_is_joined_to_it():
    row = in_q().points.iloc[0]
    found = complete(LINEAR, {"q": (0.05, 0.14)}, start=row, search=False)
    assert_points(found, 1e-8, hopf=[0.08409663, 0.12969748])
    assert [branch.attrs["kind"] for branch in found.branches] == ["equilibrium", "cycle"]


def test_a_spent_budget_is_reported():
    with pytest.warns(UserWarning, match="used all its steps"):
        found = jp.diagram(LINEAR, Q, max_steps=5)
    assert "budget" in found.branches[0].attrs["ends"] and "max_steps" in found.attrs["warnings"]


def test_equilibria_lists_those_with_extinct_species():
    coexistence, grazerless, washout = jp.equilibria(LINEAR)
    q = 0.075
    np.testing.assert_allclose(coexistence.y[1], 0.035 * np.sqrt(q / (0.25 * 0.6 - q)), rtol=1e-12)
    np.testing.assert_allclose(grazerless.y, [0.019568885, 0.32246173, 0], atol=1e-8)
    np.testing.assert_allclose(washout.y, [0.6, 0, 0])
    assert [bool(found.stable) for found in (coexistence, grazerless, washout)] == [True, False, False]


def _table_1(name):
    return st.floats(*find_parameter(LINEAR, name).description.range)


@settings(max_examples=8)
@given(st.fixed_dictionaries({name: _table_1(name) for name in ("a", "c", "e", "k", "s", "lam", "mu", "N0")}))
def test_every_change_of_stability_has_a_point(parameters):
    found = jp.diagram(LINEAR.replace(**parameters), Q, doublings=0)
    for branch in found.branches:
        q, stable = branch.q.to_numpy(), branch.stable.to_numpy()
        for i in np.flatnonzero(stable[:-1] != stable[1:]):
            assert np.abs(found.points.q.to_numpy()[:, None] - q[i : i + 2]).min() < 1e-8


@pytest.mark.slow
def test_the_quadratic_model():
    assert_points(complete(QUADRATIC, D), 1e-8, hopf=[1.42445989, 1.91328402])
    found = complete(QUADRATIC.replace(N0=1), D, doublings=0)
    assert has_point(found, "period_doubling", 1.44011313, 1e-8)
    assert has_point(found, "cycle_fold", 1.21009906, 1e-8) and has_point(
        found, "cycle_fold", 1.44019683, 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("d", [1.3973, 1.41, 1.4226])
def test_three_coexistence_states_between_the_folds(d):
    assert sum(bool(np.all(found.y > 0)) for found in jp.equilibria(QUADRATIC.replace(N0=1, d=d))) == 3


@pytest.mark.slow
def test_homoclinic_ends_are_listed_once_with_no_false_folds():
    found = complete(QUADRATIC.replace(N0=1.25), D)
    assert_points(
        found,
        2e-8,
        hopf=[1.21448890, 1.21227383],
        fold=[1.37292929, 1.20094121],
        cycle_fold=[1.17698949],
        period_doubling=[1.21761249],
        homoclinic=[1.21761389, 1.21642058],
    )
    found = complete(QUADRATIC.replace(N0=1.5), D)
    expected = {"hopf": [1.19955639, 1.05496801], "fold": [1.35078778, 1.05142217]}
    assert_points(found, 2e-8, homoclinic=[1.16446059, 1.05707893], **expected)
    assert max(float(cycle.period.max()) for cycle in of_kind(found, "cycle")) > 1000


@pytest.mark.slow
def test_power_closures():
    assert_points(complete(POWER, {"d": (0.01, 1)}), 1e-8, hopf=[0.34357112, 0.50224051])
    assert_points(complete(POWER.replace(m=1.25), {"d": (0.01, 1)}), 1e-8, hopf=[0.16962861, 0.25580989])
    for m, d in ((1.5, 0.3), (2, 1)):
        found = complete(POWER.replace(m=m, d=d), R)
        assert_points(found, 1e-8, branch_point=[0.86238095])
        assert len(found.branches) == 3


@pytest.mark.slow
def test_hopf_curves_in_the_exponent():
    found = complete(POWER, {"m": (1, 2), "d": (0.01, 2)}, kinds=["hopf"])
    places = [(1, 0.08409663), (1.25, 0.25580989), (1.5, 0.34357112), (2, 1.42445989), (2, 1.91328402)]
    assert len(found.branches) == 2 and max(gap(found, found.branches, place) for place in places) < 3e-4


def test_a_time_limit_gives_what_was_found_and_says_what_is_left(monkeypatch):
    readings = itertools.count()
    monkeypatch.setattr(Clock, "expired", property(lambda _: next(readings) > 3))
    with pytest.warns(
        UserWarning, match="time limit of 5 s .* no branch was started from the hopf point at q = 0.0840966"
    ):
        found = jp.diagram(LINEAR, Q, time_limit=5)
    assert [branch.attrs["kind"] for branch in found.branches] == ["equilibrium"] and len(found.points) == 2
    with pytest.raises(ValueError, match="time_limit"):
        jp.diagram(LINEAR, Q, time_limit=0)


def test_progress_off_a_terminal_tells_each_stage_once(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PLAIN_INTERVAL", 0.0)
    jp.diagram(LINEAR, Q, progress=True)
    stages = [line.partition(" (")[0] for line in capsys.readouterr().err.splitlines()]
    assert stages == [
        "diagram: searching",
        "diagram: tracing equilibrium branches",
        "diagram: tracing cycle branches",
    ]
