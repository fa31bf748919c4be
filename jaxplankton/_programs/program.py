"""Compiling a solver."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from .._numerics.tracing import is_traced

Function = TypeVar("Function", bound=Callable)
UNOPTIMISED = {"xla_backend_optimization_level": 0}


def program(function: Function) -> Function:
    """`eqx.filter_jit`, except that a direct call on a CPU skips the optimisation of machine code.

    One solve takes milliseconds and that pass takes seconds. Under a transformation it is kept.
    """
    tuned = eqx.filter_jit(function)
    quick = eqx.filter_jit(function, compiler_options=UNOPTIMISED)  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # Inside `jit` even an operation on constants is traced.
        direct = not is_traced((args, jax.lax.neg(0.0))) and jax.default_backend() == "cpu"
        return (quick if direct else tuned)(*args)

    return cast(Function, call)
