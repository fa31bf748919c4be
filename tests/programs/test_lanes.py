import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from classics import RosenzweigMacArthur
from equinox.internal import nonbatchable
from jax import lax
from jax.sharding import Mesh

import jaxplankton as jp
from jaxplankton._programs.jaxprs import trace_as_call
from jaxplankton._programs.lanes import across_lanes
from jaxplankton._programs.program import program
from jaxplankton._scan.program import over_devices
from jaxplankton._scan.trace import Job, trace

MATRIX = np.arange(12.0).reshape(3, 4)


def shapes(x):
    a = jnp.sin(x * MATRIX) + MATRIX[:1] * x + jnp.where(x > 1, 2.0, MATRIX[:, :1])
    b = jnp.concatenate([a.T[::2], MATRIX.T[1:]])[::-1]
    return (
        b.reshape(3, 5),
        jnp.stack([a, MATRIX], 2).max((0, 2)),
        jnp.split(a, 2, 1),
        lax.reshape(a, (12,), (1, 0)),
    )


def indexing_and_algebra(x):
    a, i = jnp.cos(x * MATRIX), x.astype(int)
    solved = jnp.linalg.solve(a[:, :3] + 3 * np.eye(3), a[:, 3])
    return a[i % 3], a.at[1, i % 4].add(x), jnp.sort(a), a @ MATRIX.T, solved, (a + 1j * x).conj(), 7.0


def shared_places(x):
    def row(j, a):
        written = jax.vmap(lambda b: lax.dynamic_update_index_in_dim(b, x * b[j], j + 1, 0))(a)
        return written.at[j, np.array([0, 2, 2])].add(lax.dynamic_slice(a, (j, j), (1, 3))[0])

    a = lax.fori_loop(0, 2, row, jnp.sin(x * MATRIX))
    return a[np.array([2, 0])], a[:, np.array([[3, 1]])], jnp.zeros((2, 3)).at[1].set(x), a.at[0, 1].set(2.0)


def three_branches(x):
    """No lane takes the last, which would never end."""
    branches = [
        lambda a: (x * a, 1),
        lambda a: (a + 1, 2),
        lambda a: (lax.while_loop(jnp.any, jnp.exp, a), 3),
    ]
    return lax.switch(jnp.where(x > 9, 2, x > 2), branches, jnp.ones(2))


def uneven_loops(x):
    def outer(carry):
        count, total = carry
        return count + 1, total + lax.while_loop(lambda y: y.sum() < 9 * x, lambda y: 1.5 * y, jnp.ones(2))

    each = jax.vmap(lambda a: lax.while_loop(lambda c: c[0] < a * x, lambda c: c + a, jnp.ones(3)))
    rows = jax.vmap(lambda n: lax.fori_loop(0, n, lambda _, y: y * x, jnp.ones(2)))
    return (
        lax.while_loop(lambda c: c[0] < x, outer, (0, jnp.zeros(2))),
        each(np.arange(1.0, 4)),
        rows(np.arange(4)),
    )


def shifting_carry(x):
    def step(carry, row):
        a, b, c, count = carry
        return (x * a - b + row * c, a, b, count + 1), (c, count)

    return [lax.scan(step, (x, 1.0, 2 * x, 0), np.arange(5.0), reverse=back) for back in (False, True)]


def swapping_carry(x):
    return lax.scan(lambda c, _: ((c[1], c[0], c[0]), c[2]), (x, 1.0, 2.0), length=3)


def branches_and_keys(x):
    key = jax.random.fold_in(jax.random.key(0), x.astype(int))
    key = lax.fori_loop(0, x.astype(int), lambda _, key: jax.random.split(key)[0], key)
    return lax.cond(x > 1, jnp.sqrt, jnp.exp, x), jax.random.normal(key, (2,)), jax.grad(jax.nn.softplus)(x)


def stock_diffrax(x):
    term, control = diffrax.ODETerm(lambda t, y, _: -x * y), diffrax.PIDController(1e-6, 1e-9)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, None, jnp.ones(2), stepsize_controller=control).ys


@pytest.mark.parametrize(
    "fn",
    [
        shapes,
        indexing_and_algebra,
        shared_places,
        three_branches,
        uneven_loops,
        shifting_carry,
        swapping_carry,
        branches_and_keys,
        stock_diffrax,
    ],
)
def test_lanes_equal_points_computed_alone(fn):
    # Four lanes, like some of the arrays' own axes, so that no mix-up shows as a wrong shape.
    xs = np.array([0.5, 3.7, 1.2, 6.1])
    closed, alone = trace_as_call(fn, [xs[0]]), jax.jit(fn)
    found = jax.jit(lambda xs: across_lanes(closed.jaxpr, [xs], "cpu"))(xs)
    for lane, x in enumerate(xs):
        for array, expected in zip(found, jax.tree.leaves(alone(x)), strict=True):
            np.testing.assert_allclose(array[lane], expected, rtol=1e-11, atol=1e-14, strict=True)


@pytest.mark.slow
def test_a_scan_takes_a_stiff_diffrax_solver():
    def final(m):
        return jp.simulate(m, [0.0, 2.0], solver=diffrax.Kvaerno5(), rtol=1e-8).ys[-1, 0]

    r = np.array([0.5, 2.0])
    found = jp.scan(final, RosenzweigMacArthur().replace(Z=0.0), {"r": r})
    np.testing.assert_allclose(found.value, 3 / (1 + 2 * np.exp(-2 * r)), rtol=1e-6)


@pytest.mark.parametrize("solver", [jp.equilibrium, pytest.param(jp.attractor, marks=pytest.mark.slow)])
def test_a_scan_lowers_for_cuda_with_nothing_on_the_host(solver):
    traced = trace(Job(solver, RosenzweigMacArthur(), ["q"], False, None))
    lanes_last = functools.partial(across_lanes, platform="gpu")
    tiles = jax.jit(over_devices(traced, Mesh(np.array(jax.devices()[:1]), ("devices",)), lanes_last))
    block = np.zeros((1, 1, len(traced.base), 1024))
    text = (
        tiles.trace(*traced.shared, np.int64(0), np.int64(1), block)
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    assert "stablehlo.while" in text
    assert not [word for word in ("callback", "lapack", "geev", "hybrid") if word in text]


def test_what_refuses_lanes_is_left_to_vmap():
    def fn(m):
        count, value = lax.cond(jnp.sin(1.0) > 0, lambda: (2, m.K), lambda: (3, m.q))
        return nonbatchable(count) * value

    with pytest.warns(UserWarning, match="runs by jax.vmap"):
        assert jp.scan(fn, RosenzweigMacArthur(), {"K": [1, 2]}).value.values.tolist() == [2, 4]


def test_a_users_own_large_batch_runs_in_tiles():
    def doublings(start, limits, unused):
        count, value = lax.while_loop(
            lambda c: c[1] < limits.sum(), lambda c: (c[0] + 1, 2 * c[1]), (0, start)
        )
        return count, value * limits, jnp.sin(unused), 3 * start

    batch = jax.vmap(program(doublings), (None, 1, 0), (0, 0, 0, None))
    limits, start = np.linspace(1, 900, 2 * 70).reshape(2, 70), np.float64(1.5)
    counts = np.ceil(np.log2(limits.sum(axis=0) / start))
    lowered = jax.jit(lambda limits: batch(start, limits, limits[0])[:2]).lower(limits)
    assert "tensor<3x2x32xf64>" in lowered.as_text() and "sine" not in lowered.as_text()
    for found in (lowered.compile()(limits), batch(start, limits, limits[0])):
        np.testing.assert_array_equal(found[0], counts)
        np.testing.assert_allclose(found[1], (start * 2**counts * limits).T)
    assert found[3] == 4.5
