"""The README's diagram command as a whole process: its first run ever, and a later one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxplankton as jp

from .harness import Disagreement, Row, Timing, agree, installed, once, skipped

_COMMAND = "import sys; from jaxplankton._cli import main; sys.exit(main())"
_DEPENDENCIES = (
    "import jax, equinox, diffrax, optimistix, pandas, xarray, h5netcdf, matplotlib.pyplot, typer, rich"
)


def _output(command: list[str], environment: dict[str, str]) -> str:
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def rows(small: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        environment = {
            key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "XLA_"))
        }
        environment |= {"XDG_CACHE_HOME": folder, "MPLBACKEND": "Agg"}

        def python(*arguments: str, times: int = 1) -> Timing:
            command = [sys.executable, *arguments]
            runs = (once(lambda: _output(command, environment)) for _ in range(times))
            return min(runs, key=lambda timing: timing.seconds)

        diagram = ("-c", _COMMAND, "diagram", "npz", "--vary", "q=0.015:0.15", "--out", f"{folder}/out")
        # This goes first, so that matplotlib has its list of fonts.
        imports = python("-c", _DEPENDENCIES, times=3)
        first, job = python(*diagram), "the diagram command, first run ever"
        if installed("jaxcont"):
            theirs = python("-m", "benchmarks.jaxcont_diagram", f"{folder}/peer.png")
            *hopf, reached, _ = map(float, theirs.result.split())
            if reached < 0.125:
                raise Disagreement(f"jaxcont's cycles stopped at q = {reached}")
            points = jp.load(next(Path(folder, "out").glob("*.nc"))).points
            difference = agree("Hopf points", np.sort(points.q[points.kind == "hopf"]), hopf, 1e-3)
            yield Row(job, first, "jaxcont", theirs, 2, f"agree to {difference:.0e}")
        else:
            yield skipped(job, first, "jaxcont")
        later = python(*diagram, times=1 if small else 2)
        yield Row("the same, a later process", later, "importing our dependencies", imports, 1 / 2.5)
