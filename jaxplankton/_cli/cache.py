"""Keeping compiled programs from one run to the next.

JAX files a program under a hash of its whole text, and a model is traced anew on every run. So an edited
model is never served an old program.
"""

import contextlib
import os
import sys
from pathlib import Path

import jax


def cache_folder() -> Path:
    """Our folder within the user's cache."""
    if root := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(root) / "jaxplankton"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxplankton"


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or there is nowhere to write."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder()
        # The programs are machine code, which nobody else may swap.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
