"""Events and switches. Expected values are the closed forms of `stepping_cases`, or as each test says."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from stepping_cases import MU, N0, DayNight, Dosed, K, Transferred, before_transfer

import jaxplankton as jp
from jaxplankton import forcing
from jaxplankton._model.checks import check_model


def model_with(rates=lambda self, t, y: -y, events=lambda self: [], **members):
    annotations = {name: float for name, value in members.items() if name != "y0"}
    body = dict(states=("N", "P"), y0=(1.0, 1.0), rates=rates, events=events, __annotations__=annotations)
    return type("Made", (jp.Model,), body | members)()


class Fed(jp.Model):
    """A weekly dose over `width` days. N + P obeys a linear equation."""

    states = ("N", "P")
    y0 = (1.0, 1.0)
    feed: forcing.Forcing = forcing.Steps([3, 3.01], [200, 0], period=7)

    def inflow(self, t):
        return self.feed(t)

    def rates(self, t, y):
        uptake = MU * y[0] / (K + y[0]) * y[1]
        return self.inflow(t) - uptake - 0.1 * y[0], uptake - 0.1 * y[1]


class FedByHand(Fed):
    def inflow(self, t):
        return jnp.where((t - 3) % 7 < 1, 2.0, 0.0)


def week_end(width):
    return 2 * np.expm1(0.1 * width) / (0.1 * width) * np.exp(-0.4) / -np.expm1(-0.7)


def test_a_sample_at_an_event_is_the_state_before_it_however_its_time_was_rounded():
    ts = np.append(0, np.cumsum(np.full(300, 0.1)))
    run = jp.simulate(Transferred(kept=0.9, interval=0.1), ts)
    assert_allclose(run.ys[-40:, 1], run.ys[-1, 1], rtol=1e-4)
    assert_allclose(run.ys[-1, 1], before_transfer(0.9, 0.1), rtol=1e-4)


@settings(max_examples=15)
@given(st.sampled_from([0.3, 0.9, 1.4, 1.7, 2.5]) | st.floats(0.01, 2.99))
def test_a_run_may_be_cut_anywhere_even_at_an_event(cut):
    middle = jp.simulate(Dosed(), [0, cut]).ys[-1]
    assert_allclose(jp.simulate(Dosed(), [cut, 3], middle).ys[-1], Dosed().exact(3.0), rtol=1e-9)


def flat_derivative(derivative, function, model):
    flat, unravel = ravel_pytree(model)
    return jax.jit(derivative(lambda flat: function(unravel(flat))))(flat)


@pytest.mark.parametrize(
    "derivative, spare, stiff",
    [
        (jax.grad, 0, False),
        pytest.param(jax.grad, 20, False, marks=pytest.mark.slow),
        pytest.param(jax.hessian, 0, False, marks=pytest.mark.slow),
        pytest.param(jax.grad, 20, True, marks=pytest.mark.slow),
    ],
)
def test_derivatives_in_sizes_times_and_intervals(derivative, spare, stiff):
    model = Dosed(spare=jnp.linspace(0.05, 0.1, spare)).replace(stiff=stiff)
    found = flat_derivative(derivative, lambda m: jp.simulate(m, np.array([0, 3.0])).ys[-1, 0], model)
    assert_allclose(found, flat_derivative(derivative, lambda m: m.exact(3.0), model), atol=2e-8)


@pytest.mark.slow
def test_two_switches_at_one_time_each_have_their_own_derivative():
    def end(a, b):
        lights = {"a": forcing.Square(a, 1.0), "b": forcing.Square(b, 1.0, high=3.0)}
        return jp.simulate(Lit(**lights), np.array([0, 4.25])).ys[-1, 0]

    class Lit(jp.Model):
        states, y0 = ("x",), (1.0,)
        a: forcing.Forcing
        b: forcing.Forcing

        def rates(self, t, y):
            return (self.a(t) + self.b(t),)

    assert_allclose(jax.jit(jax.jacfwd(end, (0, 1)))(0.5, 0.5), [4, 12], rtol=1e-9)


@pytest.mark.slow
def test_the_derivative_in_day_length():
    """The reference is from quadrature over the day, by central differences."""
    dawn, slope = jax.value_and_grad(lambda m: jp.simulate(m, np.arange(101.0)).ys[-1, 1])(DayNight())
    assert_allclose([dawn, slope.light.on], [4.175024270582, 1.5499720], rtol=1e-7)


@pytest.mark.parametrize("width", [1e-4, 1.0])
def test_no_pulse_is_skipped_and_a_starved_culture_can_be_fed(width):
    model = Fed(feed=forcing.Steps([3, 3 + width], [2 / width, 0], period=7))
    assert_allclose(jp.simulate(model, [0, 280]).ys[-1].sum(), week_end(width), rtol=1e-8)


def test_a_switch_written_by_hand_warns_and_still_feeds_a_starved_culture():
    with pytest.warns(UserWarning, match=r"forcing\.Square"):
        run = jp.simulate(FedByHand(), np.linspace(0, 280, 2801))
    assert_allclose(run.ys[-1].sum(), week_end(1.0), rtol=1e-6)


@pytest.mark.parametrize(
    "inflow, jumps",
    [
        (lambda self, t: jnp.where((t > 500) & (t < 500.001), self.dose, 0), True),
        (lambda self, t: jnp.sin(2 * jnp.pi * t) > 0.99999, True),
        (lambda self, t: jnp.array([1.0, 2, 3])[(t % 3).astype(int)], True),
        (lambda self, t: self.light(t - 0.25), True),
        (
            lambda self, t: self.light(t) * jnp.interp(t % 365, np.array([0, 90, 365]), np.array([1, 3, 1])),
            False,
        ),
        (lambda self, t: jnp.sqrt(jnp.where(jnp.sin(t) > 0, jnp.sin(t), 0)), False),
    ],
)
def test_only_a_real_jump_in_time_is_warned_of(inflow, jumps):
    model = model_with(lambda self, t, y: inflow(self, t) - y, dose=0.0, light=forcing.Square(0.5, 1))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        check_model(model)
    assert any("forcing.Steps" in str(warning.message) for warning in said) == jumps


def test_a_jump_brings_in_an_absent_species():
    run = jp.simulate(Transferred(inoculum=0.01), [0, 1, 1.5], [5.0, 0.0])
    assert run["P"][1] == 0 and run["P"][2] > 0.01


def test_a_diluted_culture_its_washout_and_its_starvation():
    cycle = jp.cycle(Transferred())
    peak = before_transfer(0.5)
    assert_allclose([cycle.ys[0, 1], cycle.maximum[1], cycle.minimum[1]], [peak, peak, peak / 2], rtol=1e-8)
    # The total shrinks by the share kept. The other multiplier is that of a scalar flow: a ratio of speeds.
    speed = lambda P: P * (N0 - P) / (K + N0 - P)  # noqa: E731
    assert_allclose(cycle.multipliers, [0.5, 0.5 * speed(peak) / speed(peak / 2)], rtol=1e-6)
    washed = jp.cycle(Transferred(kept=0.2))
    assert_allclose(washed.multipliers, [0.2 * np.exp(MU * N0 / (K + N0)), 0.2], rtol=1e-7)
    assert washed.maximum[1] == 0
    starved = jp.cycle(Transferred(interval=100.0))
    assert_allclose([starved.minimum, starved.maximum], [[0, 2.5], [2.5, 5]], rtol=1e-8)


@pytest.mark.slow
def test_derivatives_of_a_cycle_with_a_jump():
    def extremes(p):
        cycle = jp.cycle(Transferred(kept=p[0], interval=p[1]))
        return jnp.stack([cycle.maximum[1], cycle.minimum[1], cycle.mean.sum()])

    def exact(p):
        return jnp.stack([before_transfer(*p), p[0] * before_transfer(*p), N0])

    at = jnp.array([0.35, 1.0])
    assert_allclose(jax.jacfwd(extremes)(at), jax.jacfwd(exact)(at), atol=1e-7)


@pytest.mark.slow
def test_exponents_count_the_jumps():
    found = jp.lyapunov(Transferred(kept=0.2), duration=100.0)
    assert_allclose(found.exponents, np.log(0.2) + np.array([MU * N0 / (K + N0), 0]), atol=0.03)
    assert_allclose(found.exponents.sum(), found.mean_trace, rtol=1e-6)


def test_a_maximum_lies_before_a_fall_and_after_a_rise():
    peak = before_transfer(0.5)
    assert_allclose(jp.maxima(Transferred(), "P", count=2, skip=50)["P"], peak, rtol=1e-8)
    assert_allclose(jp.maxima(Transferred(), "N", count=2, skip=50)["P"], peak / 2, rtol=1e-8)


def test_periods_that_do_not_fit():
    model = model_with(
        events=lambda self: [jp.every(p, lambda t, y: y + 1) for p in (2, self.other)], other=3.0
    )
    assert jp.simulate(model, [0, 7]).ok
    with pytest.raises(jp.SolveError, match="common multiple"):
        jp.poincare(model, count=2)
    assert jp.poincare(model.replace(other=4.0), count=2).ok


def test_a_negative_state_from_a_jump():
    with pytest.raises(jp.SolveError, match="jump make a state negative"):
        jp.simulate(Dosed(dose=-100.0), [0, 3])
    assert jax.jit(lambda m: jp.simulate(m, np.array([0, 3.0])).status)(Dosed(interval=0.0)) != jp.Status.ok


@pytest.mark.parametrize(
    "events, message",
    [
        (lambda self: [jp.every(1, lambda t, y: y[0])], "must return each state"),
        (lambda self: [jp.every(1, lambda t, y: (y[0], y))], "wrong shape for P"),
        (lambda self: [jp.every(1, lambda t, y: None)], "returns nothing"),
        (lambda self: [jp.every(1, lambda t, y: y if t > 3 else 2 * y)], "jnp.where"),
        (lambda self: [jp.every(lambda t, y: y, 1)], "jump must be a function"),
        (lambda self: [jp.every([1, 2], lambda t, y: y)], "use jp.at"),
        (lambda self: [jp.every(0, lambda t, y: y)], "must be positive"),
        (lambda self: [jp.at([1, 1], lambda t, y: y)], "a time twice"),
        (lambda self: [jp.at(1, lambda t, y: y), "harvest"], "not a jp.every"),
    ],
)
def test_a_bad_event(events, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(model_with(events=events), [0, 1])


def test_an_event_that_does_not_repeat_has_no_cycle():
    with pytest.raises(ValueError, match="do not repeat"):
        jp.cycle(Dosed())


def test_a_released_models_own_events_are_left_alone():
    with pytest.warns(UserWarning, match="events is ignored"):
        check_model(model_with(events=lambda self: ["bloom", "crash"]))


def test_the_values_of_switches():
    assert forcing.Square(0.25, 2, low=1, high=3)(np.array([0, 0.49, 0.5, 2, -0.1])).tolist() == [
        3,
        3,
        1,
        3,
        1,
    ]
    times = np.array([0, 1, 2.9, 3, 6, 99])
    assert forcing.Steps([1, 3], [5, 7])(times).tolist() == [5, 5, 5, 7, 7, 7]
    assert forcing.Steps([1, 3], [5, 7], period=5)(times).tolist() == [7, 5, 5, 7, 5, 7]


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: forcing.Square(12, 24), "between 0 and 1"),
        (lambda: forcing.Steps([2, 1], [0, 1]), "increasing"),
        (lambda: forcing.Steps([1, 2], [0]), "a value for each"),
        (lambda: forcing.Steps([0, 7], [0, 1], period=7), "less than the period"),
    ],
)
def test_a_bad_switch(make, message):
    with pytest.raises(ValueError, match=message):
        make()
