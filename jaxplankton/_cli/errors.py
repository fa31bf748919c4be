"""Errors and warnings, each as one line on standard error."""

import os
import sys
import traceback

import typer

from .._io.files import printable
from .._numerics.status import SolveError
from .loading import MODULE_PREFIX

FAILED, BAD_INPUT = 1, 2


def note(text: object) -> None:
    """Print one line on standard error."""
    print(printable(" ".join(str(text).split())), file=sys.stderr)


def show_warning(message: object, *_: object, **__: object) -> None:
    note(f"warning: {message}")


def report(error: Exception) -> int:
    """Say what went wrong, and give the exit status. A fault of our own keeps its traceback."""
    if os.environ.get("JAXPLANKTON_TRACEBACK"):
        raise error
    if isinstance(error, typer.TyperException):
        text = getattr(error, "format_message", error.__str__)()
    elif place := _place_in_users_file(error):
        text = f"{place}: {'' if type(error) is ValueError else f'{type(error).__name__}: '}{error}"
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    elif isinstance(error, ValueError | OSError | ImportError | MemoryError | SolveError):
        text = str(error) or type(error).__name__
    else:
        raise error
    note(f"error: {text}")
    return FAILED if isinstance(error, SolveError) else BAD_INPUT


def _place_in_users_file(error: BaseException | None) -> str | None:
    while error is not None:
        for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
            file = frame.f_code.co_filename
            if frame.f_globals.get("__name__", "").startswith(MODULE_PREFIX) and os.path.isfile(file):
                return f"{file}, line {line}"
        error = error.__cause__
    return None
