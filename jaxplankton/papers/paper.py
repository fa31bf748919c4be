"""A paper is a set of parts. Each is a function that yields its figure or table, and then its claims."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree

import jaxplankton as jp

from ..plot import style
from .claims import Claim


class Figure(NamedTuple):
    """Some axes of a figure, and the diagrams, runs or tables that it shows, by label."""

    axes: Any
    sources: Mapping[str, Any]

    def table(self) -> pd.DataFrame:
        """The numbers behind the figure."""
        tables = [_as_table(source) for source in self.sources.values()]
        stacked = pd.concat(tables, keys=list(self.sources), names=["source", "row"])
        return stacked.reset_index(level="source").reset_index(drop=True)


def _as_table(source: PyTree) -> pd.DataFrame:
    if isinstance(source, jp.Diagram):
        return source.table()
    if hasattr(source, "ys"):
        return pd.DataFrame(np.column_stack([source.ts, source.ys]), columns=["time", *source.labels.states])
    return pd.DataFrame(source)


Products = Iterator[Figure | pd.DataFrame | Claim]
Part = Callable[[], Products]


@dataclasses.dataclass(frozen=True)
class Paper:
    """`parts` holds each part's title and function, under a name such as "figure-2" or "table-2"."""

    name: str
    citation: str
    parts: dict[str, tuple[str, Part]] = dataclasses.field(default_factory=dict)

    def part(self, name: str, title: str) -> Callable[[Part], Part]:
        """Register a part."""

        def register(make: Part) -> Part:
            self.parts[name] = (title, make)
            return make

        return register

    def make(self, name: str) -> Products:
        """Compute a part: a `Figure` or a table first, and then each `Claim`."""
        title, make = self.parts[name]
        for product in make():
            if isinstance(product, Figure):
                heading = f"{self.citation}, {name.replace('-', ' ')}. {title}"
                style.figure_of(product.axes).suptitle(heading, fontsize="medium", wrap=True)
            yield product
