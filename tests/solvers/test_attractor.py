"""`jp.attractor`. Expected values are from SciPy, AUTO-07p or closed forms."""

import classics
import jax
import numpy as np
import pytest
from attractor_cases import CHAOTIC, FIGURE_5, STABLE_CYCLE, TORUS, UNSTABLE_CYCLE, Ring
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxplankton as jp
from jaxplankton import Kind, Status

NPZ = jp.models.NPZ()


@jax.jit
def linearised(model, y):
    return model(0.0, y), jax.jacfwd(model, 1)(0.0, y)


def follow(model, y0=None, **options):
    """Always with a given start, so that every test of a model shares one compiled program."""
    return jp.attractor(model, model.y0 if y0 is None else y0, throw=False, **options)


def test_an_equilibrium_has_no_period():
    found = follow(NPZ)
    assert found.kind == Kind.equilibrium and np.isnan(found.period) and not found.extinct.any()
    assert_allclose([found.minimum[1], found.maximum[1], found.mean[1]], 0.035, rtol=1e-10)
    assert_allclose(NPZ(0.0, found.y), 0, atol=1e-12)


def test_a_cycle_has_its_period():
    found = follow(NPZ.replace(q=0.11))
    assert found.kind == Kind.cycle and found.loops == 1
    assert_allclose(found.period, 33.82939604, rtol=1e-8)


@pytest.mark.parametrize(
    ("q", "kind"),
    [(0.08409, Kind.equilibrium), (0.0841, Kind.cycle), (0.12969, Kind.cycle), (0.1297, Kind.equilibrium)],
)
def test_the_verdict_changes_at_the_hopf_points(q, kind):
    assert follow(NPZ.replace(q=q)).kind == kind


@pytest.mark.parametrize(
    ("values", "extinct"),
    [({"q": 0.1482}, ""), ({"q": 0.1483}, "Z"), ({"N0": 0.005}, "PZ"), ({"Z": 0}, "Z"), ({"P": 0}, "PZ")],
)
def test_the_species_that_die_out_are_named(values, extinct):
    found = follow(NPZ.replace(**values))
    assert found.kind == Kind.equilibrium
    assert found.extinct.tolist() == [state in extinct for state in NPZ.states]
    assert ((found.mean == 0) == found.extinct).all()


@pytest.mark.parametrize("trace", [1e-30, 1e-200])
def test_a_slow_passage_by_a_saddle_is_no_equilibrium(trace):
    assert follow(NPZ.replace(q=0.11, Z=trace)).kind == Kind.cycle


@pytest.mark.parametrize(
    ("q", "loops"),
    [(0.141, 1), (0.1415, 2), (0.14187, 4), (0.141903, 8), (0.141907, 16), (0.1419075, 32), (0.14206, 8)],
)
def test_loops_double_along_the_cascade(q, loops):
    assert follow(CHAOTIC.replace(q=q)).loops == loops


def test_a_cycle_that_closes_better_after_two_loops_has_one():
    found = follow(NPZ.replace(q=0.13575376884422113, N0=0.7778894472361808))
    assert found.loops == 1
    assert_allclose(found.period, 49.3317335, rtol=1e-7)


def test_chaos_has_its_exponent_and_extremes():
    found = follow(CHAOTIC)
    assert found.kind == Kind.chaotic and np.isnan(found.period)
    assert_allclose(found.exponent, 0.00453, rtol=0.15)
    assert_allclose(found.minimum, [0.05143, 0.08905, 0.0822], rtol=0.01)
    assert_allclose(found.maximum, [0.25092, 0.27934, 0.10026], rtol=0.01)


def test_a_small_budget_is_undecided_and_raises():
    found = follow(CHAOTIC, max_steps=20_000)
    assert found.status == Status.undecided and found.kind == Kind.undecided and np.isnan(found.mean).all()
    with pytest.raises(jp.SolveError, match="max_steps"):
        jp.attractor(CHAOTIC, CHAOTIC.y0, max_steps=20_000)


@settings(max_examples=40)
@given(q=st.floats(0.02, 0.135), N0=st.floats(0.2, 2.0))
def test_the_verdict_follows_the_eigenvalues(q, N0):
    model = NPZ.replace(q=q, N0=N0)
    found = follow(model)
    assert (found.minimum <= found.mean * (1 + 1e-12)).all() and (
        found.mean <= found.maximum * (1 + 1e-12)
    ).all()
    # Z' = 0 gives P, N' + P' = 0 gives Z from N, and P' = 0 is left.
    P = 0.035 * np.sqrt(q / (0.15 - q))

    def state(N):
        return np.array([N, P, (0.05 * (N0 - N) - 0.09 * P) / (4 * q * (1 - 0.33 - 0.125))])

    y = state(brentq(lambda N: linearised(model, state(N))[0][1], 0, N0))
    growth = np.linalg.eigvals(linearised(model, y)[1]).real.max()
    assert found.kind == (Kind.cycle if growth > 0 else Kind.equilibrium)


@pytest.mark.slow
def test_figure_5_has_two_attractors_and_two_basins():
    scan = jp.scan(jp.attractor, FIGURE_5, {"N": [0.3, 0.4, 0.42], "P": [0.1, 0.02]})
    assert scan["kind"].sel(N=0.3, P=0.1) == Kind.chaotic
    cycle = scan.sel(N=0.4, P=0.1)
    assert cycle["kind"] == Kind.cycle and cycle["loops"] == 3
    assert_allclose(cycle["period"], 136.1244260173, rtol=1e-8)
    found = jp.basins(scan)
    assert sorted(found["kind"].values) == [Kind.cycle, Kind.chaotic]
    assert (found["kind"].values[found["basin"]] == scan["kind"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 0.29])
def test_forced_figure_2a_is_quasiperiodic(alpha):
    assert follow(TORUS.replace(alpha=alpha)).kind == Kind.quasiperiodic


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "a", "mean"),
    [
        (0.5, 0.1, [3.277648285648, 0.501292300722, 2.021887192511]),
        (0.5, 0.5, [1.832926473203, 3.376326058552, 1.547737182509]),
        (0.29, 0.5, [2.636320053582, 4.550258943752, 1.618595838800]),
        (0.5, 1.0, [2.382161203455, 8.298920683249, 0.985237734443]),
    ],
)
def test_forced_figures_3_4_5_and_8_follow_the_forcing(alpha, a, mean):
    found = follow(jp.models.SteeleHenderson.seasonal(alpha=alpha, a=a))
    assert found.kind == Kind.cycle and found.period == 100
    assert_allclose(found.mean, mean, rtol=1e-6)


@pytest.mark.slow
def test_hadley_forbes_goes_either_way_from_its_unstable_cycle():
    model = jp.models.HadleyForbes(beta=0.369)
    inside, outside = (
        follow(model, UNSTABLE_CYCLE + f * (STABLE_CYCLE - UNSTABLE_CYCLE)) for f in (-0.1, 0.1)
    )
    assert inside.kind == Kind.equilibrium and outside.kind == Kind.cycle
    assert_allclose(inside.y[np.array([0, 1, 4])], [1.2, 1.0, 2.0], rtol=1e-9)
    assert_allclose(outside.period, 7.231130813296, rtol=1e-8)


@pytest.mark.slow
def test_a_chaotic_transient_is_not_chaos():
    assert follow(classics.Lorenz(rho=23.0)).kind == Kind.equilibrium
    assert follow(classics.Lorenz(rho=28.0)).kind == Kind.chaotic


@pytest.mark.slow
def test_a_deep_crash_is_followed_until_it_underflows():
    model = jp.models.RosenzweigMacArthur()
    deep = follow(model.replace(K=10))
    assert_allclose([deep.period, deep.minimum[0]], [109.910323, 3.62659e-24], rtol=1e-5)
    assert follow(model.replace(K=100)).status == Status.underflow


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_batch_and_its_gradients_are_right_lane_by_lane():
    def measures(values):
        found = jp.attractor(Ring(mu=values[0], omega=values[1]))
        return (found.period + found.maximum[0], found.status)

    values = np.array([[4.0, 2.0], [np.nan, 2.0], [-1.0, 2.0]])
    (total, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(measures, has_aux=True)))(values)
    assert status.tolist() == [Status.ok, Status.invalid_parameter, Status.ok]
    assert_allclose(total, [np.pi + 2, np.nan, np.nan], rtol=1e-7)
    assert_allclose(slopes[0], [1 / 4, -np.pi / 2], rtol=1e-6)


@pytest.mark.slow
def test_a_run_that_lingers_on_a_bifurcation_gives_up():
    found = jp.attractor(
        jp.models.RosenzweigMacArthur().replace(q=0.25, K=3.0), max_steps=2**31 - 2, throw=False
    )
    assert found.status == jp.Status.undecided
