"""Fits through events, switches and stiffness, against closed forms."""

import diffrax
import numpy as np
import pandas as pd
import pytest
from fitting_cases import TIMES, Decay, decay_data, table
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton import forcing

pytestmark = pytest.mark.filterwarnings("error")


class Culture(jp.Model):
    """Grows in the light, and at each transfer is diluted and topped up."""

    states = ("P",)
    y0 = (1.0,)
    r: float = 1.0
    kept: float = 0.3
    light: forcing.Forcing = forcing.Square(on=0.5, period=1)

    def rates(self, t, y):
        return self.r * self.light(t) * y

    def events(self):
        return [jp.every(2.0, lambda t, y: self.kept * y + 0.5)]


def culture(times, r, kept, on, start):
    """`start` is the state after a transfer at time 0, and a sample at a transfer comes before it."""
    laps = np.maximum(np.ceil(times / 2) - 1, 0)
    factor, since = kept * np.exp(2 * r * on), times - 2 * laps
    after = factor**laps * start + 0.5 * (1 - factor**laps) / (1 - factor)
    return after * np.exp(r * (on * np.floor(since) + np.minimum(since % 1, on)))


def test_the_size_of_a_jump_and_the_time_of_a_switch_are_fitted():
    times = np.arange(0, 12.1, 0.25)
    data = table(times, P=culture(times, 0.7, 0.5, 0.6, 2.0))
    fit = jp.fit(Culture(), data, {"r": (0.1, 3), "kept": (0, 1), "on": (0.1, 0.9)}, starts=4)
    assert_allclose(fit.estimates.estimate, [0.7, 0.5, 0.6, 2.0], rtol=1e-6)


@pytest.mark.slow
def test_the_cycle_of_transfers_under_two_day_lengths():
    times = np.arange(0, 4.1, 0.5)
    data = [table(times, on, P=culture(times + 400, 0.7, 0.25, on, 1.0)) for on in (0.3, 0.6)]
    conditions = {0.3: {"on": 0.3}, 0.6: {"light": forcing.Square(on=0.6, period=1)}}
    fit = jp.fit(Culture(), pd.concat(data), ["r", "kept"], regime="cycle", conditions=conditions, starts=4)
    assert_allclose(fit.estimates.estimate, [0.7, 0.25], rtol=1e-6)
    assert_allclose(fit.predict(times).value, pd.concat(data).value, rtol=1e-6)


class Tracker(jp.Model):
    """Q follows P at the rate `fast`."""

    states = ("P", "Q")
    y0 = (1.0, 1.0)
    k: float = 1.0
    fast: float = 1e7

    def rates(self, t, y):
        return -self.k * y[0], self.fast * (y[0] - y[1])


@pytest.mark.slow
def test_a_stiff_model_just_works():
    data = table(TIMES, Q=3 * np.exp(-0.3 * TIMES), P=3 * np.exp(-0.3 * TIMES))
    fit = jp.fit(Tracker(), data, ["k"], starts=2)
    assert_allclose(fit.estimates.estimate, [0.3, 3, 3], rtol=1e-6)
    assert fit.profile("k", [0.4]).sse[0] > 0.1


@pytest.mark.slow
def test_data_may_call_for_a_stiffer_model_than_the_guess():
    times = np.concatenate([[0], np.geomspace(1e-5, 8, 11)])
    P = np.exp(-0.3 * times)
    Q = 1e4 / (1e4 - 0.3) * (P - np.exp(-1e4 * times)) + 0.1 * np.exp(-1e4 * times)
    fit = jp.fit(Tracker(fast=10), table(times, Q=Q, P=P), ["k", "fast"], starts=4)
    assert_allclose(fit.parameters.estimate, [0.3, 1e4], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Dopri5(), diffrax.Kvaerno5()], ids=["explicit", "implicit"])
def test_another_solver(solver, tmp_path):
    fit = jp.fit(Decay(), decay_data(), ["k"], solver=solver, starts=2)
    assert_allclose(fit.model.k, -np.polyfit(TIMES, np.log(decay_data().value), 1)[0], rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    assert str(jp.load(tmp_path / "fit.nc", model=Decay)) == str(fit)


@pytest.mark.parametrize(
    ("solver", "message"), [("Kvaerno5", "diffrax solver"), (diffrax.Euler(), "no error estimate")]
)
def test_a_solver_that_cannot_serve(solver, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(Decay(), decay_data(), ["k"], solver=solver)
