"""`jp.scan`. Expected values are closed forms, or were computed with AUTO-07p and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from classics import RosenzweigMacArthur
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplankton as jp
from jaxplankton import closures, models

WEB = RosenzweigMacArthur()
NPZ = models.NPZ(closure=closures.Linear(q=0.11))


def ratio(m):
    return m.K / m.q + m.y0[0]


@settings(max_examples=15)
@given(st.lists(st.integers(1, 12), min_size=3, max_size=3), st.integers(1, 3))
def test_every_point_of_a_grid_lands_in_its_place(shape, threads):
    K, q, P = (1.0 + np.arange(size) for size in shape)
    found = jp.scan(ratio, WEB, {"K": K, "q": q, "y0.P": P}, threads=threads)
    assert found.value.dims == ("K", "q", "y0.P")
    np.testing.assert_allclose(found.value, K[:, None, None] / q[:, None] + P, rtol=1e-15)


def test_a_table_gives_a_point_a_row_and_keeps_its_index():
    table = pd.DataFrame({"K": [1, 2, 3], "P": [0.1, 0.2, 0.3]}, index=["bay", "lake", "sea"])
    found = jp.scan(ratio, WEB, table)
    np.testing.assert_allclose(found.value, [10.1, 20.2, 30.3])
    assert found.sel(point="lake").K == 2


def test_more_points_than_one_call_holds():
    K = np.arange(300_001.0)
    np.testing.assert_allclose(jp.scan(ratio, WEB, {"K": K}).value, 10 * K + 1, rtol=1e-15)


def test_a_second_call_compiles_nothing(compilations):
    jp.scan(lambda m: m.K * m.q - 7, WEB, {"K": [1, 2]})
    assert compilations
    other = WEB.replace(K=5)
    compilations.clear()
    found = jp.scan(lambda m: m.K * m.q - 7, other, {"q": np.arange(500), "e": [1, 2]})
    assert not compilations
    assert found.value[3, 0] == 8


def test_a_changed_closure_is_never_served_the_old_program():
    settings = {}

    def fn(m):
        return settings["factor"] * m.K + settings["offsets"][1] + jnp.sum(settings["offsets"] * m.K)

    for factor, offsets in ((2.0, [0.0, 1.0]), (3.0, [0.0, 1.0]), (3.0, [5.0, 1.0])):
        settings.update(factor=factor, offsets=np.array(offsets))
        assert jp.scan(fn, WEB, {"K": [1.0]}).value[0] == factor + 1 + sum(offsets)


def test_equilibria_match_the_closed_form_and_failures_are_nan():
    q, K = np.array([0.1, 0.2, 0.6, np.nan]), np.array([1.2, 3.0])
    found = jp.scan(jp.equilibrium, WEB, {"q": q, "K": K})
    P = q[:2, None] / (0.5 - q[:2, None]) + 0 * K
    np.testing.assert_allclose(found.y[:2].sel(state="P"), P, rtol=1e-10)
    np.testing.assert_allclose(found.y[:2].sel(state="Z"), (1 - P / K) * (1 + P), rtol=1e-10)
    np.testing.assert_array_equal(found.stable[:2], K < 1 + 2 * P)
    np.testing.assert_allclose(found.eigenvalues_real[:2].sum("mode"), found.trace[:2], atol=1e-12)
    assert found.status[2:, 0].values.tolist() == [jp.Status.no_equilibrium, jp.Status.invalid_parameter]
    assert found.y[2:].isnull().all() and not found.ok[2:].any()
    assert found.status.flag_meanings.split()[jp.Status.no_cycle] == "no_cycle"


def test_runs_from_many_starts_share_a_time_coordinate():
    ts, P = np.linspace(0, 4, 5), np.array([0.1, 1.0, 5.0])
    found = jp.scan(lambda m: jp.simulate(m, ts), WEB.replace(Z=0.0), {"P": P})
    assert found.ys.dims == ("P", "time", "state")
    np.testing.assert_array_equal(found.time, ts)
    logistic = 3 / (1 + (3 / P[:, None] - 1) * np.exp(-ts))
    np.testing.assert_allclose(found.ys.sel(state="P"), logistic, rtol=1e-8)


def test_nested_results_gradients_and_clashing_names():
    def fn(m):
        return {
            "K": 2 * m.K,
            "pair": (m.q, m.q * 1j),
            "slope": jax.grad(ratio)(m),
            "row": jnp.arange(4) * m.K,
        }

    found = jp.scan(fn, WEB, {"K": [1.0, 2.0]}, dims={"row": "depth"})
    assert found.K.values.tolist() == [1, 2] and found.K_result.values.tolist() == [2, 4]
    assert found.pair_1_imag[0] == 0.1 and found.row.dims == ("K", "depth")
    np.testing.assert_allclose(found.slope_q, [-100, -200])


def test_only_slow_lanes_get_a_larger_budget(pieces, needs_K_steps):
    K = np.ones(2000)
    K[::50], K[7], K[8] = 5e3, 1e5, 1e9
    found = jp.scan(lambda m: needs_K_steps(m).ys, WEB, pd.DataFrame({"K": K}))
    np.testing.assert_array_equal(found.value, np.where(K > 3e6, np.nan, 2 * K))
    budgets = sorted({budget for _, budget in pieces})
    assert [sum(v.shape[1] for v, b in pieces if b == budget) for budget in budgets] == [2000, 42, 2, 1]


def test_a_budget_that_the_user_fixed_is_kept(pieces, needs_K_steps):
    found = jp.scan(functools.partial(needs_K_steps, max_steps=20), WEB, {"K": [15, 50]})
    np.testing.assert_array_equal(found.ys, [30, np.nan])
    assert found.status[1] == jp.Status.undecided and len(pieces) == 1


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_search_inside_a_transformation_keeps_its_whole_budget(transform, needs_K_steps):
    found = jp.scan(transform(lambda m: needs_K_steps(m).ys), WEB, {"K": [1e6]})
    assert found["value" if transform is jax.jit else "K_result"] == (2e6 if transform is jax.jit else 2)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_map_of_attractors_has_the_reference_periods():
    found = jp.scan(jp.attractor, NPZ, {"q": [0.075, 0.09, 0.1, 0.11, 0.149], "N0": [0.6]}).squeeze()
    assert [jp.Kind(kind).name[0] for kind in found.kind.values] == list("eccce")
    np.testing.assert_allclose(found.period[1:4], [33.91824722866, 33.00188060791, 33.82939604458], rtol=1e-6)
    np.testing.assert_allclose(found["mean"][0], [0.304038945725, 0.035, 0.07124191262233], rtol=1e-9)
    assert found.extinct[-1].values.tolist() == [False, False, True]


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_map_of_cycles_holds_no_orbits():
    found = jp.scan(jp.cycle, NPZ, {"q": [0.075, 0.11]})
    assert found.status.values.tolist() == [jp.Status.no_cycle, jp.Status.ok]
    np.testing.assert_allclose(found.period, [np.nan, 33.82939604458], rtol=1e-8)
    np.testing.assert_allclose(found.multipliers_real[1], [0.0421734722877, 0.009743577731163], rtol=1e-6)
    assert "ys" not in found and found.period.units == "day"


def test_passing_a_limit_of_meaning_warns():
    with pytest.warns(UserWarning, match="N0 = -1 has no meaning"):
        jp.scan(lambda m: m.a, NPZ, {"N0": [-1.0, 1.0]})
    with pytest.warns(UserWarning, match=r"alpha \+ beta"):
        jp.scan(lambda m: m.a, NPZ, {"alpha": [0.2, 0.9]})


@pytest.mark.parametrize(
    ("fn", "values", "options", "message"),
    [
        (ratio, {"k": [1]}, {}, "did you mean 'K'"),
        (ratio, {}, {}, "nothing to scan"),
        (ratio, {"K": []}, {}, "empty"),
        (ratio, {"K": 3}, {}, "one number"),
        (ratio, {"K": ["a"]}, {}, "real numbers"),
        (ratio, {"P": [-1]}, {}, "at least 0"),
        (ratio, {"P": [1], "y0.P": [1]}, {}, "same thing"),
        (ratio, [1, 2], {}, "as a dict"),
        (ratio, {name: np.ones(10**5) for name in "Kqe"}, {}, "store="),
        (ratio, {"K": [1]}, {"tile": 0}, "tile must be"),
        (ratio, {"K": [1]}, {"dims": {"valu": "x"}}, "did you mean 'value'"),
        (ratio, {"K": [1]}, {"client": "scheduler"}, "dask.distributed.Client"),
        (WEB, {"K": [1]}, {}, "function comes first"),
        (lambda m: 1.0 if m.K > 1 else 0.0, {"K": [1]}, {}, "jnp.where"),
        (lambda m: None, {"K": [1]}, {}, "returns nothing"),
        (lambda m: "text", {"K": [1]}, {}, "must return numbers"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(fn, values, options, message, compilations):
    with pytest.raises(ValueError, match=message):
        jp.scan(fn, WEB, values, **options)
    assert not compilations


def test_a_scan_under_jit_is_refused():
    with pytest.raises(ValueError, match="jax.vmap"):
        jax.jit(lambda K: jp.scan(ratio, WEB.replace(K=K), {"q": [1]}))(1.0)


def test_several_devices_share_a_scan(script):
    text = """
        import jax, numpy as np
        from classics import RosenzweigMacArthur
        import jaxplankton as jp
        from jaxplankton._scan.program import Programs
        from jaxplankton._scan.trace import Job, trace

        def fn(m):
            return {"P": jp.equilibrium(m, (0.3, 1.0)).y[0]}

        q = np.linspace(0.05, 0.2, 1001)
        found = jp.scan(fn, RosenzweigMacArthur(), {"q": q})
        np.testing.assert_allclose(found.P, q / (0.5 - q), rtol=1e-9)
        program = Programs(trace(Job(fn, RosenzweigMacArthur(), ["q"], False, None)), None)
        [program] = [program[stage]._compiled for stage in program.blockings]
        print(len(program.output_shardings[0].device_set), program.output_shardings[0].is_fully_replicated)
    """
    assert script(text, JAX_NUM_CPU_DEVICES="3").split() == ["3", "False"]


def test_only_the_stiff_points_are_repeated_by_the_stiff_method(pieces):
    class Relaxing(jp.Model):
        """Once its transient has gone, y = 2 + (k² cos t + k sin t) / (k² + 1)."""

        states = ("y",)
        y0 = (3.0,)
        k: float = 1.0

        def rates(self, t, y):
            return self.k * (2 + jnp.cos(t) - y)

    def final(m):
        return jp.simulate(m, [0.0, 40.0]).ys[-1, 0]

    k = np.array([1.0, 1e8, 2.0, 1e9])
    found = jp.scan(final, Relaxing(), {"k": k})
    np.testing.assert_allclose(found.value, 2 + (k**2 * np.cos(40) + k * np.sin(40)) / (k**2 + 1), rtol=1e-7)
    assert [values[0].tolist() for values, _ in pieces] == [k.tolist(), [1e8, 1e9]]
