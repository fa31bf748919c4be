"""`jp.sensitivity`."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._model.model import Model
from .._model.names import find_parameter, list_parameters
from .._model.structure import check_model
from .._programs.digest import unchanged
from .._solvers.method import finding_stiffness


@unchanged()
def sensitivity(fn: Callable[[Any], Any], model: Model, names: Iterable[str] | None = None) -> pd.DataFrame:
    """How one number responds to each parameter of a model.

    Args:
        fn: A function from a model to one real number, such as `lambda m: jp.cycle(m).period`.
        model: The model.
        names: The parameters to list, by default all.

    Returns:
        A DataFrame by parameter: its `value`, the `derivative` of `fn` in it, and the `elasticity`, which is
        the relative change of `fn` per relative change of the parameter (NaN where `fn` is 0). An array
        parameter has a row for each element. `attrs["result"]` is `fn(model)`. A solver that fails raises
        `SolveError`.

    Examples:
        >>> table = jp.sensitivity(lambda m: jp.cycle(m).period, jp.models.NPZ().replace(q=0.11))
        >>> round(float(table.derivative["q"]), 2)
        169.1

    All the derivatives come from one pass of automatic differentiation. For elasticities see Caswell (2019),
    Sensitivity Analysis: Matrix Methods in Demography and Ecology.
    """
    if isinstance(fn, Model) or not callable(fn):
        raise ValueError(
            "the function comes first, as in jp.sensitivity(lambda m: jp.cycle(m).period, model)"
        )
    check_model(model)
    if names is None:
        chosen = list_parameters(model)
    else:
        chosen = [find_parameter(model, name) for name in ([names] if isinstance(names, str) else names)]
    rows = [element for parameter in chosen for element in parameter.elements()]
    # A fresh function, because JAX would remember what `fn` returned before its closure changed.
    jax.eval_shape(lambda m: _one_number(fn(m)), model)

    result, gradient = _differentiate(lambda m: _one_number(fn(m)), model)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(gradient)]
    value = np.array([float(row.value) for row in rows])
    derivative = np.array([leaves[row.leaf][row.element] for row in rows], float)
    if np.isnan(result):
        fn(model)  # Outside a transformation, the solver that failed says why.
        derivative[:] = np.nan
    if undefined := [row.name for row, slope in zip(rows, derivative, strict=True) if np.isnan(slope)]:
        warnings.warn(
            f"the function is {result:g} and has no derivative in {', '.join(undefined)}", stacklevel=2
        )
    with np.errstate(invalid="ignore"):
        elasticity = derivative * value / (result or np.nan)
    table = pd.DataFrame(
        {"value": value, "derivative": derivative, "elasticity": elasticity},
        index=pd.Index([row.name for row in rows], name="parameter"),
    )
    table.attrs["result"] = result
    return table


@finding_stiffness()
def _differentiate(fn: Callable[[Any], Any], model: Model) -> tuple[float, Model]:
    try:
        result, gradient = jax.value_and_grad(fn)(model)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        gradient, result = jax.jacfwd(lambda m: (fn(m),) * 2, has_aux=True)(model)
    return float(result), gradient


def _one_number(returned: Any) -> Any:
    if not eqx.is_array_like(returned):
        found = f"a {type(returned).__name__}"
    elif np.size(returned) != 1:
        found = f"an array of shape {np.shape(returned)}"
    elif not jnp.issubdtype(jnp.result_type(returned), jnp.floating):
        found = f"a value of type {jnp.result_type(returned)}"
    else:
        return jnp.reshape(returned, ())
    raise ValueError(
        f"the function must return one real number, not {found}; pick one, as in "
        "lambda m: jp.cycle(m).period or lambda m: jp.equilibrium(m)['P']"
    )
