import numpy as np
import pytest
from classics import RosenzweigMacArthur
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplankton as jp

NPZ, WEB = jp.models.NPZ(), RosenzweigMacArthur()


def test_the_published_box_is_filled_within_the_constraints():
    points = jp.sample(NPZ, 20_000)
    assert points.shape == (20_000, 14) and (points.alpha + points.beta <= 1).all()
    np.testing.assert_allclose([points.q.min(), points.q.max()], [0.015, 0.15], rtol=2e-3)
    # The rectangle of alpha and beta, less the triangle above alpha + beta = 1, has this centroid.
    rectangle, triangle = 0.3 * 0.47, 0.3**2 / 2
    assert points.alpha.mean() == pytest.approx(
        (0.35 * rectangle - 0.4 * triangle) / (rectangle - triangle), 1e-3
    )


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_points_are_even_and_repeatable(seed):
    ranges = {"K": (2, 10), "y0.P": (0, 8)}
    points = jp.sample(WEB, 64, ranges, seed=seed)
    assert (np.histogram2d(points.K, points["y0.P"], 8, list(ranges.values()))[0] == 1).all()
    assert jp.sample(WEB, 100, ranges, seed=seed)[:64].equals(points)
    assert not jp.sample(WEB, 64, ranges, seed=seed + 1).equals(points)


@pytest.mark.parametrize(
    ("model", "n", "ranges", "message"),
    [
        (WEB, 5, None, "no range to sample"),
        (WEB, 5, ["K"], "no published range"),
        (WEB, 5, {"K": (2, 1)}, "low < high"),
        (WEB, 5, {"K": 2}, r"\(low, high\)"),
        (NPZ, 0, None, "positive whole"),
        (NPZ, 5, ["n0"], "did you mean 'N0'"),
        (NPZ, 5, {"alpha": (0.8, 0.9)}, "constraints"),
    ],
)
def test_bad_input(model, n, ranges, message):
    with pytest.raises(ValueError, match=message):
        jp.sample(model, n, ranges)
