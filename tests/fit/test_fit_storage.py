"""Saving and loading a fit."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import pytest
from fitting_cases import Decay, decay_data

import jaxplankton as jp
from jaxplankton import closures, models
from jaxplankton._fit.files.stored_model import decode, encode
from jaxplankton._model.scales import start_of


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data = pd.concat([decay_data(series="warm/é"), decay_data(seed=1, series="=cold")])
    fit = jp.fit(Decay(factor=2), data, {"k": (0.01, None)}, detection_limit=0.5, scales={"P": 3}, level=0.9)
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fit.save(path)
    return fit, path


@pytest.mark.parametrize("model", [Decay, Decay(k=7, factor=9)])
def test_a_users_model_comes_back(saved, model):
    fit, path = saved
    loaded = jp.load(path, model=model)
    assert str(loaded) == str(fit) and loaded.settings == fit.settings and loaded.scales == fit.scales
    assert loaded.model.parameters == fit.model.parameters and np.array_equal(loaded.y0, fit.y0)
    for name in ("estimates", "correlation", "observations"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_exact=True)
    pd.testing.assert_frame_equal(loaded.profile("k", [0.2]), fit.profile("k", [0.2]))


def test_a_missing_other_or_edited_class_is_refused(saved):
    with pytest.raises(ValueError, match="your own model, 'Decay'.*model="):
        jp.load(saved[1])
    with pytest.raises(ValueError, match="a fit of 'Decay', not of NPZ"):
        jp.load(saved[1], model=models.NPZ)
    edited = type("Decay", (Decay,), {"rates": lambda self, t, y: -self.k * y**2})
    with pytest.raises(ValueError, match="not those that were fitted"):
        jp.load(saved[1], model=edited)


def test_a_damaged_file_is_refused(saved, tmp_path):
    path = tmp_path / "damaged.nc"
    saved[0].save(path)
    with h5py.File(path, "r+") as file:
        del file["estimates"]
    with pytest.raises(ValueError, match="damaged"):
        jp.load(path, model=Decay)


def through_json(model, given=None):
    return decode(json.loads(json.dumps(encode(model))), given)


@pytest.mark.parametrize("name", models.BY_NAME)
def test_every_built_in_model_needs_no_class(name):
    model = models.BY_NAME[name]()
    model = model.replace(y0=1.5 * (y := start_of(model)))
    copy = through_json(model)
    assert type(copy) is type(model) and np.array_equal(copy(3.0, start_of(copy)), model(3.0, 1.5 * y))


class Cubic(closures.Closure):
    c: Any

    def __call__(self, Z):
        return self.c * Z**3


def test_a_users_closure_comes_from_an_instance():
    with pytest.raises(ValueError, match="model.closure is a 'Cubic'"):
        through_json(models.NPZ(closure=Cubic(2.0)))
    assert through_json(models.NPZ(closure=Cubic(2.0)), models.NPZ(closure=Cubic(1.0))).closure(2.0) == 16
    plain = models.NPZ(closure=lambda Z: 3 * Z)
    with pytest.raises(ValueError, match="model.closure cannot be stored"):
        through_json(plain)
    assert through_json(plain, plain).closure(2.0) == 6


def test_a_file_of_format_1_opens_whole():
    """The file and the expected values are from release 0.1.0."""
    fit = jp.load(Path(__file__).parent / "format-1.nc", model=Decay)
    assert str(fit).splitlines()[2].split() == ["k", "0.152949", "0.1476", "to", "0.1584"]
    assert str(fit).endswith(
        "sse 0.094999175 (log residuals), AICc -122.66; 4 of 4 runs came within 1% of it"
    )
    assert fit.series == ["warm", "cold"] and fit.settings.detection_limit == {"P": 0.5} and fit.dof == 19
    np.testing.assert_allclose(fit.predict([2.0]).value, [2.772141, 2.824391], rtol=1e-6)
    np.testing.assert_allclose(fit.profile("k", [0.2]).sse, 1.2291040182869812, rtol=1e-7)
