"""Spelling a traced program or a static argument as text that is the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.tree_util import PyTreeDef

# Their code is fixed by their releases, which the cache on disk records.
LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy")
_FIXED = frozenset((*LIBRARIES, "jaxplankton", "builtins", "abc", "typing", "functools", "_operator"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, range, slice)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclasses.dataclass(frozen=True)
class Digest:
    """A hash of what something computes.

    It is `portable` if it tells the whole story, so that another process may rely on it. A Python callback
    is not, and the `objects` that one holds are compared by their `identities`. If it is `traced`, it rests
    on values of an enclosing JAX transformation, and means nothing beyond this call.
    """

    text: str
    portable: bool = True
    traced: bool = False
    identities: tuple[int, ...] = ()
    objects: tuple[object, ...] = dataclasses.field(default=(), compare=False, repr=False)


def is_fixed(value: type | types.FunctionType) -> bool:
    """Whether a class or function belongs to this package or to a library that it is built on."""
    # A function's own `__module__` may have been copied from one that it wraps.
    module = value.__module__ if isinstance(value, type) else value.__globals__.get("__name__")
    return str(module).partition(".")[0] in _FIXED


def hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def digest(*values: object) -> Digest:
    """A digest of jaxprs, arrays, plain data, and containers of them."""
    speller = Speller()
    return speller.digest(speller.spell(values))


class Speller:
    """Spells values, and notes what the text leaves out.

    A value is `covered` if a trace of the model that holds it is spelled too, so its name is enough.
    `named` lists the classes, functions and other objects met, in an order that every process shares.
    """

    # A library's jitted function is traced once and then shared, so it is also read once.
    _known: weakref.WeakKeyDictionary[Jaxpr, Digest] = weakref.WeakKeyDictionary()

    def __init__(self) -> None:
        self.named: list[object] = []
        self.portable, self.traced = True, False
        self._objects: list[object] = []
        self._open: set[int] = set()

    def digest(self, text: str) -> Digest:
        objects = tuple(self._objects)
        return Digest(hashed(text), self.portable, self.traced, tuple(map(id, objects)), objects)

    def spell(self, value: object, covered: bool = False) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Digest):
            self.portable &= value.portable
            self.traced |= value.traced
            self._objects += value.objects
            return value.text
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        try:
            return self._composite(value, covered)
        finally:
            self._open.discard(id(value))

    def _composite(self, value: Any, covered: bool) -> str:
        if isinstance(value, tuple | list):
            return f"({','.join([self.spell(part, covered) for part in value])})"
        if isinstance(value, Mapping):
            return self.spell(list(value.items()), covered)
        if isinstance(value, set | frozenset):
            # A set's order varies between processes, so its members cannot be numbered.
            count = len(self.named)
            text = str(sorted(self.spell(part, covered) for part in value))
            del self.named[count:]
            return text
        if isinstance(value, Jaxpr | ClosedJaxpr):
            jaxpr = value if isinstance(value, Jaxpr) else value.jaxpr
            return self.spell((self._jaxpr(jaxpr), getattr(value, "consts", ())))
        if isinstance(value, PyTreeDef):
            node = value.node_data()
            covered = covered or (node is not None and hasattr(node[0], "_computed"))
            return "*" if node is None else self.spell((node, value.children()), covered)
        if isinstance(value, jax.core.Tracer):
            self.portable, self.traced = False, True
            return "tracer"
        self.named.append(value)
        if isinstance(value, type):
            return self._class(value, covered)
        if isinstance(value, jax.Array | np.ndarray | np.generic) or _is_literal_array(value):
            return self._array(value, covered)
        if isinstance(value, types.FunctionType):
            return self._function(value, covered)
        if isinstance(value, types.MethodType):
            return self.spell((value.__func__, value.__self__), covered)
        if isinstance(value, functools.partial):
            return self.spell((value.func, value.args, value.keywords), covered)
        return type(value).__qualname__ if covered else self._instance(value)

    def _array(self, value: Any, covered: bool) -> str:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype == object:
            return self.spell(array.tolist(), covered)
        content = array.tobytes()
        return f"{array.dtype.str}{array.shape}{hashlib.sha256(content).hexdigest()}"

    def _class(self, cls: type, covered: bool) -> str:
        if not covered:
            self.portable &= is_fixed(cls)
            return f"{cls.__module__}.{cls.__qualname__}"
        parts: list[object] = []
        for base in cls.__mro__:
            parts.append(base.__qualname__)
            if not is_fixed(base) or base.__module__.startswith("jaxplankton"):
                parts += [
                    (name, _code_of(value) or value)
                    for name, value in sorted(vars(base).items())
                    if name == "__call__" or not name.startswith(("__", "_abc_"))
                ]
        return self.spell(parts, covered)

    def _function(self, function: types.FunctionType, covered: bool) -> str:
        text = f"{function.__qualname__}{_code_of(function)}"
        if covered:
            return text
        held = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        held += [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        if not is_fixed(function):
            self.portable = False
            # It may change a list or array that it holds, so an equal one will not do in its place.
            mutable = [value for value in held if isinstance(value, list | dict | set | np.ndarray)]
            self._objects += [function.__globals__, *mutable]
            held = [value for value in held if not any(value is other for other in mutable)]
        return text + self.spell(held)

    def _instance(self, value: object) -> str:
        if hasattr(value, "_computed"):  # A model that a callback holds: only its static parts can be read.
            return self.spell(jax.tree.structure(value))
        if isinstance(own := getattr(value, "digest", None), Digest):
            return self.spell(own)
        if not is_fixed(type(value)) or isinstance(value, types.ModuleType):
            self.portable = False
            self._objects.append(value)
            return type(value).__qualname__
        if dataclasses.is_dataclass(value):
            return self.spell(
                (type(value), [getattr(value, f.name, None) for f in dataclasses.fields(value)])
            )
        if isinstance(value, types.BuiltinMethodType):
            owner = None if isinstance(value.__self__, types.ModuleType) else value.__self__
            if isinstance(owner, list | dict | set):
                self._objects.append(owner)
                owner = None
            return self.spell((value.__qualname__, owner))
        text = repr(value)
        if _ADDRESS.search(text):  # Such a text says nothing of the contents.
            return _ADDRESS.sub("", text) + self.spell(getattr(value, "__dict__", None))
        return text

    def _jaxpr(self, jaxpr: Jaxpr) -> Digest:
        """What a traced program computes, whatever the names in its source."""
        if (known := self._known.get(jaxpr)) is not None:
            return known
        inner = Speller()
        numbers: dict[object, int] = {}

        def variables(given: Any) -> list[object]:
            return [
                inner.spell(np.asarray(v.val))
                if isinstance(v, Literal)
                else numbers.setdefault(v, len(numbers))
                for v in given
            ]

        def typed(given: Any) -> list[object]:
            return [variables(given), [str(variable.aval) for variable in given]]

        lines = [typed(jaxpr.constvars), typed(jaxpr.invars)]
        for equation in jaxpr.eqns:
            settings = inner.spell(_settings(equation)) if equation.params else ""
            lines.append(
                [equation.primitive.name, settings, *map(variables, (equation.invars, equation.outvars))]
            )
            inner.portable &= not calls_out(equation)
        found = self._known[jaxpr] = inner.digest(repr([lines, typed(jaxpr.outvars)]))
        return found


def calls_out(equation: JaxprEqn) -> bool:
    """Whether an operation runs code that lives in this process, such as a callback or a print."""
    name = equation.primitive.name
    return "callback" in name or name in ("debug_print", "ffi_call")


def _settings(equation: JaxprEqn) -> list[tuple[str, object]]:
    name, settings = equation.primitive.name, equation.params
    if name.startswith(("custom_jvp", "custom_vjp")) and "call_jaxpr" in settings:
        return [("call_jaxpr", settings["call_jaxpr"])]  # A derivative rule shows only once it is applied.
    if name == "jit":
        return [("jaxpr", settings["jaxpr"])]
    return sorted(settings.items())


def _is_literal_array(value: object) -> bool:
    """JAX wraps some constants in array types of its own."""
    return is_fixed(type(value)) and hasattr(value, "__array__") and hasattr(value, "dtype")


def _code_of(member: object) -> str | None:
    """A digest of the code of a function, method or property, without its line numbers and local names."""
    function: Callable | None = getattr(member, "fget", None) or getattr(member, "__func__", None)
    if isinstance(member, types.FunctionType):
        function = member
    code = getattr(function, "__code__", None)
    return _code(code) if isinstance(code, types.CodeType) else None


@functools.lru_cache(maxsize=4096)
def _code(code: types.CodeType) -> str:
    constants = [_code(c) if isinstance(c, types.CodeType) else c for c in code.co_consts]
    return digest(code.co_code, code.co_names, constants).text
