"""Array states and outputs: their names, shapes, starts and mistakes."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_cases import Decays
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxplankton as jp
from jaxplankton._model.checks import check_model
from jaxplankton._model.layout import Layout
from jaxplankton._model.outputs import output_layout
from jaxplankton._model.states import flat_start, state_names

TS = np.array([0.0, 1.0, 2.0])
P = np.array([1.0, 2.0, 3.0]) * np.exp(-np.outer(TS, [0.1, 0.2, 0.4]))


def changed(base=Decays, **members):
    return type("Mine", (base,), members)()


@given(st.lists(st.lists(st.integers(1, 3), max_size=3).map(tuple), min_size=1, max_size=4))
def test_every_element_is_found_under_its_name(shapes):
    layout = Layout(tuple("ABCD"[: len(shapes)]), tuple(shapes))
    flat = np.arange(layout.size)
    assert [layout.take(flat, element) for element in layout.elements] == flat.tolist()
    for name, shape, part in zip(layout.names, shapes, layout.unpack(flat), strict=False):
        assert part.shape == shape and np.array_equal(part, layout.indices(name))


def test_a_run_is_flat_and_gives_each_name_its_own_shape():
    run = jp.simulate(Decays(), TS)
    assert state_names(Decays())[:6] == ("N", "P[0]", "P[1]", "P[2]", "G[0,0]", "G[0,1]")
    assert run.ys.shape == (3, 8) and run["G"].shape == (3, 2, 2) and "chl" in run and "Q" not in run
    assert_allclose(run["P"], P, rtol=1e-9)
    assert_allclose([run["G[1, 0]"], run["clock"]], [np.exp(-TS), TS], rtol=1e-9)
    assert_allclose([run["chl"], run["loss[2]"]], [1.6 * P.sum(1), 0.4 * P[:, 2]], rtol=1e-9)
    with pytest.raises(KeyError, match="did you mean 'chl'"):
        run["Chl"]
    with pytest.raises(ValueError, match=r"P has shape \(3,\)"):
        run["P[3]"]


def test_a_dataset_has_dimensions_coordinates_and_units():
    data = jp.simulate(Decays(), TS).to_xarray()
    assert list(data) == ["N", "P", "G", "chl", "loss", "clock"]
    assert (data["G"].dims, data["loss"].dims) == (("time", "row", "column"), ("time", "size"))
    assert [data[name].attrs["units"] for name in ("P", "chl", "size", "time")] == ["mmol", "mg", "µm", "day"]
    assert_allclose(data["P"].sel(size=16), P[:, 2], rtol=1e-9)
    assert data["row"].values.tolist() == ["top", "bottom"]


def test_outputs_have_derivatives_and_a_failed_member_spoils_no_other():
    def chl(model):
        batch = jax.vmap(lambda P: jp.simulate(model.replace(P=P), TS))(jnp.array([1.0, jnp.nan]))
        return batch["chl"][0, -1]

    gradient = jax.grad(chl)(Decays())
    left = np.exp(-2 * np.array([0.1, 0.2, 0.4]))
    assert_allclose([gradient.ratio, *gradient.k], [left.sum(), *(-2 * 1.6 * left)], rtol=1e-8)


def test_a_batch_is_labelled_member_by_member():
    data = jax.vmap(lambda s: jp.simulate(Decays(smallest=s, ratio=s), TS))(jnp.array([1.0, 2.0])).to_xarray()
    assert_allclose(data["chl"], [P.sum(1), 2 * P.sum(1)], rtol=1e-9)
    assert data["P"].dims == ("batch", "time", "size") and data["size"].values[1].tolist() == [2, 8, 32]


def test_starts_are_replaced_whole_or_by_element():
    model = Decays().replace(**{"P[1]": 7.0, "G": 2.0}).replace(**{"y0.G[1,1]": 5.0})
    assert flat_start(model).tolist() == [1, 1, 7, 3, 2, 2, 2, 5] and model.y0[2].shape == (2, 2)
    for start in (flat_start(model), model.y0, dict(zip("NPG", model.y0, strict=True))):
        assert flat_start(Decays().replace(y0=start)).tolist() == flat_start(model).tolist()


def test_a_start_that_is_a_field_may_hold_arrays():
    class Field(jp.Model):
        states = ("N", "P")
        y0: tuple = (1.0, (2.0, 3.0))

        def rates(self, t, y):
            return -y[0], -y[1]

    assert Field()(0.0, flat_start(Field())).tolist() == [-1, -2, -3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: changed(rates=lambda m, t, y: (y[0], y[1][:2], y[2])), r"shape \(2,\) for P, but .* \(3,\)"),
        (lambda: changed(rates=lambda m, t, y: (y[1], y[1], y[2])), "for N, but .* one value"),
        (lambda: changed(rates=lambda m, t, y: jnp.zeros(8)), r"3 states \(N, P \(3\), G \(2 × 2\)\)"),
        (lambda: changed(dims={"G": "row"}), r"dims gives G .* shape \(2, 2\)"),
        (lambda: changed(dims={"P": "row", "G": ("row", "x")}), "G has 2 values along 'row', but P has 3"),
        (lambda: changed(coords={"size": [1, 2]}), "but P has 3 values"),
        (lambda: changed(dims={"P": "N"}), "name of a state or output"),
        (lambda: changed(outputs=lambda m, t, y: {"P": y[0]}), "'P', which is also the name of a state"),
        (lambda: changed(outputs=lambda m, t, y: {"k": y[0]}), "'k', which is also the name of a parameter"),
        (lambda: Decays().replace(P=[1, 2]), r"start of P must be one number or have shape \(3,\)"),
        (lambda: Decays().replace(y0=(1, [1, 2], 1)), r"gives P shape \(2,\)"),
        (lambda: Decays().replace(y0=(1, [1, -2, 1], 1)), r"negative P\[1\]"),
        (lambda: jp.models.WaterColumn(n=0), "n must be a whole number"),
    ],
)
def test_a_mistake_names_its_state(call, message):
    with pytest.raises(ValueError, match=message):
        check_model(call())


def test_inherited_outputs_lapse_with_new_rates_and_give_way_to_parameters():
    class Named(jp.models.NPZ):
        grazing: float = 1.0

    assert output_layout(Named()).names == ("uptake", "closure_loss", "export")
    assert not output_layout(changed(jp.models.NPZ, rates=lambda m, t, y: -y)).names
    check_model(changed(rates=lambda m, t, y: y))


@pytest.mark.parametrize(
    "members",
    [
        {"outputs": ("P",)},
        {"outputs": lambda m, run: run},
        {"outputs": lambda m, t, y: (y[0],)},
        {"outputs": lambda m, t, y: {"chl": np.exp(y[0])}},
        {"dims": 3},
        {"coords": (47.0, -20.0)},
        {"totals": 10.0, "__annotations__": {"totals": float}},
    ],
)
def test_a_member_that_means_something_else_is_left_alone(members):
    model = changed(jp.Model, states=("P",), y0=(1.0,), rates=lambda m, t, y: -y, **members)
    with pytest.warns(UserWarning, match=f"Mine.{next(iter(members))} is ignored"):
        check_model(model)
    assert not output_layout(model).names


def test_a_field_with_a_members_name_needs_no_default():
    class Older(jp.Model):
        states, y0 = ("P",), (1.0,)
        totals: float
        k: float

        def rates(self, t, y):
            return self.totals - self.k * y

    with warnings.catch_warnings(action="ignore"):
        assert Older(3.0, 1.0).replace(totals=4.0)(0.0, [1.0]).tolist() == [3.0]


def test_a_scan_labels_arrays_and_varies_one_element():
    def last(model):
        run = jp.simulate(model, TS)
        return {"P": run["P"][-1], "chl": run["chl"][-1], "y": run.ys[-1]}

    found = jp.scan(last, Decays(), {"y0.P[0]": [1.0, 2.0]}, progress=False)
    assert_allclose(found["P"].sel(size=1), P[-1, 0] * np.array([1, 2]), rtol=1e-9)
    assert_allclose(found["y"].sel(state="P[2]"), P[-1, 2], rtol=1e-9)
    assert found["chl"].attrs["units"] == "mg"
