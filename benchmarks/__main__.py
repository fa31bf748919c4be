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

from .harness import HEADER, JOBS, MORE_JOBS, markdown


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
    options = parser.parse_args()
    if unknown := [job for job in options.jobs if job not in JOBS + MORE_JOBS]:
        parser.error(f"no job {unknown[0]!r}; choose from {', '.join(JOBS + MORE_JOBS)}")
    jobs = options.jobs or JOBS
    if options.here:
        for job in jobs:
            for row in importlib.import_module(f".{job}", __package__).rows(options.small):
                print(markdown(row), flush=True)
        return 0

    print(f"{_machine()}\n\n{HEADER}", flush=True)
    start, failed = time.monotonic(), []
    # Each job has a new process and no cache, so that it pays for all it compiles.
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    for job in jobs:
        command = [sys.executable, "-m", "benchmarks", "--here", job, *["--small"] * options.small]
        if subprocess.run(command, env=environment, cwd=Path(__file__).parents[1]).returncode:
            failed.append(job)
    print(f"\nThis took {(time.monotonic() - start) / 60:.1f} minutes.")
    if failed:
        print(f"Failed: {', '.join(failed)}.", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
