"""The dearest forced diagrams: seven states with corners through a year, and two parameters."""

from collections.abc import Iterator

import jaxplankton as jp

from .hard_diagrams import seasonal
from .harness import Row


def rows(small: bool) -> Iterator[Row]:
    plane = {"a": (0.9, 1.0) if small else (0.1, 1.0), "amplitude": (0.05, 0.1 if small else 0.9)}
    yield seasonal("seasonal Steele-Henderson in two parameters", jp.models.SteeleHenderson.seasonal(), plane)
    if not small:
        yield seasonal("annual Fasham diagram", jp.models.Fasham.annual(), {"mu2": (0.05, 0.6)})
