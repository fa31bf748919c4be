"""Diagrams of array states, outputs and events, and those that keep to uninvadable states.

Expected values are closed forms, or were computed with AUTO-07p, mpmath and SciPy.
"""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from diagram_cases import LINEAR, assert_points, complete, has_point, in_q, of_kind
from scipy.integrate import solve_ivp
from stepping_cases import Transferred, before_transfer

import jaxplankton as jp
from jaxplankton import models


@pytest.mark.slow
def test_an_uninvadable_diagram_leaves_each_state_where_it_is_invaded():
    found = complete(LINEAR, {"q": (0.015, 0.15)}, uninvadable=True)
    assert_points(found, 1e-8, hopf=[0.08409663, 0.12969748], branch_point=[0.14825344])
    with_grazers, without = of_kind(found, "equilibrium")
    assert without.attrs["extinct"] == "Z" and sorted(without.attrs["ends"]) == ["branch_point", "edge"]
    np.testing.assert_allclose([with_grazers.q.max(), without.q.min()], 0.14825344, atol=2e-8)
    assert len(of_kind(found, "cycle")) == 1


def test_outputs_are_held_along_branches_and_drawn_after_loading(tmp_path):
    in_q().save(tmp_path / "d.nc")
    found = jp.load(tmp_path / "d.nc")
    steady, cycle = found.branches[0], of_kind(found, "cycle")[0].isel(point=15)
    np.testing.assert_allclose(steady.closure_loss, steady.q * steady.Z, rtol=1e-12)
    for field in ("minimum", "maximum", "mean"):
        np.testing.assert_allclose(
            cycle[f"{field}_closure_loss"], cycle.q * cycle[field].sel(state="Z"), rtol=1e-9
        )
    model, start = LINEAR.replace(q=float(cycle.q)), [float(cycle[state]) for state in "NPZ"]
    times = np.linspace(0, float(cycle.period), 4001)
    N, P, Z = solve_ivp(
        lambda t, y: model.rates(t, y), times[[0, -1]], start, "DOP853", times, rtol=1e-10, atol=1e-14
    ).y
    grazing = 0.6 * P**2 / (0.035**2 + P**2) * Z
    np.testing.assert_allclose(
        [cycle.mean_grazing, cycle.maximum_grazing], [grazing[1:].mean(), grazing.max()], rtol=1e-5
    )
    assert found.plot(y="closure_loss").get_ylabel().startswith("closure_loss (")
    plt.close("all")


@pytest.mark.slow
def test_too_many_species_give_the_uninvadable_diagram_and_say_so():
    with pytest.warns(UserWarning, match="no absent species can invade"):
        found = jp.diagram(models.SizeSpectrum(n=5), {"supply": (0.3, 1.3)}, kinds=["equilibrium"])
    # SciPy's fsolve and brentq on the survivors of a long run.
    assert has_point(found, "hopf", 1.145174191, 1e-8) and has_point(
        found, "branch_point", 0.4529911656, 1e-9
    )
    # Its uninvadable state is unique, so the branches cover the range once.
    assert sum(np.ptp(branch.supply.values) for branch in found.branches) == pytest.approx(1, abs=1e-5)
    assert not found.attrs["warnings"] and len(found.plot(y="P").lines) >= 5
    plt.close("all")


@pytest.mark.slow
def test_a_diluted_culture_washes_out():
    found = complete(Transferred(), {"kept": (0.1, 0.9)})
    assert_points(found, 1e-8, branch_point=[np.exp(-1.5 * 5 / 5.5)])
    culture = next(branch for branch in found.branches if not branch.attrs["extinct"])
    culture = culture.isel(point=culture.kept > 0.3)
    np.testing.assert_allclose(culture.P, [before_transfer(kept) for kept in culture.kept.values], rtol=1e-7)
