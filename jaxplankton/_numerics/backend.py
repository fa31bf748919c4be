"""What the package needs from the process: float64, and nothing else."""

import os

import jax


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
