"""Compiling a solver: `eqx.filter_jit`, but filed under what the model computes, and kept on disk."""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, overload

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .._numerics.backend import cores
from .compiler import is_brief
from .digest import Outline, digest_of, memo_if_unchanged, outlines_in
from .primitive import apply, run
from .recent import Recent
from .release import settings
from .routine import ArrayType, Origin, Routine, Traits
from .spelling import Digest, Speller

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_KEPT_ROUTINES = 128
_ARRAYS = (jax.Array, np.ndarray, np.generic)
# XLA releases the GIL while it compiles. The pool starts no thread until it is given work.
_background = ThreadPoolExecutor(cores(), "jaxplankton-compile")
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


class _Frame(NamedTuple):
    """A pytree without its arrays. Each other leaf is kept with its type, because 1 == 1.0 == True."""

    tree: Any
    static: tuple[tuple[int, type, Hashable], ...]

    @classmethod
    def split(cls, value: object) -> tuple["_Frame", list[Any]]:
        leaves, tree = jax.tree.flatten(value)
        arrays, static = [], []
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, _ARRAYS):
                arrays.append(leaf)
            else:
                static.append((place, type(leaf), leaf))
        return cls(tree, tuple(static)), arrays

    def filled(self, arrays: PyTree) -> Any:
        leaves = list(arrays)
        for place, _, leaf in self.static:
            leaves.insert(place, leaf)
        return jax.tree.unflatten(self.tree, leaves)


class Program(Generic[Arguments, Result]):
    """A compiled function. Arrays in its arguments are data, and all else is static."""

    def __init__(self, function: Callable[Arguments, Result], hot: bool) -> None:
        functools.update_wrapper(self, function)
        self._function: Callable[..., Result] = function
        self._hot = hot
        self._routines: Recent[Routine | None] = Recent(_KEPT_ROUTINES)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        routine, arrays = self._look_up(args, kwargs)
        if routine is None:
            return eqx.filter_jit(lambda given, named: self._function(*given, **named))(args, kwargs)
        direct = get_opaque_trace_state() == _UNTRANSFORMED
        outputs = run(routine, arrays) if direct else apply(routine, arrays)
        return routine.signature.detail.filled(outputs)

    def now(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Run at once, even while a caller is being traced. It takes known values, and gives NumPy arrays."""
        with jax.core.eval_context():
            return jax.device_get(self(*args, **kwargs))

    def prepare(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        """Trace for arguments like these, and leave another thread to compile or load the program."""
        routine, _ = self._look_up(args, kwargs)
        if routine is not None and not routine.is_compiled:
            _ = routine.signature
            _background.submit(routine.compiled)  # A fault is raised again by the call.

    def _look_up(self, args: tuple, kwargs: dict[str, Any]) -> tuple[Routine | None, list[Any]]:
        """The routine for a call, or None if nothing about it may be kept; and its arrays."""
        frame, arrays = _Frame.split((args, kwargs))
        inputs, hot = tuple(map(ArrayType.of, arrays)), self._hot and not is_brief()
        call = (self, frame, inputs, hot)
        memo = memo_if_unchanged()
        if (routine := memo.get(call)) is not None and routine.origin.outdated:
            # The model traces differently after all, as one does that fills a cache of its own.
            memo.clear()
            routine = None
        if routine is None and not jax.config.jax_disable_jit:  # pyright: ignore
            digests = {outline: digest_of(outline) for outline in outlines_in((args, kwargs))}
            key = (call, settings(), *digests.values())
            make = functools.partial(self._routine, frame, inputs, digests, hot)
            routine = self._routines.get(key, make)
            if routine is not None and routine.origin.outdated:
                self._routines.forget(key)
                routine = self._routines.get(key, make)
            memo[call] = routine
        return routine, arrays

    def _routine(
        self, frame: _Frame, inputs: tuple[ArrayType, ...], digests: dict[Outline, Digest], hot: bool
    ) -> Routine | None:
        def on_arrays(*arrays: PyTree) -> tuple[list[Any], _Frame]:
            args, kwargs = frame.filled(arrays)
            returned, outputs = _Frame.split(self._function(*args, **kwargs))
            return outputs, returned

        speller = Speller()
        function = (self._function.__module__, self._function)
        digest = speller.digest(speller.spell((function, frame, list(digests.values()), settings())))
        if digest.traced:
            return None
        origin = Origin(digests, speller.named, digest.portable)
        return Routine(
            self._function.__name__.strip("_<>"), digest.text, on_arrays, inputs, origin, Traits(hot)
        )


@overload
def program(function: Callable[Arguments, Result], *, hot: bool = False) -> Program[Arguments, Result]: ...
@overload
def program(*, hot: bool) -> Callable[[Callable[Arguments, Result]], Program[Arguments, Result]]: ...
def program(function: Callable | None = None, *, hot: bool = False) -> Any:
    """Compile a function, as `@program` or `@program(hot=True)`.

    On a CPU, a direct call and its derivatives skip the optimisation of machine code, unless the function is
    `hot`: it runs for long enough to repay that. A large batch counts as hot.
    """
    return functools.partial(Program, hot=hot) if function is None else Program(function, hot)
