"""A model as JSON and back. A file's class names only pick among built-in classes and the caller's own."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ... import closures, forcing, grazing, models
from ..._model.component import Function
from ..._model.model import Model

# What `json` reads and writes.
Json = Any
# Fields that version 1 lacks. They say how a model is integrated, and a solver is not stored.
_STIFF, _SOLVER = "_given_stiff", "_given_solver"


def encode(value: object) -> Json:
    """A module's classes, numbers and settings. Anything else, such as a function, is left as a gap."""
    if isinstance(value, eqx.Module) and not isinstance(value, Function):
        fields = {field.name: encode(vars(value)[field.name]) for field in _stored_fields(value)}
        return {"class": type(value).__name__, "built_in": type(value) in _built_in(), "fields": fields}
    if eqx.is_array(value):
        return {"array": np.asarray(value, float).tolist()}
    if isinstance(value, tuple | list) and type(value) in (tuple, list):
        return {type(value).__name__: [encode(item) for item in value]}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item) for key, item in value.items()}}
    if type(value) is dict and all(type(key) is int for key in value):
        return {"numbered": {str(key): encode(item) for key, item in value.items()}}
    return value if value is None or type(value) in (str, bool, int, float) else {"gap": True}


def decode(stored: dict[str, Json], given: Model | type | None) -> Model:
    """The stored model. `given`, a class or instance, supplies the user's classes and fills the gaps."""
    if given is not None:
        kind = given if isinstance(given, type) else type(given)
        if not issubclass(kind, Model):
            raise ValueError(f"model= takes a model or its class, not {given!r}")
        if kind.__name__ != stored["class"]:
            raise ValueError(f"it is a fit of {stored['class']!r}, not of {kind.__name__}")
    elif not stored["built_in"]:
        raise ValueError(
            f"it is a fit of your own model, {stored['class']!r}; pass that class: jp.load(path, model=...)"
        )
    return _decode(stored, given, "model")


def _stored_fields(module: eqx.Module | type[eqx.Module]) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(module) if field.name != _SOLVER]


def _built_in() -> set[type]:
    modules = (closures, forcing, grazing, models)
    found = (getattr(module, name) for module in modules for name in module.__all__)
    return {kind for kind in found if isinstance(kind, type) and issubclass(kind, eqx.Module)}


def _parts(example: eqx.Module | type[eqx.Module]) -> Iterator[tuple[str, object]]:
    """An instance's fields, or a class's defaults."""
    for field in dataclasses.fields(example):
        if not isinstance(example, type):
            yield field.name, vars(example)[field.name]
        elif field.default_factory is not dataclasses.MISSING:
            yield field.name, field.default_factory()
        elif field.default is not dataclasses.MISSING:
            yield field.name, field.default


def _decode(stored: Json, example: object, place: str) -> PyTree:
    if not isinstance(stored, dict):
        return stored
    if "array" in stored:
        return jnp.asarray(stored["array"], float)
    if "class" in stored:
        return _decode_module(stored, example, place)
    if "dict" in stored:
        known = example if isinstance(example, dict) else {}
        return {key: _decode(item, known.get(key), f"{place}.{key}") for key, item in stored["dict"].items()}
    if "numbered" in stored:
        known = example if isinstance(example, dict) else {}
        return {
            int(i): _decode(item, known.get(int(i)), f"{place}.{i}") for i, item in stored["numbered"].items()
        }
    for kind in (tuple, list):
        if (items := stored.get(kind.__name__)) is not None:
            known = dict(enumerate(example)) if isinstance(example, tuple | list) else {}
            return kind(_decode(item, known.get(i), f"{place}.{i}") for i, item in enumerate(items))
    if encode(example) != stored:
        raise ValueError(
            f"{place} cannot be stored in a file; pass a model that has it: jp.load(path, model=...)"
        )
    return example


def _decode_module(stored: dict[str, Json], example: PyTree, place: str) -> eqx.Module:
    own = example if isinstance(example, type) else type(example)
    candidates = _built_in() if stored["built_in"] else [own]
    kind = next((kind for kind in candidates if kind.__name__ == stored["class"]), None)
    if kind is None or not issubclass(kind, eqx.Module):
        raise ValueError(
            f"{place} is a {stored['class']!r}, which is not built in; pass a model that has one: "
            "jp.load(path, model=...)"
        )
    if changed := ({field.name for field in _stored_fields(kind)} ^ set(stored["fields"])) - {_STIFF}:
        raise ValueError(f"{kind.__name__} has changed since the fit was saved: see {sorted(changed)}")
    parts = dict(_parts(example if own is kind else kind))
    module = object.__new__(kind)  # Unchecked, since an estimate may pass a limit of meaning.
    vars(module).update({name: None for name in (_STIFF, _SOLVER) if hasattr(kind, name)})
    for name, item in stored["fields"].items():
        vars(module)[name] = _decode(item, parts.get(name), f"{place}.{name}")
    return module
