"""A posterior, and a fit to a long record, each with its compiling. Run `python -m benchmarks.fit_long`."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxtyping import Array

import jaxplankton as jp

from .harness import HEADER, Disagreement, Row, installed, markdown, once
from .twins import FAR_START, FREE, TRUTH, observations

# Blasius et al. (2020), Nature 577, 226-230, experiment C1. The file is not ours to ship.
_RECORDS = [folder / "shared" / "data" / "blasius-c1.csv" for folder in Path(__file__).resolve().parents]


class Chemostat(jp.Model):
    """Nitrogen, algae, and the reproducing and all rotifers, after Fussmann et al. (2000), Science 290."""

    states = ("N", "C", "R", "B")
    y0 = (10.0, 30.0, 5.0, 6.0)
    bC: float = 3.3
    bB: float = 2.25
    KB: float = 15.0
    eps: float = 0.25
    m: float = 0.055

    def rates(self, t: Array, y: Array) -> tuple[Array, ...]:
        N, C, R, B = y
        growth, feeding, dilution = self.bC * N / (4.3 + N), self.bB * C / (self.KB + C), 0.55
        return (
            dilution * (80 - N) - growth * C,
            growth * C - feeding * B / self.eps - dilution * C,
            feeding * R - (dilution + self.m + 0.4) * R,
            feeding * R - (dilution + self.m) * B,
        )


def _posterior(small: bool) -> Row:
    fit = jp.fit(FAR_START, observations(0), FREE | {"lam": (0.1, 3.0)}, starts=4, progress=False)
    timing = once(lambda: fit.posterior(200 if small else 1000, progress=False))
    draws = timing.result
    if not draws["m"].min() < TRUTH["m"] < draws["m"].max():
        raise Disagreement("the draws of m do not span its true value")
    note = f"{min(draws.attrs['ess'].values()):.0f} effective draws; {timing.cpu:.1f} s of CPU"
    return Row("Posterior of three NPZ parameters, with compiling", timing, note=note)


def _long_record(path: Path, small: bool) -> Row:
    data = jp.read_observations(path, time="time", columns={"C": "algae", "B": "rotifers"})
    free, starts = ["bC", "bB", "KB", "eps", "m"], 2 if small else 32
    with warnings.catch_warnings(action="ignore"):
        timing = once(
            lambda: jp.fit(
                Chemostat(),
                data,
                free,
                scales=True,
                detection_limit={"B": 0.1},
                starts=starts,
                progress=False,
            )
        )
    if not any("No single run" in warning for warning in timing.result.warnings):
        raise Disagreement("the fit does not say that no run follows the record")
    note = f"sse {timing.result.sse:.4g}; {timing.cpu:.1f} s of CPU"
    return Row("Fit of a chemostat to 374 days, with compiling", timing, note=note)


def rows(small: bool) -> Iterator[Row]:
    if installed("numpyro"):
        yield _posterior(small)
    if path := next(filter(Path.is_file, _RECORDS), None):
        yield _long_record(path, small)


if __name__ == "__main__":
    print(HEADER, *map(markdown, rows("--small" in sys.argv[1:])), sep="\n")
