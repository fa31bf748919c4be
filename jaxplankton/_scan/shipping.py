"""Sending users' code to the workers of their own cluster. Nothing pickled is ever stored."""

import abc
import dataclasses
import io
import site
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import cloudpickle
import equinox as eqx

_INSTALLED = [
    Path(folder).resolve()
    for folder in (
        *site.getsitepackages(),
        site.getusersitepackages(),
        sysconfig.get_path("stdlib"),
        Path(__file__).parents[1],
    )
]
_FIELD_OPTIONS = ("init", "repr", "kw_only", "default", "default_factory")
# A new class makes these for itself.
_GENERATED = ("__dict__", "__weakref__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl")


def pack(value: object) -> bytes:
    """A pickle that holds all the code it needs, besides that of installed packages."""
    with io.BytesIO() as file:
        pickler = _Pickler(file)
        try:
            pickler.dump(value)
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
        return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[types.ModuleType] = []

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, types.ModuleType):
            self._include(obj)
        elif isinstance(obj, type | types.FunctionType):
            self._include(sys.modules.get(obj.__module__))
        usual = super().reducer_override(obj)
        if usual is not NotImplemented and isinstance(obj, type) and issubclass(obj, eqx.Module):
            return _reduce_module_class(obj)
        return usual

    def _include(self, module: types.ModuleType | None) -> None:
        """Send the code of a user's own file, which a worker may lack or hold in another version."""
        file = getattr(module, "__file__", None)
        if module is None or not str(file).endswith(".py") or sys.modules.get(module.__name__) is not module:
            return
        installed = any(Path(str(file)).resolve().is_relative_to(folder) for folder in _INSTALLED)
        if not installed and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)


def _reduce_module_class(cls: Any) -> tuple:
    """cloudpickle adds a class's fields after making it, by when equinox has fixed them as none."""
    inherited = {id(field) for base in cls.__bases__ for field in _fields(base)}
    fields = {
        field.name: {
            "metadata": dict(field.metadata),
            **{
                key: value
                for key in _FIELD_OPTIONS
                if (value := getattr(field, key)) is not dataclasses.MISSING
            },
        }
        for field in _fields(cls)
        if id(field) not in inherited
    }
    own_init = "__init__" in vars(cls) and not cls.__dataclass_params__.init
    skipped = {*_GENERATED, *fields, *(() if own_init else ("__init__",))}
    # Where a class keeps its annotations depends on the release of Python.
    members = {k: v for k, v in vars(cls).items() if k not in skipped and not k.startswith("__annotat")}
    return _module_class, (cls.__name__, cls.__bases__, fields, own_init), members, None, None, _fill


def _fields(cls: type) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()


def _module_class(name: str, bases: tuple[type, ...], fields: dict[str, Any], own_init: bool) -> type:
    body: dict[str, Any] = {key: dataclasses.field(**options) for key, options in fields.items()}
    body["__annotations__"] = dict.fromkeys(fields, Any)
    if own_init:
        body["__init__"] = lambda self: None
    return types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))


def _fill(cls: type, members: dict[str, Any]) -> None:
    for name, value in members.items():
        setattr(cls, name, value)
    abc.update_abstractmethods(cls)
