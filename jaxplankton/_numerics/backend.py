"""The process-wide settings that the package needs from JAX."""

import os

import jax

# XLA reads these only from the environment, and only before its backend starts. No result depends on them.
_FLAGS = {
    # Compiles a whole small `while` loop to one function, which makes time stepping several times faster.
    "--xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=4194304",
    "--xla_cpu_prefer_vector_width": "512",
    # The plain emitters compile our many tiny kernels in half the time.
    "--xla_cpu_use_fusion_emitters": "false",
}


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure() -> None:
    """Turn on float64, and add our XLA options where the user has not set their own."""
    jax.config.update("jax_enable_x64", True)
    if "NPROC" not in os.environ:
        # A batched LAPACK call waits on one of XLA's threads for the others. With none to spare, one such
        # call for each core never ends.
        os.environ.setdefault("PJRT_NPROC", str(2 * cores() + 1))
    flags = os.environ.get("XLA_FLAGS", "")
    if flags and not flags.lstrip().startswith("-"):
        return  # The name of a file of flags.
    ours = [f"{name}={value}" for name, value in _FLAGS.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *ours]).strip()
