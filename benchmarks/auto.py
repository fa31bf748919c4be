"""AUTO-07p, by default on the linear NPZ model (`apt-get install auto-07p gfortran`, or set AUTO_DIR)."""

import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import npz
from .harness import Timing, installed, once

_OBJECTS = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
# AUTO keeps PAR(10) to PAR(14) for itself, and PAR(11) is the period.
INDEX = {name: i + 1 if i < 9 else i + 6 for i, name in enumerate(npz.DEFAULTS)} | {"period": 11}
BRANCH_POINT, HOPF, USER_POINT, CYCLE_BRANCH_POINT, TORUS = 1, 3, 4, 6, 8

_NPZ = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(*), dfdp(*), uptake, grazing
  associate (N => u(1), P => u(2), Z => u(3), &
    {names})
    uptake = N * a * P / ((e + N) * (b + c * P))
    grazing = lam * P * P / (mu * mu + P * P) * Z
    f(1) = -uptake + r * P + beta * grazing + gamma * q * Z + k * (N0 - N)
    f(2) = uptake - r * P - grazing - (s + k) * P
    f(3) = alpha * grazing - q * Z
  end associate
end
subroutine stpnt(ndim, u, par, t)
  integer :: ndim
  double precision :: u(ndim), par(*), t
  u = (/ {steady} /)
  {values}
end
""".format(
    names=", &\n".join(f"{name} => par({INDEX[name]})" for name in npz.DEFAULTS),
    steady=", ".join(f"{value}d0" for value in npz.STEADY),
    values="\n".join(f"par({INDEX[name]}) = {value}d0" for name, value in npz.DEFAULTS.items()),
)
_UNUSED = "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

_CONSTANTS = {
    "NDIM": 3, "IPS": 1, "IRS": 0, "ILP": 1, "NTST": 50, "NCOL": 4, "IAD": 3, "ISP": 2, "ISW": 1, "IPLT": 0,
    "NBC": 0, "NINT": 0, "NMX": 2000, "NPR": 10_000, "MXBF": 0, "IID": 0, "ITMX": 12, "ITNW": 7, "NWTN": 3,
    "JAC": 0, "EPSL": 1e-8, "EPSU": 1e-8, "EPSS": 1e-6, "DS": 1e-3, "DSMIN": 1e-8, "DSMAX": 0.01, "IADS": 1,
    "NPAR": 20, "THL": {11: 0.0}, "THU": {},
}  # fmt: skip


def available() -> bool:
    return bool(_OBJECTS) and installed("gfortran")


class Branch(NamedTuple):
    """The rows of fort.7. `values` are the first parameter, a norm, the states, and the other parameters."""

    kinds: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    solutions: str

    def where(self, kind: int) -> np.ndarray:
        return np.abs(self.kinds) % 10 == kind


class Auto:
    def __init__(self, folder: str, source: str = _NPZ, index: dict[str, int] = INDEX) -> None:
        """`source` has a model of three states in Fortran, and `index` its parameters' places."""
        self._folder, self._seconds, self._index = Path(folder), 0.0, index
        (self._folder / "model.f90").write_text(source + _UNUSED)
        link = ["gfortran", "-O2", "-fopenmp", "model.f90", *map(str, _OBJECTS), "-o", "model.exe"]
        self._compile = once(lambda: subprocess.run(link, cwd=folder, check=True)).seconds

    def measure(self, study: Callable[["Auto"], Any]) -> Timing:
        """The least time that AUTO itself, on one core, spends in a study."""
        times, result = [], None
        for _ in range(3):
            self._seconds = 0.0
            result = study(self)
            times.append(self._seconds)
        return Timing(min(times), min(times), self._compile, result)

    def run(
        self, free: list[str], stop: dict[str, Any], start: tuple[Branch, int] | None = None, **constants: Any
    ) -> Branch:
        """Continue in the `free` parameters, from a labelled point of a branch, until a `stop` value."""
        if start is not None:
            (self._folder / "fort.3").write_text(start[0].solutions)
            constants["IRS"] = int(start[1])
        constants["ICP"] = [self._index[name] for name in free]
        constants["UZSTOP"] = {self._index[name]: value for name, value in stop.items()}
        text = "".join(f"{key} = {value}\n" for key, value in (_CONSTANTS | constants).items())
        began = time.perf_counter()
        subprocess.run(
            [str(self._folder / "model.exe")],
            input=text.encode(),
            cwd=self._folder,
            env={**os.environ, "OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=True,
        )
        self._seconds += time.perf_counter() - began
        lines = [
            line for line in (self._folder / "fort.7").read_text().splitlines() if line.split()[0] != "0"
        ]
        table = np.loadtxt(lines, ndmin=2)
        return Branch(*table[:, 2:4].T.astype(int), table[:, 4:], (self._folder / "fort.8").read_text())

    def equilibria(self, direction: int = 1) -> Branch:
        """The coexistence state in q, from the default value to where zooplankton die out or q = 0.015."""
        return self.run(["q"], {"q": [0.015, 0.149]}, DS=direction * 1e-3, DSMAX=0.005)

    def cycles(self, equilibria: Branch, **constants: Any) -> Branch:
        """The cycles in q, from the first Hopf point to just short of the second."""
        hopf = equilibria.where(HOPF)
        end = float(equilibria.values[hopf, 0][1]) - 1e-6
        start = equilibria, equilibria.labels[hopf][0]
        return self.run(["q", "period"], {"q": end}, start, IPS=2, **{"DSMAX": 0.005} | constants)
