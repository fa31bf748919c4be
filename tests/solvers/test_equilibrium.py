"""`jp.equilibrium`. Expected values are closed forms, or were computed with AUTO-07p, mpmath and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplankton as jp
from jaxplankton import closures, models

NPZ = models.NPZ()


class TwoNutrients(jp.Model):
    """A closed culture in cells per litre, moles per litre and seconds. It conserves two totals."""

    states = ("cells", "N", "P", "dead")
    y0 = (1e6, 5e-6, 3e-7, 0.0)
    growth: float = 2e-5
    death: float = 2e-6
    decay: float = 1e-6
    qN: float = 1e-12
    qP: float = 6e-14

    def rates(self, t, y):
        cells, N, P, dead = y
        born = self.growth * jnp.minimum(N / (N + 1e-6), P / (P + 5e-8)) * cells
        freed = self.decay * dead - born
        return (
            born - self.death * cells,
            self.qN * freed,
            self.qP * freed,
            self.death * cells - self.decay * dead,
        )


def test_npz():
    steady = jp.equilibrium(NPZ)
    np.testing.assert_allclose(steady.y, [0.304038945725, 0.035, 0.07124191262233], rtol=1e-11)
    pair = -0.031997616093 + 0.2207218518j
    np.testing.assert_allclose(steady.eigenvalues, [pair, pair.conjugate(), -0.050448941673], rtol=1e-9)
    assert steady.stable and steady.trace == pytest.approx(2 * pair.real - 0.050448941673)


@given(st.integers(0, 2**32 - 1))
@settings(max_examples=100)
def test_coexistence_is_found_exactly_where_it_exists(seed):
    random = np.random.default_rng(seed)
    ranges = {"q": (0.015, 0.15), "N0": (0.1, 2), "k": (0.0008, 0.13), "a": (0.07, 0.28), "mu": (0.02, 0.1)}
    model = NPZ.replace(**{name: random.uniform(*span) for name, span in ranges.items()})
    steady, q = jp.equilibrium(model, throw=False), model.closure.q
    P = model.mu * np.sqrt(q / (0.15 - q))
    N = model.N0 - (model.s + model.k) / model.k * P
    if N > 0 and model.Omega > 0:
        assert steady.y[1] == pytest.approx(float(P), rel=1e-10)
    else:
        assert steady.status == jp.Status.no_equilibrium
        assert np.isnan(steady.y).all() and not steady.stable


def test_a_species_absent_from_the_guess_stays_absent():
    steady = jp.equilibrium(NPZ, [0.02, 0.3, 0])
    np.testing.assert_allclose(steady.y, [0.01956888540526, 0.3224617303304, 0], rtol=1e-11)
    np.testing.assert_allclose(
        steady.eigenvalues, [0.073253436032, -0.089930498458, -2.4476770848], rtol=1e-9
    )
    np.testing.assert_allclose(jp.equilibrium(NPZ, {"N": 0.5, "P": 0, "Z": 0}).y, [0.6, 0, 0])


def test_an_earlier_result_is_a_guess():
    assert jp.equilibrium(NPZ.replace(q=0.12), jp.equilibrium(NPZ)).y[1] == pytest.approx(0.07, rel=1e-11)


def test_two_totals_in_awkward_units():
    steady = jp.equilibrium(TwoNutrients())
    N = 1e-6 / 9
    cells = (6e-6 - N) / 3e-12
    np.testing.assert_allclose(steady.y, [cells, N, 3.6e-7 - 18e-14 * cells, 2 * cells], rtol=1e-9)
    assert steady.eigenvalues.shape == (2,) and steady.stable


def test_a_total_that_exists_only_at_one_value_is_degenerate():
    closed = NPZ.replace(k=0, s=0, gamma=1, beta=0.75)
    assert jp.equilibrium(closed, throw=False).status == jp.Status.degenerate


@pytest.mark.parametrize("name", ["power", "mixed", "hyperbolic", "sigmoid"])
def test_a_closure_picked_by_name_loses_as_much_at_the_default_equilibrium(name):
    model, Z = jp.with_closure(NPZ, name), 0.07124191262233
    assert type(model.closure) is closures.BY_NAME[name]
    assert model.closure(Z) == pytest.approx(0.075 * Z, rel=1e-10)
    assert model.parameters.get("kz", Z / 2) == pytest.approx(Z / 2)


def test_a_closure_picked_by_name_takes_its_published_value():
    assert jp.with_closure(NPZ, "Quadratic").parameters["d"] == 1


def test_failed_lanes_leave_the_others_alone():
    def prey(q):
        steady = jp.equilibrium(NPZ.replace(q=q))
        return steady.y[1], steady.status

    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(prey, has_aux=True)))(
        np.array([0.075, np.nan, 0.2])
    )
    assert list(status) == [jp.Status.ok, jp.Status.invalid_parameter, jp.Status.no_equilibrium]
    np.testing.assert_allclose(
        [values, slopes], [[0.035, np.nan, np.nan], [0.035 / 0.075, np.nan, np.nan]], rtol=1e-10
    )
