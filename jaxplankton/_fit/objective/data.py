"""The type of the arrays that pass between Python and the compiled objective."""

import numpy as np
from jaxtyping import Array

# NumPy's while a problem is posed and its results are read, and JAX's within a program.
Data = Array | np.ndarray
