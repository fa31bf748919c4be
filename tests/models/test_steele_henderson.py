"""The models of Steele and Henderson.

Expected values are closed forms, or were computed with AUTO-07p, mpmath and SciPy.
"""

import jax
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton import closures, models

MODEL = models.SteeleHenderson()


@pytest.mark.parametrize(
    ("a", "fold"), [(0.3, 0.45511576104), (0.46, 0.45511576104), (0.47, 0.47719066025), (0.5, 0.47719066025)]
)
def test_the_nearest_fold_even_if_the_branch_meets_the_other_first(a, fold):
    assert jp.fold(MODEL.replace(a=a), "a").value == pytest.approx(fold, rel=1e-10)


def test_the_uncorrected_model_has_no_fold():
    assert jp.fold(MODEL.replace(alpha=0.5), "a", throw=False).status == jp.Status.no_bifurcation


def test_the_folds_in_g():
    found = [jp.fold(MODEL.replace(g=g), "g").value for g in (0.85, 1.0)]
    np.testing.assert_allclose(found, [0.8968206847402094, 0.9505867534834272], rtol=1e-10)


def test_of_three_equilibria_the_nearest_the_start():
    for y0, p in (((4, 1, 1), 1.773586652), ((2.3, 3.1, 2), 3.2148406166), ((2, 6, 2), 5.2959726575)):
        assert jp.equilibrium(MODEL.replace(a=0.465, y0=y0)).y[1] == pytest.approx(p, rel=1e-9)


@pytest.mark.slow
def test_figure_2b():
    cycle = jp.cycle(MODEL.replace(alpha=0.5, closure=closures.Linear(0.7)))
    assert cycle.period == pytest.approx(19.417526652, rel=1e-9)
    np.testing.assert_allclose(cycle.multipliers, [0.2239768829, 0.00018760136646], rtol=1e-7)
    np.testing.assert_allclose(cycle.mean, [2.0054937846, 2.3327470053, 1.709576756], rtol=1e-8)


@pytest.mark.parametrize(
    ("alpha", "a", "start", "logarithms"),
    [
        (
            0.5,
            0.1,
            [3.3148078687, 0.56492293456, 1.8940440032],
            [-30.117572324, -31.072724442, -31.072724442],
        ),
        (0.5, 0.5, [2.1561497738, 1.9123798849, 1.4327257326], [-8.6485425143, -33.489287176, -85.207684374]),
        (
            0.29,
            1.0,
            [2.7897110233, 8.5738775827, 0.98606891628],
            [-24.586230344, -47.438239038, -74.596905813],
        ),
    ],
)
def test_forced_responses(alpha, a, start, logarithms):
    cycle = jp.cycle(models.SteeleHenderson.seasonal(alpha=alpha, a=a))
    assert cycle.period == 100 and cycle.stable
    np.testing.assert_allclose(cycle.ys[0], start, rtol=1e-8)
    np.testing.assert_allclose(np.log(np.abs(cycle.multipliers)), logarithms, rtol=1e-7)


@pytest.mark.slow
def test_a_response_is_differentiable_in_its_forcing():
    def summary(forcing):
        cycle = jp.cycle(
            models.SteeleHenderson.seasonal(amplitude=forcing[0], **{"forcing.period": forcing[1]})
        )
        return jax.numpy.stack([cycle.mean[1], cycle.maximum[2], jax.numpy.log(abs(cycle.multipliers[-1]))])

    at = np.array([0.5, 100.0])
    differences = [
        (summary(at + step) - summary(at - step)) / (2 * step.sum()) for step in np.diag(1e-3 * at)
    ]
    np.testing.assert_allclose(jax.jit(jax.jacrev(summary))(at), np.transpose(differences), rtol=2e-4)


def test_dimensional_parameters():
    model = models.SteeleHenderson.from_dimensional(
        S=0.05, alpha=0.25, N0=0.6, lam=0.6, k=0.03, mu=0.035, beta=1.0, delta=4.0, gamma=1.0
    )
    expected = {"s": 0.05, "n0": 120 / 7, "alphahat": 0.15, "k": 6 / 7, "a": 7 / 18, "c": 200 / 7}
    assert {name: float(model.parameters[name]) for name in expected} == pytest.approx(expected, rel=1e-13)


@pytest.mark.slow
def test_the_two_species_model():
    fold = jp.fold(models.SteeleHendersonPZ(), "a")
    np.testing.assert_allclose([fold.value, *fold.y], [0.40053736568, 2.1126808534, 2.0396710732], rtol=1e-9)
