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


def configure() -> None:
    """Turn on float64, and add our XLA options where the user has not set their own."""
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if flags and not flags.lstrip().startswith("-"):
        return  # The name of a file of flags.
    ours = [f"{name}={value}" for name, value in _FLAGS.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *ours]).strip()
