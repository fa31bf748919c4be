"""Types for code that serves both compiled programs and the Python round them."""

from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array

# An array that is JAX's within a program, and NumPy's on its way in or out.
Numbers: TypeAlias = Array | np.ndarray
# For a function that returns the kind that it was given.
Like = TypeVar("Like", Array, np.ndarray)
