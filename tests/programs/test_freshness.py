"""No answer comes from equations that have since changed. Expected values are closed forms."""

import sys
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._model.structure import structure
from jaxplankton._programs.digest import digest_of, thread_pool, unchanged
from jaxplankton._programs.program import program

SOURCE = """
import jax
import numpy as np
import jaxplankton as jp

SUPPLY, START, SLOPE, KEPT = 2.0, 1.0, 1.0, 1.0
WEIGHTS = np.array([1.0, 1.0])

@jax.custom_jvp
def limit(x):
    return x

limit.defjvp(lambda x, dx: (x[0], SLOPE * dx[0]))

class Tank(jp.Model):
    states = ("N",)
    k: float = 1.0

    @property
    def y0(self):
        return (START,)

    def rates(self, t, y):
        return (SUPPLY - self.k * limit(y[0]) * (WEIGHTS * y[0] ** 0).mean(),)

    def outputs(self, t, y):
        return {"kept": KEPT * y[0]}
"""


def load(source=SOURCE):
    module = types.ModuleType("tank")
    sys.modules["tank"] = module
    exec(source, vars(module))
    return module


@pytest.fixture
def tank():
    yield load()
    del sys.modules["tank"]


@program
def rate(model, y):
    return model(0.0, y)[0]


def test_solvers_and_scans_see_a_changed_global(tank):
    def answers():
        run = jp.simulate(tank.Tank(), [0.0, 50.0]).ys[-1, 0]
        scanned = jp.scan(lambda m: jp.equilibrium(m, (1.0,)), tank.Tank(), {"k": [1.0]}).y[0, 0]
        return [float(value) for value in (jp.equilibrium(tank.Tank(), (1.0,)).y[0], run, scanned)]

    assert_allclose(answers(), 2.0)
    tank.SUPPLY = 3.0
    assert_allclose(answers(), 3.0)


@pytest.mark.parametrize(
    "edit",
    [
        "SUPPLY = 2.5",
        "START = 0.5",
        "SLOPE = 2.0",
        "KEPT = 0.5",
        "WEIGHTS[1] = 3.0",
        "Tank.rates = lambda self, t, y: (-y[0],)",
        "Tank.nonnegative = False",
        "Tank.forcing_period = 2.0",
        "Tank.state_unit = 'mg'",
        "Tank.events = lambda self: [] if self else None",
    ],
)
def test_each_kind_of_edit_changes_the_digest(tank, edit):
    model = tank.Tank()
    before = digest_of(model)
    assert before.portable and digest_of(model) == before
    exec(edit, vars(tank))
    assert digest_of(model) != before


def test_values_comments_and_a_reload_leave_the_digest_alone(tank):
    before = digest_of(tank.Tank())
    assert digest_of(tank.Tank(k=7.0)) == before == digest_of(load(f"# A note.\n{SOURCE}").Tank())


def test_a_change_is_seen_under_transformations_and_when_it_is_undone(tank):
    model, y = tank.Tank(), np.ones(1)

    def answers():
        batch = jax.vmap(lambda y: rate(model, y))(np.ones((2, 1)))[0]
        return rate(model, y), batch, jax.jit(lambda y: rate(model, y))(y), jax.grad(rate)(model, y).k

    for weight in (1.0, 3.0, 1.0):
        tank.WEIGHTS[:] = weight
        assert_allclose(answers(), [2 - weight] * 3 + [-weight])


def test_a_library_that_files_a_model_by_its_class_is_made_to_forget_it(tank):
    @program
    def one_step(model):
        return diffrax.diffeqsolve(diffrax.ODETerm(model), diffrax.Euler(), 0, 1, 1.0, jnp.ones(1)).ys[0, 0]

    assert one_step(tank.Tank()) == 2
    tank.SUPPLY = 5.0
    assert one_step(tank.Tank()) == 5


def test_a_finding_about_structure_is_made_again():
    leak = [0.0]

    class Exchange(jp.Model):
        states = ("A", "B")
        y0 = (1.0, 1.0)

        def rates(self, t, y):
            return y[1] - y[0], y[0] - y[1] - leak[0] * y[1]

    assert structure(Exchange()).totals == 1
    leak[0] = 0.1
    assert structure(Exchange()).totals == 0


def test_a_model_that_closes_over_a_tracer_is_never_kept():
    def rate_with(supply):
        class Fed(jp.Model):
            states = ("N",)
            y0 = (1.0,)

            def rates(self, t, y):
                return (supply**2 - y[0],)

        return rate(Fed(), np.ones(1))

    assert [jax.grad(rate_with)(supply) for supply in (2.0, 3.0)] == [4, 6]


def test_a_callback_is_told_by_what_it_holds_and_stays_off_the_disk(compilations):
    class Table:
        def __init__(self, value):
            self.value = value

        def __call__(self, y):
            return np.full(1, self.value)

    class Read(jp.Model):
        states = ("N",)
        y0 = (1.0,)

        def rates(self, t, y):
            return jax.pure_callback(tables[-1], jax.ShapeDtypeStruct((1,), float), y)

    tables = [Table(1.0)]
    assert rate(Read(), np.ones(1)) == 1 and not digest_of(Read()).portable
    compilations.clear()
    assert float(rate(Read(), np.ones(1))) == 1 and not compilations
    tables.append(Table(2.0))
    assert rate(Read(), np.ones(1)) == 2


def test_a_study_and_its_threads_trace_a_model_once():
    traces = []

    class Counted(jp.Model):
        states = ("N",)
        y0 = (1.0,)
        scale: float = eqx.field(static=True, default=1.0)

        def rates(self, t, y):
            traces.append(t)
            return -self.scale * y

    model = Counted()
    assert rate(model, np.ones(1)) == -1
    traces.clear()
    with unchanged(), thread_pool(2) as pool:
        rate(model, np.ones(1))
        assert list(pool.map(lambda y: rate(model, np.full(1, y)), [1.0, 2.0])) == [-1, -2]
    assert len(traces) == 1
    assert rate(Counted(scale=2.0), np.ones(1)) == -2


def test_a_computed_start_gives_the_same_digest_from_the_first():
    model = load(SOURCE.replace("(START,)", "(START / self.k,)")).Tank()
    assert digest_of(model) == digest_of(model)
    del sys.modules["tank"]


def test_a_model_whose_first_trace_differs_does_not_compile_at_every_call(compilations):
    traces = []

    class Warming(jp.Model):
        states, y0 = ("N",), (1.0,)

        def rates(self, t, y):
            traces.append(None)
            return (-y[0] * 1.0,) if len(traces) == 1 else (-y[0],)

    model, slope = Warming(), program(lambda model, y: model(0.0, y))
    traces.clear()
    with unchanged():
        slopes = [slope(model, np.full(1, y)).item() for y in (1.0, 2.0)]
        compilations.clear()
        slopes += [slope(model, np.full(1, y)).item() for y in (3.0, 4.0)]
    assert slopes == [-1, -2, -3, -4] and not compilations
