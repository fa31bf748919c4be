import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxplankton as jp
from jaxplankton import models
from jaxplankton._cli import main


class Rings(jp.Model):
    """(x, y) starts to oscillate where a b = 1, z tips where c = d²/4, and w is lost where e = f."""

    states = ("x", "y", "z", "w")
    y0 = (1.1, 1.0, 2.0, 1.0)
    a: float = jp.parameter(0.5, limits=(0, 0.9))
    b: float = 1.0
    c: float = 0.1
    d: float = 2.0
    e: float = 0.05
    f: float = 1.0
    offset: float = 0.0

    def rates(self, t, state):
        x, y, z, w = state
        growth = self.a * self.b - 1 + self.offset
        return (
            growth * (x - 1) - (y - 1),
            growth * (y - 1) + (x - 1),
            self.d * z - z**2 - self.c,
            w * (self.f - self.e - w),
        )


ROOT_HALF = np.sqrt(0.5)


@pytest.mark.parametrize(
    ("values", "kind", "distance", "direction"),
    [
        ({}, "hopf", np.log(2) * ROOT_HALF, {"a": ROOT_HALF, "b": ROOT_HALF}),
        ({"b": 3.0}, "hopf", np.log(1.5) * ROOT_HALF, {"a": -ROOT_HALF, "b": -ROOT_HALF}),
        ({"c": 0.7}, "fold", -np.log(0.7) / 5**0.5, {"c": 5**-0.5, "d": -2 * 5**-0.5}),
        ({"e": 0.8}, "branch_point", -np.log(0.8) * ROOT_HALF, {"e": ROOT_HALF, "f": -ROOT_HALF}),
    ],
    ids=["cycling", "from the unstable side", "tipping", "losing a species"],
)
def test_each_kind_of_margin_has_its_closed_form(values, kind, distance, direction):
    found = jp.margin(Rings(**values))
    assert found.kind == jp.Crossing[kind] and found.distance == pytest.approx(distance, rel=1e-8)
    expected = dict.fromkeys(Rings().parameters, 0.0) | direction
    assert {name: float(share) for name, share in found.direction.items()} == pytest.approx(
        expected, abs=1e-7
    )


def test_a_limit_is_respected():
    found = jp.margin(Rings(a=0.8, b=0.6))
    assert (found.model.a, found.model.b) == pytest.approx((0.9, 1 / 0.9), rel=1e-8)
    assert found.distance == pytest.approx(np.hypot(np.log(0.9 / 0.8), np.log(0.9 * 0.6)), rel=1e-8)


def test_scales_weigh_the_logarithms():
    scales = dict.fromkeys("cdef", 1e-3) | {"a": 0.1, "b": 0.2, "offset": 1.0}
    found = jp.margin(Rings(offset=1e-300), {name: scales[name] for name in Rings().parameters})
    assert found.distance == pytest.approx(np.log(2) / np.hypot(0.1, 0.2), rel=1e-8)
    assert "local minimum" in repr(found) and jp.plot.margin(found).get_yticklabels()[0].get_text() == "b"
    plt.close("all")


@pytest.mark.parametrize(
    ("over", "message"),
    [
        (["offset"], "not positive"),
        (["A"], "did you mean 'a'"),
        ({"a": 0}, "positive number"),
        ([], "needs a param"),
        (["a", "a"], "twice"),
    ],
)
def test_bad_input_is_refused(over, message):
    with pytest.raises(ValueError, match=message):
        jp.margin(Rings(), over)


@pytest.mark.slow
def test_gradients_in_a_batch_with_failed_lanes():
    def distance(b):
        found = jp.margin(Rings(b=b), ["a", "b"])
        return found.distance, found.status

    (distances, status), slopes = jax.vmap(jax.value_and_grad(distance, has_aux=True))(
        jnp.array([1.2, np.nan, 1e-9])
    )
    assert list(status) == [jp.Status.ok, jp.Status.invalid_parameter, jp.Status.no_bifurcation]
    np.testing.assert_allclose(distances, [-np.log(0.6) * ROOT_HALF, np.nan, np.nan], rtol=1e-8)
    np.testing.assert_allclose(slopes, [-ROOT_HALF / 1.2, np.nan, np.nan], rtol=1e-7)


def npz_growth(p):
    """The leading growth rate of the NPZ model's coexistence state, which is a root of a quadratic."""
    a, b, c, e, k, r, s, N0, alpha, beta, gamma, lam, mu, q = p
    P = mu * np.sqrt(q / (alpha * lam - q))
    light, loss, lost = a * P / (b + c * P), (r + s + k) * P, 1 - beta - alpha * gamma
    supply = k * N0 - (s + k) * P + lost * loss
    N = max(np.roots([k, k * e - supply + lost * light, -supply * e]))

    def rates(N, P, Z):
        uptake, grazing = N * a * P / ((e + N) * (b + c * P)), lam * P**2 / (mu**2 + P**2) * Z
        return (
            -uptake + r * P + beta * grazing + gamma * q * Z + k * (N0 - N),
            uptake - (r + s + k) * P - grazing,
            alpha * grazing - q * Z,
        )

    y = np.array([N, P, alpha * (light * N / (e + N) - loss) / q])
    return np.linalg.eigvals(np.array(rates(*(y[:, None] + 1e-30j * np.eye(3)))).imag / 1e-30).real.max()


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.075, 0.11, 0.133])
def test_the_npz_model_against_searches_from_many_starts(q):
    model = models.NPZ().replace(q=q)
    values, random = np.array([float(value) for value in model.parameters.values()]), np.random.default_rng(0)
    boundary = {"type": "eq", "fun": lambda change: np.nan_to_num(npz_growth(values * np.exp(change)), nan=1)}
    distances = []
    for start in random.normal(0, 0.05, (24, 14)):
        try:
            with np.errstate(invalid="ignore"):
                search = minimize(
                    lambda change: change @ change, start, method="SLSQP", constraints=boundary, tol=1e-14
                )
        except np.linalg.LinAlgError:
            continue
        distances += [np.sqrt(search.fun)] * search.success
    found = jp.margin(model)
    assert found.distance == pytest.approx(min(distances), rel=1e-6)
    assert npz_growth([float(value) for value in found.model.parameters.values()]) == pytest.approx(
        0, abs=1e-10
    )


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    assert main(["margin", "npz", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "npz-margin.csv")
    assert "local" in capsys.readouterr().out and (tmp_path / "npz-margin.png").exists()
    np.testing.assert_allclose(
        np.log(table.boundary / table.value), table.distance * table.direction, atol=1e-12
    )
