"""How often a fit's 95% intervals cover the truth. Run `python -m benchmarks.fit_coverage`."""

import argparse
import sys
import warnings
from typing import NamedTuple

import pandas as pd

import jaxplankton as jp

from .twins import FAR_START, FREE, TRUTH, observations

# The least and the most coverage of m under the right options.
TARGET = (0.92, 0.99)


class Case(NamedTuple):
    """The noise of P and Z, its correlation between samples, and the options that allow for them."""

    noise: tuple[float, float]
    correlation: float
    options: dict


CASES = {
    "10% on both": Case(noise=(0.1, 0.1), correlation=0.0, options={}),
    "30% on P, 5% on Z": Case(noise=(0.3, 0.05), correlation=0.0, options={"noise": "variable"}),
    "10%, autocorrelation 0.5": Case(noise=(0.1, 0.1), correlation=0.5, options={"autocorrelation": True}),
}


def coverage(case: Case, options: dict, replicates: int) -> pd.Series:
    """For each estimate, the share of the intervals that hold the truth; and the share of fits that warn."""
    rows = []
    for seed in range(replicates):
        data = observations(seed, case.noise, case.correlation)
        with warnings.catch_warnings(action="ignore"):
            fit = jp.fit(FAR_START, data, FREE, starts=2, progress=False, **options)
        covered = pd.Series(TRUTH).between(fit.estimates["lower"], fit.estimates["upper"])
        rows.append({**covered, "warned": bool(fit.warnings)})
    return pd.DataFrame(rows).mean()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fit_coverage", description=__doc__)
    parser.add_argument("--replicates", type=int, default=400, help="the number of seeded data sets")
    replicates = parser.parse_args().replicates
    if replicates < 1:
        parser.error("--replicates must be at least 1")
    print(f"NPZ with N unobserved, {replicates} replicates.\n")
    print(f"| noise | options | {' | '.join(TRUTH)} | warned |\n|{'---|' * (len(TRUTH) + 3)}")
    missed = []
    for name, case in CASES.items():
        for options in [{}, case.options] if case.options else [{}]:
            shares = coverage(case, options, replicates)
            spelled = ", ".join(f"`{key}={value!r}`" for key, value in options.items()) or "none"
            print(f"| {name} | {spelled} | {' | '.join(f'{share:.0%}' for share in shares)} |", flush=True)
            if options == case.options and not TARGET[0] <= shares["m"] <= TARGET[1]:
                missed.append(name)
    if missed:
        print(f"\nThe coverage of m is outside {TARGET[0]:.0%} to {TARGET[1]:.0%} for: {'; '.join(missed)}.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
