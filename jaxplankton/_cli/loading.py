"""The model that a command names: a built-in one, or one in a user's file."""

import dataclasses
import inspect
import re
import sys
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from .._closure_choice import with_closure
from .._model.model import Model
from .._model.names import suggestion
from .._model.structure import check_model
from ..models import BY_NAME
from .options import read_settings

MODULE_PREFIX = "_jaxplankton_file_"


def load_model(
    name: str, closure: str | None = None, settings: Sequence[str] | None = None, freeze: float | None = None
) -> Model:
    """The model of MODEL, with `--closure`, then `--set`, then `--freeze` applied."""
    model = _named(name)
    check_model(model)
    values = read_settings(settings)
    if counts := {key: values.pop(key) for key in _counts(model) if key in values}:
        for key, value in counts.items():
            if isinstance(value, list) or value != int(value):
                raise ValueError(f"--set {key} takes one whole number")
        model = model.replace(**{key: int(value) for key, value in counts.items()})
        check_model(model)
    if closure is not None:
        model = with_closure(model, closure)
    for key, value in values.items():
        if isinstance(value, list) and key in model.parameters and not model.parameters[key].ndim:
            raise ValueError(f"--set {key} takes one number; write decimals with a point")
    model = model.replace(**values)
    return model if freeze is None else model.freeze(at=freeze)


def _counts(model: Model) -> list[str]:
    """The static fields that hold a whole number, such as a number of layers."""
    static = (field.name for field in dataclasses.fields(model) if field.metadata.get("static"))
    return [name for name in static if type(getattr(model, name)) is int]


def short_name(name: str) -> str:
    """MODEL as a part of a file name: `npz`, or `Web` for `models/web.py:Web`."""
    return re.sub(r"[^\w-]+", "_", re.split(r"[:/\\]", name)[-1].removesuffix(".py")).strip("_-") or "model"


def _named(name: str) -> Any:
    if (key := name.lower().replace("_", "-")) in BY_NAME:
        return BY_NAME[key]()
    file, _, member = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(
            f"no model {name!r}; {suggestion(name, BY_NAME)} (for your own, write file.py:Class)"
        )
    found = _member(_run_file(Path(file).expanduser()), member, file)
    if isinstance(found, Model):
        return found
    if inspect.isabstract(found):
        raise ValueError(f"{name} needs a method `rates(self, t, y)`")
    if not callable(found) or (isinstance(found, type) and not issubclass(found, Model)):
        raise ValueError(f"{name} is not a subclass of jp.Model, a model, or a function that returns one")
    try:
        inspect.signature(found).bind()
    except TypeError as error:
        raise ValueError(f"{name} needs a default for every parameter ({error})") from None
    return found()


def _run_file(path: Path) -> types.ModuleType:
    """A user's file as a module. It is compiled from its text, as cached bytecode can miss a quick edit."""
    if not path.is_file():
        raise ValueError(f"no file {str(path)!r}")
    try:
        code = compile(path.read_bytes(), str(path), "exec")
    except SyntaxError as error:
        raise ValueError(f"{path}, line {error.lineno}: {error.msg}") from None
    module = types.ModuleType(MODULE_PREFIX + short_name(path.name))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # A cluster's workers cannot import the file, so its classes travel whole.
    cloudpickle.register_pickle_by_value(module)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        exec(code, vars(module))
    finally:
        sys.dont_write_bytecode = before
    return module


def _member(module: types.ModuleType, name: str, file: str) -> Any:
    if name in vars(module):
        return vars(module)[name]
    own = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, Model)
        or (isinstance(value, type) and issubclass(value, Model) and value.__module__ == module.__name__)
    }
    if not own:
        raise ValueError(f"{file} defines no subclass of jp.Model")
    if name:
        raise ValueError(f"{file} has no {name!r}; {suggestion(name, own)}")
    if len(own) > 1:
        raise ValueError(f"{file} has several models; write {file}:Class with one of {', '.join(own)}")
    return next(iter(own.values()))
