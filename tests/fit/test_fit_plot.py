"""What the figures of a fit hold."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fitting_cases import TIMES, Decay, decay_data
from numpy.testing import assert_allclose

import jaxplankton as jp


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_data_curve_and_residuals():
    data = decay_data()
    line = np.poly1d(np.polyfit(TIMES, np.log(data.value), 1))
    left, right = jp.fit(Decay(), data, ["k"]).plot()
    curve, points, _ = left.lines
    assert left.get_yscale() == "log" and left.get_ylabel() == "P"
    assert_allclose(np.log(curve.get_ydata()), line(np.asarray(curve.get_xdata())), atol=1e-6)
    assert_allclose(points.get_ydata(), data.value)
    assert_allclose(right.lines[0].get_ydata(), np.log(data.value) - line(TIMES), atol=1e-6)


def test_series_labels_stay_text_and_zeros_stand_at_the_limit(tmp_path):
    data = pd.concat([decay_data(series=r"$\bad{$"), decay_data(seed=1, series="_b")])
    fit = jp.fit(
        Decay(), data.assign(value=data.value.where(data.value > 0.7, 0)), ["k"], detection_limit=0.7
    )
    panels = fit.plot()
    assert set(panels[0].lines[2].get_ydata()) == {0.7}
    assert len(panels[0].figure.legends[0].texts) == 2
    jp.plot.save(panels, tmp_path / "fit.png")
    ax = plt.subplots()[1]
    assert fit.plot(ax, log=False) is ax and ax.get_yscale() == "linear"
    with pytest.raises(ValueError, match="no state"):
        fit.plot(states="Q")


def test_profiles():
    profile = jp.fit(Decay(), decay_data(), ["k"]).profile(["k", "y0.P"])
    panels = jp.plot.profiles(profile)
    assert [ax.get_xlabel() for ax in panels] == ["k", "y0.P"]
    assert_allclose(panels[0].lines[0].get_ydata(), profile.sse[profile.parameter == "k"])
    assert panels[0].lines[1].get_ydata()[0] == profile.attrs["threshold"]
