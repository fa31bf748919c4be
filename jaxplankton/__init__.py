"""Differentiable plankton dynamics. Importing the package turns on float64 in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from ._numerics.backend import configure as _configure

_configure()

from . import closures, forcing, grazing, models, physics
from ._closure_choice import with_closure
from ._model.component import parameter
from ._model.events import at, every
from ._model.model import Model
from ._numerics.status import SolveError, Status
from ._solvers.attractor import Attractor, attractor
from ._solvers.bifurcation import Bifurcation, Hopf, branch_point, fold, hopf
from ._solvers.cycle import Cycle, cycle
from ._solvers.cycle_bifurcation import CycleBifurcation, Torus, cycle_fold, period_doubling, torus
from ._solvers.equilibrium import Equilibrium, equilibrium
from ._solvers.lyapunov import Lyapunov, lyapunov
from ._solvers.margin.boundary import Crossing
from ._solvers.margin.solver import Margin, margin
from ._solvers.section import Section, maxima, poincare
from ._solvers.settle import Kind
from ._solvers.simulate import Trajectory, simulate
from ._version import __version__

if TYPE_CHECKING:
    from . import plot
    from ._diagram.diagram import diagram
    from ._diagram.equilibria import equilibria
    from ._diagram.result import Diagram
    from ._ensemble.diagrams import diagrams
    from ._ensemble.result import Ensemble
    from ._fit.comparison import compare_closures
    from ._fit.fitting import fit
    from ._fit.result import Fit
    from ._load import load
    from ._observations import read_observations
    from ._scan.maxima import orbit_diagram, return_map
    from ._scan.regimes import basins
    from ._scan.sample import sample
    from ._scan.scan import scan
    from ._scan.sensitivity import sensitivity

# These need pandas, xarray or matplotlib, which load on first use.
_LAZY = {
    "Diagram": "._diagram.result",
    "Ensemble": "._ensemble.result",
    "Fit": "._fit.result",
    "basins": "._scan.regimes",
    "compare_closures": "._fit.comparison",
    "diagram": "._diagram.diagram",
    "diagrams": "._ensemble.diagrams",
    "equilibria": "._diagram.equilibria",
    "fit": "._fit.fitting",
    "load": "._load",
    "orbit_diagram": "._scan.maxima",
    "read_observations": "._observations",
    "return_map": "._scan.maxima",
    "sample": "._scan.sample",
    "scan": "._scan.scan",
    "sensitivity": "._scan.sensitivity",
}


__all__ = [
    "Attractor",
    "Bifurcation",
    "Crossing",
    "Cycle",
    "CycleBifurcation",
    "Diagram",
    "Ensemble",
    "Equilibrium",
    "Fit",
    "Hopf",
    "Kind",
    "Lyapunov",
    "Margin",
    "Model",
    "Section",
    "SolveError",
    "Status",
    "Torus",
    "Trajectory",
    "at",
    "attractor",
    "basins",
    "branch_point",
    "closures",
    "compare_closures",
    "cycle",
    "cycle_fold",
    "diagram",
    "diagrams",
    "equilibria",
    "equilibrium",
    "every",
    "fit",
    "fold",
    "forcing",
    "grazing",
    "hopf",
    "load",
    "lyapunov",
    "margin",
    "maxima",
    "models",
    "orbit_diagram",
    "parameter",
    "period_doubling",
    "physics",
    "plot",
    "poincare",
    "read_observations",
    "return_map",
    "sample",
    "scan",
    "sensitivity",
    "simulate",
    "torus",
    "with_closure",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)
