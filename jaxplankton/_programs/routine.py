"""A function of arrays, known by a key, that is traced or compiled only if the disk does not have it."""

import contextlib
import functools
import io
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from . import disk, executables
from .compiler import compile_program
from .digest import Outline, forget_older_traces, still_holds, unchanged
from .jaxprs import equations_in, trace_as_call
from .spelling import Digest, calls_out, digest, hashed

# Takes arrays. Returns arrays, and whatever else its caller must know that tracing finds out.
Function = Callable[..., tuple[Sequence[Any], Any]]

_within_routine: ContextVar[bool] = ContextVar("within_routine", default=False)


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool

    @classmethod
    def of(cls, array: PyTree) -> "ArrayType":
        if isinstance(array, np.ndarray | np.generic) and jax.config.jax_enable_x64:  # pyright: ignore
            return cls(array.shape, array.dtype, False)  # A tenth of the time that JAX takes to say so.
        abstract = array if isinstance(array, jax.core.ShapedArray) else jax.typeof(array)
        return cls(abstract.shape, abstract.dtype, abstract.weak_type)

    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak_type)


class Signature(NamedTuple):
    """What a caller needs from a trace. One with `effects` prints or calls back, and cannot be hidden."""

    outputs: tuple[ArrayType, ...]
    detail: Any
    effects: bool


class Origin:
    """What a routine, and every routine derived from it, was asked to compute.

    `named` lists the classes and functions in the static arguments. An entry on disk refers to them by
    their places in it, so that it is read back with this process's own.
    """

    def __init__(self, digests: dict[Outline, Digest], named: list[object], portable: bool) -> None:
        self.digests, self.named, self.portable = digests, named, portable
        self.outdated = False

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        forget_older_traces(self.digests)
        token = _within_routine.set(True)
        try:
            with unchanged():
                yield
        finally:
            _within_routine.reset(token)

    def is_current(self) -> bool:
        """Tracing may come long after the digest, so nothing is kept unless the model is still the same."""
        self.outdated = self.outdated or not still_holds(self.digests)
        return not self.outdated


def is_within_routine() -> bool:
    return _within_routine.get()


class Traits(NamedTuple):
    """How a routine is best compiled. None of it changes what it computes."""

    hot: bool  # Whether it runs for long enough to repay optimising its machine code.
    linear: tuple[bool, ...] = ()  # For a derivative, which inputs are its directions.
    for_cpu: Callable[[], ClosedJaxpr] | None = None  # Traces the same in a form that suits a CPU better.


class Routine:
    def __init__(
        self,
        name: str,
        key: str,
        function: Function,
        inputs: Sequence[ArrayType],
        origin: Origin,
        traits: Traits,
    ) -> None:
        self.name, self.inputs, self.origin, self.traits = name, tuple(inputs), origin, traits
        self.key = hashed(repr((key, self.inputs)) if origin.portable else uuid.uuid4().hex)
        self.notes: list[Any] = []  # What tracing leaves for derived routines, and no file can hold.
        self._function = function
        self._lock = threading.RLock()
        self._signature: Signature | None = None
        self._jaxpr: ClosedJaxpr | None = None
        self._derived: dict[Hashable, Routine] = {}

    @property
    def digest(self) -> Digest:
        return Digest(self.key, self.origin.portable)

    def __repr__(self) -> str:
        return f"{self.name} {self.key}"

    def derived(
        self, how: tuple[Hashable, ...], function: Function, arrays: Sequence[Any], traits: Traits
    ) -> "Routine":
        """A transformation of this routine for such arrays. `how` names it, and fixes what it does."""
        inputs = tuple(map(ArrayType.of, arrays))
        if (how, inputs) not in self._derived:
            routine = Routine(
                f"{how[0]}_{self.name}", repr((self.key, how)), function, inputs, self.origin, traits
            )
            self._derived.setdefault((how, inputs), routine)
        return self._derived[how, inputs]

    @property
    def signature(self) -> Signature:
        if self._signature is None and self.origin.portable:
            self._signature = _unpack(disk.read(f"signature {self.key}"), self.origin.named)
        return self._signature or self._trace()[1]

    @property
    def jaxpr(self) -> ClosedJaxpr:
        return self._jaxpr or self._trace()[0]

    def inline(self, *arrays: PyTree) -> list[Any]:
        """Apply the routine as an ordinary jitted function."""
        return jaxpr_as_fun(self.jaxpr)(*arrays)

    def cpu_jaxpr(self) -> ClosedJaxpr:
        with self.origin.tracing():
            return self.jaxpr if self.traits.for_cpu is None else self.traits.for_cpu()

    @functools.cached_property
    def _filed(self) -> Digest:
        return digest(self.digest, self.traits.hot)

    @property
    def is_compiled(self) -> bool:
        return executables.is_loaded(self._filed)

    def compiled(self) -> Compiled:
        compiled = executables.executable(
            self._filed, self._compile, inputs=len(self.inputs), outputs=len(self.signature.outputs)
        )
        if self.origin.outdated:
            executables.forget(self._filed)
        return compiled

    def _trace(self) -> tuple[ClosedJaxpr, Signature]:
        details = []

        def function(*arrays: PyTree) -> list[Any]:
            outputs, detail = self._function(*arrays)
            details.append(detail)
            return list(outputs)

        function.__name__ = self.name
        with self._lock:
            if self._jaxpr is None or self._signature is None:
                with self.origin.tracing():
                    closed = trace_as_call(function, [array.abstract() for array in self.inputs])
                signature = Signature(
                    tuple(map(ArrayType.of, closed.out_avals)), details[-1], bool(closed.effects)
                )
                if self.origin.is_current() and self.origin.portable and self._signature is None:
                    _store(f"signature {self.key}", signature, self.origin.named)
                self._jaxpr, self._signature = closed, signature
            return self._jaxpr, self._signature

    def _compile(self, suffix: str) -> tuple[Compiled, bool]:
        closed = self.cpu_jaxpr() if jax.default_backend() == "cpu" else self.jaxpr
        inputs = [array.abstract() for array in self.inputs]
        with self.origin.tracing():
            compiled = compile_program(closed, inputs, optimise=self.traits.hot, name=self.name + suffix)
        return compiled, not any(map(calls_out, equations_in(closed.jaxpr))) and self.origin.is_current()


def _store(key: str, signature: Signature, named: list[object]) -> None:
    places = {id(value): place for place, value in enumerate(named)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, obj: object) -> int | None:
            return places.get(id(obj))

        def reducer_override(self, obj: Any) -> Any:
            # A pickled structure would lose the identity of equinox's markers, so a tree of zeros stands in.
            if isinstance(obj, PyTreeDef):
                return jax.tree.structure, (jax.tree.unflatten(obj, [0] * obj.num_leaves),)
            return NotImplemented

    with contextlib.suppress(Exception), io.BytesIO() as file:  # What cannot be kept is traced again.
        Pickler(file).dump(signature)
        if _unpack(file.getvalue(), named) == signature:
            disk.write(key, file.getvalue())


def _unpack(content: bytes | None, named: list[object]) -> Signature | None:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: int) -> object:
            return named[pid]

    try:
        return None if content is None else Unpickler(io.BytesIO(content)).load()
    except Exception:
        return None
