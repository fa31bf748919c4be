"""Fits against linear regression, closed forms and SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from fitting_cases import TIMES, Decay, decay_data, integrate, noise, table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxplankton as jp
from jaxplankton._fit.objective.shooting import Stage, descend
from jaxplankton._fit.posing.arguments import pose

pytestmark = pytest.mark.filterwarnings("error")
T95 = stats.t.ppf(0.975, len(TIMES) - 2)


def test_decay_is_a_linear_regression():
    data = decay_data()
    line = stats.linregress(TIMES, np.log(data.value))
    residuals = np.log(data.value) - line.intercept - line.slope * TIMES
    fit = jp.fit(Decay(k=20), data, {"k": (-50, 50)})
    k, start = fit.estimates.loc["k"], fit.estimates.loc["y0.P"]
    assert list(fit.parameters.index) == ["k"]
    assert_allclose(
        [k.estimate, fit.model.k, k.std_error], [-line.slope, -line.slope, line.stderr], rtol=1e-6
    )
    assert_allclose([k.lower, k.upper], -line.slope + T95 * line.stderr * np.array([-1, 1]), rtol=1e-6)
    expected = line.intercept + T95 * line.intercept_stderr * np.array([0, -1, 1])
    assert_allclose(np.log([start.estimate, start.lower, start.upper]), expected, rtol=1e-6)
    assert_allclose([fit.y0, fit.model.y0], start.estimate)
    assert_allclose(fit.correlation.loc["k", "y0.P"], TIMES.mean() / np.sqrt(np.mean(TIMES**2)), rtol=1e-6)
    assert_allclose(fit.observations.residual, residuals, atol=1e-6)
    assert_allclose(fit.sse, np.sum(residuals**2), rtol=1e-8)
    assert_allclose(fit.aicc, 12 * np.log(fit.sse / 12) + 2 * 3 + 2 * 3 * 4 / (12 - 3 - 1))
    assert_allclose(fit.predict([-1, 10]).value, [np.exp(line.intercept + 10 * line.slope)], rtol=1e-6)


@settings(max_examples=12)
@given(st.integers(-9, 9), st.integers(-4, 4), st.sampled_from([0, -30, 2000]), st.randoms())
def test_units_origin_and_row_order_change_nothing(size, pace, origin, random):
    data = decay_data()
    slope = stats.linregress(TIMES, np.log(data.value)).slope
    data = data.assign(value=data.value * 10.0**size, time=(data.time + origin) * 10.0**pace)
    fit = jp.fit(Decay(k=3 / 10.0**pace), data.iloc[random.sample(range(12), 12)], ["k"], starts=4)
    assert_allclose(fit.model.k, -slope / 10.0**pace, rtol=1e-5)


@pytest.mark.parametrize("origin", [pd.Timestamp("2020-04-01"), pd.Timedelta(0)])
def test_dates_and_durations_are_counted_in_the_models_unit(origin):
    class Hourly(Decay):
        time_unit = "Hours"

    data = pd.DataFrame({"time": origin + pd.to_timedelta(TIMES, "h"), "P": decay_data().value})
    for source in (data, jp.read_observations(data, time_unit="h")):
        assert_allclose(pose(Hourly(), source, ["k"]).schedule.ts, TIMES)
    assert_allclose(pose(Decay(), data, ["k"]).schedule.ts, TIMES / 24)
    with pytest.raises(ValueError, match="in days, but Hourly's are in hours.*time_unit='hour'"):
        jp.fit(Hourly(), jp.read_observations(data), ["k"])
    with pytest.raises(ValueError, match="time_unit= must be one of"):
        jp.read_observations(data, time_unit="ms")


def test_replicates_count_one_by_one():
    times = np.repeat(TIMES, 2)
    data = table(times, P=np.exp(-0.3 * times) * noise(0, count=24))
    line, fit = stats.linregress(times, np.log(data.value)), jp.fit(Decay(), data, ["k"], starts=2)
    assert_allclose([fit.model.k, fit.estimates.std_error["k"]], [-line.slope, line.stderr], rtol=1e-6)


def test_weights():
    data = decay_data().assign(weight=np.linspace(1, 9, 12))
    (slope, _), (sse,), *_ = np.polyfit(TIMES, np.log(data.value), 1, w=np.sqrt(data.weight), full=True)
    fit = jp.fit(Decay(), data, ["k"], weights={"P": 100})
    assert_allclose([fit.model.k, fit.sse], [-slope, 100 * sse], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_linear_residuals(unit):
    data = decay_data()
    best, covariance = optimize.curve_fit(lambda t, k, a: a * np.exp(-k * t), TIMES, data.value, (0.3, 5))
    fit = jp.fit(Decay(), data.assign(value=data.value * unit), ["k"], residuals="linear")
    assert_allclose(fit.estimates.estimate / [1, unit], best, rtol=1e-5)
    assert_allclose(fit.estimates.std_error / [1, unit], np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert_allclose(fit.sse / unit**2, np.sum((best[1] * np.exp(-best[0] * TIMES) - data.value) ** 2))


def test_zeros_need_a_detection_limit_and_then_do_not_bias_the_fit():
    exact = 5 * np.exp(-0.5 * TIMES)
    data = table(TIMES, P=np.where(exact < 0.35, 0, exact))
    with pytest.raises(ValueError, match=r"P is 0 at time 5.5.*detection_limit=\{'P'"):
        jp.fit(Decay(), data, ["k"])
    fit = jp.fit(Decay(), data, ["k"], detection_limit=0.35)
    assert_allclose(fit.estimates.estimate, [0.5, 5], rtol=1e-6)
    assert fit.observations.censored.sum() == 4


def test_a_zero_counts_against_a_model_above_the_limit():
    data = table(TIMES, P=np.append(5 * np.exp(-0.1 * TIMES[:-1]), 0))
    slope = stats.linregress(TIMES, np.log(data.value.clip(lower=1))).slope
    assert_allclose(jp.fit(Decay(), data, ["k"], detection_limit={"P": 1}).model.k, -slope, rtol=1e-6)


def test_scales():
    data = decay_data(start=500)
    start = np.exp(stats.linregress(TIMES, np.log(data.value)).intercept)
    fit = jp.fit(Decay(), data, ["k"], scales=["P"], fixed_y0={"P": 2})
    assert_allclose([fit.parameters.estimate["scale.P"], fit.y0[0]], [start / 2, 2], rtol=1e-6)
    assert_allclose(fit.predict([0]).value, start, rtol=1e-6)
    assert_allclose(jp.fit(Decay(), data, ["k"], scales={"P": 50}).y0, start / 50, rtol=1e-6)


def test_series_share_parameters_and_start_on_their_own():
    late = decay_data(start=80, seed=1, series="b")
    data = pd.concat([late.assign(time=late.time + 3), decay_data(series="a")])
    design = np.column_stack([-np.tile(TIMES, 2), np.repeat(np.eye(2), 12, axis=0)])
    (k, *starts), (sse,), *_ = np.linalg.lstsq(design, np.log(data.value))
    fit = jp.fit(Decay(), data, ["k"])
    assert fit.series == ["b", "a"] and list(fit.estimates.index) == ["k", "y0.P[b]", "y0.P[a]"]
    assert_allclose([fit.model.k, *np.log(fit.y0[:, 0]), fit.sse], [k, *starts, sse], rtol=1e-6)


@pytest.mark.parametrize(("bounds", "side"), [((0.5, 2), "lower"), ((0, 0.1), "upper")])
def test_an_estimate_on_a_bound_is_flagged(bounds, side):
    data, bound = decay_data(), bounds[side == "upper"]
    with pytest.warns(UserWarning) as caught:
        fit = jp.fit(Decay(), data, {"k": bounds})
    assert f"k is on its {side} bound" in str(caught[0].message)
    assert fit.model.k == bound and fit.parameters.at_bound["k"] and "on a bound" in str(fit)
    assert_allclose(np.log(fit.y0), np.mean(np.log(data.value) + bound * TIMES), rtol=1e-6)


def test_parameters_that_the_data_cannot_settle_are_named():
    data = decay_data()
    with pytest.warns(UserWarning) as caught:
        fit = jp.fit(Decay(), data, ["k", "factor", "unused"])
    tied, idle = (str(warning.message) for warning in caught)
    assert "cannot tell k and factor apart" in tied and "say nothing about unused" in idle
    assert np.isinf(fit.parameters.upper).all() and np.isfinite(fit.estimates.upper["y0.P"])
    assert_allclose(fit.model.k * fit.model.factor, -np.polyfit(TIMES, np.log(data.value), 1)[0], rtol=1e-6)


def test_a_model_that_misses_the_shape_is_warned_of():
    times = np.linspace(0, 8, 40)
    with pytest.warns(UserWarning, match="streaks"):
        jp.fit(Decay(), table(times, P=np.exp(-0.1 * times**2)), ["k"], starts=2)


def test_cycles_that_drift_in_phase_are_more_than_one_run_can_follow():
    times = np.linspace(0, 150, 150)
    phase = np.cumsum(np.random.default_rng(0).normal(0.7, 0.3, 150))
    with pytest.warns(UserWarning) as caught:
        jp.fit(Decay(), table(times, P=np.exp(np.sin(phase) - 0.005 * times)), ["k"], starts=2)
    assert any("No single run" in str(warning.message) for warning in caught)


def test_a_failed_start_harms_no_other():
    data = decay_data()
    fit = jp.fit(Decay(k=5, most=2), data, {"k": (0.01, 10)})
    assert np.isnan(fit.start_sse[0])
    assert_allclose(fit.model.k, -np.polyfit(TIMES, np.log(data.value), 1)[0], rtol=1e-6)
    with pytest.raises(jp.SolveError, match="Every start.*NaN"):
        jp.fit(Decay(most=2), data, {"k": (3, 10)})


def test_a_seed_gives_one_result():
    first, second = (jp.fit(Decay(), decay_data(), ["k"], seed=3, starts=8) for _ in range(2))
    assert np.array_equal(first.start_sse, second.start_sse) and first.sse == second.sse


def test_profile_is_the_regression_parabola():
    data = decay_data()
    line = stats.linregress(TIMES, np.log(data.value))
    interval = -line.slope + T95 * line.stderr * np.array([-1, 1])
    fit = jp.fit(Decay(), data, ["k"])
    for profile in fit.profile(), fit.profile("k", [0.01, 0.3, 2]):
        assert_allclose(
            profile.sse, fit.sse + 12 * TIMES.var() * (profile.value + line.slope) ** 2, rtol=1e-6
        )
        assert_allclose(profile.attrs["intervals"]["k"], interval, rtol=2e-4)
        assert list(profile.within) == list(profile.value.between(*interval))
    assert np.isnan(fit.profile("k", [0.3]).attrs["intervals"]["k"]).all()
    with pytest.raises(ValueError, match="did you mean 'k'"):
        fit.profile("K")
    with pytest.raises(ValueError, match="within its bounds"):
        fit.profile("k", [-1])


def test_profile_ends_on_a_bound_within_the_region():
    fit = jp.fit(Decay(), decay_data(), {"k": (0.295, 1)})
    assert fit.profile().attrs["intervals"]["k"][0] == 0.295


class Spring(jp.Model):
    states = ("x", "v")
    y0 = (0.0, 0.0)
    nonnegative = False
    stiffness: float = 1.0
    push: float = 0.0

    def rates(self, t, y):
        return y[1], self.push * t - self.stiffness * y[0]


def test_a_signed_model_that_depends_on_time_from_a_start_of_zeros():
    times = np.linspace(2, 22, 60)
    x = -0.5 * times / 9 + np.cos(3 * (times - 2))
    fit = jp.fit(Spring(), table(times, x=x), ["stiffness", "push"])
    assert fit.settings.residuals == "linear"
    assert_allclose(fit.estimates.estimate, [9, -0.5, 1 - 1 / 9, -0.5 / 9], rtol=1e-5)


class Closed(jp.Model):
    """Conserves N + P, so P is logistic."""

    states = ("N", "P")
    y0 = (1.0, 0.1)
    uptake: float = 1.0

    def rates(self, t, y):
        flow = self.uptake * y[0] * y[1]
        return -flow, flow


def test_a_closed_model_finds_its_total_from_one_state():
    fit = jp.fit(Closed(), table(TIMES, P=400 / (1 + 99 * np.exp(-1.2 * TIMES))), ["uptake"])
    assert_allclose(fit.estimates.estimate, [1.2 / 400, 396, 4], rtol=1e-6)


class Chain(jp.Model):
    """The chaotic food chain of Hastings and Powell."""

    states = ("X", "Y", "Z")
    y0 = (0.8, 0.2, 9.0)
    a: float = 5.0
    b: float = 3.0
    d: float = 0.4

    def rates(self, t, y):
        X, Y, Z = y
        first, second = self.a * X * Y / (1 + self.b * X), 0.1 * Y * Z / (1 + 2 * Y)
        return X * (1 - X) - first, first - second - self.d * Y, second - 0.01 * Z


@pytest.mark.slow
def test_a_chaotic_series_is_fitted_at_least_as_well_as_by_the_truth():
    def rates(t, y):
        first, second = 5 * y[0] * y[1] / (1 + 3 * y[0]), 0.1 * y[1] * y[2] / (1 + 2 * y[1])
        return y[0] * (1 - y[0]) - first, first - second - 0.4 * y[1], second - 0.01 * y[2]

    times, errors = np.arange(0, 400, 4.0), noise(0, 0.05, (3, 100))
    data = table(times, **dict(zip("XYZ", integrate(rates, times, Chain.y0) * errors, strict=True)))
    fit = jp.fit(Chain(a=2, b=1, d=0.2), data, ["a", "b", "d"])
    assert fit.sse < np.sum(np.log(errors) ** 2)
    assert_allclose(fit.parameters.estimate, [5, 3, 0.4], rtol=0.03)


def test_a_knife_edge_is_not_taken_for_a_tie():
    class Balance(jp.Model):
        states = ("P",)
        y0 = (1.0,)
        birth: float = 1e5

        def rates(self, t, y):
            return (self.birth - 1e5) * y

    with pytest.warns(UserWarning, match="knife edge.*in birth"):
        jp.fit(Balance(), decay_data(), ["birth"], starts=1)


@pytest.mark.parametrize(
    ("free", "options", "message"),
    [
        (["K"], {}, "did you mean 'k'"),
        ({"k": (2, 1)}, {}, "low < high"),
        ({"k": (np.nan, 1)}, {}, "low < high"),
        ({"k": 3}, {}, "a pair"),
        (3, {}, "a list of names"),
        ([], {"fixed_y0": True}, "nothing to fit"),
        ({"P": (1, 2)}, {"fixed_y0": True}, "both free= and fixed_y0="),
        (["k"], {"fixed_y0": {"P": -1}}, "cannot be negative"),
        (["k"], {"residuals": "sqrt"}, "'log' or 'linear'"),
        (["k"], {"weights": {"Z": 1}}, "no observed variable"),
        (["k"], {"weights": {"P": -1}}, "not be negative"),
        (["k"], {"weights": {"P": 0}}, "weight above zero"),
        (["k"], {"detection_limit": 0}, "above 0"),
        (["k"], {"detection_limit": 1000}, "below the detection limit"),
        (["k"], {"scales": {"P": -2}}, "above 0"),
        (["k"], {"level": 95}, "between 0 and 1"),
        (["k"], {"starts": 0}, "at least 1"),
        (["k"], {"seed": 0.5}, "whole number"),
    ],
)
def test_bad_options(free, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(Decay(), decay_data(), free, **options)


def test_bad_observations():
    with pytest.raises(ValueError, match="'algae', which is no state"):
        jp.fit(Decay(), decay_data().assign(variable="algae"), ["k"])
    with pytest.raises(ValueError, match="2 observations are too few for 2 unknowns"):
        jp.fit(Decay(), decay_data()[:2], ["k"])


def test_labels_stay_text():
    data = pd.concat([decay_data(series="<b>\x1b[31m"), decay_data(series="b")])
    fit = jp.fit(Decay(), data, ["k"], starts=2)
    assert "\x1b" not in str(fit) and "y0.P[<b>" in str(fit)
    assert "y0.P[&lt;b&gt;" in fit._repr_html_()


def test_the_program_lowers_for_a_gpu_with_no_call_to_the_host():
    p = pose(Decay(), decay_data(), ["k"])
    stage = Stage(p.schedule.whole, 0.0, p.coordinates.lower, p.coordinates.upper, 0.0, 1)
    traced = jax.jit(descend).trace(p.objective, p.accuracy(1e-5, 100), stage, p.coordinates.guess)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text
