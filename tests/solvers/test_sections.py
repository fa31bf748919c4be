"""Poincaré sections, maxima, return maps and orbit diagrams.

Expected values are closed forms, or were computed with SciPy's DOP853.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from attractor_cases import CHAOTIC, TORUS, Ring
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxplankton as jp

FEW = {"count": 6, "skip": 20}


@settings(max_examples=25)
@given(level=st.floats(-0.95, 0.95), direction=st.sampled_from([1, -1]), omega=st.floats(0.5, 5))
def test_crossings_of_a_circle(level, direction, omega):
    found = jp.poincare(Ring(omega=omega), {"x": level}, direction=direction, **FEW)
    assert_allclose(found.ys, np.tile([level, -direction * np.sqrt(1 - level**2)], (6, 1)), atol=1e-8)
    assert_allclose(np.diff(found.ts), 2 * np.pi / omega, rtol=1e-8)


def test_a_section_may_be_any_surface():
    found = jp.poincare(Ring(), lambda t, y: y[1] - y[0], count=3, skip=0)
    assert_allclose(found.ts, (np.pi / 4 + 2 * np.pi * np.arange(3)) / 2, rtol=1e-9)


def test_a_section_that_is_missed_is_a_failure():
    with pytest.raises(jp.SolveError, match="no_crossing"):
        jp.poincare(Ring(), {"x": 2.0}, **FEW)
    assert np.isnan(jp.poincare(Ring(), {"x": 2.0}, throw=False, **FEW).ys).all()


def test_a_forced_model_is_sampled_once_a_period():
    found = jp.poincare(TORUS, count=3, skip=0)
    assert found.ts.tolist() == [100, 200, 300]
    assert_allclose(found.ys[0], [0.8949425870471, 4.8861060313505, 1.1321872142495], rtol=1e-7)


def test_maxima_of_a_circle():
    found = jp.maxima(Ring(mu=4.0), "y", **FEW)
    assert_allclose(found.ys, np.tile([0.0, 2.0], (6, 1)), atol=1e-8)
    assert_allclose(found.ts, (np.pi / 2 + 2 * np.pi * np.arange(20, 26)) / 2, rtol=1e-9)


def test_a_state_at_rest_stands_for_its_maxima():
    found = jp.maxima(Ring(mu=-1.0), "x", **FEW)
    assert np.isnan(found.ts).all()
    assert_allclose(found.ys, 0, atol=1e-8)


def test_the_maxima_of_chaos_and_their_return_map():
    found = jp.maxima(CHAOTIC, "P", count=1001)
    assert_allclose(np.diff(found.ts).mean(), 62.484, atol=0.6)
    assert_allclose(found.ys[:, 1].max(), 0.27934, rtol=0.01)
    pairs = jp.return_map(CHAOTIC, "P", count=999, lag=2)
    assert_allclose([pairs["current"], pairs["next"]], [found.ys[:-2, 1], found.ys[2:, 1]])
    assert pairs["next"].attrs["units"] == "g C m⁻³"


def test_noise_at_an_equilibrium_makes_no_maxima():
    found = jp.maxima(CHAOTIC.replace(q=0.075), "P", count=1001)
    assert np.isnan(found.ts).all()
    assert_allclose(found.ys[:, 1], 0.035, rtol=1e-7)


def test_an_orbit_diagram_shows_rest_and_growth():
    scan = jp.orbit_diagram(Ring(), {"mu": [-1.0, 0.25, 4.0, np.nan]}, "x", count=4, skip=40)
    assert_allclose(scan["maxima"], np.repeat([[0.0], [0.5], [2.0], [np.nan]], 4, axis=1), atol=1e-7)
    ax = jp.plot.orbit_diagram(scan)
    assert ax.get_ylabel() == "maxima of x" and [text.get_text() for text in ax.get_legend().texts] == [
        "failed"
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.poincare(Ring()), "needs a section"),
        (lambda: jp.poincare(Ring(), {"X": 0}), "did you mean 'x'"),
        (lambda: jp.poincare(Ring(), {"x": 0, "y": 0}), "one state's level"),
        (lambda: jp.poincare(Ring(), lambda t, y: y), "one number"),
        (lambda: jp.poincare(Ring(), {"x": 0}, direction=0), "direction"),
        (lambda: jp.maxima(Ring(), "x", count=0), "count"),
        (lambda: jp.return_map(Ring(), "x", lag=0), "lag"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_derivatives_of_maxima():
    def found(p):
        peaks = jp.maxima(Ring(mu=p[0], omega=p[1]), "x", count=2, skip=40)
        return jnp.stack([peaks.ys[0, 0], peaks.ts[1] - peaks.ts[0]])

    at = jnp.array([0.8, 2.0])
    assert_allclose(jax.jacfwd(found)(at), np.diag([0.5 / np.sqrt(0.8), -2 * np.pi / 4]), atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_of_a_crossing_also_in_what_its_surface_closes_over():
    def found(p):
        return jp.poincare(Ring(mu=p[0]), lambda t, y: y[0] - p[1], count=1, skip=40).ys[0, 1]

    at = jnp.array([0.8, 0.3])
    assert_allclose(jax.hessian(found)(at), jax.hessian(lambda p: -jnp.sqrt(p[0] - p[1] ** 2))(at), atol=1e-6)


@pytest.mark.slow
def test_chaos_has_no_derivative_and_harms_no_other_lane():
    def loss(N0, qs, used):
        peaks = jax.vmap(lambda q: jp.maxima(CHAOTIC.replace(q=q, N0=N0), "P", count=2, skip=300).ys[0, 1])(
            qs
        )
        return jnp.sum(jnp.where(used, peaks, 0.0))

    slope, N0 = jax.jit(jax.grad(loss)), CHAOTIC.parameters["N0"]
    qs = jnp.array([0.11, CHAOTIC.parameters["q"]])
    assert np.isnan(slope(N0, qs, np.array([False, True])))
    ends = [
        jp.maxima(CHAOTIC.replace(q=0.11, N0=N0 + h), "P", count=2, skip=300).ys[0, 1] for h in (1e-4, -1e-4)
    ]
    assert_allclose(slope(N0, qs, np.array([True, False])), (ends[0] - ends[1]) / 2e-4, rtol=1e-4)
