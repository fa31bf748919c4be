"""Twin experiments on the NPZ model with N unobserved. SciPy makes the data."""

import numpy as np
import pytest
from fitting_cases import integrate, noise, table
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton import closures, models

TIMES = np.linspace(0, 150, 51)
START = (0.5, 0.07, 0.06)


def plankton(d, m, y0=START):
    def rates(t, y):
        N, P, Z = y
        uptake = 0.2 * N * P / ((0.03 + N) * (0.2 + 0.4 * P))
        grazing, loss = 0.6 * P**2 / (0.035**2 + P**2) * Z, d * Z**m
        supply = 0.15 * P + 0.33 * grazing + 0.5 * loss + 0.05 * (0.6 - N)
        return supply - uptake, uptake - 0.24 * P - grazing, 0.25 * grazing - loss

    return integrate(rates, TIMES, y0)[1:]


def observed(values):
    return table(TIMES, P=values[0], Z=values[1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("truth", "guess"), [((0.11, 1.0), (3.0, 2.8)), ((1.5, 2.0), (0.02, 0.6))])
def test_the_closure_is_recovered_from_a_far_start(truth, guess):
    fit = jp.fit(models.NPZ(closure=closures.Power(*guess)), observed(plankton(*truth)), ["d", "m"])
    assert_allclose(fit.estimates.estimate, [*truth, *START], rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_sse_and_errors_agree_with_differences_through_scipy():
    values = plankton(0.35, 1.4) * noise(0, 0.1, (2, 51))
    fit = jp.fit(models.NPZ(closure=closures.Power(2.0, 2.5)), observed(values), ["d", "m"])
    best = fit.estimates.estimate.to_numpy()

    def residuals(x):
        return np.log(plankton(x[0], x[1], x[2:]) / values).ravel()

    jacobian = np.transpose([(residuals(best + h) - residuals(best - h)) / 2e-6 for h in 1e-6 * np.eye(5)])
    covariance = np.linalg.inv(jacobian.T @ jacobian) * fit.sse / (102 - 5)
    assert_allclose(fit.sse, np.sum(residuals(best) ** 2), rtol=1e-8)
    assert_allclose(fit.estimates.std_error, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert np.all(np.abs(np.linalg.lstsq(jacobian, residuals(best))[0]) < 1e-3 * fit.estimates.std_error)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_a_comparison_ranks_the_true_closure_first():
    data = observed(plankton(1.5, 2.0) * noise(1, 0.1, (2, 51)))
    choices = ["linear", closures.Power(1.0, 1.5), "quadratic"]
    ranking = jp.compare_closures(models.NPZ(), data, {"m": (1, 3)}, choices, starts=8)
    assert list(ranking.index) == ["quadratic", "power", "linear"]
    assert list(ranking.n_fitted) == [4, 5, 4]
    assert ranking.sse["power"] <= ranking.sse["quadratic"]
    assert ranking.delta_aicc["linear"] > 10 and ranking.weight.sum() == pytest.approx(1)
    assert ranking.attrs["fits"]["power"].settings.free["m"] == (1, 3)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        (["cubic"], "no closure 'cubic'"),
        (["linear", "Linear"], "two closures"),
        ([], "empty"),
        ([3], "names"),
    ],
)
def test_bad_closures(choices, message):
    with pytest.raises(ValueError, match=message):
        jp.compare_closures(models.NPZ(), observed(np.ones((2, 51))), closures=choices)
