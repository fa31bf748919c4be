"""The cache on disk: a private folder of files, each named by the digest of what it holds.

Its entries are machine code and pickles, so only files that nobody but the user can have written are read.
Any fault, of the folder or of an entry, makes it a miss.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import zlib
from pathlib import Path

import jax

from .release import is_as_imported, machine

DEFAULT_LIMIT_BYTES = 2**29
# Part of every entry's name, so that an entry in another format is never opened.
_FORMAT = 1
_CHECK_BYTES = hashlib.sha256().digest_size
_OURS = re.compile(r"[0-9a-f]{64}\.(program|\w+\.partial)")


def cache_folder() -> Path | None:
    """Where entries are kept, or None if the cache is turned off."""
    settings = jax.config.values
    moved = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"] or moved == "" or _limit() == 0:
        return None
    if moved is not None and "://" not in str(moved):
        return Path(moved).expanduser() / "jaxplankton-programs"
    if root := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(root) / "jaxplankton"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxplankton"


def read(key: str) -> bytes | None:
    """The entry under a key, if it is there, whole, and the user's own."""
    with contextlib.suppress(OSError, RuntimeError, zlib.error):
        if (path := _path(key)) is None or not stat.S_ISREG(path.lstat().st_mode):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            check, packed = file.read(_CHECK_BYTES), file.read()
        if check == _check(path, packed):
            with contextlib.suppress(OSError):
                os.utime(path)  # An entry's age counts from its last use.
            return zlib.decompress(packed)
    return None


def write(key: str, content: bytes) -> None:
    """Keep an entry. Other processes see all of it or none."""
    with contextlib.suppress(OSError, RuntimeError):
        if (path := _path(key)) is None or not is_as_imported():
            return
        folder, packed = path.parent, zlib.compress(content, level=1)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            folder.chmod(0o700)
        if not _is_private(folder.stat()) or not _make_room(folder, _CHECK_BYTES + len(packed)):
            return
        handle, partial = tempfile.mkstemp(".partial", f"{path.stem}.", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_check(path, packed) + packed)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)


def _path(key: str) -> Path | None:
    if (folder := cache_folder()) is None:
        return None
    return folder / f"{hashlib.sha256(repr((_FORMAT, machine(), key)).encode()).hexdigest()}.program"


def _check(path: Path, packed: bytes) -> bytes:
    """It covers the name too, so that an entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True  # Windows keeps a user's own folders private by other means.
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _limit() -> int:
    given = jax.config.values["jax_compilation_cache_max_size"]
    return DEFAULT_LIMIT_BYTES if given < 0 else given


def _make_room(folder: Path, needed: int) -> bool:
    """Delete the oldest entries until a new one fits. Files of other names are not ours, and are left."""
    if needed > _limit():
        return False
    entries = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # Another process may have deleted it.
            if _OURS.fullmatch(entry.name):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    excess = needed + sum(size for _, size, _ in entries) - _limit()
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        with contextlib.suppress(OSError):
            os.unlink(path)
        excess -= size
    return True
