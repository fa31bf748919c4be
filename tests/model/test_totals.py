"""A total is held only if the model keeps it at every size that it allows."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplankton as jp
from jaxplankton._model.structure import structure
from jaxplankton._model.totals import drift_status, level_status


def bloom(loss, **members):
    def rates(self, t, y):
        N, P, Z = y
        uptake, grazed, lost = N / (0.5 + N) * P, 0.3 * P * Z, 0.08 * Z**2
        return lost + 0.1 * P - uptake, uptake - 0.1 * P - grazed - loss(N, P, Z), grazed - lost

    members = {"states": ("N", "P", "Z"), "y0": (4.0, 0.02, 0.02), "rates": rates, **members}
    return type("Bloom", (jp.Model,), members)()


def above(threshold):
    return lambda N, P, Z: 0.2 * jnp.maximum(P - threshold, 0) ** 2


@pytest.mark.parametrize(
    "loss",
    [
        above(1.0),
        above(4.0),
        lambda N, P, Z: jnp.where(N < 1e-3, 0.1 * P, 0),
        lambda N, P, Z: jnp.where(P * Z > 2, 1e-4 * P, 0),
    ],
)
def test_a_loss_anywhere_within_the_total_is_found(loss):
    assert structure(bloom(loss)).totals == 0


@pytest.mark.slow
def test_the_threshold_of_a_loss_is_not_taken_for_the_equilibrium():
    class Sinking(type(bloom(above(np.inf)))):
        linear: float = 0.2
        square: float = 0.2

        def rates(self, t, y):
            excess = jnp.maximum(y[1] - 1, 0)
            loss = self.linear * excess + self.square * excess**2
            return jnp.stack(super().rates(t, y)) - loss * np.array([0, 1, 0])

    for model in (Sinking(linear=0.0), Sinking(square=0.0)):
        assert jp.equilibrium(model, throw=False).status == jp.Status.degenerate


@pytest.mark.slow
def test_a_loss_beyond_the_total_counts_only_for_a_start_that_reaches_it():
    model = bloom(above(10.0))
    assert jp.equilibrium(model).y.sum() == pytest.approx(4.04, rel=1e-12)
    with pytest.raises(jp.SolveError, match="totals = 0"):
        jp.equilibrium(model.replace(N=40.0))
    with pytest.raises(ValueError, match="totals = 0"):
        jp.equilibria(model.replace(N=40.0))
    assert drift_status(model, jnp.array([1.0, 2, 3]), jnp.array([3.0, 2, 1])) == jp.Status.ok
    assert drift_status(model, jnp.array([1.0, 2, 3]), jnp.array([3.0, 2, 0.999])) == jp.Status.not_conserved


def test_a_model_may_declare_that_it_conserves_nothing():
    assert jp.models.NPZ().totals is None
    assert structure(bloom(above(10.0), totals=0)).totals == 0


@pytest.mark.parametrize("name", ["sharada-yajnik", "hadley-forbes", "water-column"])
def test_true_totals_pass(name):
    model = jp.models.BY_NAME[name]()
    assert structure(model).totals == 1 and level_status(model) == jp.Status.ok


def test_layers_that_do_not_mix_keep_a_total_each():
    class Unmixed(jp.models.WaterColumn):
        def rates(self, t, y):
            return jp.models.WaterColumn(n=self.n, kv=0.0).rates(t, y)

    weights = structure(Unmixed(n=4)).weights
    layers = np.tile(np.eye(4), 3)
    assert len(weights) == 4 and np.linalg.matrix_rank(np.vstack([weights, layers]), tol=1e-9) == 4


@pytest.mark.parametrize(
    ("jump", "totals"), [(lambda t, y: 0.5 * y, 0), (lambda t, y: (y[0] + y[1] / 3, 2 * y[1] / 3, y[2]), 1)]
)
def test_a_total_must_outlast_every_event(jump, totals):
    assert structure(bloom(above(10.0), events=lambda self: [jp.every(1.0, jump)])).totals == totals
