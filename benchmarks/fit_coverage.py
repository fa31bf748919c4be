"""How often a fit's 95% intervals cover the truth. Run `python -m benchmarks.fit_coverage`."""

import argparse
import sys

import pandas as pd

import jaxplankton as jp

from .twins import FAR_START, FREE, NOISE, TRUTH, observations

TARGET = (0.90, 0.99)


def coverage(replicates: int) -> pd.DataFrame:
    """For each estimate, its truth, its median, and the share of the intervals that hold the truth."""
    fits = [jp.fit(FAR_START, observations(seed), FREE, progress=False) for seed in range(replicates)]
    estimates = pd.concat([fit.estimates.assign(truth=pd.Series(TRUTH)) for fit in fits])
    estimates["covered"] = estimates["truth"].between(estimates["lower"], estimates["upper"])
    return estimates.groupby("parameter").agg(
        truth=("truth", "first"), median=("estimate", "median"), covered=("covered", "mean")
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fit_coverage", description=__doc__)
    parser.add_argument("--replicates", type=int, default=100, help="the number of seeded data sets")
    replicates = parser.parse_args().replicates
    if replicates < 1:
        parser.error("--replicates must be at least 1")
    table = coverage(replicates)
    met = table["covered"].between(*TARGET)
    print(f"NPZ with N unobserved and {NOISE:.0%} noise, {replicates} replicates.\n")
    print("| estimate | truth | median | covered | target |\n|---|---|---|---|---|")
    for (name, truth, median, covered), good in zip(table.itertuples(), met, strict=True):
        target = f"{TARGET[0]:.0%} to {TARGET[1]:.0%}, {'met' if good else '**missed**'}"
        print(f"| {name} | {truth:g} | {median:.4g} | {covered:.0%} | {target} |")
    return not met.all()


if __name__ == "__main__":
    sys.exit(main())
