"""How a claim is judged."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxplankton.papers.claims import between, number, statement


@pytest.mark.parametrize(
    "printed, computed, agrees",
    [("0.130", 0.129697, True), ("0.130", 0.1294, False), ("0.13", 0.1294, True), ("35", 33.8, False)],
)
def test_the_printed_digits_set_the_tolerance(printed, computed, agrees):
    assert number("q", printed, computed).agrees is agrees


@given(st.floats(-1e3, 1e3), st.integers(0, 6))
def test_a_number_agrees_with_its_own_rounding_alone(value, digits):
    unit = 10.0**-digits
    printed = f"{value:.{digits}f}"
    assert number("x", printed, float(printed) + 0.49 * unit).agrees
    assert not number("x", printed, float(printed) - 0.51 * unit).agrees


def test_a_relative_tolerance_is_stated():
    assert number("x", "0.50", 0.5105, within=0.03)[3:5] == (True, "within 3%")
    assert not number("x", "0.16", 0.18, within=0.03).agrees


def test_nan_never_agrees():
    assert not number("x", "1", np.nan).agrees and not between("x", np.nan, high=0).agrees


def test_only_a_disagreement_has_a_note():
    assert statement("folds", "k, N0", ["k", "N0"], why="wrong")[3:] == (True, "same", "")
    assert statement("stable", True, np.False_, why="wrong")[1:] == ("yes", "no", False, "same", "wrong")
    assert between("slope", -1, low=0).note == "unexplained"
