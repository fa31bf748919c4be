"""The README's diagram command as a whole process: its first run ever, a later one, and a script's."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxplankton as jp

from .harness import Disagreement, Row, Timing, agree, installed, once, own_cache, python_output, skipped

_COMMAND = "import sys; from jaxplankton._cli import main; sys.exit(main())"
_SCRIPT = (
    "import sys, jaxplankton as jp; "
    "jp.plot.save(jp.diagram(jp.models.NPZ(), {'q': (0.015, 0.15)}).plot(), sys.argv[1])"
)
_DEPENDENCIES = (
    "import jax, equinox, diffrax, optimistix, pandas, xarray, h5netcdf, matplotlib.pyplot, typer, rich"
)


def rows(small: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        environment = own_cache(folder)

        def python(*arguments: str, times: int = 1) -> Timing:
            runs = (once(lambda: python_output(arguments, environment)) for _ in range(times))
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
        yield Row("the same, a later process", later, "importing our dependencies", imports, 1 / 1.5)
        script = python("-c", _SCRIPT, f"{folder}/script.png", times=1 if small else 2)
        yield Row("the same from a script, later", script, "importing our dependencies", imports, 1 / 1.5)
