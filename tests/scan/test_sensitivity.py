import jax
import jax.numpy as jnp
import numpy as np
import pytest
from classics import RosenzweigMacArthur

import jaxplankton as jp

WEB = RosenzweigMacArthur()


def prey(m):
    return jp.equilibrium(m, (0.3, 1.0)).y[0]


def test_an_equilibrium_matches_its_closed_form():
    # P = h q / (e g - q)
    table = jp.sensitivity(prey, WEB)
    assert table.attrs["result"] == pytest.approx(0.25)
    expected = {"r": 0, "K": 0, "g": -1.25, "h": 1, "e": -1.25, "q": 1.25}
    assert table.elasticity.to_dict() == pytest.approx(expected, abs=1e-9)
    assert table.loc["q", ["value", "derivative"]].tolist() == pytest.approx([0.1, 3.125])


def test_a_failed_solver_raises():
    with pytest.raises(jp.SolveError, match="invalid_parameter"):
        jp.sensitivity(prey, WEB.replace(q=np.nan))


def test_array_parameters_have_a_row_for_each_element():
    class Pair(jp.Model):
        states = ("P", "Q")
        y0 = (1.0, 1.0)
        K: jax.Array = (2.0, 3.0)

        def rates(self, t, y):
            return y * (self.K - y)

    table = jp.sensitivity(lambda m: m.K[0] * m.K[1] ** 2, Pair(), "K")
    assert table.elasticity.to_dict() == pytest.approx({"K[0]": 1, "K[1]": 2})


def test_a_loop_that_reverse_mode_refuses():
    def doubled(m):
        return jax.lax.while_loop(lambda x: x < 20, lambda x: 2 * x, m.K)

    assert jp.sensitivity(doubled, WEB, ["K"]).derivative.tolist() == [8]


def test_zero_has_no_elasticity_and_nan_warns():
    assert jp.sensitivity(lambda m: m.K - 3, WEB).elasticity.isna().all()
    with pytest.warns(UserWarning, match="no derivative"):
        assert jp.sensitivity(lambda m: jnp.log(-m.K), WEB).derivative.isna().all()


@pytest.mark.parametrize("fn", [lambda m: jnp.ones(2), lambda m: m.K > 1, lambda m: m])
def test_anything_but_one_real_number_is_refused(fn):
    with pytest.raises(ValueError, match="one real number"):
        jp.sensitivity(fn, WEB)
