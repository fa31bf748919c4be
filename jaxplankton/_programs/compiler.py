"""From a traced program to machine code, with what a CPU needs to run it quickly and never hang."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.stages import Compiled
from jaxtyping import PyTree

from .jaxprs import Rewriter, expanded, largest_constant
from .lapack import ROUTINES, in_small_batches
from .loops import LoopMarker

_NO_LIBRARY_KERNELS = "xla_cpu_experimental_ynn_fusion_type"
# No result depends on these. A release of XLA that does not know one goes without it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The plain emitters compile our many tiny kernels in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # A library kernel is slow on small arrays, and keeps its loop from compiling to one function.
    _NO_LIBRARY_KERNELS: "",
}
# One solve takes milliseconds, and optimising its machine code takes seconds.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# XLA works out operations on constants while it compiles. On larger ones it takes seconds and says so.
_LARGEST_FOLDED = 2**17
# Later releases compile small loops whole by themselves.
MARKS_LOOPS = jax.__version_info__ < (0, 12)
_unknown_options: set[str] = set()
_brief: ContextVar[bool] = ContextVar("brief", default=False)


@contextlib.contextmanager
def briefly(brief: bool = True) -> Iterator[None]:
    """A block that does so little with its programs that not even a `hot` one would repay optimising."""
    token = _brief.set(brief)
    try:
        yield
    finally:
        _brief.reset(token)


def may_optimise() -> bool:
    """False if the user has told JAX to optimise nothing. Such code must be filed apart."""
    return not jax.config.read("jax_disable_most_optimizations")


def is_brief() -> bool:
    return _brief.get() or not may_optimise()


def for_cpu(closed: ClosedJaxpr, *, mark_loops: bool = True, library_kernels: bool = True) -> ClosedJaxpr:
    """The same program with its small loops marked, and its LAPACK calls in small batches."""
    marker = LoopMarker(library_kernels)

    def rule(equation: JaxprEqn) -> JaxprEqn | None:
        if equation.primitive.name in ROUTINES:
            return in_small_batches(equation)
        return marker.marked(equation) if mark_loops and MARKS_LOOPS else None

    return Rewriter(rule)(expanded(closed))


def compile_program(closed: ClosedJaxpr, inputs: Sequence[Any], *, optimise: bool, name: str) -> Compiled:
    """Machine code for the default device, or for the devices that the `inputs` are sharded over."""

    def lower(program: ClosedJaxpr) -> jax.stages.Lowered:
        def function(*arrays: PyTree) -> Any:
            return jaxpr_as_fun(program)(*arrays)

        function.__name__ = name
        return jax.jit(function).lower(*inputs)

    if jax.default_backend() != "cpu":
        return lower(closed).compile()
    options = _CPU_OPTIONS | ({} if optimise else _UNOPTIMISED)
    if largest_constant(closed) > _LARGEST_FOLDED:
        options["xla_disable_hlo_passes"] = "constant_folding"
    try:
        return _compile(lower(for_cpu(closed, library_kernels=False)), options)
    except jax.errors.JaxRuntimeError:
        # XLA has refused a marked loop. A real fault is raised again here.
        return _compile(lower(for_cpu(closed, mark_loops=False)), options)


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Compiled:
    own_flags = os.environ.get("XLA_FLAGS", "")
    while True:
        given = {k: v for k, v in options.items() if k not in _unknown_options and k not in own_flags}
        try:
            return lowered.compile(given)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := [name for name in given if name in str(error)]):
                raise
            _unknown_options.update(refused)
