"""All that a compiled program depends on besides its arguments: our source, the libraries and the machine."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
from pathlib import Path

import jax

from .spelling import LIBRARIES

_PACKAGE = Path(__file__).parents[1]
# The settings of JAX that change what a function is traced to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_threefry_partitionable",
)
# The lines of /proc/cpuinfo that say which instructions a processor has, on x86, Arm and Power.
_PROCESSOR_LINES = ("model name", "flags", "Features", "CPU implementer", "CPU part", "cpu\t")


def _source() -> str:
    """A digest of the package's own code, which tells apart even two edits of one release."""
    found = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py*")):
        if path.parent.name != "__pycache__":
            with contextlib.suppress(OSError):
                found.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return found.hexdigest()


def _libraries() -> list[str]:
    return [
        getattr(sys.modules.get(name), "__version__", None) or importlib.metadata.version(name)
        for name in LIBRARIES
    ]


_SOURCE = _source()


def is_as_imported() -> bool:
    """Whether the source is still the same. After an upgrade, a running process may hold parts of both."""
    return _source() == _SOURCE


def settings() -> tuple[object, ...]:
    return tuple(getattr(jax.config, name, None) for name in _SETTINGS)


@functools.cache
def machine() -> str:
    """The software and hardware that this process compiles with and for."""
    device = jax.devices()[0]
    software = (_SOURCE, _libraries(), sys.version_info[:2], os.environ.get("XLA_FLAGS", ""))
    devices = (device.platform, device.device_kind, device.client.platform_version, jax.device_count())
    return repr((software, devices, sys.platform, platform.machine(), _processor()))


def _processor() -> object:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        if lines := sorted({line for line in file if line.startswith(_PROCESSOR_LINES)}):
            return lines
    # Where its instructions cannot be read, no other computer is trusted to have the same.
    return platform.processor(), platform.node()
