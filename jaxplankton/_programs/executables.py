"""Machine code, from memory, from the disk, or else from the compiler."""

import functools
import gc
import threading
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from . import disk
from .recent import Recent
from .spelling import Digest

_KEPT_EXECUTABLES = 512
# An executable holds hundreds of memory maps, and XLA aborts when Linux allows no more. So executables are
# let go once the process has this share of its allowance; the rest is for the user's own programs.
_SHARE_OF_MAPS = 0.5
# The entry for a program that came from JAX's own cache. Serialized again, it would lack its machine code.
_CAME_FROM_JAX = b"came from JAX's cache"


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Compiled | None = None


_slots: Recent[_Slot] = Recent(_KEPT_EXECUTABLES)
_this_thread = threading.local()


def executable(
    digest: Digest,
    build: Callable[[str], tuple[Compiled, bool]],
    *,
    inputs: int,
    outputs: int,
    devices: Sequence[Any] | None = None,
) -> Compiled:
    """The executable with a digest, which is built once however many threads ask for it.

    A caller that keeps it for long keeps its memory too, and should ask again instead.

    Args:
        digest: Of what it computes, and of how it is compiled.
        build: Compiles it with a suffix on its name, and says whether it may be written to disk.
        inputs: How many arrays it takes.
        outputs: How many arrays are in the list that it returns.
        devices: Those that it runs on, by default the first.
    """
    slot = _slots.get(digest, _Slot)
    with slot.lock:
        if slot.compiled is not None:
            return slot.compiled
        _make_room()
        key = f"executable {digest.text}"
        kept = digest.portable and disk.cache_folder() is not None
        stored = disk.read(key) if kept else None
        if stored is not None and stored != _CAME_FROM_JAX:
            slot.compiled = _load(stored, inputs, outputs, devices or jax.local_devices()[:1])
        if slot.compiled is None:
            _watch_jax_cache()
            _this_thread.served_by_jax = False
            # A program that is wanted a second time gets a name that JAX's cache has never seen.
            slot.compiled, storable = build(uuid.uuid4().hex if stored == _CAME_FROM_JAX else "")
            if kept and storable and _this_thread.served_by_jax:
                disk.write(key, _CAME_FROM_JAX)
            elif kept and storable:
                _store(key, slot.compiled)
        return slot.compiled


def is_loaded(digest: Digest) -> bool:
    return _slots.get(digest, _Slot).compiled is not None


def share_of_maps() -> float:
    """How much of its allowance of memory maps the process has used; 0 where there is no such limit."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except (OSError, ValueError):
        return 0.0


def _make_room() -> None:
    if share_of_maps() > _SHARE_OF_MAPS:
        _slots.forget_older_half()
        gc.collect()


def forget(digest: Digest) -> None:
    _slots.forget(digest)


@functools.cache
def _watch_jax_cache() -> None:
    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.served_by_jax = True

    jax.monitoring.register_event_listener(note)


def _store(key: str, compiled: Compiled) -> None:
    try:
        content = serialize_executable.serialize(compiled)[0]
    except Exception:
        return  # Not every backend can do it, and that costs only time.
    disk.write(key, content)


def _load(content: bytes, inputs: int, outputs: int, devices: Sequence[Any]) -> Compiled | None:
    if b"lapack_" in content:
        _link_lapack()
    trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    try:
        return serialize_executable.deserialize_and_load(content, *trees, execution_devices=devices)
    except Exception:
        return None


@functools.cache
def _link_lapack() -> None:
    """jaxlib looks up LAPACK's routines when it first lowers a call of one, which a loaded program skips."""
    jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(np.eye(1))
