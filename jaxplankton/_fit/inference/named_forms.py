"""The member of each named family of closures that is nearest to a curve of mortality."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from ...closures import BY_NAME, Closure

# A parameter stays within this many e-folds of its first guess, which is as good as 0 or infinity.
_REACH = 12.0
# A named form is only a summary of the spline, so its fit may stop early.
_TOLERANCE = 1e-5


def nearest_forms(Z: np.ndarray, mortality: np.ndarray) -> dict[str, Closure]:
    """By least squares in the logarithm of the loss per capita, which is `mortality` at `Z`."""
    middle, rate = np.exp(np.mean(np.log(Z))), np.exp(np.mean(np.log(mortality)))
    guesses = {
        "linear": (rate,),
        "quadratic": (rate / middle,),
        "power": (rate / middle**0.5, 1.5),
        "mixed": (rate / 2, rate / middle / 2),
        "hyperbolic": (2 * rate, middle),
        "sigmoid": (2 * rate, middle),
    }
    forms, at = {}, jnp.asarray(Z)
    for name, guess in guesses.items():

        def misfit(logs: np.ndarray, form: type[Closure] = BY_NAME[name]) -> np.ndarray:
            return np.log(np.asarray(form(*np.exp(logs))(at)) / Z / mortality + 1e-300)

        first = np.log(guess)
        found = least_squares(misfit, first, bounds=(first - _REACH, first + _REACH), ftol=_TOLERANCE)
        forms[name] = BY_NAME[name](*np.exp(found.x))
    return forms
