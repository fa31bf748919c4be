"""Regimes and basins, read from hand-made scans."""

import numpy as np
import pytest
from attractor_cases import made_up_scan

import jaxplankton as jp
from jaxplankton._scan.regimes import attractor_names, regimes


def test_regimes_are_told_apart_by_kind_and_extinction():
    found = regimes(made_up_scan([[0, 1], [1, 2]], extinct=[[False, False], [True, False]]))
    names = np.array(found.names)[found.labels].tolist()
    assert names == [["undecided", "equilibrium"], ["equilibrium, Z extinct", "cycle"]]


def test_a_parameter_may_take_a_fields_name():
    scan = made_up_scan([1, 2], names=("q",)).rename(kind="kind_result").rename(q="kind")
    assert regimes(scan).names == ["equilibrium", "cycle"]


def test_basins_are_numbered_from_the_commonest():
    kinds = [[1, 1, 1], [1, 2, 0]]
    found = jp.basins(made_up_scan(kinds, ("P", "Z"), level=[[1, 2, 2], [2 + 1e-7, 2, 2]]))
    assert found["basin"].values.tolist() == [[1, 0, 0], [0, 2, -1]]
    assert found["share"].values.tolist() == [3 / 6, 1 / 6, 1 / 6]
    assert found["mean"].sel(state="P").values.tolist() == [2, 1, 2]
    assert attractor_names(found) == ["equilibrium (1)", "equilibrium (2)", "cycle, period 30 day"]


def test_tiny_equilibria_are_told_apart():
    assert jp.basins(made_up_scan([1, 1], ("P",), level=[1e-12, 2e-12])).sizes["attractor"] == 2


def test_a_scan_with_no_verdict_has_no_basin():
    assert jp.basins(made_up_scan([0, 0], ("P",)))["basin"].values.tolist() == [-1, -1]


def test_a_continuum_of_attractors_is_refused():
    with pytest.raises(ValueError, match="totals fixed"):
        jp.basins(made_up_scan(np.ones(100), ("P",), level=np.arange(1, 101)))
