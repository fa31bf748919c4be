"""Families of cycles that begin and end in the box, but turn outside it."""

from collections.abc import Mapping

import xarray as xr

from .curve import Branch

# A branch, and 0 for its first point or 1 for its last.
BranchEnd = tuple[Branch, int]


def joined(
    datasets: Mapping[Branch, xr.Dataset], exits: Mapping[BranchEnd, Branch], dim: str
) -> list[xr.Dataset]:
    """The datasets, with one for all the pieces of such a family.

    `exits` gives the branch outside the box on which an end at the edge goes on.
    """
    exits = {end: outside for end, outside in exits.items() if end[0] in datasets and end[0].curve.periodic}
    returns = {a: b for a in exits for b in exits if a != b and exits[a] is exits[b]}
    wholes, absorbed = dict(datasets), set()
    for first, side in ((branch, side) for branch in datasets for side in (0, 1)):
        if first in absorbed or first.ends[side] == "edge":
            continue
        # Each piece, with the end at which the family enters it.
        chain = [(first, side)]
        while (entry := returns.get((chain[-1][0], 1 - chain[-1][1]))) and entry[0] not in dict(chain):
            chain.append(entry)
        last, last_side = chain[-1]
        if len(chain) > 1 and last.ends[1 - last_side] != "edge":
            pieces = [wholes.pop(piece).isel({dim: slice(None, None, 1 - 2 * s)}) for piece, s in chain]
            ends = [datasets[first].attrs["ends"][side], datasets[last].attrs["ends"][1 - last_side]]
            wholes[first] = xr.concat(pieces, dim, data_vars="all", join="exact").assign_attrs(ends=ends)
            absorbed.update(dict(chain))
    return [wholes[branch] for branch in datasets if branch in wholes]
