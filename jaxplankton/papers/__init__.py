"""The figures, tables and claims of five papers, computed through the public API.

for product in PAPERS["sharada-yajnik-1999"].make("figure-2"): ...
"""

from . import edwards_bees, edwards_brindley, edwards_yool, hadley_forbes, sharada_yajnik
from .claims import Claim
from .paper import Figure, Paper

__all__ = ["PAPERS", "Claim", "Figure", "Paper"]

PAPERS: dict[str, Paper] = {
    module.PAPER.name: module.PAPER
    for module in (edwards_brindley, edwards_bees, edwards_yool, hadley_forbes, sharada_yajnik)
}
