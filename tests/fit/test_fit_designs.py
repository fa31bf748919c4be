"""Treatments, outputs, array states and regimes, against linear regression, closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fitting_cases import TIMES, Decay, decay_data, integrate, noise, table
from numpy.testing import assert_allclose
from scipy import optimize

import jaxplankton as jp
from jaxplankton import forcing

pytestmark = pytest.mark.filterwarnings("error")


def two_tanks():
    return pd.concat([decay_data(k=0.3, series="low"), decay_data(k=0.9, start=2, seed=1, series="high")])


def regression(*columns):
    return np.linalg.lstsq(np.column_stack(columns), np.log(two_tanks().value))[0]


LOW, HIGH = np.repeat(np.eye(2), 12, axis=1)
BOTH = np.tile(TIMES, 2)


def test_conditions_set_a_series_parameters_and_start(tmp_path):
    conditions = {"high": {"factor": 3, "y0.P": 2}}
    fit = jp.fit(Decay(), two_tanks(), ["k"], conditions=conditions, starts=4)
    design = np.column_stack([-BOTH * (LOW + 3 * HIGH), LOW])
    k, start = np.linalg.lstsq(design, np.log(two_tanks().value) - np.log(2) * HIGH)[0]
    assert list(fit.estimates.index) == ["k", "y0.P[low]"]
    assert_allclose(fit.estimates.estimate, [k, np.exp(start)], rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    for each in fit, jp.load(tmp_path / "fit.nc", model=Decay):
        assert [model.factor for model in each.models.values()] == [1, 3] and each.settings == fit.settings
        assert_allclose(each.predict([1.0]).value, [np.exp(start - k), 2 * np.exp(-3 * k)], rtol=1e-6)
        assert_allclose(each.profile("k", [k]).sse, fit.sse, rtol=1e-6)


def test_separate_parameters_get_a_value_for_each_series():
    fit = jp.fit(Decay(), two_tanks(), ["k"], separate=["k"], starts=4)
    low, high, *_ = regression(-BOTH * LOW, -BOTH * HIGH, LOW, HIGH)
    assert list(fit.parameters.index) == ["k[low]", "k[high]"]
    assert_allclose([*fit.parameters.estimate, fit.models["high"].k], [low, high, high], rtol=1e-6)


@pytest.mark.slow
def test_a_free_parameter_may_be_known_in_a_control():
    fit = jp.fit(Decay(), two_tanks(), ["k"], conditions={"low": {"k": 0.3}}, starts=4)
    assert list(fit.parameters.index) == ["k"] and fit.models["low"].k == 0.3
    assert_allclose(fit.models["high"].k, regression(-BOTH * LOW, -BOTH * HIGH, LOW, HIGH)[1], rtol=1e-6)


class Classes(jp.Model):
    """Two classes that decay on their own."""

    states = ("P",)
    y0 = (jnp.ones(2),)
    k: jnp.ndarray = jnp.array([0.5, 0.5])

    def rates(self, t, y):
        return (-self.k * y[0],)

    def outputs(self, t, y):
        return {"total": y[0].sum(), "loss": self.k * y[0]}


@pytest.mark.slow
def test_sums_rates_and_elements_are_observed(tmp_path):
    def curves(k0, k1, a, b, scale):
        P = np.array([[a], [b]]) * np.exp(-np.outer([k0, k1], TIMES))
        return {"P[0]": P[0], "total": P.sum(axis=0), "loss[1]": scale * k1 * P[1]}

    truth = (0.2, 0.9, 1.0, 4.0, 50.0)
    seen = {name: value * noise(i, 0.05) for i, (name, value) in enumerate(curves(*truth).items())}
    data = np.log(np.concatenate(list(seen.values())))
    best = optimize.least_squares(
        lambda x: np.log(np.concatenate(list(curves(*x).values()))) - data, truth, xtol=1e-14, ftol=1e-14
    )
    fit = jp.fit(Classes(), pd.DataFrame({"time": TIMES, **seen}), ["k"], scales=["loss"], starts=4)
    names = ["k[0]", "k[1]", "y0.P[0]", "y0.P[1]", "scale.loss[1]"]
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 31)
    assert_allclose(fit.estimates.loc[names, ["estimate", "std_error"]].T, [best.x, errors], rtol=1e-4)
    fit.save(tmp_path / "fit.nc")
    predicted = jp.load(tmp_path / "fit.nc", model=Classes).predict(TIMES)
    assert_allclose(predicted.query("variable == 'loss[1]'").value, curves(*best.x)["loss[1]"], rtol=1e-5)
    assert len(fit.plot(states=["P", "total"])) == 6
    with pytest.raises(ValueError, match=r"'P', which is an array.*'P\[0\]'"):
        jp.fit(Classes(), decay_data(), ["k"])


class Mixed(jp.Model):
    states = ("N",)
    y0 = (5.0,)
    supply: float = 0.05
    loss: float = 0.01
    season: forcing.Forcing = forcing.Sinusoid(amplitude=0.9, period=365)

    def rates(self, t, y):
        return (self.supply * self.season(t) - self.loss * y[0],)


MONTHS = 15 + np.arange(12) * 365 / 12


def response(t, supply, loss):
    """The periodic solution of `Mixed`, from its forcing's first Fourier coefficient."""
    grid, frequency = np.arange(8) * 365 / 8, 2 * np.pi / 365
    season = np.asarray(Mixed().season(grid))
    wave = 2 * np.mean(season * np.exp(-1j * frequency * grid))
    return supply * (
        season.mean() / loss + (wave * np.exp(1j * frequency * t) / (loss + 1j * frequency)).real
    )


def test_a_climatology_is_fitted_by_the_periodic_response():
    times = MONTHS + 365 * np.array([0, 3, -2] * 4)
    seen = response(times, 0.02, 0.004) * noise(0, 0.03)
    best, covariance = optimize.curve_fit(lambda *a: np.log(response(*a)), times, np.log(seen), (0.02, 0.004))
    fit = jp.fit(Mixed(), table(times, N=seen), ["supply", "loss"], regime="cycle", starts=4)
    assert_allclose(fit.estimates.estimate, best, rtol=1e-5)
    assert_allclose(fit.estimates.std_error, np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert_allclose(
        fit.predict([-1000, 0, 5000]).value, response(np.array([-1000, 0, 5000]), *best), rtol=1e-5
    )
    assert fit.plot()[0].get_xlim()[1] < 400


def test_a_fitted_year_that_is_a_transient_is_warned_of():
    early = table(MONTHS, N=5 + 2.5 * np.sin(2 * np.pi * (MONTHS + 30) / 365))
    free = {"supply": (1e-3, 1), "loss": (1e-3, 0.02)}
    with pytest.warns(UserWarning) as caught:
        jp.fit(Mixed(), early, free, starts=4)
    assert any("transient" in str(w.message) and "regime='cycle'" in str(w.message) for w in caught)
    assert not jp.fit(
        Mixed(), table(MONTHS, N=response(MONTHS, 0.05, 0.01) * noise(0, 0.03)), free, starts=4
    ).warnings


class Chemostat(jp.Model):
    states = ("N", "P")
    y0 = (1.0, 1.0)
    mu: float = 3.0
    K: float = 0.1
    D: float = 0.5

    def rates(self, t, y):
        growth = self.mu * y[0] / (self.K + y[0]) * y[1]
        return self.D * (10 - y[0]) - growth, growth - self.D * y[1]


def test_steady_chemostats_with_one_washed_out():
    D = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 1.5])

    def steady(mu, K):
        N = np.where(10 * mu / (K + 10) > D, K * D / (mu - D), 10)
        return np.concatenate([N, 10 - N])

    seen = steady(1.2, 0.8) * noise(0, 0.03)
    best = optimize.least_squares(
        lambda x: np.log(steady(*x)[:-1] / seen[:-1]), (1.2, 0.8), xtol=1e-14, ftol=1e-14
    )
    data = pd.DataFrame({"series": D, "N": seen[:6], "P": seen[6:]})
    conditions = {d: {"D": d} for d in D}
    fit = jp.fit(
        Chemostat(),
        data,
        ["mu", "K"],
        regime="equilibrium",
        conditions=conditions,
        detection_limit=0.01,
        starts=4,
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 9)
    assert_allclose(fit.estimates[["estimate", "std_error"]].T, [best.x, errors], rtol=1e-4)
    assert_allclose(fit.y0.T.ravel(), steady(*best.x), rtol=1e-4, atol=1e-6)
    assert_allclose(fit.predict().value, fit.y0.ravel())
    lower, upper = fit.profile("K").attrs["intervals"]["K"]
    assert_allclose([lower, upper], fit.estimates.loc["K", ["lower", "upper"]].astype(float), rtol=0.02)


class Jar(jp.Model):
    """Closed, with N = death/uptake and the rest of the total in P."""

    states = ("N", "P")
    total: float = 2.0
    uptake: float = 1.0
    death: float = 0.5

    @property
    def y0(self):
        return 0.9 * self.total, 0.1 * self.total

    def rates(self, t, y):
        flow = (self.uptake * y[0] - self.death) * y[1]
        return -flow, flow


@pytest.mark.slow
def test_a_closed_models_total_is_fitted_in_a_regime():
    death = np.array([0.2, 0.6, 1.0])
    data = pd.DataFrame({"series": [0, 1, 2], "P": 7 - death / 0.25})
    conditions = {str(i): {"death": d} for i, d in enumerate(death)}
    fit = jp.fit(Jar(), data, ["total", "uptake"], regime="equilibrium", conditions=conditions, starts=4)
    assert_allclose(fit.estimates.estimate, [7, 0.25], rtol=1e-6)
    assert_allclose(sum(fit.model.replace(total=3).y0), 3)


@pytest.mark.slow
def test_a_seasonal_bloom_from_a_rough_guess():
    class Bloom(jp.Model):
        states = ("P", "Z")
        y0 = (1.0, 1.0)
        r: float = 1.0
        g: float = 0.1
        forcing_period = 50.0

        def rates(self, t, y):
            P, Z = y
            return self.r * (1 + 0.9 * jnp.sin(2 * np.pi * t / 50)) * P * (
                1 - P / 10
            ) - self.g * P * Z, 0.3 * self.g * P * Z - 0.2 * Z**2

    def rates(t, y):
        P, Z = y
        return 0.4 * (1 + 0.9 * np.sin(2 * np.pi * t / 50)) * P * (
            1 - P / 10
        ) - 0.5 * P * Z, 0.15 * P * Z - 0.2 * Z**2

    times = np.linspace(0, 50, 13)
    P = integrate(rates, np.append(0, 1000 + times), (1, 1))[0, 1:]
    fit = jp.fit(Bloom(), table(times, P=P), ["r", "g"], regime="cycle", starts=8)
    assert_allclose(fit.estimates.estimate, [0.4, 0.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Decay(), {"conditions": {"hihg": {"factor": 2}}}, "series 'hihg'.*did you mean 'high'"),
        (Decay(), {"conditions": {"low": {"facter": 2}}}, "series 'low'.*did you mean 'factor'"),
        (Decay(), {"conditions": {"low": {"y0.Q": 2}}}, "series 'low'.*no state 'Q'"),
        (Decay(), {"conditions": {"low": {"factor": np.nan}}}, "NaN"),
        (Decay(), {"conditions": {"low": 2}}, "a dict by series"),
        (Decay(), {"conditions": {"low": {"k": 1}, "high": {"k": 2}}}, "in every series"),
        (Decay(), {"separate": ["factor"]}, "not free"),
        (Decay(), {"regime": "steady"}, "'run' or 'cycle' or 'equilibrium'"),
        (Decay(), {"regime": "cycle"}, "has no period"),
        (Mixed(), {"regime": "equilibrium"}, "is forced"),
        (Decay(), {"regime": "equilibrium", "fixed_y0": True}, "no initial values"),
        (Decay(), {"noise": True}, "'equal' or 'variable'"),
        (Decay(), {"smoothness": 1}, "needs a closures.Spline"),
        (Decay(), {"time_limit": 0}, "above 0"),
    ],
)
def test_bad_designs(model, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(model, two_tanks(), ["k"], **options)


def test_a_cycle_needs_a_known_period():
    with pytest.raises(ValueError, match="known period"):
        jp.fit(Mixed(), table(MONTHS, N=np.ones(12)), ["season.period"], regime="cycle")

    class Wrong(Mixed):
        forcing_period = 100.0

    with pytest.raises(ValueError, match="a model that repeats"):
        jp.fit(Wrong(), table(MONTHS, N=np.ones(12)), ["loss"], regime="cycle")
