"""Run benchmarks beside their peers, and print a Markdown table."""

import argparse
import importlib
import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import jax

from .harness import HEADER, JOBS, MORE_JOBS, markdown, python_output

_DEVICES = "import jax; print(jax.local_device_count(), '×', jax.devices()[0].device_kind)"


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    processor = found[1] if found else platform.machine()
    return f"{processor}, {cores} cores, Python {platform.python_version()}, JAX {version('jax')}."


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", help=f"by default {', '.join(JOBS)}; also {', '.join(MORE_JOBS)}"
    )
    parser.add_argument("--small", action="store_true", help="tiny sizes, which only show that the jobs work")
    parser.add_argument(
        "--here", action="store_true", help="print only rows, from this process and its cache"
    )
    parser.add_argument(
        "--device", choices=("cpu", "cuda", "rocm", "tpu"), default="cpu", help="where JAX runs"
    )
    options = parser.parse_args()
    if unknown := [job for job in options.jobs if job not in JOBS + MORE_JOBS]:
        parser.error(f"no job {unknown[0]!r}; choose from {', '.join(JOBS + MORE_JOBS)}")
    jobs = options.jobs or JOBS
    if options.here:
        jax.config.update("jax_platforms", options.device)
        os.environ["JAX_PLATFORMS"] = options.device  # For the processes that a job starts.
        for job in jobs:
            for row in importlib.import_module(f".{job}", __package__).rows(options.small):
                print(markdown(row), flush=True)
        return 0

    # Each job has a new process and no cache, so that it pays for all it compiles.
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_PLATFORMS": options.device}
    accelerator = ""
    if options.device != "cpu":
        try:
            accelerator = f" JAX runs on {python_output(['-c', _DEVICES], environment).strip()}."
        except RuntimeError:
            parser.error(
                f"JAX finds no {options.device} device; install its build for one, such as jax[cuda12]"
            )
    print(f"{_machine()}{accelerator}\n\n{HEADER}", flush=True)
    start, failed = time.monotonic(), []
    for job in jobs:
        command = [
            sys.executable,
            "-m",
            "benchmarks",
            "--here",
            job,
            f"--device={options.device}",
            *["--small"] * options.small,
        ]
        if subprocess.run(command, env=environment, cwd=Path(__file__).parents[1]).returncode:
            failed.append(job)
    print(f"\nThis took {(time.monotonic() - start) / 60:.1f} minutes.")
    if failed:
        print(f"Failed: {', '.join(failed)}.", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
