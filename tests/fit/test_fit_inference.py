"""Noise models against generalised least squares in dense matrices, and posteriors against quadrature."""

import warnings

import numpy as np
import pandas as pd
import pytest
from fitting_cases import TIMES, Decay, decay_data, noise, table
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxplankton as jp

pytestmark = pytest.mark.filterwarnings("error")
DAYS = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.25, 60))


class Pair(jp.Model):
    """Two states that decay at one rate."""

    states = ("P", "Z")
    y0 = (1.0, 1.0)
    k: float = 1.0

    def rates(self, t, y):
        return -self.k * y


def covariance(data, sizes, correlation, nugget=0.0):
    time, variable = data.time.to_numpy(), (data.variable == "Z").to_numpy(int)
    lags = np.abs(time[:, None] - time) / np.median(np.diff(np.unique(time)))
    shape = (1 - nugget) * correlation**lags * (variable[:, None] == variable) + nugget * np.eye(len(data))
    return shape * np.outer(np.take(sizes, variable), np.take(sizes, variable))


def pair_data(sizes, correlation, nugget=0.0, days=DAYS):
    data = table(days, P=np.exp(-0.4 * days), Z=3 * np.exp(-0.4 * days))
    errors = np.linalg.cholesky(covariance(data, sizes, correlation, nugget)) @ np.random.default_rng(
        1
    ).normal(size=len(data))
    return data.assign(value=data.value * np.exp(errors))


def generalised(data, matrix):
    """Minus twice the restricted log likelihood, the estimate of k and its standard error."""
    design = np.column_stack([-data.time, data.variable == "P", data.variable == "Z"]).astype(float)
    information = design.T @ np.linalg.solve(matrix, design)
    best = np.linalg.solve(information, design.T @ np.linalg.solve(matrix, np.log(data.value)))
    left = np.log(data.value) - design @ best
    score = (
        np.linalg.slogdet(matrix)[1]
        + np.linalg.slogdet(information)[1]
        + left @ np.linalg.solve(matrix, left)
    )
    return score, best[0], np.sqrt(np.linalg.inv(information)[0, 0])


@pytest.mark.parametrize(
    ("nugget", "days"), [(0.0, DAYS), pytest.param(0.3, np.repeat(DAYS[:30], 2), marks=pytest.mark.slow)]
)
def test_sizes_and_correlation_are_those_of_restricted_likelihood(nugget, days, tmp_path):
    data = pair_data([0.3, 0.05], 0.5, nugget, days)

    def matrix(x):
        return covariance(data, x[:2], x[2], x[3] if nugget else 0)

    best = optimize.minimize(
        lambda x: generalised(data, matrix(x))[0], [0.3, 0.05, 0.5, 0.3], bounds=[(0.01, 0.95)] * 4
    ).x
    fit = jp.fit(Pair(), data, ["k"], noise="variable", autocorrelation=True, starts=2)
    assert_allclose([*fit.noise.sd.values(), fit.noise.autocorrelation], best[:3], rtol=5e-3)
    _, k, error = generalised(data, matrix(best))
    estimate = fit.estimates.loc["k"]
    assert_allclose([estimate.estimate, estimate.std_error], [k, error], rtol=5e-3)
    assert fit.n_fitted == 5 + bool(nugget) and "autocorrelation 0." in str(fit)
    # The interval is wider than the normal one, by the doubt about the noise.
    assert 1.99 < np.log(estimate.upper / k) * k / error < 3.5
    fit.save(tmp_path / "fit.nc")
    loaded = jp.load(tmp_path / "fit.nc", model=Pair)
    assert loaded.noise == fit.noise
    assert_allclose(loaded.profile("k").attrs["intervals"]["k"], [estimate.lower, estimate.upper], rtol=0.01)


@pytest.mark.parametrize(
    ("sizes", "correlation", "advice"),
    [
        ([0.3, 0.05], 0.0, "noise='variable'"),
        ([0.1, 0.1], 0.5, "autocorrelation=True"),
        ([0.1, 0.1], 0.0, None),
    ],
)
def test_a_false_assumption_is_warned_of(sizes, correlation, advice):
    with warnings.catch_warnings(action="ignore"):
        fit = jp.fit(Pair(), pair_data(sizes, correlation), ["k"], starts=2)
    assert [advice in warning for warning in fit.warnings] == [True] if advice else not fit.warnings


def test_each_value_below_a_limit_has_its_own():
    exact = 5 * np.exp(-0.1 * TIMES)
    cells = [*exact[:-2], "<4", "<1"]
    kept = np.arange(12) != 10
    slope = stats.linregress(TIMES[kept], np.log(np.append(exact[:-2], 1))).slope
    fit = jp.fit(Decay(), pd.DataFrame({"time": TIMES, "P": cells}), ["k"], starts=2)
    assert_allclose(fit.model.k, -slope, rtol=1e-6)
    assert list(fit.observations.censored) == [False] * 10 + [True] * 2


def test_an_estimate_a_millionth_from_its_bound_is_on_it():
    with pytest.warns(UserWarning, match="k is on its upper bound, 1,"):
        fit = jp.fit(Decay(), table(TIMES, P=np.exp(-0.999999 * TIMES)), {"k": (0, 1)}, starts=2)
    assert fit.parameters.at_bound["k"] and abs(fit.model.k - 0.999999) < 1e-8


def test_a_time_limit_returns_the_fit_so_far():
    with pytest.warns(UserWarning, match=r"time limit: 31 of 32 starts were not run"):
        fit = jp.fit(Decay(), decay_data(), ["k"], time_limit=1e-9)
    assert len(fit.start_sse) == 1 and np.isfinite(fit.sse)
    assert not jp.fit(Decay(), decay_data(), ["k"], time_limit=1e4, starts=2).warnings


def quantiles(grid, density):
    return np.interp([0.1, 0.5, 0.9], np.cumsum(density) / density.sum(), grid)


@pytest.mark.slow
def test_a_posterior_is_that_of_quadrature():
    """With the start known and a prior of 1/σ, the density of k is its prior times sse^(-n/2)."""
    distributions = pytest.importorskip("numpyro.distributions")
    data = table(TIMES, P=5 * np.exp(-0.3 * TIMES) + 1.5 * np.random.default_rng(0).normal(size=12))
    fit = jp.fit(Decay(), data, {"k": (0.01, 3)}, residuals="linear", fixed_y0={"P": 5}, starts=2)
    draws = fit.posterior(4002, {"k": distributions.LogNormal(0, 0.7)})
    k = np.linspace(0.01, 3, 20_000)
    sse = np.sum((5 * np.exp(-np.outer(k, TIMES)) - data.value.to_numpy()) ** 2, axis=1)
    assert_allclose(
        draws.k.quantile([0.1, 0.5, 0.9]), quantiles(k, sse**-6 * stats.lognorm.pdf(k, 0.7)), rtol=0.03
    )
    assert draws.shape == (4002, 1) and draws.index.names == ["chain", "draw"]
    assert (
        draws.attrs["r_hat"]["k"] < 1.01
        and draws.attrs["ess"]["k"] > 1000
        and draws.attrs["divergences"] == 0
    )
    assert np.array_equal(fit.posterior(400, {"k": distributions.LogNormal(0, 0.7)}).k[0], draws.k[0][:100])
    assert len(jp.plot.posterior(draws, ["k", "noise"])) == 3
    (ax,) = jp.plot.predictive(fit, draws)
    new, curve = (band.get_paths()[0].vertices[:, 1] for band in ax.collections)
    assert_allclose(curve.max(), 5)
    assert 6.5 < new.max() < 9
    for priors, message in [
        ({"K": distributions.Normal()}, "did you mean 'k'"),
        ({"k": stats.norm()}, "must be a NumPyro distribution"),
        ({"k": distributions.Uniform(5, 6)}, "no value within its bounds"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.posterior(priors=priors)


@pytest.mark.slow
def test_a_posterior_has_the_likelihood_of_its_fit():
    """Under flat priors and much data it is close to the fit's own intervals, which are checked above."""
    pytest.importorskip("numpyro")
    data = pd.concat([pair_data([0.3, 0.05], 0.5).assign(series=label) for label in "ab"])
    data.loc[data.series == "b", "value"] *= np.exp(-0.2 * data.time[data.series == "b"])
    fit = jp.fit(Pair(), data, ["k"], separate=["k"], noise="variable", autocorrelation=True, starts=2)
    draws = fit.posterior(2000, series="b")
    estimate, joint = fit.estimates.loc["k[b]"], draws.attrs["joint"].table
    assert list(draws) == ["k"] and abs(draws.k.mean() - estimate.estimate) < 0.2 * estimate.std_error
    assert_allclose(draws.k.std(), estimate.std_error, rtol=0.15)
    noise = [*fit.noise.sd.values(), fit.noise.autocorrelation]
    assert_allclose(joint[["noise.P", "noise.Z", "noise.autocorrelation"]].median(), noise, rtol=0.1)


@pytest.mark.slow
def test_a_mode_that_the_chains_miss_is_warned_of():
    pytest.importorskip("numpyro")

    class Mirror(Decay):
        def rates(self, t, y):
            return -(self.k**2) * y

    fit = jp.fit(Mirror(), table(TIMES, P=np.exp(-0.25 * TIMES) * noise(0)), {"k": (-2, 2)})
    with pytest.warns(UserWarning, match="another mode"):
        fit.posterior(400)
    with pytest.warns(UserWarning) as caught:
        fit.posterior(16, warmup=1)
    assert any("mix poorly" in str(warning.message) for warning in caught)
