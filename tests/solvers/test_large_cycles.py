"""Cycles of many states, and the progress of a long search. Expected values are closed forms."""

import time

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._solvers.waiting import waiting_for

DEPTHS = np.arange(1, 45)


class Fed(jp.Model):
    """A seasonal source at the top of a chain of layers, each of which passes 40% of its loss down."""

    states = ("c",)
    y0 = (np.ones(len(DEPTHS)),)
    supply: jp.forcing.Forcing = jp.forcing.Sinusoid(0.5, 2 * np.pi)

    def rates(self, t, y):
        loss = (0.5 + 0.1 * DEPTHS) * y[0]
        return (jnp.append(self.supply(t), 0.4 * loss[:-1]) - loss,)


@pytest.mark.slow
def test_the_cycle_of_many_layers_of_which_the_deep_ones_stay_alive():
    cycle, loss = jp.cycle(Fed()), 0.5 + 0.1 * DEPTHS
    mean = 0.4 ** (DEPTHS - 1) / loss
    wave = 0.5 * np.cumprod(np.append(1, 0.4 * loss[:-1]) / (1j + loss))
    assert mean[-1] < 1e-17
    assert_allclose(cycle.mean, mean, rtol=1e-7)
    assert_allclose(cycle.ys, mean + (wave * np.exp(1j * np.asarray(cycle.ts)[:, None])).imag, rtol=1e-7)
    assert_allclose(cycle.multipliers[:2], np.exp(-2 * np.pi * loss[:2]), rtol=1e-4)


class Followed(jp.Model):
    """A circle of radius 0.5 and period π, with many states that follow x quickly."""

    states = ("x", "y", "followers")
    y0 = (0.7, 0.1, np.zeros(len(DEPTHS)))
    nonnegative = False

    def rates(self, t, state):
        x, y, followers = state
        growth = 0.25 - x**2 - y**2
        return growth * x - 2 * y, growth * y + 2 * x, 2 * DEPTHS * (x - followers)


@pytest.mark.slow
def test_a_cycle_that_forgets_most_directions_from_a_rough_guess():
    cycle = jp.cycle(Followed(), np.append([0.52, 0.0], np.full(len(DEPTHS), 0.4)))
    assert_allclose([cycle.period, *cycle.maximum[2:]], [np.pi, *(0.5 / np.hypot(1, 1 / DEPTHS))], rtol=1e-7)
    assert_allclose(cycle.multipliers[:3], np.exp(-np.pi * np.array([0.5, 2, 4])), atol=1e-6)


def test_progress_is_shown_on_request_and_a_short_call_is_silent(capsys):
    with waiting_for("cycle", None):
        time.sleep(0.01)
    assert capsys.readouterr().err == ""
    with waiting_for("cycle", True):
        pass
    assert "jp.cycle: seconds spent" in capsys.readouterr().err
