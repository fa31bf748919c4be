"""Digests of what is computed, which are the same in every process."""

import hashlib
import re
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Fingerprint(NamedTuple):
    """A digest cannot see inside Python callbacks, so within one process they are compared as objects."""

    digest: str
    callbacks: tuple[Any, ...]


# A solver's own program is traced once and then shared, so it is also read once.
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def digest(*values: Any) -> str:
    """A digest of arrays, text, numbers, and lists and dicts of them."""
    return hashlib.sha256(_spelled(values, []).encode()).hexdigest()


def fingerprint(jaxpr: Jaxpr) -> Fingerprint:
    """What a traced program computes, whatever the names in its source."""
    if (known := _KNOWN.get(jaxpr)) is not None:
        return known
    callbacks: list[Any] = []
    numbers: dict[Any, int] = {}

    def name_of(variable: Any) -> str | int:
        if isinstance(variable, Literal):
            return _spelled(np.asarray(variable.val), callbacks)
        return numbers.setdefault(variable, len(numbers))

    def variables(given: Any) -> list[str]:
        return [f"{name_of(variable)}:{variable.aval}" for variable in given]

    lines = [variables(jaxpr.constvars), variables(jaxpr.invars)]
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, dict(equation.params)
        if name.startswith(("custom_jvp", "custom_vjp")) and "call_jaxpr" in settings:
            settings = {"call_jaxpr": settings["call_jaxpr"]}  # All derivatives have been taken by now.
        if name == "jit":
            settings.pop("name", None)
        if "callback" in settings:
            callbacks.append(settings["callback"])
        lines += [variables(equation.invars), [name, _spelled(settings, callbacks)]]
        lines.append(variables(equation.outvars))
    lines.append(variables(jaxpr.outvars))
    _KNOWN[jaxpr] = Fingerprint(hashlib.sha256(repr(lines).encode()).hexdigest(), tuple(callbacks))
    return _KNOWN[jaxpr]


def _spelled(value: Any, callbacks: list[Any]) -> str:
    if isinstance(value, str):
        return repr(value)
    if isinstance(value, ClosedJaxpr):
        return _spelled((value.jaxpr, value.consts), callbacks)
    if isinstance(value, Jaxpr):
        inner = fingerprint(value)
        callbacks.extend(inner.callbacks)
        return inner.digest
    if isinstance(value, Mapping):
        return _spelled(sorted(value.items(), key=lambda item: str(item[0])), callbacks)
    if isinstance(value, tuple | list):
        return f"({','.join(_spelled(part, callbacks) for part in value)})"
    if isinstance(value, set | frozenset):
        return str(sorted(_spelled(part, callbacks) for part in value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype == object:
            return _spelled(array.tolist(), callbacks)
        return f"{array.dtype}{array.shape}{hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
