"""Models that defeat a careless tracer. Values are from AUTO-07p unless a test says otherwise."""

import jax.numpy as jnp
import numpy as np
import pytest
from diagram_cases import assert_points, complete, has_point, of_kind
from normal_forms import Autocatalator
from scipy.integrate import solve_ivp
from stepping_cases import Slaved

import jaxplankton as jp
from benchmarks.hard_diagrams import Circuit


class Reactor(jp.Model):
    """A stirred reactor, whose rates hold e^177 not far from its start."""

    states = ("x1", "x2")
    y0 = (0.4, 0.4)
    Da: float = 0.15

    def rates(self, t, y):
        reaction = self.Da * (1 - y[0]) * jnp.exp(y[1])
        return reaction - y[0], 7.06 * reaction - 1.74 * y[1]


class Defended(jp.Model):
    """Prey that defend themselves in groups. With b = d = 0 this is Rosenzweig and MacArthur's model."""

    states = ("x", "y")
    y0 = (1.0, 1.0)
    m: float = 0.2
    K: float = 9.0761
    h: float = 1.0
    a: float = 0.201511
    b: float = 0.149596
    d: float = 0.00203668
    pace: float = 1.0

    def rates(self, t, u):
        x, y = u
        eaten = x / (self.h + self.a * x + self.b * x**2)
        return x * (1 - x / self.K) - eaten * y, self.pace * y * (eaten - self.m - self.d * y)


class Sigma(jp.Model):
    """A sigma-factor circuit, whose cycles are strongly unstable."""

    states = ("s", "A1", "A2", "A3")
    y0 = (0.1, 0.1, 0.1, 0.1)
    S: float = 1.0

    def rates(self, t, y):
        s, A1, A2, A3 = y
        on, off = (self.S * s) ** 3, (2.8 * A3) ** 3
        return 0.1 + on / (on + off + 1) - s, (s - A1) / 20, (A1 - A2) / 20, (A2 - A3) / 20


class Network(jp.Model):
    """Reactions whose rates span twelve decades. Its Hopf point was confirmed in 60-digit arithmetic."""

    states = ("X1", "X2", "X3", "X4", "X5", "X6")
    y0 = (
        1.6563516576558746,
        3.5232975392793924e8,
        1.0,
        3.8843824790898043e-3,
        3.7708607296986027e-10,
        0.08021161610521155,
    )
    k9: float = 0.0005160737862267585

    def rates(self, t, y):
        X1, X2, X3, X4, X5, X6 = y
        r1, r2, r3 = 2.8384448207706775e-9 * X2, 2.276606366932523e-10 * X1, 1.0000091094346868 * X3
        r4, r5, r6 = 29473.54319518398 * X5, 0.01816749288551057 * X4, 0.002345143593835089 * X4
        r7, r8, r9 = 2.499174147678733e-5 * X6, 1.6010576150026472e9 * X1 * X5, self.k9 * X1 * X6
        net = r1 - r2 - r8 - r9
        return net, -net, r6 + r8 - r3, r4 + r9 - r5 - r6, r3 + r7 - r4 - r8, r5 - r7 - r9


class Tent(jp.Model):
    """Its equilibria x = 2 ± (1 - s) meet at a corner, where no eigenvalue is 0."""

    states = ("x",)
    y0 = (1.5,)
    s: float = 0.5

    def rates(self, t, y):
        return 1 - self.s - jnp.abs(y - 2)


def ends_of_cycles(diagram):
    return sorted(sorted(branch.attrs["ends"]) for branch in of_kind(diagram, "cycle"))


@pytest.mark.slow
@pytest.mark.parametrize("span", [(0.1, 0.2), (0.01, 0.5), (0, 2), (0.05, 20)])
def test_a_short_family_joins_its_hopf_points_whatever_the_range(span):
    found = complete(Reactor(), {"Da": span})
    assert sorted(found.points.kind) == ["fold", "fold", "hopf", "hopf"] and len(found.branches) == 2
    (cycles,) = of_kind(found, "cycle")
    np.testing.assert_allclose([cycles.Da.min(), cycles.Da.max()], [0.131551, 0.132502], atol=1e-6)


def test_a_tiny_newton_step_is_no_equilibrium():
    (found,) = jp.equilibria(Reactor(Da=0.2))
    np.testing.assert_allclose(found.y, (0.873999, 3.54622), rtol=1e-5)


def test_a_fold_with_a_double_zero_is_no_branch_point():
    for top in np.random.default_rng(0).uniform(0.07, 0.09, 15):
        found = complete(Autocatalator(), {"k": (0.02, top)}, kinds=["equilibrium"])
        assert has_point(found, "fold", 1 / 16, 1e-10) and "branch_point" not in set(found.points.kind)


def test_an_isola_through_the_models_own_value():
    found = complete(Autocatalator(), {"F": (0.001, 0.3)}, kinds=["equilibrium"])
    np.testing.assert_allclose(found.points.F[found.points.kind == "fold"], (0.0576, 0.0676), rtol=1e-10)
    assert found.branches[0].attrs["ends"] == ["loop", "loop"]


def test_two_equilibria_that_meet_at_a_corner():
    found = complete(Tent(), {"s": (0, 2)})
    assert_points(found, 1e-7, fold=[1])
    (branch,) = found.branches
    np.testing.assert_allclose(np.abs(branch.x - 2), 1 - branch.s, atol=1e-9)
    assert branch.attrs["ends"] == ["edge", "edge"]


def test_a_branch_that_stands_still_passes_a_parameter_of_zero():
    class Level(jp.Model):
        states, y0, nonnegative = ("x",), (1.0,), False
        a: float = -0.05

        def rates(self, t, y):
            return (1 + self.a) * (1 - y)

    (branch,) = complete(Level(), {"a": (-0.1, 0.12)}).branches
    assert np.all(np.diff(branch.a) > 0) and branch.attrs["ends"] == ["edge", "edge"]


@pytest.mark.slow
def test_a_fast_mode_hides_no_slow_one():
    assert jp.equilibrium(Network(k9=4e-4)).stable and not jp.equilibrium(Network(k9=6e-4)).stable
    assert_points(
        complete(Network(), {"k9": (1e-4, 1e-3)}, kinds=["equilibrium"]), 1e-10, hopf=[Network().k9]
    )


@pytest.mark.slow
@pytest.mark.parametrize("span", [(0.05, 1.13), (0.0117, 18.24), (0.001, 100)])
def test_a_homoclinic_end_does_not_depend_on_the_range(span):
    found = complete(Defended(), {"m": span})
    assert has_point(found, "homoclinic", 0.599805, 1e-6)
    # The cycles set out from the Hopf point at 0.019061 towards smaller m, and turn back only at 0.0047.
    assert ends_of_cycles(found) == [["edge", "homoclinic"] if span[0] > 0.019061 else ["homoclinic", "hopf"]]


@pytest.mark.slow
def test_a_family_that_turns_outside_the_box_is_drawn_only_inside():
    found = complete(Defended(), {"m": (0.018, 1.13)})
    (family,) = of_kind(found, "cycle")
    leaving, returning = np.flatnonzero(np.isclose(family.m, 0.018, rtol=1e-12, atol=0))
    assert returning == leaving + 1 and family.m.min() >= 0.018
    # SciPy at m = 0.018: the root of a return map, and a long run.
    np.testing.assert_allclose(sorted(family.period[[leaving, returning]]), [53.001242, 472.081], rtol=2e-6)
    for line in found.plot(y="period").lines:
        assert np.isclose(line.get_xdata(), 0.018, rtol=1e-12, atol=0).sum() <= 1


@pytest.mark.slow
def test_unstable_cycles_from_a_hopf_point_outside_the_box():
    found = complete(Defended(m=0.015), {"m": (0.012, 0.018)})
    periods = [float(branch.period[branch.m.argmax("point")]) for branch in of_kind(found, "cycle")]
    # SciPy at m = 0.018: the root of a return map, and a long run.
    np.testing.assert_allclose(sorted(periods), [53.001242, 472.081], rtol=2e-6)


@pytest.mark.slow
def test_a_canard_explosion_is_one_branch():
    found = complete(Defended(m=0.3, K=1, h=0.3, a=1, b=0, d=0, pace=1e-3), {"m": (0.5, 0.6)})
    assert_points(found, 1e-10, hopf=[7 / 13])
    (cycles,) = of_kind(found, "cycle")
    assert cycles.attrs["ends"] == ["hopf", "edge"] and cycles.stable.all()
    np.testing.assert_allclose(cycles.period[-1], 5645.31146, rtol=1e-8)  # SciPy


@pytest.mark.slow
def test_a_trough_too_deep_for_a_number():
    found = complete(Defended(m=0.3, K=1, h=0.3, a=1, b=0, d=0, pace=3e-4), {"m": (0.3, 0.6)})
    last = of_kind(found, "cycle")[0].isel(point=-1)

    def in_logarithms(t, u):
        x, y = np.exp(u)
        return 1 - x - y / (0.3 + x), 3e-4 * (x / (0.3 + x) - 0.3)

    start = np.log([last.x, last.y])
    run = solve_ivp(in_logarithms, (0, float(last.period)), start, "Radau", rtol=1e-11, atol=1e-11)
    assert run.y[0].min() < -700 and last.m == 0.3
    np.testing.assert_allclose(run.y[1, -1], start[1], atol=1e-6)


@pytest.mark.slow
def test_strongly_unstable_cycles_end_at_their_homoclinic_orbit():
    assert has_point(complete(Sigma(), {"S": (1, 4)}), "homoclinic", 2.56049, 1e-5)


@pytest.mark.slow
def test_folds_beside_a_broken_symmetry():
    # Its cycles end by saddle-foci, in endless ever smaller folds, of which the warning names some.
    with pytest.warns(UserWarning, match="a turn with no special point"):
        found = jp.diagram(Circuit(), {"nu": (-0.9, -0.4)})
    ends = found.points.nu[found.points.kind == "homoclinic"].to_numpy()
    for line in found.attrs["warnings"].splitlines():
        assert "a turn" in line and np.abs(ends - float(line.split()[-1])).min() < 3e-4
    assert has_point(found, "torus", -0.591650, 1e-6) and has_point(found, "branch_point", -0.832438, 1e-6)
    assert all(
        has_point(found, "cycle_fold", nu, 2e-6) for nu in (-0.832514, -0.787590, -0.799899, -0.796909)
    )


@pytest.mark.slow
def test_a_mode_that_is_fast_all_round_the_cycle():
    (cycles,) = of_kind(complete(Slaved(), {"mu": (-0.2, 0.3)}), "cycle")
    assert cycles.stable.all()
    np.testing.assert_allclose(cycles.period, np.pi, rtol=1e-6)
    np.testing.assert_allclose(cycles.multipliers[1:, 0], np.exp(-2 * np.pi * cycles.mu[1:]), atol=1e-5)
    assert np.abs(cycles.multipliers[:, 1]).max() < 1e-12
