"""The regime map of the linear NPZ model in (q, N0), checked against the curves of `jp.diagram`.

python -m benchmarks.regime_map [--size N] [--figure FILE]
"""

import argparse
import sys
import time

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

import jaxplankton as jp

BOX = {"q": (0.015, 0.15), "N0": (0.1, 2.0)}
PERIODS = (35, 55, 75)
STEADY, WITHOUT_Z, OSCILLATING = range(3)


def crossed_cells(branches: list[xr.Dataset], size: int) -> np.ndarray:
    """Which cells, each centred on a point of the grid, the curves pass through."""
    crossed = np.zeros((size, size), bool)
    for branch in branches:
        steps = np.arange(branch.sizes["point"])
        fine = np.linspace(0, steps[-1], 20 * size * len(steps))
        places = [(np.interp(fine, steps, branch[name]) - a) / (b - a) for name, (a, b) in BOX.items()]
        crossed[tuple(np.clip(np.rint(np.array(places) * (size - 1)), 0, size - 1).astype(int))] = True
    return crossed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--figure", help="where to write the map with the curves laid over it")
    options = parser.parse_args()
    model, size = jp.models.NPZ(), options.size
    grid = {name: np.linspace(*span, size) for name, span in BOX.items()}

    start = time.process_time()
    jp.scan(jp.attractor, model, {name: values[:1] for name, values in grid.items()})
    compiled = time.process_time()
    scan = jp.scan(jp.attractor, model, grid)
    print(f"CPU time: {compiled - start:.0f} s to compile, {time.process_time() - compiled:.0f} s to scan")
    kind = scan["kind"].values
    print(", ".join(f"{np.sum(kind == each)} {each.name}" for each in jp.Kind))
    undecided = np.mean(kind == jp.Kind.undecided)
    print(f"undecided: {100 * undecided:.3f}%")

    diagram = jp.diagram(model, BOX, periods=PERIODS, kinds=["hopf", "branch_point"])
    curves = [branch for branch in diagram.branches if branch.attrs["kind"] in ("hopf", "branch_point")]
    crossed = crossed_cells(curves, size)
    regime = np.where(scan["extinct"].sel(state="Z"), WITHOUT_Z, STEADY)
    regime[kind != jp.Kind.equilibrium] = OSCILLATING
    coexisting = (regime == OSCILLATING) & jp.scan(jp.equilibrium, model, grid)["stable"].values
    judged = ~crossed & ~coexisting & (kind != jp.Kind.undecided)

    # The curves cut the box into regions, each of one regime; and a regime changes at every curve.
    regions, count = ndimage.label(~crossed)
    counts = [np.bincount(regime[judged & (regions == i + 1)], minlength=3) for i in range(count)]
    strays = sum(each.sum() - each.max() for each in counts)
    uniform = ndimage.minimum_filter(regime, 3) == ndimage.maximum_filter(regime, 3)
    idle = np.sum(crossed & uniform & ~ndimage.maximum_filter(coexisting, 3))
    print(f"{crossed.sum()} cells crossed by a curve, {coexisting.sum()} with coexisting attractors")
    print(f"{strays} of the other {judged.sum()} cells differ from their region")
    print(f"{idle} crossed cells have one regime all round them")

    simple = scan["period"].where(scan["loops"] == 1).values
    period_at, errors = RegularGridInterpolator(tuple(grid.values()), simple, bounds_error=False), []
    for branch in diagram.branches:
        if branch.attrs["kind"] == "period_contour":
            places = np.column_stack([branch[name] for name in BOX])[branch["stable"].values]
            errors.extend(np.abs(period_at(places) / branch.attrs["period"] - 1))
    print(f"on the contours {PERIODS} the interpolated period is off by a median {np.nanmedian(errors):.0e}")
    if options.figure:
        jp.plot.save(jp.plot.regime_map(scan, diagram=diagram), options.figure)
    return int(strays > 0 or idle > 0 or undecided >= 0.005)


if __name__ == "__main__":
    sys.exit(main())
