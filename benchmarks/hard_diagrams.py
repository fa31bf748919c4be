"""Diagrams that are hard to finish: the circuit of AUTO's demo `tor`, and a seasonal model."""

import tempfile
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

import jaxplankton as jp

from . import auto
from .harness import Row, agree, allowed, measure, skipped

_NU = (-0.9, -0.4)
_CIRCUIT = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(*), dfdp(*), diode
  diode = 0.933578d0 * (u(2) - u(1))**3
  f(1) = (-(0.5d0 + par(1)) * u(1) + 0.5d0 * u(2) - 0.328578d0 * u(1)**3 + diode) / 0.6d0
  f(2) = 0.5d0 * u(1) + 0.1d0 * u(2) - u(3) - diode
  f(3) = u(2)
end
subroutine stpnt(ndim, u, par, t)
  integer :: ndim
  double precision :: u(ndim), par(*), t
  u = 0
  par(1) = -0.9d0
end
"""


class Circuit(jp.Model):
    """AUTO's demo tor."""

    states = ("x", "y", "z")
    y0 = (0.1, 0.1, 0.1)
    nonnegative = False
    nu: float = -0.9

    def rates(self, t: Array, state: Array) -> tuple[Array, ...]:
        x, y, z = state
        diode = 0.933578 * (y - x) ** 3
        return (
            (-(0.5 + self.nu) * x + 0.5 * y - 0.328578 * x**3 + diode) / 0.6,
            0.5 * x + 0.1 * y - z - diode,
            y,
        )


def _auto_circuit(peer: auto.Auto) -> np.ndarray:
    """Its tori, from the equilibria, the cycles of each Hopf point, and those that branch off them."""
    stop, tori = {"nu": list(_NU)}, []
    rest = peer.run(["nu"], stop)
    crossing = rest, rest.labels[rest.where(auto.BRANCH_POINT)][0]
    of_cycles = {"IPS": 2, "DSMAX": 0.02, "NMX": 300}
    stop = stop | {"period": 500.0}
    for steady in (rest, peer.run(["nu"], {"nu": list(_NU)}, crossing, ISW=-1)):
        for hopf in steady.labels[steady.where(auto.HOPF)]:
            cycles = peer.run(["nu", "period"], stop, (steady, hopf), **of_cycles)
            branches = [
                peer.run(["nu", "period"], stop, (cycles, label), ISW=-1, **of_cycles)
                for label in cycles.labels[cycles.where(auto.CYCLE_BRANCH_POINT)][:1]
            ]
            tori += [value for b in (cycles, *branches) for value in b.values[b.where(auto.TORUS), 0]]
    return np.array(tori)


def _circuit() -> Row:
    job, ours = "AUTO's demo `tor`", measure(lambda: jp.diagram(Circuit(), {"nu": _NU}, progress=False))
    if not auto.available():
        return skipped(job, ours, "AUTO")
    with tempfile.TemporaryDirectory() as folder:
        theirs = auto.Auto(folder, _CIRCUIT, {"nu": 1, "period": 11}).measure(_auto_circuit)
    tori = ours.result.points.query("kind == 'torus'").nu.to_numpy()
    gap = agree("torus point", tori[np.argmin(np.abs(tori - theirs.result[0]))], theirs.result[0], 1e-5)
    return Row(job, ours, "AUTO", theirs, 1 / 5, f"agree to {gap:.0e}")


def seasonal(job: str, model: jp.Model, ranges: dict[str, tuple[float, float]]) -> Row:
    ours = measure(lambda: jp.diagram(model, ranges, progress=False))
    return Row(job, ours, "10 s", allowed(10), 1, f"{len(ours.result.points)} special points")


def rows(small: bool) -> Iterator[Row]:
    seasons = jp.models.SteeleHenderson.seasonal()
    yield seasonal("seasonal Steele-Henderson diagram", seasons, {"a": (0.9, 1.0) if small else (0.1, 1.0)})
    if not small:
        yield _circuit()
